"""A band's Fourier coefficients, in the place of a window's samples."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import mne
import numpy as np
from scipy.fft import dct, idct, idst

from ..._typing import Array
from .._problem import Piece, Problem
from ..forward._gain import Gain
from ..samples._times import Span
from ._band import within
from ._segments import as_columns
from ._spectra import Spectra


def fourier_problem(
    spectra: Spectra, gain: Gain | None, warnings: list[str]
) -> Problem:
    """Return the problem whose samples are the real and imaginary parts in the band."""
    assert spectra.band is not None
    segments, whitener = spectra.segments, spectra.whitener
    bins = spectra.bins[within(spectra.frequencies, spectra.band)]
    beside = spectra.in_band(spectra.window, spectra.noise, spectra.band)[1]
    noise = [whitener.colorer @ as_columns(beside)]
    return Problem(
        pieces=partial(_pieces, spectra, bins),
        n_times=2 * len(bins) * len(segments),
        whitener=whitener,
        noise=noise,
        average_noise=noise,
        nave=1.0 if segments.n_trials else segments.reader.nave,
        sfreq=segments.sfreq,
        gain=gain,
        warnings=warnings,
        spectra=spectra,
    )


def _pieces(spectra: Spectra, bins: Array) -> Iterator[Piece]:
    for batch in spectra.segments.coefficients(bins):
        columns = as_columns(batch) * np.sqrt(spectra.share)
        yield Piece(columns, columns[:, :0], None)


def band_passed(spectra: Spectra, pieces: list[Span]) -> Array:
    """Return some pieces side by side and filtered, shape (n_channels, n_copies, n_times).

    An Evoked or a Raw gives one copy. Epochs give two for each of as many trials as fit
    in memory: the filtered trial and its Hilbert transform, whose squares sum smoothly.
    """
    segments = spectra.segments
    reader = segments.reader
    samples = np.concatenate([np.arange(*piece) for piece in pieces])
    if isinstance(reader.inst, mne.io.BaseRaw):
        parts = [
            idct(_band_modes(spectra, reader.read(p)), norm="ortho") for p in pieces
        ]
        return np.hstack(parts)[:, None]
    if not segments.n_trials:
        whole = idct(_band_modes(spectra, reader.average), norm="ortho")
        return np.asarray(whole[:, None, samples])
    step = -(-2 * segments.n_trials * len(samples) // reader.longest)
    copies = []
    for trial in islice(reader.trials(), 0, None, step):
        modes = _band_modes(spectra, trial)
        both = idct(modes, norm="ortho"), idst(np.roll(modes, -1, axis=1), norm="ortho")
        copies += [copy[:, samples] for copy in both]
    return np.stack(copies, axis=1)


def _band_modes(spectra: Spectra, data: Array) -> Array:
    """Return the cosines of data, without those outside the band's bins."""
    assert spectra.band is not None
    sfreq = spectra.segments.sfreq
    n_times = data.shape[1]
    inside = spectra.frequencies[within(spectra.frequencies, spectra.band)]
    reach = (inside[-1] - inside[0] + sfreq / spectra.segments.length) / 2
    frequencies = np.arange(n_times) * sfreq / (2 * n_times)
    kept = np.abs(frequencies - inside.mean()) <= reach
    return np.asarray(dct(np.nan_to_num(data), norm="ortho") * kept)
