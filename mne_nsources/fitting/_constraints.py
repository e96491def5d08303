"""Keep dipoles inside the source space, apart, and from cancelling one another."""

from dataclasses import dataclass, replace
from itertools import combinations
from math import dist, hypot

import numpy as np

from .._numerics import ROUNDING
from .._typing import Array
from ._dipole import Source, fields, turning
from ._interpolate import Interpolator

DEFAULT_DIPOLES = 8
# Joint fits cost the cube of this number, and no recording resolves so many.
MAX_DIPOLES = 32
MIN_RANK = 8
MIRROR = np.array([-1, 1, 1])  # Reflects a vector between left and right.
# A dipole that is so many metres into a wall costs all of the data's power. It then
# sinks in by a fraction of a millimetre.
_WALL = 0.015
# `Interpolator.outward` a third of a cell past the last location, in cells, and its slope.
_BOUNDARY = 0.65
_SLOPE = 0.7


@dataclass(frozen=True)
class Constraints:
    """What a set of dipoles may not do.

    Attributes
    ----------
    min_distance : float
        The least distance between two, in metres.
    ridge : float
        The share of each dipole's own power that counts as misfit. Each has an error in
        proportion to its size, and two that cancel do not cancel their errors.
    inside_source_space : bool
        Whether they must stay inside the source space.
    fixed : tuple of int
        The dipoles that may turn, but not move.
    mirrored : tuple of tuple
        The pairs that move as mirror images of each other.
    joined : tuple of tuple
        The pairs that are the two directions of one turning source, and so share its place.
    """

    min_distance: float = 0.0
    ridge: float = ROUNDING
    inside_source_space: bool = True
    fixed: tuple[int, ...] = ()
    mirrored: tuple[tuple[int, int], ...] = ()
    joined: tuple[tuple[int, int], ...] = ()

    def for_moments_of(self, sources: list[Source]) -> "Constraints":
        """Return the same for the list that `moments_of` makes of some sources."""
        owners = enumerate(turning(sources), start=len(sources))
        return replace(self, joined=tuple((k, row) for row, k in owners))

    def free_steps(self, n_dipoles: int) -> Array | None:
        """Return columns that span the allowed changes of all positions and moments.

        Each dipole has three rows for its position and three for its moment. ``None`` allows all.
        """
        if not (self.fixed or self.mirrored or self.joined):
            return None
        steps = np.eye(6 * n_dipoles).reshape(n_dipoles, 6, n_dipoles, 6)
        for leader, follower in self.mirrored:
            steps[follower, :3] = MIRROR[:, None, None] * steps[leader, :3]
        held = {
            k for pair in self.mirrored if set(pair) & set(self.fixed) for k in pair
        }
        steps[[*self.fixed, *held], :3] = 0
        for leader, follower in self.joined:
            steps[follower, :3] = steps[leader, :3]
        columns = steps.reshape(6 * n_dipoles, -1)
        return np.asarray(columns[:, columns.any(axis=0)])


UNCONSTRAINED = Constraints()


def column_misfits(data: Array, sources: list[Source], ridge: float) -> Array:
    r"""Return what is left of each column :math:`y`, with unit fields :math:`U`.

    .. math:: \min_s \|y - U s\|^2 + \mathrm{ridge} \, \|s\|^2 .
    """
    units = fields(sources, len(data))
    units = units / np.linalg.norm(units, axis=0)
    courses = np.linalg.solve(
        units.T @ units + ridge * np.eye(units.shape[1]), units.T @ data
    )
    rest = data - units @ courses
    return np.asarray(np.sum(rest**2, axis=0) + ridge * np.sum(courses**2, axis=0))


def edge_normals(model: Interpolator, positions: Array) -> Array:
    """Return the outward unit vector of each position at the edge, and zeros for the others."""
    outward = model.outward(positions)
    sizes = np.linalg.norm(outward, axis=1, keepdims=True)
    at_edge = sizes > _BOUNDARY * model.typical_spacing
    return np.asarray(outward / np.where(at_edge, sizes, np.inf))


def violations(
    model: Interpolator, positions: Array, constraints: Constraints
) -> tuple[Array, Array]:
    """Return how deep dipoles are in the walls, and its derivatives (n_walls, n, 3)."""
    depths = []
    normals = []
    places = positions[: len(positions) - len(constraints.joined)]
    if constraints.inside_source_space and model.can_interpolate:
        boundary = _BOUNDARY * model.typical_spacing
        for k, outward in enumerate(model.outward(positions)[: len(places)]):
            if (size := hypot(*outward.tolist())) > boundary:
                depths.append(size - boundary)
                normals.append(np.zeros(positions.shape))
                normals[-1][k] = _SLOPE / size * outward
    for (j, one), (k, other) in combinations(enumerate(places.tolist()), 2):
        if (distance := dist(one, other)) < constraints.min_distance:
            away = (
                (positions[j] - positions[k]) / distance if distance else np.eye(3)[0]
            )
            depths.append(constraints.min_distance - distance)
            normals.append(np.zeros(positions.shape))
            normals[-1][k], normals[-1][j] = away, -away
    slopes = np.array(normals).reshape(-1, *positions.shape)
    return np.array(depths) / _WALL, slopes / _WALL
