"""Keep dipoles inside the source space, apart, and from cancelling one another."""

from dataclasses import dataclass

import numpy as np

from .._numerics import ROUNDING
from .._typing import Array
from ._dipole import Source, fields
from ._interpolate import Interpolator

# A dipole that is so many metres into a wall costs all of the data's power. It then
# sinks in by a fraction of a millimetre.
_WALL = 0.015
# `Interpolator.outward` a third of a cell past the last location, in cells, and its slope.
_BOUNDARY, _SLOPE = 0.65, 0.7


@dataclass(frozen=True)
class Limits:
    """What a set of dipoles may not do.

    Attributes
    ----------
    apart : float
        The least distance between two, in metres.
    ridge : float
        The share of each dipole's own power that counts as misfit. Each has an error in
        proportion to its size, and two that cancel do not cancel their errors.
    """

    apart: float = 0.0
    ridge: float = ROUNDING


NO_LIMITS = Limits()


def column_misfits(data: Array, sources: list[Source], ridge: float) -> Array:
    r"""Return what is left of each column :math:`y`, with unit fields :math:`U`.

    .. math:: \min_s \|y - U s\|^2 + \mathrm{ridge} \, \|s\|^2 .
    """
    units = fields(sources, len(data))
    units = units / np.linalg.norm(units, axis=0)
    courses = np.linalg.solve(
        units.T @ units + ridge * np.eye(len(sources)), units.T @ data
    )
    rest = data - units @ courses
    return np.asarray(np.sum(rest**2, axis=0) + ridge * np.sum(courses**2, axis=0))


def violations(
    model: Interpolator, positions: Array, limits: Limits
) -> tuple[Array, Array]:
    """Return how deep dipoles are in the walls, and its derivatives (n_walls, n, 3)."""
    depths, normals, each = [], [], np.eye(len(positions))[..., None]
    if model.can_interpolate:
        outward = model.outward(positions)
        sizes, boundary = (
            np.linalg.norm(outward, axis=1),
            _BOUNDARY * model.typical_spacing,
        )
        for k in np.flatnonzero(sizes > boundary):
            depths.append(sizes[k] - boundary)
            normals.append(_SLOPE * each[k] * outward[k] / sizes[k])
    offsets = positions[:, None] - positions
    distances = np.linalg.norm(offsets, axis=2)
    for j, k in np.argwhere(distances < limits.apart):
        if j < k:
            away = offsets[j, k] / distances[j, k] if distances[j, k] else np.eye(3)[0]
            depths.append(limits.apart - distances[j, k])
            normals.append((each[k] - each[j]) * away)
    return np.array(depths) / _WALL, np.reshape(normals, (-1, *positions.shape)) / _WALL
