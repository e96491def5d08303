"""The whitened gain, as an orthonormal basis for each location."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._typing import Array
from ..prepare._gain import Gain

_CHUNK_VALUES = 2**20
# A moment whose field is under 1% of the location's strongest is silent, like the
# radial one in a sphere. Single precision could not orthonormalise a weaker one.
_SILENT_POWER = 1e-4


@dataclass(frozen=True)
class Leadfield:
    """Whitened fields at the locations that the sensors can see.

    Attributes
    ----------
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
    fixed : bool
        Whether the forward fixes the orientations.
    cache : dict
        What was derived from this lead field.
    """

    basis: Array
    strengths: Array
    axes: Array
    positions: Array
    visible: Array
    fixed: bool
    cache: dict[Any, Any] = field(default_factory=dict)

    @property
    def rank(self) -> int:
        """The number of whitened directions."""
        return int(self.basis.shape[2])

    def project(self, vectors: Array) -> Array:
        """Return inner products with columns, shape (n_columns, n_axes, n_locations)."""
        flat = self.basis.reshape(-1, self.rank)
        products = vectors.T.astype(np.float32) @ flat.T
        return np.asarray(products.reshape(-1, *self.basis.shape[:2]))


def make_leadfield(gain: Gain, whitener: Array) -> Leadfield:
    """Whiten and orthonormalise the gain, unless this was just done alike."""
    last = gain.cache.get("leadfield")
    if (
        last
        and np.array_equal(last[0], gain.rows)
        and np.array_equal(last[1], whitener)
    ):
        leadfield: Leadfield = last[2]
        return leadfield
    del last
    gain.cache.pop(
        "leadfield", None
    )  # Only one is held at a time, to bound the memory.
    leadfield = _build(gain, whitener)
    gain.cache["leadfield"] = gain.rows, whitener, leadfield
    return leadfield


def _build(gain: Gain, whitener: Array) -> Leadfield:
    n_locations, n_columns, _ = gain.directions.shape
    scale = np.abs(whitener).max()  # Keeps single precision within its range.
    matrix = (whitener / scale).T.astype(np.float32)
    # Pages of zeros cost no memory until written, so a silent third axis is free.
    basis = np.zeros((n_columns, n_locations, len(whitener)), np.float32)
    strengths = np.zeros((n_locations, n_columns))
    axes = np.zeros((n_locations, n_columns, 3))
    step = max(_CHUNK_VALUES // (len(gain.rows) * n_columns), 1)
    for start in range(0, n_locations, step):
        part = slice(start, start + step)
        columns = gain.matrix[:, start * n_columns : (start + step) * n_columns]
        fields = _whitened(columns, gain.rows, matrix).reshape(
            -1, n_columns, len(whitener)
        )
        strengths[part], rotation = _principal_axes(fields)
        axes[part] = rotation @ gain.directions[part]
        inverse = np.divide(
            1,
            strengths[part],
            np.zeros_like(strengths[part]),
            where=strengths[part] > 0,
        )
        used = int(inverse.any(axis=0).sum())
        transform = (rotation * inverse[..., None])[:, :used].astype(np.float32)
        np.matmul(transform, fields, out=basis[:used, part].transpose(1, 0, 2))
    # What is left at a sphere's centre is rounding, which has no shape to fit.
    silent = strengths[:, 0] <= 1e-7 * strengths.max()
    if silent.all():
        raise ValueError(
            "The forward's gain is zero or NaN at every location for these channels. "
            "Check the sensor positions and the head model, and compute it again."
        )
    n_axes = int(strengths.any(axis=0).sum())
    basis[:n_axes, silent], strengths[silent] = 0, 0
    return Leadfield(
        basis[:n_axes],
        strengths[:, :n_axes] * scale,
        axes[:, :n_axes],
        gain.positions,
        np.flatnonzero(~silent),
        n_columns == 1,
    )


def _whitened(columns: Array, rows: Array, matrix: Array) -> Array:
    if not np.array_equal(rows, np.arange(len(columns))):
        columns = columns[rows]
    with np.errstate(
        invalid="ignore", over="ignore"
    ):  # NaN locations are dropped next.
        return np.asarray(columns.astype(np.float32, copy=False).T @ matrix)


def _principal_axes(fields: Array) -> tuple[Array, Array]:
    """Return each location's field norms, strongest first, and their moments (rows)."""
    with np.errstate(invalid="ignore", over="ignore"):
        gram = np.einsum("lir,ljr->lij", fields, fields).astype(float)
    broken = ~np.isfinite(gram).all(axis=(1, 2))
    gram[broken], fields[broken] = 0, 0
    powers, vectors = np.linalg.eigh(gram)
    powers, rotation = powers[:, ::-1], vectors.transpose(0, 2, 1)[:, ::-1]
    return np.sqrt(
        np.where(powers > _SILENT_POWER * powers[:, :1], powers, 0)
    ), rotation
