"""What a set of dipoles cannot fit: noise, and an error that grows with the response."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .... import _constants as const
from ...._numerics import RIDGE
from ...._typing import Array
from ....fitting._dipole import Source, residual, span
from ....fitting._limits import column_misfits
from ..detection._components import Components
from ..detection._geometry import Geometry
from ..detection._null import Null

# The levels allow for noise that is ``LOUDER`` than it is, so this much of it is certain.
_NOISE = 1 / const.LOUDER


@dataclass(frozen=True)
class ErrorModel:
    r"""The variance of each column of the components, for a fit and for its test.

    A column of power :math:`\lambda` has the variance

    .. math:: v^2 = s^2 + a^2 + (\tau \lambda / g)^2 ,

    which is the noise if it is weak, and the model error if it is strong. This is
    weighted subspace fitting (Viberg and Ottersten, 1991). :math:`s` is the noise along
    dipoles, and :math:`a` what the fit leaves across them. :math:`\tau` is the share of
    a column that a false dipole may gain. Dividing by the power :math:`g` that
    significance takes makes a gain of just that share just significant.

    Attributes
    ----------
    components : Components
        The data.
    geometry : Geometry
        Of the dipoles, in the same whitened space.
    has_eeg : bool
        Whether there are electrodes, whose head models err more.
    needed : float
        The evidence that is significant.
    """

    components: Components
    geometry: Geometry
    has_eeg: bool
    needed: float

    @property
    def floor(self) -> float:
        """The share of a dipole's power that the model misses at least.

        An MEG model may be as good as the gain's precision.
        """
        return const.EEG_ERROR if self.has_eeg else RIDGE

    @cached_property
    def null(self) -> Null:
        """The distribution of what one more dipole gains from noise."""
        return self.components.null(self.geometry)

    @cached_property
    def data(self) -> Array:
        """The responses' principal components, then the other columns."""
        patterns, sizes, _ = np.linalg.svd(
            self.components.responses, full_matrices=False
        )
        return np.hstack([patterns * sizes, self.components.others])

    @cached_property
    def powers(self) -> Array:
        """The sum of squares of each principal component, and 0 for the other columns."""
        powers = np.sum(self.data**2, axis=0)
        powers[len(powers) - len(self.components.weights) :] = 0
        return np.asarray(powers)

    @cached_property
    def _margin(self) -> float:
        return self.null.margin(self.needed)

    def tolerance(self, share: float) -> float:
        """Return what a false dipole may gain, if the dipoles leave a ``share`` as error."""
        gain = const.EEG_GAIN if self.has_eeg else const.MEG_GAIN
        return float(min(gain * np.hypot(share, self.floor), const.MOST_ERROR))

    def weights(self, share: float = 0.0, across: Array | float = _NOISE) -> Array:
        """Return each column's weight, given what `measure` finds."""
        others = self.components.weights
        prior = np.r_[np.ones(len(self.powers) - len(others)), others]
        errors = self.tolerance(share) * self.powers / self._margin
        at_most = across * (1 + np.sqrt(2 / const.NOISE_DOF))  # A standard error more.
        return np.asarray(prior / np.sqrt(_NOISE**2 + at_most**2 + errors**2))

    def misfits(self, sources: list[Source]) -> Array:
        """Return what is left of each column, and the error of dipoles that cancel.

        Dipoles that add up get no credit, or one that is split in two would gain.
        """
        rest = np.sum(residual(self.data, sources) ** 2, axis=0)
        own = self.floor * (np.sum(self.data**2, axis=0) - rest) / (1 + self.floor)
        return np.maximum(column_misfits(self.data, sources, self.floor) - own, rest)

    def measure(self, sources: list[Source]) -> tuple[float, Array]:
        """Return the share of the signal that is left as model error, and the noise.

        What lies along the fields of other dipoles is the error of the head model, and of
        a dipole as a model of the cortex. What lies across them is more noise.
        """
        rest, geometry = residual(self.data, sources), self.geometry
        free = 1 - geometry.along(span(sources, len(rest))).sum()
        across = geometry.across(rest)
        excess = geometry.along(rest) / free - _NOISE * np.maximum(across, 1)
        share = excess @ self.powers / (self.powers @ self.powers)
        return max(float(geometry.n_independent * share), 0.0), across

    def excess(self, sources: list[Source]) -> Array:
        """Return how many times noisier each column is than its level says, and at least 1.

        A level from a few modes may be too low by chance, which the residual shows.
        """
        return np.maximum(self.geometry.across(residual(self.data, sources)), 1)

    def unexplained(self, sources: list[Source]) -> tuple[float, int]:
        """Return the share of the signal that is left, and the components mostly left.

        What is left of a component counts only if it stands clear of the noise.
        """
        noise = self.components.noise_power
        signal = np.maximum(self.powers - noise, 0)
        left = np.sum(residual(self.data, sources) ** 2, axis=0)
        excess = np.where((left > const.LOUDER * noise) & (signal > 0), left - noise, 0)
        return float(min(excess.sum() / (signal.sum() or 1), 1)), int(
            np.sum(excess > signal / 2)
        )
