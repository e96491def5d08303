"""Fit a given number of dipoles, in the form of a method that does not count."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..fitting._alternating import alternate
from ..fitting._constraints import UNCONSTRAINED
from ..fitting._dipole import Source, fields
from ..fitting._leadfield import make_leadfield
from ..fitting._scan import Scanner
from ..fitting._search import add_source
from ..fitting._steering import Steering
from ..fitting.inference._precision import Fit
from ..prepare._problem import Problem, principal_components
from ..whitening.autoregressive._window import noise_whitener
from ._base import Decision, Method
from ._dipolar import dipole_limit

_TOLERANCE = 1e-7


@dataclass(frozen=True)
class FixedCount(Method):
    """Least squares on the spatially whitened window, on the grid or off it."""

    n_dipoles: int
    refine: bool
    steering: Steering | None = None
    _fits_dipoles: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """The name that errors mention."""
        return "fit_dipoles"

    def _count(
        self, problem: Problem, max_sources: int | None, rng: np.random.Generator
    ) -> Decision:
        dipole_limit(problem, self.n_dipoles)
        assert problem.gain is not None
        whitener, warnings = noise_whitener(problem)
        change = whitener.matrix @ problem.whitener.colorer
        directions, powers = principal_components(
            change @ problem.scatter @ change.T, problem.n_times
        )
        scanner = Scanner(
            make_leadfield(problem.gain, whitener.matrix), directions * np.sqrt(powers)
        )
        sources = self._fitted(scanner)
        constraints = self.steering.constraints if self.steering else UNCONSTRAINED
        return Decision(
            n_sources=self.n_dipoles,
            statistic=np.zeros(0),
            threshold=None,
            label="",
            limit=self.n_dipoles + 1,
            whitener=whitener,
            eigenvalues=powers / problem.n_times,
            n_columns=problem.n_times,
            models=[
                fields(sources[: k + 1], whitener.rank) for k in range(self.n_dipoles)
            ],
            sources=sources,
            fit=Fit(
                scanner.leadfield, directions * np.sqrt(powers), constraints=constraints
            ),
            ordered=self.steering is not None,
            warnings=warnings,
        )

    def _fitted(self, scanner: Scanner) -> list[Source]:
        if self.steering:
            return self.steering.fit(scanner, self.n_dipoles, _TOLERANCE)
        sources: list[Source] = []
        for _ in range(self.n_dipoles):
            if self.refine:
                sources = add_source(scanner, sources, _TOLERANCE)
            else:
                sources = [*sources, scanner.best(sources)]
        return sources if self.refine else alternate(scanner, sources)
