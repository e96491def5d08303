"""Check a band of frequencies, and choose its Fourier bins and those beside it."""

from numbers import Real
from typing import Any

import numpy as np

from ..._numerics import ROUNDING
from ..._typing import Array

Band = tuple[float, float]  # In Hz, with both ends included.
# In seconds. A rhythm keeps its amplitude for about so long, and 1 Hz is fine enough.
SEGMENT = 1.0
# A narrow band gets longer segments, so that it is so many bins wide.
_LEAST_BINS = 2
# FIF keeps a filter's edge in single precision.
_PRECISION = 1e-6


def passband_of(*insts: Any) -> Band:
    """Return the frequencies that the filters of all the recordings pass."""
    infos = [inst.info for inst in insts]
    low = max(info["highpass"] or 0.0 for info in infos)
    high = min(min(info["lowpass"] or np.inf, info["sfreq"] / 2) for info in infos)
    return float(low), float(high)


def check_band(fmin: Any, fmax: Any, *insts: Any) -> Band | None:
    """Return the band, whose missing end is that of the recordings' filters."""
    given = [value for value in (fmin, fmax) if value is not None]
    if not given:
        return None
    if not all(isinstance(f, Real) and 0 <= float(f) < np.inf for f in given):
        raise ValueError(f"The band needs frequencies in Hz, got {fmin!r} to {fmax!r}.")
    low, high = passband_of(*insts)
    nyquist = insts[0].info["sfreq"] / 2
    band = float(low if fmin is None else fmin), float(high if fmax is None else fmax)
    if max(given) > nyquist:
        raise ValueError(
            f"{max(given):g} Hz is beyond the Nyquist frequency of {nyquist:g} Hz, which "
            "is half the sampling rate. Choose a lower band."
        )
    if min(given) < low * (1 - _PRECISION) or max(given) > high * (1 + _PRECISION):
        raise ValueError(
            f"The band {band[0]:g} to {band[1]:g} Hz reaches beyond the recording's "
            f"filters, which pass {low:g} to {high:g} Hz. Choose a band within them, or "
            "pass data that were filtered less."
        )
    if band[0] >= band[1]:
        raise ValueError(
            f"The band {band[0]:g} to {band[1]:g} Hz is empty. Give an fmin below fmax."
        )
    return band


def segment_length(band: Band, sfreq: float, available: int) -> int:
    """Return the samples of a segment, or 0 if so few cannot resolve the band."""
    width = band[1] - band[0]
    length = min(available, round(sfreq * max(SEGMENT, _LEAST_BINS / width)))
    # One sample is let off, since a baseline ends just before time 0.
    wide_enough = (length + 1) * width >= sfreq * (1 - ROUNDING)
    has_bins = wide_enough and within(bins_of(length, sfreq), band).any()
    return length if has_bins else 0


def bins_of(length: int, sfreq: float) -> Array:
    """Return the frequencies of a segment that have both a cosine and a sine."""
    return np.arange(1, (length + 1) // 2) * sfreq / length


def within(frequencies: Array, band: Band) -> Array:
    """Return a mask of the bins in a band, or that a tenth of a bin would put there."""
    slack = np.diff(frequencies[:2]).sum() / 10
    return np.asarray(
        (frequencies >= band[0] - slack) & (frequencies <= band[1] + slack)
    )


def sidebands(frequencies: Array, band: Band) -> tuple[Array, Array]:
    """Return the bins on either side of a band, and weights that interpolate them.

    Both are one bin away, since a rhythm leaks into its neighbour. The lower side is half
    as wide as the band. The upper is twice as wide, to dilute a harmonic. A straight line
    lies above a 1/f spectrum, and so does the lower side alone. The upper side alone does
    not, so without the lower one there are no bins.
    """
    inside = np.flatnonzero(within(frequencies, band))
    steps = 2 + np.arange(max(2 * len(inside), _LEAST_BINS))
    below = inside[0] - steps[: max(len(inside) // 2, _LEAST_BINS)]
    above = inside[-1] + steps
    below = below[below >= 0]
    above = above[above < len(frequencies)]
    if not (len(below) and len(above)):
        return below, np.ones(len(below))
    share = (inside.mean() - below.mean()) / (above.mean() - below.mean())
    weights = [
        np.full(len(b), w / len(b)) for b, w in ((below, 1 - share), (above, share))
    ]
    return np.r_[below, above], np.concatenate(weights) * (len(below) + len(above))
