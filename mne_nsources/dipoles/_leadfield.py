"""The whitened gain, at the grid's locations and between them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from .. import _constants as const
from .._utils import Array
from ..prepare._forward import Gain

_CHUNK_VALUES = 2**18
_THINNING_STEP = 0.02  # So that the cubes always grow, and the search ends.
# A moment whose field is under 1% of the location's strongest is silent, like the
# radial one in a sphere. Single precision could not orthonormalise a weaker one.
_SILENT_POWER = 1e-4
# What is left at a sphere's centre is rounding, which has no shape to fit.
_SILENT_LOCATION = 1e-7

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
# The same where the fit is read beside the sheet.
_SHEET_RIDGE = 1e-4
_MAX_CACHED = 500
_MAX_NEIGHBOURS = 100_000  # In all the neighbourhoods that are kept.
_DECIMALS = 5  # Of a position in metres.
_SURROUNDING = 4  # The neighbours that a location has even on a sheet.
# Which two of 1, x, y and z each monomial is the product of.
_FACTORS = np.array([[0, 0, 0, 0, 1, 2, 3, 1, 1, 2], [0, 1, 2, 3, 1, 2, 3, 2, 3, 3]])


class WhitenedGain:
    """Whitens a gain's columns when they are asked for, in single precision.

    It holds the forward's arrays and not the `Gain`, whose cache holds this object.
    """

    def __init__(self, gain: Gain, whitener: Array) -> None:
        self.positions, self.directions = gain.positions, gain.directions
        self.fixed = gain.directions.shape[1] == 1
        self.grid = gain.grid
        self.scale = np.abs(whitener).max()  # Keeps single precision within its range.
        self._matrix = gain.matrix
        self._rows, whitener = gain.on_rows(whitener)
        self._whitener = (whitener / self.scale).T.astype(np.float32)

    def fields(self, locations: Array) -> Array:
        """Return the fields (n_locations, n_columns, rank) over ``scale``; 0 for NaN."""
        n_columns = self.directions.shape[1]
        columns = (n_columns * locations[:, None] + np.arange(n_columns)).ravel()
        with np.errstate(invalid="ignore", over="ignore"):
            gains = self._matrix.T[columns].astype(np.float32).take(self._rows, axis=1)
            fields = (gains @ self._whitener).reshape(len(locations), n_columns, -1)
            fields[~np.isfinite(fields.sum(axis=(1, 2)))] = 0
        return np.asarray(fields)


@dataclass(frozen=True)
class Leadfield:
    """Whitened fields at the locations that a scan visits.

    Attributes
    ----------
    gain : WhitenedGain
        Of all the forward's locations.
    indices : array of int, shape (n_locations,)
        Which of those these are.
    basis : array, shape (n_axes, n_locations, rank)
        Orthonormal fields in single precision; zero for a silent axis.
    strengths : array, shape (n_locations, n_axes)
        The norm of the field of 1 Am along each axis.
    axes : array, shape (n_locations, n_axes, 3)
        The unit moments that give these fields, in head coordinates.
    positions : array, shape (n_locations, 3)
        In head coordinates.
    visible : array of int
        The locations that are neither silent nor NaN.
    cache : dict
        What was derived from this lead field.
    """

    gain: WhitenedGain
    indices: Array
    basis: Array
    strengths: Array
    axes: Array
    positions: Array
    visible: Array
    cache: dict[Any, Any] = field(default_factory=dict)

    @property
    def fixed(self) -> bool:
        """Whether the forward fixes the orientations."""
        return bool(self.gain.fixed)

    @property
    def rank(self) -> int:
        """The number of whitened directions."""
        return int(self.basis.shape[2])

    def project(self, vectors: Array) -> Array:
        """Return inner products with columns, shape (n_columns, n_axes, n_locations)."""
        flat = self.basis.reshape(-1, self.rank)
        products = vectors.T.astype(np.float32) @ flat.T
        return np.asarray(products.reshape(-1, *self.basis.shape[:2]))


def make_leadfield(
    gain: Gain, whitener: Array, n_columns: int | None = None
) -> Leadfield:
    """Whiten and orthonormalise the gain, unless this was just done alike.

    With ``n_columns``, a larger gain is thinned evenly to about that many. That is enough
    to start dipoles which are then refined, since refinement uses all of it.
    """
    key = *gain.on_rows(whitener), np.array(n_columns or 0)
    last = gain.cache.pop("leadfield", None)
    if not (
        last and all(np.array_equal(*pair) for pair in zip(key, last[0], strict=True))
    ):
        del last  # Only one is held at a time, to bound the memory.
        last = key, _build(WhitenedGain(gain, whitener), _thinned(gain, n_columns))
    gain.cache["leadfield"] = last
    leadfield: Leadfield = last[1]
    return leadfield


def scanned_columns(gain: Gain) -> int:
    """Return how many columns to scan, which is all unless that halves the work."""
    wanted = const.SCANNED_VALUES // len(gain.rows)
    n_columns = gain.matrix.shape[1]
    return int(wanted if 2 * wanted < n_columns else n_columns)


def uncached_leadfield(
    gain: Gain, whitener: Array, n_columns: int | None = None
) -> Leadfield:
    """Return a lead field for one use, so that the cached one stays for the next window."""
    n_columns = n_columns or scanned_columns(gain)
    return make_leadfield(with_own_cache(gain), whitener, n_columns)


def with_own_cache(gain: Gain) -> Gain:
    """Return a copy that may reuse the gain's cached lead field, but cannot replace it."""
    cache = {key: gain.cache[key] for key in gain.cache.keys() & {"leadfield"}}
    return replace(gain, cache=cache)


