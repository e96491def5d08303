"""The noise's spectrum, as the variance of each cosine of a window."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct

from .. import _constants as const
from .._numerics import ROUNDING
from .._typing import Array
from ..prepare._problem import Piece, Problem, usable_replicates

HALF_OCTAVE = np.sqrt(2)


@dataclass(frozen=True)
class NoiseModes:
    """Cosine coefficients of noise, which are nearly independent of one another.

    Attributes
    ----------
    columns : array, shape (n_channels, n_columns)
        There may be none.
    frequencies : array, shape (n_columns,)
        As fractions of the highest that can be sampled.
    """

    columns: Array
    frequencies: Array

    def __getitem__(self, keep: Array) -> "NoiseModes":
        """Return some of the columns."""
        return NoiseModes(self.columns[:, keep], self.frequencies[keep])


def cosines(data: Array) -> Array:
    """Return the modes (..., n_times) of data, by rising frequency."""
    return np.asarray(dct(data, norm="ortho"))


def noise_modes(problem: Problem) -> NoiseModes:
    """Return how the trials differ within the window, or else the baselines.

    Trials show the variance of every mode, drift and offsets included. A baseline has no
    usable mean, since that is what baseline correction removes.
    """
    trials = usable_replicates(problem)
    if trials is not None:
        frequencies = np.arange(trials.shape[2]) / trials.shape[2]
        columns = np.hstack(list(cosines(trials)))
        return NoiseModes(columns, np.tile(frequencies, len(trials)))
    parts = [problem.whitener.colorer[:, :0]]
    spectra = [np.zeros(0)]
    for stretch in problem.noise:
        parts.append(cosines(stretch)[:, 1:])
        spectra.append(np.arange(1, stretch.shape[1]) / stretch.shape[1])
    return NoiseModes(np.hstack(parts), np.concatenate(spectra))


def band_means(powers: Array, at: Array, n_modes: int) -> Array:
    """Return for each mode the mean of the powers within half an octave of it.

    ``at`` has their frequencies, counted in modes. A band without any is interpolated.
    """
    order = np.argsort(at, kind="stable")
    modes = np.arange(n_modes)
    edges = np.outer([1 / HALF_OCTAVE, HALF_OCTAVE], modes + 1) - 1
    # A cosine takes in what lies between its neighbours, however slow it is.
    low = np.searchsorted(at[order], np.minimum(edges[0], modes - 1 + ROUNDING))
    high = np.searchsorted(at[order], np.maximum(edges[1], modes + 1 - ROUNDING))
    # Summed from the fast end, where a filter leaves little, so that rounding spares it.
    sums = np.r_[np.cumsum(powers[order][::-1])[::-1], 0]
    held = high > low
    if not held.any():
        return np.full(n_modes, powers[order[0]])
    means = (sums[low] - sums[high])[held] / (high - low)[held]
    return np.asarray(np.interp(modes, modes[held], means))


def predicted_levels(powers: Array, frequencies: Array, piece: Piece) -> Array:
    r"""Return the variance of each mode of a piece, from the ``powers`` of `NoiseModes`.

    A baseline cannot show what is slower than its first cosine, at :math:`f_1`. There

    .. math:: S(f) = S(f_1) \, (f_1 / f)^\beta ,

    where :math:`\beta` is ``DRIFT_SLOPE``. The piece's mean drifts for all the time
    that has passed since the baseline.
    """
    n_times = piece.data.shape[1]
    at = frequencies * n_times
    levels = band_means(powers, at, n_times)
    first = at.min()
    if first > 0:
        slowest = powers[np.round(at / first) <= 2].mean()
        unseen = np.arange(1, min(np.ceil(first), n_times)).astype(int)
        levels[unseen] = slowest * (first / unseen) ** const.DRIFT_SLOPE
        start, stop = piece.zeroed or (0, 0)
        lag = max(1, 1 - stop / n_times, start / n_times)
        ratio = 2 * first * lag
        levels[0] = max(levels[0], slowest * max(ratio**const.DRIFT_SLOPE, ratio) / lag)
    return levels


def passband(powers: Array, most: float = np.inf) -> Array:
    """Return a mask of the modes that no filter has emptied.

    ``most`` bounds the usual power, for modes that may hold signal.
    """
    count = max(np.sum(powers >= const.EMPTY_MODE * powers.mean()), const.MIN_MODES)
    usual = np.median(np.sort(powers)[-count:])
    return np.asarray(powers >= const.EMPTY_MODE * min(usual, most))
