"""What noise looks like to the dipoles of one forward."""

from dataclasses import dataclass

import numpy as np

from .. import _constants as const
from .._typing import Array
from ..fitting._leadfield import Leadfield

_N_COORDINATES = 3


@dataclass(frozen=True)
class Geometry:
    """The family of whitened dipole fields, each at unit length.

    Attributes
    ----------
    shares : array, shape (rank,)
        The share of their power that lies along each of ``axes``, rising.
    axes : array, shape (rank, rank)
        Their principal components, as rows.
    probes : array, shape (n_probes, rank)
        Some of them, from all over the source space.
    dimension : int
        The parameters of one: three for the position, and the rest for the orientation.
    """

    shares: Array
    axes: Array
    probes: Array
    dimension: int

    @property
    def n_independent(self) -> float:
        """How many independent fields they are worth."""
        return float(1 / np.sum(self.shares**2))

    def seen(self, columns: Array) -> Array:
        """Return columns whose sums of squares are the mean power along a dipole's field."""
        return np.asarray(np.sqrt(self.shares)[:, None] * (self.axes @ columns))

    def along(self, columns: Array) -> Array:
        """Return each column's mean power along a dipole's field."""
        return np.asarray(self.shares @ (self.axes @ columns) ** 2)

    def across(self, columns: Array) -> Array:
        """Return its variance in the half of the directions that dipoles have least of."""
        return np.asarray(np.mean((self.axes[: len(self.axes) // 2] @ columns) ** 2, 0))


def geometry_of(leadfield: Leadfield) -> Geometry:
    """Return the lead field's geometry, which is worked out once."""
    if "geometry" not in leadfield.cache:
        leadfield.cache["geometry"] = _measure(leadfield)
    found: Geometry = leadfield.cache["geometry"]
    return found


def _measure(leadfield: Leadfield) -> Geometry:
    basis = leadfield.basis
    visible = (leadfield.strengths > 0).T
    fields = basis[visible]
    shares, axes = np.linalg.eigh((fields.T @ fields).astype(float) / len(fields))
    steps = np.linspace(0, len(leadfield.visible) - 1, const.N_PROBES // len(basis))
    some = leadfield.visible[np.unique(steps.astype(int))]
    # Fixed dipoles may tilt when they leave the grid.
    n_angles = 2 if leadfield.fixed else max(len(basis) - 1, 1)
    return Geometry(
        np.maximum(shares, 0),
        axes.T,
        basis[:, some][visible[:, some]].astype(float),
        _N_COORDINATES + n_angles,
    )
