"""The gain between the grid's locations, from local quadratic fits."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._typing import Array
from ._leadfield import Leadfield

# Each of the three moments has ten coefficients. A free location gives three
# equations for them and a fixed one gives one; these leave as many to spare.
_NEIGHBOURS = {False: 32, True: 80}
# A neighbourhood wider than this, or fitted worse, is too sparse to interpolate.
_MAX_RADIUS = 0.04
_MAX_MISFIT = 0.02


@dataclass(frozen=True)
class Patch:
    """The gain around one location.

    ``coefficients`` (10, 3, rank) multiply the terms of `quadratic_terms` of the
    offset from ``centre`` in units of ``radius``. A dipole may stray ``reach`` metres.
    Only the ``n_axes`` strongest moments have a field.
    """

    centre: Array
    radius: float
    reach: float
    coefficients: Array
    n_axes: int


def quadratic_terms(offsets: Array) -> Array:
    """Return the ten monomials up to degree two, shape (n_offsets, 10)."""
    x, y, z = offsets.T
    return np.array(
        [np.ones_like(x), x, y, z, x * x, y * y, z * z, x * y, x * z, y * z]
    ).T


def _derivative_table() -> Array:
    """Return D (3, 10, 10) such that ``terms @ D[axis]`` are the terms' derivatives."""
    table = np.zeros((3, 10, 10))
    for axis in range(3):
        table[axis, 0, 1 + axis] = 1
        table[axis, 1 + axis, 4 + axis] = 2
    for term, (first, second) in enumerate([(0, 1), (0, 2), (1, 2)], start=7):
        table[first, 1 + second, term] = table[second, 1 + first, term] = 1
    return table


DERIVATIVES = _derivative_table()


class Interpolator:
    """Local models of one lead field, made when first needed."""

    def __init__(self, leadfield: Leadfield) -> None:
        # Not the lead field itself, which holds this object and must be freed promptly.
        self._grid = leadfield.basis, leadfield.strengths, leadfield.axes
        self._positions, self._visible = leadfield.positions, leadfield.visible
        self._fixed = leadfield.fixed
        self._tree = KDTree(self._positions[self._visible], balanced_tree=False)
        self._patches: dict[int, Patch | None] = {}

    def nearest(self, positions: Array) -> Array:
        """Return the nearest visible location to each position."""
        return np.asarray(self._visible[self._tree.query(positions)[1]])

    def spacing(self, index: int) -> float:
        """Return the distance from a location to its nearest neighbour."""
        return float(self._tree.query(self._positions[index], 2)[0][1])

    def patch(self, index: int) -> Patch | None:
        """Return the model around a location, or None where the grid is too sparse."""
        if index not in self._patches:
            if len(self._patches) > 500:
                self._patches.clear()
            self._patches[index] = self._fit(index)
        return self._patches[index]

    def _fit(self, index: int) -> Patch | None:
        basis, strengths, axes = self._grid
        count, centre = _NEIGHBOURS[self._fixed], self._positions[index]
        if len(self._visible) < count:
            return None
        distances, near = self._tree.query(centre, count)
        near, radius = self._visible[near], float(distances[-1])
        if not 0 < radius < _MAX_RADIUS:
            return None
        weights = 1 / (0.05 + (distances / radius) ** 3)  # The error is cubic.
        terms = (
            quadratic_terms((self._positions[near] - centre) / radius)
            * weights[:, None]
        )
        sizes = strengths[near] * weights[:, None]
        fields = basis[:, near].transpose(1, 0, 2) * sizes[..., None]
        if self._fixed:
            design = (terms[:, :, None] * axes[near]).reshape(count, -1)
            targets, n_axes = fields[:, 0], 3
        else:
            design = terms
            targets = (axes[near].transpose(0, 2, 1) @ fields).reshape(count, -1)
            n_axes = int(np.count_nonzero(strengths[index]))
        gram = design.T @ design
        # The ridge settles terms that a flat sheet of cortex leaves open.
        gram += 1e-7 * np.sum(weights**2) * np.eye(len(gram))
        solution = np.linalg.solve(gram, design.T) @ targets
        if np.sum((design @ solution - targets) ** 2) > _MAX_MISFIT * np.sum(
            targets**2
        ):
            return None
        return Patch(centre, radius, 0.6 * radius, solution.reshape(10, 3, -1), n_axes)


def interpolator(leadfield: Leadfield) -> Interpolator:
    """Return the lead field's one interpolator."""
    if "interpolator" not in leadfield.cache:
        leadfield.cache["interpolator"] = Interpolator(leadfield)
    found: Interpolator = leadfield.cache["interpolator"]
    return found
