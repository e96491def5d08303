"""Warn where a rhythm, or a filter's ringing, is taken for noise."""

from typing import Any

import mne
import numpy as np
from scipy.fft import rfft

from ..._typing import Array
from ..samples._reader import Reader
from ..samples._times import Span
from ..spectra._band import passband_of
from ._whitener import Whitener

# A steady rhythm has at least this share of its amplitude in the baseline.
_STEADY_SHARE = 0.5
# A covariance may be of this recording if their numbers of samples differ by less.
_SAME_LENGTH = 0.05
# It is, if the two differ by less than this share of what chance would give.
_CLOSER_THAN_CHANCE = 0.5
# These decide on warnings, and never on the count.
# A filter whose edges are within this factor rings for several cycles.
_NARROW = 3.0
# A steady rhythm's line is so many times its neighbours. The alpha that is left in real
# people's averages stays under that.
_LINE = 30.0
_MAINS = 50.0, 60.0
# In bins, how far a line spreads under a Hann taper, and how far its neighbours reach.
_SPREAD = 2
_NEIGHBOURS = 8


def ringing_warnings(inst: Any) -> list[str]:
    """Say so if waveforms are to be counted in data that were filtered to a narrow band."""
    low, high = passband_of(inst)
    if not low < high <= _NARROW * low:
        return []
    return [
        f"The data were filtered to the narrow band {low:g} to {high:g} Hz. The filter's "
        "ringing spreads a response over the baseline, where it passes for noise, so "
        "sources can be missed. Count data that were filtered less, with fmin and fmax if "
        "it is the band's power that matters."
    ]


def steady_warnings(reader: Reader, quiet: Span, whitener: Whitener) -> list[str]:
    """Say so if one phase-locked rhythm runs through an epoch and its baseline.

    It is sought whitened, and also at the sensors, since the covariance may hold it.
    """
    data = reader.average[:, quiet[0] : quiet[0] + reader.longest]
    data = np.nan_to_num(data.astype(float))
    sfreq = reader.inst.info["sfreq"]
    data -= data.mean(axis=1, keepdims=True)
    spectrum = np.ascontiguousarray(rfft(data * np.hanning(data.shape[1]))).view(float)
    for matrix in whitener.matrix, whitener.to_sensors @ whitener.matrix:
        seen = (matrix @ spectrum).view(complex)
        line = _steady_line(seen, matrix, data, quiet[1] - quiet[0])
        hertz = line * sfreq / data.shape[1]
        if line and np.abs(np.subtract(_MAINS, hertz)).min() >= hertz / line:
            return [
                f"A steady rhythm near {hertz:.0f} Hz runs through the baseline too, and so "
                "is taken for noise. To count its sources, pass fmin and fmax around it "
                "with noise=None, which compares it with the frequencies on either side."
            ]
    return []


def _steady_line(spectrum: Array, matrix: Array, data: Array, n_quiet: int) -> int:
    """Return the bin of a sharp line that the first samples have too, or else 0.

    The ``spectrum`` is that of ``matrix @ data``.
    """
    n_times = data.shape[1]
    powers = np.sum(spectrum.real**2 + spectrum.imag**2, axis=0)
    # A rhythm has two cycles in the baseline, and a neighbour on either side.
    first = max(int(np.ceil(2 * n_times / n_quiet)), _SPREAD + 2)
    if len(powers) <= first + _SPREAD + 1:
        return 0
    top = first + int(powers[first : -_SPREAD - 1].argmax())
    below = powers[max(top - _NEIGHBOURS, 1) : top - _SPREAD]
    above = powers[top + _SPREAD + 1 : top + _NEIGHBOURS]
    if not powers[top] > _LINE * max(np.median(below), np.median(above)):
        return 0
    carrier = np.exp(-2j * np.pi * top * np.arange(n_times) / n_times)
    wave = spectrum[:, top].conj() @ matrix @ data * carrier
    is_steady = abs(wave[:n_quiet].mean()) > abs(wave.mean()) * _STEADY_SHARE
    return top if is_steady else 0


def own_covariance_warnings(reader: Reader, whitener: Whitener) -> list[str]:
    """Say so if a Raw's covariance is its own, which whitens it better than chance could."""
    raw = reader.inst
    if not isinstance(raw, mne.io.BaseRaw):
        return []
    pieces = reader.pieces((0, raw.n_times))
    n_times = sum(stop - start for start, stop in pieces)
    rank = whitener.rank
    if not np.isclose(whitener.n_samples, n_times, rtol=_SAME_LENGTH):
        return []
    whitened = (whitener.matrix @ reader.read(piece) for piece in pieces)
    cov = sum(part @ part.T for part in whitened) / n_times
    if np.sum((cov - np.eye(rank)) ** 2) > rank**2 / n_times * _CLOSER_THAN_CHANCE:
        return []
    return [
        "The covariance was computed from this very recording, so it holds every lasting "
        "source and takes it for noise. Count rhythms with fmin and fmax, or pass the "
        "covariance of a recording without the sources."
    ]
