"""Grow and shrink a set of dipoles that may lie between the grid's locations."""

from ._alternating import sweep
from ._dipole import Source, residual_power
from ._refine import refine
from ._scan import Scanner

_MAX_ROUNDS = 3


def add_source(
    scanner: Scanner, sources: list[Source], tolerance: float
) -> list[Source]:
    """Add the best further dipole, then let all move until none finds a better place.

    ``tolerance`` is the share of the data's power that is not worth chasing.
    """
    grid, data = scanner.leadfield, scanner.data
    sources = refine(grid, data, [*sources, scanner.best(sources)], tolerance)
    for _ in range(_MAX_ROUNDS if len(sources) > 1 else 0):
        before = residual_power(data, sources)
        swept, _moved = sweep(scanner, sources)
        if before - residual_power(data, swept) < tolerance:
            break
        sources = refine(grid, data, swept, tolerance)
    return sources
