"""Move all dipoles together, off the grid and within their constraints."""

from dataclasses import dataclass, replace
from itertools import combinations
from math import dist, hypot

import numpy as np

from .. import _constants as const
from .._utils import ROUNDING, Array
from ._leadfield import Interpolator, Leadfield, Patch, interpolator, local_gains
from ._scan import (
    Scanner,
    Source,
    fields,
    moments_of,
    positions_of,
    residual_power,
    sweep,
    turning,
    with_turns,
)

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

_MAX_STEPS = 100
_STEP_UNIT = 0.03  # Metres that change a field about as much as a radian does.
_LONGEST_STEP = 1.0
_PRIOR_PRECISIONS = (
    np.repeat([const.PERSON_PLACE / _STEP_UNIT, const.PERSON_DIRECTION], 3) ** -2.0
)
# Interpolation gives a silent moment a faint false field, which must not be fitted.
_FAINT_POWER = 1e-3
# Keeps dipoles that crowd at the edge from gaining by cancelling, once they are let out.
_FREE_RIDGE = 0.01
_FREE_DAMPING = 1e-3
# Marquardt's damping: at first, its least, and its factors after the best and a bad step.
_DAMPING = 0.02
_LEAST_DAMPING = 1e-6
_EASE = 3
_TIGHTEN = 6

_MAX_ROUNDS = 3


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
    anchors : tuple of Source
        For each dipole and turn, the shared one that it is drawn to as a person's is. The data
        must then be in units of their noise.
    """

    min_distance: float = 0.0
    ridge: float = ROUNDING
    inside_source_space: bool = True
    fixed: tuple[int, ...] = ()
    mirrored: tuple[tuple[int, int], ...] = ()
    joined: tuple[tuple[int, int], ...] = ()
    anchors: tuple[Source, ...] = ()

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


@dataclass(frozen=True)
class _Dipoles:
    """The attributes of `Source` for several dipoles at once, a row each.

    ``slopes`` (n_dipoles, 6, rank) are the fields' derivatives by position and moment.
    """

    indices: Array
    positions: Array
    orientations: Array
    fields: Array
    slopes: Array

    @classmethod
    def of(cls, sources: list[Source]) -> "_Dipoles":
        rank = len(sources[0].field)
        return cls(
            np.array([source.index for source in sources]),
            positions_of(sources),
            np.array([source.orientation for source in sources]),
            fields(sources, rank).T,
            np.zeros((len(sources), 6, rank)),
        )

    def sources(self) -> list[Source]:
        rows = self.indices.tolist(), self.positions, self.orientations, self.fields
        return [Source(*row) for row in zip(*rows, strict=True)]


def refine(
    leadfield: Leadfield,
    data: Array,
    sources: list[Source],
    tolerance: float,
    constraints: Constraints = UNCONSTRAINED,
) -> list[Source]:
    """Lower `misfit` by Levenberg-Marquardt steps, until one gains under tolerance.

    Time courses are solved for exactly at each step (Kaufman, 1975). Dipoles in a
    source space too sparse to interpolate stay where they are. SciPy's least_squares
    would need the whole Jacobian, which has a row for every value of the data.
    """
    if not sources:
        return sources
    model = interpolator(leadfield)
    damping = _DAMPING
    moments = moments_of(sources)
    dipoles = _moved(
        model, _Dipoles.of(moments), np.zeros((len(moments), 6)), leadfield
    )
    if not (dipoles.slopes.any() and data.any()):
        return sources
    unmoved = misfit(leadfield, data, sources, constraints)
    constraints = constraints.for_moments_of(sources)
    best = _Solution(model, data, dipoles, constraints)
    least = _LEAST_DAMPING * np.sum(data**2)
    curvature, slope = best.normal_equations()
    free = constraints.free_steps(len(moments))
    for _ in range(_MAX_STEPS):
        step = _best_step(_damped(curvature, damping, least), slope, free)
        if step @ slope < tolerance:
            break
        step = step.reshape(-1, 6) / max(np.abs(step).max() / _LONGEST_STEP, 1)
        trial = _Solution(
            model, data, _moved(model, best.dipoles, step, leadfield), constraints
        )
        if trial.cost >= best.cost:
            damping = max(damping * _TIGHTEN, _DAMPING)
            continue
        # The damping follows how much of the promised gain came true (Nielsen, 1999).
        taken = step.ravel()
        share = (best.cost - trial.cost) / (taken @ (2 * slope - curvature @ taken))
        damping = max(
            damping * max(1 / _EASE, 1 - (2 * share - 1) ** 3), _LEAST_DAMPING
        )
        best = trial
        curvature, slope = best.normal_equations()
    # Sources on the grid have exact fields, which interpolation may fall short of.
    if unmoved < best.cost:
        return sources
    return with_turns(best.dipoles.sources(), turning(sources))


def _best_step(curvature: Array, slope: Array, free: Array | None) -> Array:
    """Solve the normal equations, within the span of the ``free`` steps."""
    if free is None:
        return np.asarray(np.linalg.solve(curvature, slope))
    return np.asarray(free @ np.linalg.solve(free.T @ curvature @ free, free.T @ slope))


def _damped(curvature: Array, damping: float, least: float) -> Array:
    """Add a share of each dipole's curvature for turning, which the walls do not add to."""
    turning = curvature.diagonal().reshape(-1, 6)[:, 3:].sum(axis=1) / 3
    damped = curvature.copy()
    damped.flat[:: len(damped) + 1] += (damping * (turning + least)).repeat(6)
    return damped


