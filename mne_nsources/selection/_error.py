"""What a set of dipoles cannot fit: noise, and an error that grows with the response."""

from dataclasses import dataclass
from functools import cached_property
from math import hypot

import numpy as np

from .. import _constants as const
from .._numerics import RIDGE
from .._typing import Array
from ..detection._detection import Detection
from ..detection._geometry import Geometry
from ..detection._null import NullDistribution
from ..fitting._constraints import column_misfits
from ..fitting._dipole import Source, residual, span
from ._sensors import Sensors

# What is left of a field is signal only if it has so many times the noise's power.
_CLEAR_OF_NOISE = 2.0


@dataclass(frozen=True)
class ResidualError:
    """What a fit leaves, in the terms of `ErrorModel`.

    Attributes
    ----------
    share : float
        The model error, as a share of the signal.
    noise : float
        The variance along dipoles, beside the responses.
    across : array, shape (n_columns,) | float
        How much more variance each column has across dipoles than lies beside it.
    """

    share: float
    noise: float
    across: Array | float


@dataclass(frozen=True)
class ErrorModel:
    r"""The variance of each column of the fields, for a fit and for its test.

    A column of power :math:`\lambda` has the variance

    .. math:: v^2 = (s + c a)^2 + (\tau \lambda / g)^2 ,

    which is the noise if it is weak, and the model error if it is strong. This is
    weighted subspace fitting (Viberg and Ottersten, 1991). :math:`s` is the noise along
    dipoles, :math:`a` what the fit leaves across them, and :math:`c` is ``OFF_DIPOLE_WEIGHT``.
    :math:`\tau` is the share of a column that a false dipole may gain. Dividing by the
    power :math:`g` that significance takes makes a gain of just that share just significant.

    Attributes
    ----------
    detection : Detection
        The fields.
    geometry : Geometry
        Of the dipoles, in the same whitened space.
    sensors : Sensors
        How far their model errs.
    threshold : float
        The evidence that is significant.
    """

    detection: Detection
    geometry: Geometry
    sensors: Sensors
    threshold: float

    @cached_property
    def null(self) -> NullDistribution:
        """Satterthwaite's chi-square for what one more dipole gains from noise."""
        weights = self.detection.weights
        return NullDistribution(
            self.geometry, weights.sum(), weights.sum() ** 2 / (weights @ weights)
        )

    @cached_property
    def _untested(self) -> Detection:
        return self.detection[~self.detection.tested]

    @cached_property
    def data(self) -> Array:
        """The tested fields' principal components, then the other fields."""
        tested = self.detection[self.detection.tested]
        weighted = tested.fields * np.sqrt(tested.weights)
        patterns, sizes, _ = np.linalg.svd(weighted, full_matrices=False)
        return np.hstack([patterns * sizes, self._untested.fields])

    @cached_property
    def powers(self) -> Array:
        """The sum of squares of each principal component, and 0 for the other columns."""
        powers = np.sum(self.data**2, axis=0)
        powers[len(powers) - len(self._untested.weights) :] = 0
        return np.asarray(powers)

    @cached_property
    def _margin(self) -> float:
        return self.null.margin(self.threshold)

    @cached_property
    def initial(self) -> ResidualError:
        """The error before any fit: the noise, and as much model error as that can hide."""
        noise = max(self.geometry.along(self.detection.noise).sum(), const.NOISE_FLOOR)
        return ResidualError(self._share(0.0, noise), noise, 0.0)

    def tolerance(self, error: ResidualError) -> float:
        """Return the share of a column that a false dipole may gain."""
        return min(self.sensors.error_factor * error.share, const.MAX_ERROR_SHARE)

    def weights(self, error: ResidualError) -> Array:
        """Return one over each column's variance, times its prior weight."""
        others = self._untested.weights
        prior = np.r_[np.ones(len(self.powers) - len(others)), others]
        noise = error.noise * self.sensors.noise_factor
        model = self.tolerance(error) * self.powers / self._margin
        return np.asarray(
            prior / np.hypot(noise + const.OFF_DIPOLE_WEIGHT * error.across, model)
        )

    def misfits(self, sources: list[Source]) -> Array:
        """Return what is left of each column, and the error of dipoles that cancel.

        Dipoles that add up get no credit, or one that is split in two would gain.
        """
        rest = np.sum(residual(self.data, sources) ** 2, axis=0)
        own = (
            self.sensors.error_floor
            * (np.sum(self.data**2, axis=0) - rest)
            / (1 + self.sensors.error_floor)
        )
        return np.maximum(
            column_misfits(self.data, sources, self.sensors.error_floor) - own, rest
        )

    def measure(self, sources: list[Source]) -> ResidualError:
        """Return the error that a fit leaves.

        What lies along the fields of other dipoles is the error of the head model, and of
        a dipole as a model of the cortex. What lies across them is more noise.
        """
        rest = residual(np.hstack([self.data, self.detection.noise]), sources)
        unfitted = 1 - self.geometry.along(span(sources, len(rest))).sum()
        # A forward of a few points has no other dipole to show an error.
        if unfitted < RIDGE:
            return self.initial
        along = self.geometry.along(rest) / unfitted
        across = self.geometry.across(rest)
        n = len(self.powers)
        noise = max(float(along[n:].sum()), const.NOISE_FLOOR)
        excess = along[:n] - noise
        across = np.maximum(across[:n] - across[n:].sum(), 0)
        # One column's artefact must not cancel the model error that the others show.
        excess -= np.clip(excess, 0, across)
        seen = self.geometry.n_independent * float(excess @ self._column_weights)
        return ResidualError(self._share(max(seen, 0), noise + across), noise, across)

    @cached_property
    def _column_weights(self) -> Array:
        """Least squares, for a power in each column that is one share of the column's."""
        return np.asarray(self.powers / (self.powers @ self.powers))

    def _share(self, seen: float, noise: Array | float) -> float:
        """Join the share that was seen, its standard error in this noise, and the floor."""
        spread = np.linalg.norm(noise * self._column_weights)
        standard_error = np.sqrt(2 * self.geometry.n_independent) * spread
        return hypot(seen, standard_error, self.sensors.error_floor)

    def excess(self, sources: list[Source]) -> Array:
        """Return how many times noisier each column is than its level says, and at least 1.

        A level from a few modes may be too low by chance, which the residual shows.
        """
        return np.maximum(self.geometry.across(residual(self.data, sources)), 1)

    def unexplained(self, sources: list[Source]) -> tuple[float, int]:
        """Return the share of the signal that is left, and the components mostly left.

        What is left of a component counts only if it stands clear of the noise.
        """
        noise = self.detection.noise_power
        signal = np.maximum(self.powers - noise, 0)
        left = np.sum(residual(self.data, sources) ** 2, axis=0)
        excess = np.where(
            (left > _CLEAR_OF_NOISE * noise) & (signal > 0), left - noise, 0
        )
        share = min(excess.sum() / (signal.sum() or 1), 1)
        return float(share), int(np.sum(excess > signal / 2))
