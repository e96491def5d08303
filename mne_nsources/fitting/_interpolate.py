"""The gain between the grid's locations, from local quadratic fits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from .._typing import Array
from ._leadfield import Leadfield, WhitenedGain

# Each of the three moments has ten coefficients. A free location gives three
# equations for them and a fixed one gives one; these leave as many to spare.
_NEIGHBOURS = {False: 32, True: 80}
# A neighbourhood wider than this, or fitted worse, is too sparse to interpolate.
_MAX_RADIUS = 0.04
_MAX_MISFIT = 0.02
# The share of the neighbourhood's radius within which its fit is trusted.
_REACH = 0.6
# The error is cubic in the distance; this keeps the centre's weight finite.
_CENTRE_ERROR = 0.05
# Settles the terms that a flat sheet of cortex leaves open.
_RIDGE = 1e-7
_MAX_CACHED = 500
_DECIMALS = 5  # Of a position in metres.
_SURROUNDING = 4  # The neighbours that a location has even on a sheet.
# Which two of 1, x, y and z each monomial is the product of.
_FACTORS = np.array([[0, 0, 0, 0, 1, 2, 3, 1, 1, 2], [0, 1, 2, 3, 1, 2, 3, 2, 3, 3]])


@dataclass(frozen=True)
class Patch:
    """The gain around one location.

    ``coefficients`` (10, 3 * rank) multiply the terms of `quadratic_terms` of the
    offset from ``centre`` in units of ``radius``. A dipole may stray ``reach`` metres.
    ``misfit`` is the share of the neighbours' power that the model leaves.
    """

    centre: Array
    radius: float
    reach: float
    coefficients: Array
    misfit: float


def quadratic_terms(offsets: Array) -> Array:
    """Return the ten monomials up to degree two, shape (n_offsets, 10)."""
    padded = np.ones((len(offsets), 4))
    padded[:, 1:] = offsets
    return padded.take(_FACTORS[0], axis=1) * padded.take(_FACTORS[1], axis=1)


def _derivative_table() -> Array:
    """Return D (10, 40) such that ``terms @ D`` are the terms and their derivatives."""
    table = np.zeros((3, 10, 10))
    for axis in range(3):
        table[axis, 0, 1 + axis] = 1
        table[axis, 1 + axis, 4 + axis] = 2
    for term, (first, second) in enumerate([(0, 1), (0, 2), (1, 2)], start=7):
        table[first, 1 + second, term] = table[second, 1 + first, term] = 1
    return np.hstack([np.eye(10), *table])


_DERIVATIVES = _derivative_table()


def local_gains(patches: list[Patch], offsets: Array, unit: float = 1.0) -> Array:
    """Return the gains at ``offsets`` (n, 3) from the centres, with their derivatives.

    The shape is (n, 4, 3, rank). The derivatives are by a length of ``unit`` metres.
    """
    radii = np.array([[patch.radius] for patch in patches])
    weights = (quadratic_terms(offsets / radii) @ _DERIVATIVES).reshape(-1, 4, 10)
    weights[:, 1:] *= unit / radii[:, None]
    gains = np.empty((len(patches), 4, patches[0].coefficients.shape[1]))
    for k, patch in enumerate(patches):
        np.dot(weights[k], patch.coefficients, out=gains[k])
    return gains.reshape(len(patches), 4, 3, -1)


class Interpolator:
    """Local models of a gain, from all of its locations, made when first needed."""

    def __init__(self, gain: WhitenedGain) -> None:
        self._gain = gain
        if "tree" not in gain.grid:
            # A lattice has ties, which the rounding of a saved forward must not decide.
            places = np.round(gain.positions.astype(float), _DECIMALS)
            gain.grid["tree"] = cKDTree(places, balanced_tree=False)
        self._tree = gain.grid["tree"]
        self._patches: dict[int, Patch | None] = {}
        self._fields: dict[int, Array] = {}
        self._last: tuple[bytes, Array, Array] = b"", np.zeros(0), np.zeros(0)

    def _around(self, positions: Array) -> tuple[Array, Array]:
        """Return the distances and the locations nearest to each position."""
        # Each step of a fit asks twice, for the patch and for the wall.
        if (key := positions.tobytes()) != self._last[0]:
            distances, near = self._tree.query(positions, _NEIGHBOURS[False])
            self._last = key, distances, near
        return self._last[1:]

    def nearest(self, positions: Array) -> Array:
        """Return the nearest location to each position."""
        return self._around(positions)[1][:, 0]

    def spacing(self, index: int) -> float:
        """Return the distance from a location to its nearest neighbour."""
        return float(self._tree.query(self._gain.positions[index], 2)[0][1])

    @cached_property
    def can_interpolate(self) -> bool:
        """Whether there are enough locations, close enough, for dipoles to move."""
        enough = len(self._gain.positions) >= _NEIGHBOURS[self._gain.fixed]
        return enough and 0 < self.typical_spacing < _MAX_RADIUS

    @cached_property
    def typical_spacing(self) -> float:
        """The distance from a typical location to those around it."""
        positions = self._gain.positions
        some = positions[:: max(len(positions) // _NEIGHBOURS[True], 1)]
        return float(np.median(self._tree.query(some, [_SURROUNDING + 1])[0]))

    def outward(self, positions: Array) -> Array:
        """Return each position less the mean of the locations around it.

        That is zero inside the source space. It grows smoothly through the boundary,
        wherever the grid's last locations happen to lie.
        """
        distances, near = self._around(positions)
        squares = (distances / self.typical_spacing) ** 2
        weights = np.exp((squares[:, :1] - squares) / 2)
        means = (weights[:, None] @ self._gain.positions[near])[:, 0]
        return np.asarray(positions - means / weights.sum(axis=1, keepdims=True))

    def patch(self, index: int) -> Patch | None:
        """Return the model around a location, if it is close enough to move a dipole on."""
        patch = self.any_patch(index)
        return patch if patch and patch.misfit <= _MAX_MISFIT else None

    def any_patch(self, index: int) -> Patch | None:
        """Return the model around a location, or None where the grid is too sparse."""
        if index not in self._patches:
            if len(self._patches) > _MAX_CACHED:
                self._patches.clear()
                self._fields.clear()
            self._patches[index] = self._fit(index)
        return self._patches[index]

    def local_gain(self, index: int, position: Array) -> Array | None:
        """Return the gain near a location, then its three derivatives: (4, 3, rank)."""
        patch = self.any_patch(index)
        if patch is None:
            return None
        return np.asarray(local_gains([patch], (position - patch.centre)[None])[0])

    def _fields_at(self, locations: list[int]) -> Array:
        """Return whitened fields, most of which a neighbouring patch has needed already."""
        if new := [index for index in locations if index not in self._fields]:
            self._fields.update(zip(new, self._gain.fields(np.array(new)), strict=True))
        fields = np.array([self._fields[index] for index in locations], float)
        return np.asarray(fields * self._gain.scale)

    def _fit(self, index: int) -> Patch | None:
        gain = self._gain
        count, centre = _NEIGHBOURS[gain.fixed], gain.positions[index]
        if len(gain.positions) < count:
            return None
        distances, near = self._tree.query(self._tree.data[index], count)
        radius = float(distances[-1])
        if not 0 < radius < _MAX_RADIUS:
            return None
        fields = self._fields_at(near.tolist())
        weights = fields.any(axis=(1, 2)) / (_CENTRE_ERROR + (distances / radius) ** 3)
        design = (
            quadratic_terms((gain.positions[near] - centre) / radius) * weights[:, None]
        )
        axes = gain.directions[near]
        if gain.fixed:
            design = (design[:, :, None] * axes).reshape(count, -1)
        else:
            fields = axes.transpose(0, 2, 1) @ fields
        targets = fields.reshape(count, -1) * weights[:, None]
        if not (power := np.vdot(targets, targets)):
            return None
        gram = design.T @ design + _RIDGE * np.sum(weights**2) * np.eye(design.shape[1])
        solution = np.linalg.solve(gram, design.T) @ targets
        rest = design @ solution - targets
        misfit = float(np.vdot(rest, rest) / power)
        return Patch(centre, radius, _REACH * radius, solution.reshape(10, -1), misfit)


def interpolator(leadfield: Leadfield) -> Interpolator:
    """Return the lead field's one interpolator."""
    if "interpolator" not in leadfield.cache:
        leadfield.cache["interpolator"] = Interpolator(leadfield.gain)
    found: Interpolator = leadfield.cache["interpolator"]
    return found