def misfit(
    leadfield: Leadfield, data: Array, sources: list[Source], constraints: Constraints
) -> float:
    """Return the residual's sum of squares, and a penalty for violating the constraints."""
    positions = positions_of(sources)
    depths = violations(interpolator(leadfield), positions, constraints)[0]
    walls = np.sum(data**2) * (depths @ depths)
    return float(column_misfits(data, sources, constraints.ridge).sum() + walls)


def outward_pulls(
    leadfield: Leadfield, data: Array, sources: list[Source]
) -> tuple[Array, Array]:
    """Return how many metres each dipole at the edge would move on, were there no edge.

    That is the outward part of one Gauss-Newton step, and 0 for a dipole inside. Also returns
    the power that each would gain by the step.
    """
    model = interpolator(leadfield)
    if not (sources and model.can_interpolate and data.any()):
        return np.zeros(len(sources)), np.zeros(len(sources))
    moments = moments_of(sources)
    still = np.zeros((len(moments), 6))
    dipoles = _moved(model, _Dipoles.of(moments), still, leadfield)
    free = _Solution(
        model, data, dipoles, Constraints(ridge=_FREE_RIDGE, inside_source_space=False)
    )
    curvature, slope = free.normal_equations()
    step = _best_step(
        _damped(curvature, _FREE_DAMPING, _LEAST_DAMPING * np.sum(data**2)),
        slope,
        UNCONSTRAINED.for_moments_of(sources).free_steps(len(moments)),
    )
    moves = _STEP_UNIT * step.reshape(-1, 6)[:, :3]
    gains = (step * slope).reshape(-1, 6).sum(axis=1)
    pulls = np.vecdot(moves, edge_normals(model, dipoles.positions))
    return pulls[: len(sources)], gains[: len(sources)]


def displaced(leadfield: Leadfield, source: Source, offset: Array) -> Source:
    """Return the source moved by ``offset`` metres, with its interpolated field."""
    moments = moments_of([source])
    steps = np.tile(np.r_[offset / _STEP_UNIT, np.zeros(3)], (len(moments), 1))
    moved = _moved(interpolator(leadfield), _Dipoles.of(moments), steps, leadfield)
    return with_turns(moved.sources(), turning([source]))[0]


