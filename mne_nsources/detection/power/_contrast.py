"""Compare the power of a window with that of its noise, in one band."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ... import _constants as const
from ..._numerics import RIDGE
from ..._typing import Array
from ...prepare.covariance._whitener import Whitener

# The usual dispersion weighs as so many segments, which keeps it defined for a single one.
_USUAL_DOF = 4


@dataclass(frozen=True)
class Contrast:
    """The band's coefficients, whitened by the covariance of both conditions together.

    Attributes
    ----------
    window, noise : array, shape (n_segments, n_columns, rank)
        The real and imaginary parts, with loud segments turned down.
    widths : tuple of float
        How many independent columns a segment of each is worth.
    n_pairs : int
        Into how many runs of segments both divide that belong together, or 0.
    rises_only : bool
        Whether the noise is the sidebands, against which a fall means nothing.
    whitener : Whitener
        The space that they lie in.
    prior : array, shape (rank,)
        The variances there of the covariance that both are shrunk toward.
    imbalance : float
        How many times louder than the noise the window was in most directions.
    """

    window: Array
    noise: Array
    widths: tuple[float, float]
    n_pairs: int
    rises_only: bool
    whitener: Whitener
    prior: Array
    imbalance: float

    @cached_property
    def noise_whitener(self) -> Whitener:
        """A whitener for what both have, which is the harmonic mean of their covariances.

        One that held the sources would turn down their fields, and not their errors.
        """
        weights = sample_weight(self.sizes, len(self.prior))
        precision = sum(
            np.linalg.inv(weight * cov + np.diag((1 - weight) * self.prior)) / 2
            for weight, cov in zip(weights, self.covariances, strict=True)
        )
        inverses, vectors = np.linalg.eigh(precision)
        return self.whitener.rewhitened(vectors, 1 / inverses)

    @cached_property
    def covariances(self) -> tuple[Array, Array]:
        """Those of the window and of the noise."""
        return covariance_of(self.window), covariance_of(self.noise)

    @property
    def sizes(self) -> Array:
        """The number of independent columns in the window and in the noise."""
        return np.asarray(np.multiply(self.widths, [len(self.window), len(self.noise)]))

    def deviance(self, ours: Array, theirs: Array) -> Array:
        """Return the likelihood-ratio statistic for two variances, were the noise Gaussian."""
        n, m = self.sizes
        pooled = (n * ours + m * theirs) / (n + m)
        return np.asarray(n * np.log(pooled / ours) + m * np.log(pooled / theirs))

    def compare(
        self, filters: Array, projector: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return the window's power through filters (n, rank), and what no source would give.

        What changes alike in all the other directions that the projector ``projector`` leaves is no
        source. Also returns the factor on the noise that allows for it, and the dispersion.
        """
        ours, theirs, dispersion = self.measure(filters)
        levels = [
            np.maximum(
                np.sum(projector * c) - np.sum(filters @ c * filters, axis=1), RIDGE
            )
            / (np.trace(projector) - 1)
            for c in self.covariances
        ]
        # Data without noise have nothing in the other directions to compare.
        common = (levels[0] + const.NOISE_FLOOR) / (levels[1] + const.NOISE_FLOOR)
        factors = np.clip(
            ours / theirs,
            0 if self.rises_only else np.minimum(common, 1),
            np.maximum(common, 1),
        )
        return ours, factors * theirs, factors, dispersion

    def measure(self, filters: Array) -> tuple[Array, Array, Array]:
        r"""Return the power that filters (n, rank) pass in each condition, and its dispersion.

        A segment's power is a scaled :math:`\chi^2_m`, whose cube root is nearly normal
        with the relative variance :math:`2 / 9 m` (Wilson and Hilferty, 1931). Means of
        cube roots are little moved by an artefact. The dispersion is how many times
        more these vary than that, as real rhythms wax and wane.
        """
        powers = []
        deviations = []
        expected = []
        for part, width in zip((self.window, self.noise), self.widths, strict=True):
            variance = 2 / (9 * width)
            roots = np.cbrt(np.mean((part @ filters.T.astype(np.float32)) ** 2, axis=1))
            means = np.maximum(
                roots.mean(axis=0, dtype=float), np.finfo(np.float32).eps
            )
            powers.append((means / (1 - variance)) ** 3)
            runs = (roots / means - 1).reshape(
                self.n_pairs or len(part), -1, len(filters)
            )
            deviations.append(runs.mean(axis=1))
            expected.append(variance / runs.shape[1])
        if self.n_pairs:
            deviations = [deviations[0] - deviations[1]]
            expected = [sum(expected)]
        series = [d / np.sqrt(e) for d, e in zip(deviations, expected, strict=True)]
        return powers[0], powers[1], self._dispersion(series)

    @property
    def dof(self) -> float:
        """The degrees of freedom of the dispersion, with those of its prior."""
        own = (
            self.n_pairs - 1 if self.n_pairs else len(self.window) + len(self.noise) - 2
        )
        return own + const.DISPERSION_PRIOR

    def _dispersion(self, series: list[Array]) -> Array:
        """Allow for the likeness of neighbours, for few segments, and for very many.

        Each filter's dispersion is shrunk toward that of all (Smyth, 2004). No two recordings
        are quite alike, so a ratio of powers is never known better than to ``RATIO_ERROR``.
        """
        squares = sum(np.sum(s**2, axis=0) for s in series)
        products = sum(np.sum(s[1:] * s[:-1], axis=0) for s in series)
        own = self.dof - const.DISPERSION_PRIOR
        chance = 1 / np.sqrt(max(own, 1))
        memory = np.maximum(products / np.maximum(squares, RIDGE) - chance, 0)
        squares = squares * (1 + memory) / (1 - memory)
        usual = (np.median(squares) + _USUAL_DOF * const.USUAL_DISPERSION) / (
            own + _USUAL_DOF
        )
        shrunk = (squares + const.DISPERSION_PRIOR * max(usual, 1)) / self.dof
        floor = const.RATIO_ERROR**2 / np.sum(2 / self.sizes)
        return np.asarray(shrunk + floor)


def covariance_of(part: Array) -> Array:
    """Return the covariance of columns (n_segments, n_columns, rank)."""
    rows = part.reshape(-1, part.shape[-1]).astype(float)
    return np.asarray(rows.T @ rows / len(rows))


def sample_weight(n_columns: Array | int, rank: int) -> Array:
    """Return the weight of a sample's covariance beside its prior."""
    return np.asarray(n_columns / (n_columns + const.PRIOR_COLUMNS * rank))
