"""A fitted dipole, and least squares with a set of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array


@dataclass(frozen=True)
class Source:
    """One dipole of fixed position, whose orientation is fixed unless it has a ``turn``.

    Attributes
    ----------
    index : int
        The nearest location of the forward.
    position : array, shape (3,)
        In head coordinates.
    orientation : array, shape (3,)
        A unit vector in head coordinates.
    field : array, shape (rank,)
        The whitened field of 1 Am.
    turn : Source | None
        A second direction at the same place, with a time course of its own.
    """

    index: int
    position: Array
    orientation: Array
    field: Array
    turn: "Source | None" = None


def turning(sources: Sequence[Source]) -> list[int]:
    """Return the indices of the sources that turn."""
    return [k for k, source in enumerate(sources) if source.turn]


def moments_of(sources: Sequence[Source]) -> list[Source]:
    """Return a fixed dipole for each source, and after those one for each turn."""
    turns = [source.turn for source in sources if source.turn]
    return [replace(s, turn=None) if s.turn else s for s in sources] + turns


def with_turns(moments: Sequence[Source], owners: Sequence[int]) -> list[Source]:
    """Undo `moments_of`, for the indices of the sources that turn."""
    sources = list(moments[: len(moments) - len(owners)])
    for k, turn in zip(owners, moments[len(sources) :], strict=True):
        sources[k] = replace(sources[k], turn=turn)
    return sources


def split_turns(
    values: Array, sources: Sequence[Source], axis: int
) -> tuple[Array, Array]:
    """Cut values in the order of `moments_of` into those of the sources and of their turns.

    Both have an entry for each source, and that of a turn is zero if there is none.
    """
    values = np.moveaxis(values, axis, 0)
    turns = np.zeros_like(values[: len(sources)])
    turns[turning(sources)] = values[len(sources) :]
    return np.moveaxis(values[: len(sources)], 0, axis), np.moveaxis(turns, 0, axis)


def turn_orientations(sources: Sequence[Source]) -> Array:
    """Return each source's second direction, or zeros, shape (n_sources, 3)."""
    directions = np.reshape([one.orientation for one in moments_of(sources)], (-1, 3))
    return split_turns(directions, sources, 0)[1]


def along_main_directions(data: Array, sources: list[Source]) -> list[Source]:
    """Give each turning source the principal axes of its moment, the stronger one first."""
    if not (owners := turning(sources)):
        return sources
    moments = moments_of(sources)
    courses = np.linalg.lstsq(fields(sources, len(data)), data)[0]
    for row, k in enumerate(owners, start=len(sources)):
        both = [moments[k], moments[row]]
        directions = np.transpose([one.orientation for one in both])
        path = directions @ courses[[k, row]]
        axes = np.linalg.eigh(path @ path.T)[1].T[:0:-1]
        new = fields(both, len(data)) @ np.linalg.lstsq(directions, axes.T)[0]
        for at, axis, field in zip((k, row), axes, new.T, strict=True):
            moments[at] = replace(moments[at], orientation=axis, field=field)
    return with_turns(moments, owners)


def fields(sources: Sequence[Source], rank: int) -> Array:
    """Return the fields as columns: one for each source, and then one for each turn."""
    return np.array([one.field for one in moments_of(sources)]).reshape(-1, rank).T


def positions_of(sources: Sequence[Source]) -> Array:
    """Return the sources' positions as rows, shape (n_sources, 3)."""
    return np.array([source.position for source in sources]).reshape(-1, 3)


def span(sources: Sequence[Source], rank: int) -> Array:
    """Return orthonormal columns that span the sources' fields."""
    columns = fields(sources, rank)
    if (
        columns.shape[1] < 2
    ):  # The commonest case, where a factorisation is all overhead.
        return np.asarray(columns / (np.linalg.norm(columns) or 1))
    return np.asarray(np.linalg.qr(columns)[0])


def residual(data: Array, sources: Sequence[Source]) -> Array:
    """Return what the best time courses for these sources leave of the data."""
    basis = span(sources, len(data))
    return np.asarray(data - basis @ (basis.T @ data))


def residual_power(data: Array, sources: Sequence[Source]) -> float:
    """Return the residual's sum of squares."""
    return float(np.sum(residual(data, sources) ** 2))


def unit_fit(data: Array, sources: Sequence[Source]) -> tuple[Array, Array]:
    """Return the sources' unit fields as columns, and their best time courses."""
    columns = fields(sources, len(data))
    units = columns / np.linalg.norm(columns, axis=0)
    return units, np.linalg.lstsq(units, data)[0]