class _Solution:
    """The best time courses for some dipoles, and their ``cost``.

    This runs hundreds of times in a count, on small arrays, so it spares NumPy calls.
    """

    def __init__(
        self,
        model: Interpolator,
        data: Array,
        dipoles: _Dipoles,
        constraints: Constraints,
    ) -> None:
        self.dipoles = dipoles
        self._power = np.vdot(data, data)
        self._sizes = _lengths(dipoles.fields)
        self._units = units = dipoles.fields / self._sizes
        gram = units @ units.T
        gram.flat[:: len(gram) + 1] += constraints.ridge
        self._inverse = np.linalg.inv(gram)
        self._courses = courses = self._inverse @ (units @ data)
        self._rest = rest = data - units.T @ courses
        self._depths, self._normals = violations(model, dipoles.positions, constraints)
        self.cost = np.vdot(rest, rest) + constraints.ridge * np.vdot(courses, courses)
        self.cost += self._power * (self._depths @ self._depths)
        self._strays = None
        if anchors := constraints.anchors:
            moves = (dipoles.positions - positions_of(anchors)) / _STEP_UNIT
            self._strays = np.c_[
                moves, dipoles.orientations - [a.orientation for a in anchors]
            ]
            self.cost += np.sum(_PRIOR_PRECISIONS * self._strays**2)

    def normal_equations(self) -> tuple[Array, Array]:
        """Return the Gauss-Newton matrix and the descent direction."""
        units = self._units
        n_parameters = 6 * len(self._units)
        slopes = self.dipoles.slopes / self._sizes[:, None]
        slopes -= slopes @ units[..., None] * units[:, None]
        slopes = slopes.reshape(n_parameters, -1)
        overlap = slopes @ units.T
        courses = self._courses.repeat(6, axis=0)
        curvature = slopes @ slopes.T - overlap @ self._inverse @ overlap.T
        curvature *= courses @ courses.T
        descent = np.vecdot(slopes @ self._rest, courses)
        if len(self._depths):
            walls = np.zeros((len(self._depths), len(units), 6))
            walls[..., :3] = _STEP_UNIT * self._normals
            flat = walls.reshape(-1, n_parameters)
            curvature += self._power * flat.T @ flat
            descent -= self._power * self._depths @ flat
        if self._strays is not None:
            curvature += np.diag(np.tile(_PRIOR_PRECISIONS, len(units)))
            descent -= np.ravel(_PRIOR_PRECISIONS * self._strays)
        return curvature, descent


def _lengths(rows: Array) -> Array:
    return np.asarray(np.sqrt(np.vecdot(rows, rows))[:, None])


def _moved(
    model: Interpolator, old: _Dipoles, steps: Array, leadfield: Leadfield
) -> _Dipoles:
    """Move and turn dipoles by ``steps``. One that would have no patch stays."""
    positions = old.positions + _STEP_UNIT * steps[:, :3]
    indices = model.nearest(positions)
    moments = old.orientations + steps[:, 3:]
    found = [model.patch(index) for index in indices.tolist()]
    patches = [patch for patch in found if patch is not None]
    if len(patches) == len(found):
        return _on_patches(patches, indices, positions, moments, leadfield)
    if not patches:
        return old
    free = np.array([patch is not None for patch in found])
    some = _on_patches(
        patches, indices[free], positions[free], moments[free], leadfield
    )
    new = _Dipoles(*(array.copy() for array in vars(old).values()))
    for name, rows in vars(some).items():
        getattr(new, name)[free] = rows
    return new


def _on_patches(
    patches: list[Patch],
    indices: Array,
    positions: Array,
    moments: Array,
    leadfield: Leadfield,
) -> _Dipoles:
    """Return dipoles within the patches' reach, and turned to moments that have a field."""
    offsets = positions - np.array([patch.centre for patch in patches])
    reaches = np.array([[patch.reach] for patch in patches])
    beyond = offsets * (1 - 1 / np.maximum(_lengths(offsets) / reaches, 1))
    local = local_gains(patches, offsets - beyond, _STEP_UNIT)
    visible = _visible_moments(
        local[:, 0], 3 if leadfield.fixed else len(leadfield.basis)
    )
    moments = (visible @ moments[..., None])[..., 0]
    moments /= _lengths(moments)
    turned = (moments[:, None, None] @ local)[:, :, 0]
    slopes = np.concatenate([turned[:, 1:], visible @ local[:, 0]], axis=1)
    return _Dipoles(indices, positions - beyond, moments, turned[:, 0], slopes)


def _visible_moments(gains: Array, n_axes: int) -> Array:
    """Return the projectors onto the moments that have a field, for gains (n, 3, rank)."""
    powers, axes = np.linalg.eigh(gains @ gains.mT)
    keep = powers > _FAINT_POWER * powers[:, -1:]
    keep[:, : 3 - n_axes] = False
    return np.asarray(axes * keep[:, None] @ axes.mT)


def add_source(
    scanner: Scanner, sources: list[Source], tolerance: float
) -> list[Source]:
    """Add the best further dipole, then let all move until none finds a better place.

    ``tolerance`` is the share of the data's power that is not worth chasing.
    """
    grid, data = scanner.leadfield, scanner.data
    sources = refine(grid, data, [*sources, scanner.best(sources)], tolerance)
    for _ in range(_MAX_ROUNDS if len(sources) > 1 else 0):
        before = residual_power(data, sources)
        swept, _moved = sweep(scanner, sources)
        if before - residual_power(data, swept) < tolerance:
            break
        sources = refine(grid, data, swept, tolerance)
    return sources
