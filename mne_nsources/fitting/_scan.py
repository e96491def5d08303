"""Find the grid's best dipole, with other dipoles projected out."""

from collections.abc import Sequence

import numpy as np

from .._numerics import RIDGE
from .._typing import Array
from ._dipole import Source, fields
from ._leadfield import Leadfield
from ._pencil import largest_ratio

# So many of the best locations in single precision are compared in double precision.
_N_FINALISTS = 16
_CHUNK_VALUES = 2**21


class Scanner:
    r"""Scans of one data matrix over one lead field.

    With :math:`P` projecting the other dipoles out, a location with basis :math:`Q`
    lowers the residual by the largest eigenvalue of the pair
    :math:`(Q P Y Y^T P Q^T, Q P Q^T)`. Both follow from the products of :math:`Q`
    with each dipole's field :math:`a` and with :math:`Y Y^T a`, so a scan after one
    dipole has moved costs one pass over the gain, whatever the window's length.

    Parameters
    ----------
    leadfield : Leadfield
        The grid.
    data : array, shape (rank, n_columns)
        Whitened data, or any matrix with the same product with its transpose.
    """

    def __init__(self, leadfield: Leadfield, data: Array) -> None:
        self.leadfield = leadfield
        self.data = data / (np.linalg.norm(data) or 1.0)
        self._products: dict[bytes, Array] = {}
        n_axes, n_locations, _ = leadfield.basis.shape
        self._captured = np.zeros((n_axes, n_axes, n_locations), np.float32)
        single = self.data.astype(np.float32)
        step = max(_CHUNK_VALUES // data.shape[1], 1)
        for start in range(0, n_locations, step):
            seen = leadfield.basis[:, start : start + step] @ single
            self._captured[..., start : start + step] = np.einsum(
                "ilt,jlt->ijl", seen, seen
            )

    def best(self, others: Sequence[Source]) -> Source:
        """Return the dipole that lowers the residual most beside the others."""
        units = fields(others, self.leadfield.rank)
        units = units / np.linalg.norm(units, axis=0)
        basis, triangle = np.linalg.qr(units)
        drops = self._drops(units, basis, triangle)
        # Single precision finds the neighbourhood; double precision picks in it.
        count = min(_N_FINALISTS, len(drops))
        finalists = np.sort(np.argpartition(drops, -count)[-count:])
        return self._best_of(
            finalists[self.leadfield.strengths[finalists, 0] > 0], basis
        )

    def _drops(self, units: Array, basis: Array, triangle: Array) -> Array:
        identity = (1 + RIDGE) * np.eye(len(self._captured), dtype=np.float32)[
            ..., None
        ]
        top = self._captured
        bottom = identity + np.zeros_like(self._captured)
        if units.size:
            products = self._field_products(units)
            to_basis = np.linalg.pinv(triangle, rcond=1e-4).T.astype(np.float32)
            overlap, coupling = (np.tensordot(to_basis, p, axes=1) for p in products)
            courses = (basis.T @ self.data).astype(np.float32)
            coupling -= np.tensordot(courses @ courses.T / 2, overlap, axes=1)
            cross = np.einsum("kil,kjl->ijl", overlap, coupling)
            top = top - cross - cross.transpose(1, 0, 2)
            bottom -= np.einsum("kil,kjl->ijl", overlap, overlap)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            drops = largest_ratio(top, bottom)
        usable = np.isfinite(drops) & (self.leadfield.strengths[:, 0] > 0)
        return np.where(usable, drops, -np.inf)

    def _field_products(self, units: Array) -> Array:
        """Return both kinds of products, shape (2, n_others, n_axes, n_locations)."""
        keys = [unit.tobytes() for unit in units.T]
        new = [k for k, key in enumerate(keys) if key not in self._products]
        if new:
            vectors = np.hstack(
                [units[:, new], self.data @ (self.data.T @ units[:, new])]
            )
            products = self.leadfield.project(vectors)
            for row, k in enumerate(new):
                self._products[keys[k]] = products[row :: len(new)]
        used = {key: self._products.pop(key) for key in dict.fromkeys(keys)}
        # The dipole being re-fitted is usually wanted again by the next scan.
        self._products = dict(list(self._products.items())[-2:]) | used
        return np.stack([used[key] for key in keys], axis=1)

    def _best_of(self, locations: Array, others: Array) -> Source:
        grid = self.leadfield
        bases = grid.basis[:, locations].transpose(1, 0, 2).astype(float)
        projected = bases - (bases @ others) @ others.T
        gram = projected @ projected.transpose(0, 2, 1) + 1e-2 * RIDGE * np.eye(
            bases.shape[1]
        )
        root = np.linalg.inv(np.linalg.cholesky(gram))
        seen = root @ projected @ self.data
        drops, vectors = np.linalg.eigh(seen @ seen.transpose(0, 2, 1))
        winner = int(drops[:, -1].argmax())
        return grid_source(
            grid, int(locations[winner]), root[winner].T @ vectors[winner, :, -1]
        )


def grid_source(leadfield: Leadfield, index: int, weights: Array) -> Source:
    """Return the dipole at a location whose field has these weights on the basis."""
    strengths = leadfield.strengths[index]
    weights = weights * (strengths > 0)
    if not weights.any():
        weights = np.eye(len(weights))[0]  # Nothing is left to fit.
    moment = weights / np.where(strengths > 0, strengths, 1) @ leadfield.axes[index]
    size = np.linalg.norm(moment)
    if leadfield.fixed:
        size *= np.sign(weights[0])  # Keeps the forward's own direction.
    field = weights @ leadfield.basis[:, index].astype(float) / size
    return Source(
        int(leadfield.indices[index]), leadfield.positions[index], moment / size, field
    )
