"""Make a group's pairs of dipoles symmetric, where its data allow that."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.special import chdtri

from .. import _constants as const
from ..fitting._constraints import MIRROR
from ..fitting._dipole import Source, positions_of
from ..fitting._mirror import midline
from ..fitting._refine import displaced
from ._search import DipoleSearch

# What three free coordinates gain from noise alone, but once in a hundred times.
_CHANCE_GAIN = chdtri(3, 0.01)


def with_symmetric_pairs(
    search: DipoleSearch, sources: list[Source]
) -> tuple[DipoleSearch, list[Source]]:
    """Refit each pair as mirror images, if that costs no more than chance would.

    One brain is not symmetric, but the mean of many nearly is, and a symmetric pair has only
    half as many coordinates to get wrong. Also returns the search that holds the pairs so.
    """
    for pair in _candidates(search, sources):
        if any(set(pair) & set(other) for other in search.constraints.mirrored):
            continue
        mirrored = (*search.constraints.mirrored, pair)
        held = replace(
            search, constraints=replace(search.constraints, mirrored=mirrored)
        )
        trial = held.refined(_symmetric(search, sources, pair))
        if search.misfit(trial) < search.misfit(sources) + _CHANCE_GAIN:
            search = held
            sources = trial
    return search, sources


def _candidates(search: DipoleSearch, sources: list[Source]) -> list[tuple[int, int]]:
    """Return the pairs with a dipole on each side, the most symmetric first."""
    places = positions_of(sources) - [midline(search.leadfield), 0, 0]
    sides = np.sign(places[:, 0]) * (np.abs(places[:, 0]) > const.PATCH_WIDTH)
    pairs = [
        (j, k) for j, k in combinations(range(len(sides)), 2) if sides[j] * sides[k] < 0
    ]
    return sorted(
        pairs, key=lambda p: np.linalg.norm(places[p[0]] - MIRROR * places[p[1]])
    )


def _symmetric(
    search: DipoleSearch, sources: list[Source], pair: tuple[int, int]
) -> list[Source]:
    """Move each dipole of a pair halfway to the other's mirror image."""
    places = positions_of(sources) - [midline(search.leadfield), 0, 0]
    moved = list(sources)
    for one, other in pair, pair[::-1]:
        offset = (MIRROR * places[other] - places[one]) / 2
        moved[one] = displaced(search.leadfield, sources[one], offset)
    return moved
