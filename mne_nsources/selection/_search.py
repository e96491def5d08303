"""Fit 1, 2, ... sources as well as they can be fitted."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from .. import _constants as const
from .._numerics import RIDGE
from .._typing import Array
from ..fitting._constraints import Constraints
from ..fitting._dipole import (
    Source,
    along_main_directions,
    fields,
    positions_of,
    residual_power,
    turning,
)
from ..fitting._leadfield import Leadfield
from ..fitting._mirror import split_into_pair
from ..fitting._refine import displaced, misfit, refine
from ..fitting._scan import Scanner

# The optimiser stops at a step that gains under so many noise variances.
# Starts are compared at the rough one, and only the best is taken to the end.
_TOLERANCE = 0.005
_ROUGH_TOLERANCE = 0.05
# In patch widths. Two dipoles of one patch press against their least distance, which is up to one
# width, and in noise they stray further.
_ONE_PATCH = 1.25
_FURTHEST_PAIR = 2.5


@dataclass(frozen=True)
class DipoleSearch:
    """Least squares for sets of sources, from several starts.

    Attributes
    ----------
    leadfield : Leadfield
        The grid.
    data : array, shape (rank, n_columns)
        Whitened, and weighted to unit variance.
    constraints : Constraints
        What keeps the dipoles apart.
    turn_cost : float
        What a source has to gain by turning, in noise variances.
    """

    leadfield: Leadfield
    data: Array
    constraints: Constraints
    turn_cost: float

    @cached_property
    def _scanner(self) -> Scanner:
        return Scanner(self.leadfield, self.data)

    def step(self, last: list[Source]) -> tuple[list[Source], list[Source]]:
        """Return the best fit with as many sources as ``last``, and the best with one more.

        The larger fit may hold a better smaller one: without its weakest source, or with two
        neighbours as one source that turns. After a turn, the further source is sought anew.
        """
        more = self._grown(last)
        if not last:
            return last, self.refined(more)
        fewer = (_without(more, k) for k in range(len(more)))
        start = min(fewer, key=lambda fit: residual_power(self.data, fit))
        last = self._best([last, self._rough(start)])
        while merged := self._turning(last, more):
            last, more = merged, self._best([more, self._grown(merged)])
        return self.refined(last), more

    def refined(self, sources: list[Source]) -> list[Source]:
        """Move the dipoles together to the nearest optimum."""
        return refine(self.leadfield, self.data, sources, _TOLERANCE, self.constraints)

    def _rough(self, sources: list[Source]) -> list[Source]:
        return refine(
            self.leadfield, self.data, sources, _ROUGH_TOLERANCE, self.constraints
        )

    def misfit(self, sources: list[Source]) -> float:
        """Return what the search lowers, in noise variances."""
        left = misfit(self.leadfield, self.data, sources, self.constraints)
        return left + self.turn_cost * len(turning(sources))

    def _best(self, fits: Iterable[list[Source]]) -> list[Source]:
        return min(fits, key=self.misfit)

    def _grown(self, last: list[Source]) -> list[Source]:
        """Add one more dipole, or split one into a mirrored pair."""
        starts = [[*last, self._scanner.best(last)]]
        starts += split_into_pair(self.leadfield, self.data, last)
        more = self._relocated(self._best(map(self._rough, starts)))
        for k in turning(more):  # The turn may have stood in for the new source.
            fixed = along_main_directions(self.data, more)
            fixed[k] = replace(fixed[k], turn=None)
            more = self._best([more, self._rough(fixed)])
        return more

    def _relocated(self, sources: list[Source]) -> list[Source]:
        """Scan for each dipole beside the others, in case it is better off elsewhere."""
        for k in range(len(sources) if len(sources) > 1 else 0):
            new = self._scanner.best(_without(sources, k))
            if np.linalg.norm(new.position - sources[k].position) > const.PATCH_WIDTH:
                moved = self._rough([*sources[:k], new, *sources[k + 1 :]])
                sources = self._best([sources, moved])
        return sources

    def _turning(self, last: list[Source], more: list[Source]) -> list[Source]:
        """Return ``more`` with its nearest two dipoles as one that turns, if that betters ``last``.

        They must lie within one patch, or else fit hardly better for lying apart.
        """
        places = positions_of(more)
        widths = cdist(places, places) / const.PATCH_WIDTH
        widths[turning(more)] = widths[:, turning(more)] = np.inf
        np.fill_diagonal(widths, np.inf)
        j, k = divmod(int(widths.argmin()), len(places))
        one, other = more[j], more[k]
        across = other.orientation - one.orientation * (
            one.orientation @ other.orientation
        )
        if widths[j, k] > _FURTHEST_PAIR or across @ across < RIDGE:
            return []
        if widths[j, k]:
            other = replace(one, orientation=across / np.linalg.norm(across))
        both = displaced(
            self.leadfield, replace(one, turn=other), (places[k] - places[j]) / 2
        )
        merged = self._rough(
            [both, *(s for i, s in enumerate(more) if i not in (j, k))]
        )
        before, turned, apart = map(self.misfit, (last, merged, more))
        loss = turned - self.turn_cost - apart
        is_one = widths[j, k] < _ONE_PATCH or loss < const.TURN_LOSS * (before - apart)
        return merged if is_one and turned < before - _ROUGH_TOLERANCE else []


def _without(sources: list[Source], k: int) -> list[Source]:
    return sources[:k] + sources[k + 1 :]


def own_fields(sources: list[Source], rank: int) -> Array:
    """Return the unit part of each source's field that no other has, as rows."""
    columns = fields(sources, rank)
    own = np.linalg.pinv(columns / np.linalg.norm(columns, axis=0))[: len(sources)]
    return np.asarray(own / np.linalg.norm(own, axis=1, keepdims=True))


def own_powers(data: Array, sources: list[Source]) -> Array:
    """Return what leaving out each source would cost if the others could not move."""
    return np.asarray(np.sum((own_fields(sources, len(data)) @ data) ** 2, axis=1))
