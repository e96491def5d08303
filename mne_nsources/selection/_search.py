"""Fit 1, 2, ... dipoles as well as they can be fitted."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _constants as const
from .._typing import Array
from ..fitting._constraints import Constraints
from ..fitting._dipole import Source, fields, residual_power
from ..fitting._leadfield import Leadfield
from ..fitting._mirror import split_into_pair
from ..fitting._refine import misfit, refine
from ..fitting._scan import Scanner

# The optimiser stops at a step that gains under so many noise variances.
_TOLERANCE = 0.005


@dataclass(frozen=True)
class DipoleSearch:
    """Least squares for sets of dipoles, from several starts.

    Attributes
    ----------
    leadfield : Leadfield
        The grid.
    data : array, shape (rank, n_columns)
        Whitened, and weighted to unit variance.
    constraints : Constraints
        What keeps the dipoles apart.
    """

    leadfield: Leadfield
    data: Array
    constraints: Constraints

    @cached_property
    def _scanner(self) -> Scanner:
        return Scanner(self.leadfield, self.data)

    def nested_fits(
        self, should_continue: Callable[[list[list[Source]]], bool]
    ) -> list[list[Source]]:
        """Return the best 0, 1, ... dipoles, for as long as ``should_continue`` says so.

        Each set starts from the last, with one more dipole or with one split into a
        mirrored pair. It may in turn hold a better set of one fewer.
        """
        fits: list[list[Source]] = [[]]
        while len(fits) == 1 or should_continue(fits):
            last = fits[-1]
            starts = [[*last, self._scanner.best(last)]]
            starts += split_into_pair(self.leadfield, self.data, last)
            fits.append(self._relocated(self._best(map(self.refined, starts))))
            if last:
                fewer = (_without(fits[-1], k) for k in range(len(fits[-1])))
                start = min(fewer, key=lambda fit: residual_power(self.data, fit))
                fits[-2] = self._best([last, self.refined(start)])
        return fits

    def refined(self, sources: list[Source]) -> list[Source]:
        """Move the dipoles together to the nearest optimum."""
        return refine(self.leadfield, self.data, sources, _TOLERANCE, self.constraints)

    def _relocated(self, sources: list[Source]) -> list[Source]:
        """Scan for each dipole beside the others, in case it is better off elsewhere."""
        for k in range(len(sources) if len(sources) > 1 else 0):
            new = self._scanner.best(_without(sources, k))
            if np.linalg.norm(new.position - sources[k].position) > const.PATCH_WIDTH:
                moved = self.refined([*sources[:k], new, *sources[k + 1 :]])
                sources = self._best([sources, moved])
        return sources

    def misfit(self, sources: list[Source]) -> float:
        """Return what the search lowers, in noise variances."""
        return misfit(self.leadfield, self.data, sources, self.constraints)

    def _best(self, fits: Iterable[list[Source]]) -> list[Source]:
        return min(fits, key=self.misfit)


def _without(sources: list[Source], k: int) -> list[Source]:
    return sources[:k] + sources[k + 1 :]


def own_fields(sources: list[Source], rank: int) -> Array:
    """Return the unit part of each dipole's field that no other has, as rows."""
    columns = fields(sources, rank)
    own = np.linalg.pinv(columns / np.linalg.norm(columns, axis=0))
    return np.asarray(own / np.linalg.norm(own, axis=1, keepdims=True))


def own_powers(data: Array, sources: list[Source]) -> Array:
    """Return what leaving out each dipole would cost if the others could not move."""
    return np.asarray(np.sum((own_fields(sources, len(data)) @ data) ** 2, axis=1))
