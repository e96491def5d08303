"""Correct a whitener where the covariance is short or the noise contradicts it."""

from dataclasses import dataclass

import numpy as np

from ..._numerics import POWERS_OF_TWO, ROUNDING
from ..._typing import Array
from ...prepare._problem import components_of
from ...prepare.covariance._whitener import Whitener
from .._eigenvalues import SIGNAL_MARGIN, noise_edge, sample_spread, signal_bound
from ._constants import FEWEST_COLUMNS, LEAKAGE_AMPLITUDE, LEAST_GAIN


@dataclass(frozen=True)
class WindowComponents:
    """The principal ``directions`` and ``powers`` of a window with this ``shape``."""

    directions: Array
    powers: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, modes: Array) -> "WindowComponents":
        """Decompose whitened modes (rank, n_modes), without those that are zero."""
        modes = live_modes(modes)
        return cls(*components_of(modes), modes.shape)

    @property
    def is_signal(self) -> Array:
        """A mask of the signal components, if the median one is noise."""
        return np.asarray(self.powers > signal_bound(self.powers, self.shape))

    def costs(self, variances: Array) -> Array:
        r"""Return how much worse than white noise each row of variances suits the window.

        With power :math:`p_i` along whitened direction :math:`i`, twice the negative
        log-likelihood of a value is, at the best scale,

        .. math:: \overline{\log v_i} + \log \overline{p_i / v_i} .

        Signal components get the median power, so that they have no say.
        """
        powers = np.where(self.is_signal, np.median(self.powers), self.powers)
        shares = self.directions**2 @ powers
        if not shares.any():
            return np.zeros(len(variances))
        misfit = np.log((1 / variances) @ shares / shares.sum())
        return np.asarray(np.log(variances).mean(axis=1) + misfit)


def live_modes(modes: Array) -> Array:
    """Return the columns that hold noise; all of them for data that are zero."""
    return modes[:, modes.any(axis=0)] if modes.any() else modes


def shrink_covariance(whitener: Whitener, window: WindowComponents) -> Whitener:
    """Raise the small eigenvalues of a covariance, as far as the window asks for it.

    Those of a covariance from few samples are too low, and whitening blows new noise
    up along them. The window is such new noise, so the constant that is added to all
    eigenvalues is the one under which it is likeliest. The shrinkage of scikit-learn
    needs the samples behind the covariance, which are gone.
    """
    if whitener.origin != "covariance":
        return whitener
    loads = np.median(whitener.variances) * POWERS_OF_TWO
    variances = 1 + loads[:, None] / whitener.variances
    size = np.prod(window.shape)
    costs = window.costs(variances)
    # The second term is the Bayesian information criterion's price of one parameter.
    if -costs.min() < LEAST_GAIN + np.log(size) / size:
        return whitener
    return whitener.rewhitened(None, variances[costs.argmin()])


def without_leakage(noise: Array, window: WindowComponents) -> Array:
    """Turn down what zero-phase filters smeared into the baseline from strong sources."""
    if not noise.size:
        return noise
    level = np.mean(noise**2)
    powers = window.powers
    along = np.mean((window.directions.T @ noise) ** 2, axis=1)
    strong = powers > SIGNAL_MARGIN * level * noise_edge(*window.shape)
    strong &= powers / window.shape[1] > LEAKAGE_AMPLITUDE**2 * along
    sources = window.directions[:, strong]
    left, sizes, right = np.linalg.svd(sources.T @ noise, full_matrices=False)
    usual = np.sqrt(level * noise_edge(noise.shape[1], sources.shape[1]))
    return np.asarray(noise - sources @ (left * np.maximum(sizes - usual, 0)) @ right)


def blend_with_noise(whitener: Whitener, noise: Array) -> tuple[Whitener, Array]:
    r"""Mix the noise's own covariance into the whitener, as far as that predicts noise.

    In whitened space the blend is :math:`(1 - w) I + w S`, for the covariance :math:`S`
    of the independent columns of ``noise`` (rank, n_columns). The weight maximises the
    likelihood of each column given the others (Hoffbeck and Landgrebe, 1996), and must
    gain more than a negligible amount, by a standard error. Returns
    the whitener, and the columns as noise that had no part in it would look.
    """
    rank, n_columns = noise.shape
    if n_columns < FEWEST_COLUMNS or np.subtract(*sample_spread(noise)) < 0:
        return whitener, noise
    vectors, powers = components_of(noise)
    if n_columns < rank:
        vectors = np.linalg.qr(vectors, "complete")[0]
        powers = np.pad(powers, (0, rank - n_columns))
    powers = powers / n_columns
    scores = (vectors.T @ noise) ** 2 / powers.mean()
    weights = np.r_[0, POWERS_OF_TWO / (1 + POWERS_OF_TWO)]
    variances = 1 + np.outer(weights, np.maximum(powers, 0) / powers.mean() - 1)
    distances = (1 / variances) @ scores
    kept = np.maximum(1 - weights[:, None] / n_columns * distances, ROUNDING)
    costs = _held_out_costs(variances, distances / kept, kept) / rank
    gains = costs[0] - costs
    best = int(gains.mean(axis=1).argmax())
    if gains[best].mean() - gains[best].std() / np.sqrt(n_columns) < LEAST_GAIN:
        return whitener, noise
    held_out = (vectors / np.sqrt(variances[best])).T @ noise / kept[best]
    level = np.mean(held_out**2)
    blended = whitener.rewhitened(vectors, variances[best] * level)
    return blended, held_out / np.sqrt(level)


def _held_out_costs(variances: Array, distances: Array, kept: Array) -> Array:
    """Return twice each column's negative log-likelihood under each blend of the others."""
    rank = variances.shape[1]
    scales = distances.mean(axis=1, keepdims=True) / rank
    volumes = np.log(variances).sum(axis=1, keepdims=True) + rank * np.log(scales)
    return np.asarray(volumes + np.log(kept) + distances / scales)
