"""The whitened gain, as an orthonormal basis for each location."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import _constants as const
from .._typing import Array
from ..prepare.forward._gain import Gain

_CHUNK_VALUES = 2**18
_THINNING_STEP = 0.02  # So that the cubes always grow, and the search ends.
# A moment whose field is under 1% of the location's strongest is silent, like the
# radial one in a sphere. Single precision could not orthonormalise a weaker one.
_SILENT_POWER = 1e-4
# What is left at a sphere's centre is rounding, which has no shape to fit.
_SILENT_LOCATION = 1e-7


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
