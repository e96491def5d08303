"""Alternating Projections (Adler, Wax and Pantazis, 2022)."""

from collections.abc import Iterator

from ._dipole import Source, residual_power
from ._scan import Scanner

_MAX_SWEEPS = 30


def sweep(scanner: Scanner, sources: list[Source]) -> tuple[list[Source], bool]:
    """Re-fit each dipole once with the others projected out; tell whether any moved."""
    sources = list(sources)
    moved = False
    power = residual_power(scanner.data, sources)
    for k, old in enumerate(sources):
        new = scanner.best(sources[:k] + sources[k + 1 :])
        trial = residual_power(scanner.data, [*sources[:k], new, *sources[k + 1 :]])
        if trial < power:
            # Orientations settle gradually, so turning counts while it still pays.
            moved |= new.index != old.index or trial < power * (1 - 1e-4)
            sources[k], power = new, trial
    return sources, moved


def alternate(
    scanner: Scanner, sources: list[Source], most: int = _MAX_SWEEPS
) -> list[Source]:
    """Sweep until no dipole moves, or the ``most`` times."""
    for _ in range(most if len(sources) > 1 else 0):
        sources, moved = sweep(scanner, sources)
        if not moved:
            break
    return sources


def nested_fits(scanner: Scanner) -> Iterator[list[Source]]:
    """Yield the least-squares fits of 1, 2, 3, ... dipoles on the grid.

    Each starts, as in the paper, from dipoles that were added one by one.
    """
    start: list[Source] = []
    while True:
        start = [*start, scanner.best(start)]
        yield alternate(scanner, start)
