"""A fitted dipole, and least squares with a set of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._typing import Array


@dataclass(frozen=True)
class Source:
    """One dipole of fixed position and orientation.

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
    """

    index: int
    position: Array
    orientation: Array
    field: Array


def fields(sources: Sequence[Source], rank: int) -> Array:
    """Return the sources' fields as columns, shape (rank, n_sources)."""
    return np.array([source.field for source in sources]).reshape(-1, rank).T


def positions_of(sources: Sequence[Source]) -> Array:
    """Return the sources' positions as rows, shape (n_sources, 3)."""
    return np.array([source.position for source in sources]).reshape(-1, 3)


def span(sources: Sequence[Source], rank: int) -> Array:
    """Return orthonormal columns that span the sources' fields."""
    columns = fields(sources, rank)
    if len(sources) < 2:  # The commonest case, where a factorisation is all overhead.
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