def thinned_fields(gain: Gain, whitener: Array) -> Array:
    """Return the scanned fields as whitened rows, with equal power at each location."""
    fields = WhitenedGain(gain, whitener).fields(_thinned(gain, scanned_columns(gain)))
    sizes = np.sqrt(np.sum(fields.astype(float) ** 2, axis=(1, 2), keepdims=True))
    visible = sizes.ravel() > _SILENT_LOCATION * sizes.max()
    return np.asarray(fields[visible] / sizes[visible]).reshape(-1, len(whitener))


def _thinned(gain: Gain, n_columns: int | None) -> Array:
    """Return the locations of about so many columns, which are chosen once."""
    if n_columns is None:
        return np.arange(len(gain.positions))
    wanted = n_columns // gain.directions.shape[1]
    if wanted not in gain.grid:
        gain.grid[wanted] = _one_in_each_cube(gain.positions, wanted)
    return np.asarray(gain.grid[wanted])


def _one_in_each_cube(positions: Array, wanted: int) -> Array:
    """Return one location in each cube, for cubes so large that few enough are left."""
    indices = np.arange(len(positions))
    side = np.ptp(positions, axis=0).max() / np.sqrt(wanted)
    while len(indices) > wanted and side > 0:
        cubes = np.round(positions / side)
        squares = np.sum((positions / side - cubes) ** 2, axis=1)
        cubes = (cubes - cubes.min(axis=0)).astype(int)
        labels = np.ravel_multi_index(tuple(cubes.T), tuple(cubes.max(axis=0) + 1))
        # The location nearest to its cube's centre, which keeps the mirror symmetry.
        least = np.full(labels.max() + 1, np.inf)
        np.minimum.at(least, labels, squares)
        nearest = np.flatnonzero(squares == least[labels])
        indices = np.sort(nearest[np.unique(labels[nearest], return_index=True)[1]])
        side *= ((len(indices) + 1) / wanted) ** (1 / 3) + _THINNING_STEP
    return indices


