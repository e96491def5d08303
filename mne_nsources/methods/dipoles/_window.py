"""A window as the default method sees it: components in units of their noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._typing import Array
from ...fitting._dipole import Source, residual, residual_power
from ...fitting._leadfield import Leadfield
from ...fitting._scan import Scanner
from ...fitting._search import add_source
from ...whitening._eigenvalues import largest_noise_power
from ._misfit import Misfit, measure_misfit, noise_residuals
from ._null import NoiseModel

TOLERANCE = 0.1  # A change of chi-square that no decision hangs on.
# Twice the edge of ideal noise is more than real noise reaches.
_CLEAR = 2
# Noise that the covariance misses altogether stays under this multiple of the edge.
_CERTAIN = 8
# A sphere leaves up to about this share of a dipole's field in a real head.
_USUAL_ERROR = 0.02


@dataclass(frozen=True)
class Window:
    """A window in units of its noise, with all that judging dipoles in it takes."""

    leadfield: Leadfield
    noise: NoiseModel
    floor: float

    @cached_property
    def powers(self) -> Array:
        """The components' sums of squares."""
        return self.noise.sample.powers / self.noise.variance

    @cached_property
    def data(self) -> Array:
        """The components as columns, shape (rank, n_components)."""
        return np.asarray(self.noise.sample.directions * np.sqrt(self.powers))

    @cached_property
    def n_clear(self) -> int:
        """The components that are too strong to be well-whitened noise."""
        return self._n_above(_CLEAR)

    def _n_above(self, factor: float) -> int:
        edge = largest_noise_power(self.leadfield.rank, self.n_modes, 0.01)
        return int(np.sum(self.powers > factor * edge))

    @cached_property
    def floors(self) -> Array:
        """The least tolerance of each component, as a sum of squares.

        The error of a head model is measured on several sources' fields. Where the
        signal is all one dipole's, a second could absorb all of that error and
        hide it, so the usual size is assumed.
        """
        floors, main = self.floor * self.powers, self.data[:, :1]
        if self.n_clear == 1:
            lone = add_source(
                Scanner(self.leadfield, main), [], TOLERANCE / self.powers[0]
            )
            if residual_power(main, lone) - len(main) < _USUAL_ERROR * self.powers[0]:
                floors[0] = max(floors[0], _USUAL_ERROR * self.powers[0])
        return floors

    @property
    def n_modes(self) -> int:
        """The independent samples behind the components."""
        return self.noise.sample.n_modes

    def sums(self, n_dipoles: int, has_signal: bool = True) -> list[int]:
        """Return over how many components to test one of so many dipoles.

        Over all; and if there is signal at all, over those that the others can own or
        that no noise could have made.
        """
        shared = min(self.noise.n_loud, n_dipoles - 1) if has_signal else 0
        shared = max(shared, self._n_above(_CERTAIN))
        return [self.n_modes, shared] if 0 < shared < self.n_modes else [self.n_modes]

    def misfit(self, sources: list[Source]) -> Misfit:
        """Measure what these dipoles leave."""
        return measure_misfit(
            residual(self.data, sources),
            self.powers,
            noise_residuals(self.powers, self.leadfield.rank, self.n_modes),
            self.noise.geometry.dipolar,
            len(sources),
            (self.n_clear, self.noise.n_loud),
            self.floors,
        )