def _build(gain: WhitenedGain, indices: Array) -> Leadfield:
    n_locations = len(indices)
    _, n_columns, rank = gain.fields(indices[:1]).shape
    # Pages of zeros cost no memory until written, so a silent third axis is free.
    basis = np.zeros((n_columns, n_locations, rank), np.float32)
    strengths = np.zeros((n_locations, n_columns))
    axes = np.zeros((n_locations, n_columns, 3))
    step = max(_CHUNK_VALUES // (rank * n_columns), 1)
    for start in range(0, n_locations, step):
        part = slice(start, start + step)
        fields = gain.fields(indices[part])
        strengths[part], rotation = _principal_axes(fields)
        axes[part] = rotation @ gain.directions[indices[part]]
        inverse = np.divide(
            1,
            strengths[part],
            np.zeros_like(strengths[part]),
            where=strengths[part] > 0,
        )
        used = int(inverse.any(axis=0).sum())
        transform = (rotation * inverse[..., None])[:, :used].astype(np.float32)
        np.matmul(transform, fields, out=basis[:used, part].transpose(1, 0, 2))
    silent = strengths[:, 0] <= _SILENT_LOCATION * strengths.max()
    if silent.all():
        raise ValueError(
            "The forward's gain is zero or NaN at every location for these channels. "
            "Check the sensor positions and the head model, and compute it again."
        )
    n_axes = int(strengths.any(axis=0).sum())
    basis[:n_axes, silent], strengths[silent] = 0, 0
    return Leadfield(
        gain,
        indices,
        basis[:n_axes],
        strengths[:, :n_axes] * gain.scale,
        axes[:, :n_axes],
        gain.positions[indices],
        np.flatnonzero(~silent),
    )


def _principal_axes(fields: Array) -> tuple[Array, Array]:
    """Return each location's field norms, strongest first, and their moments (rows)."""
    gram = np.einsum("lir,ljr->lij", fields, fields).astype(float)
    powers, vectors = np.linalg.eigh(gram)
    powers = powers[:, ::-1]
    rotation = vectors.transpose(0, 2, 1)[:, ::-1]
    return np.sqrt(
        np.where(powers > _SILENT_POWER * powers[:, :1], powers, 0)
    ), rotation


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


def interpolation_weights(offsets: Array) -> Array:
    """Return what each neighbour weighs in a quadratic fit at a point, from (n, k, 3) offsets."""
    distances = np.linalg.norm(offsets, axis=2, keepdims=True)
    radii = distances.max(axis=1, keepdims=True)
    terms = quadratic_terms((offsets / radii).reshape(-1, 3)).reshape(
        *offsets.shape[:2], -1
    )
    weighted = terms / (_CENTRE_ERROR + (distances / radii) ** 3) ** 2
    gram = terms.mT @ weighted
    gram += _SHEET_RIDGE * gram[:, :1, :1] * np.diag(np.arange(10) > 0)
    return np.asarray(np.linalg.solve(gram, weighted.mT)[:, 0])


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
        # The weights depend only on the places, so all whiteners and recordings share them.
        known = gain.grid.setdefault("neighbourhoods", {})
        if index not in known:
            if len(known) * _NEIGHBOURS[gain.fixed] > _MAX_NEIGHBOURS:
                known.clear()
            known[index] = self._neighbourhood(index, None)
        if (around := known[index]) is None:
            return None
        fields = self._fields_at(around[0])
        live = np.asarray(fields.any(axis=(1, 2)))
        near, radius, weights, design, inverse = (
            around if live.all() else self._neighbourhood(index, live) or around
        )
        if not gain.fixed:
            fields = gain.directions[near].mT @ fields
        targets = fields.reshape(len(near), -1) * weights[:, None]
        if not (power := np.vdot(targets, targets)):
            return None
        solution = inverse @ targets
        rest = design @ solution - targets
        misfit = float(np.vdot(rest, rest) / power)
        centre = gain.positions[index]
        return Patch(centre, radius, _REACH * radius, solution.reshape(10, -1), misfit)

    def _neighbourhood(
        self, index: int, live: Array | None
    ) -> tuple[list[int], float, Array, Array, Array] | None:
        """Return a location's neighbours, their radius and weights, the design and its inverse."""
        gain, count = self._gain, _NEIGHBOURS[self._gain.fixed]
        if len(gain.positions) < count or not (live is None or live.any()):
            return None
        distances, near = self._tree.query(self._tree.data[index], count)
        radius = float(distances[-1])
        if not 0 < radius < _MAX_RADIUS:
            return None
        weights = (1 if live is None else live) / (
            _CENTRE_ERROR + (distances / radius) ** 3
        )
        offsets = (gain.positions[near] - gain.positions[index]) / radius
        design = quadratic_terms(offsets) * weights[:, None]
        if gain.fixed:
            design = (design[:, :, None] * gain.directions[near]).reshape(count, -1)
        gram = design.T @ design + _RIDGE * np.sum(weights**2) * np.eye(design.shape[1])
        return near.tolist(), radius, weights, design, np.linalg.solve(gram, design.T)


def interpolator(leadfield: Leadfield) -> Interpolator:
    """Return the lead field's one interpolator."""
    if "interpolator" not in leadfield.cache:
        leadfield.cache["interpolator"] = Interpolator(leadfield.gain)
    found: Interpolator = leadfield.cache["interpolator"]
    return found
