"""Move all dipoles together, off the grid, by variable projection."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ._dipole import Source, fields
from ._interpolate import DERIVATIVES, Interpolator, interpolator, quadratic_terms
from ._leadfield import Leadfield
from ._limits import NO_LIMITS, Limits, column_misfits, violations

_MAX_STEPS = 100
_STEP_UNIT = 0.03  # Metres that change a field about as much as a radian does.
_LONGEST_STEP = 0.5
# Interpolation gives a silent moment a faint false field, which must not be fitted.
_FAINT_POWER = 1e-3
# Marquardt's damping: at first, its least, and its factors after a good and a bad step.
_DAMPING, _LEAST_DAMPING, _EASE, _TIGHTEN = 1e-3, 1e-6, 3, 6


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
            np.array([source.position for source in sources]),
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
    limits: Limits = NO_LIMITS,
) -> list[Source]:
    """Lower `misfit` by Levenberg-Marquardt steps, until one gains under tolerance.

    Time courses are solved for exactly at each step (Kaufman, 1975). Dipoles in a
    source space too sparse to interpolate stay where they are. SciPy's least_squares
    would need the whole Jacobian, which has a row for every value of the data.
    """
    if not sources:
        return sources
    model, damping = interpolator(leadfield), _DAMPING
    dipoles = _moved(
        model, _Dipoles.of(sources), np.zeros((len(sources), 6)), leadfield
    )
    if not (dipoles.slopes.any() and data.any()):
        return sources
    cost, curvature, slope = _normal_equations(model, data, dipoles, limits)
    least = _LEAST_DAMPING * np.sum(data**2)
    for _ in range(_MAX_STEPS):
        # By the curvature for turning, which the walls do not add to.
        scale = np.diag(curvature).reshape(-1, 6)[:, 3:].mean(axis=1).repeat(6)
        step = np.linalg.solve(curvature + np.diag(damping * (scale + least)), slope)
        if step @ slope < tolerance:
            break
        step = step.reshape(-1, 6) / max(np.abs(step).max() / _LONGEST_STEP, 1)
        trial = _moved(model, dipoles, step, leadfield)
        equations = _normal_equations(model, data, trial, limits)
        if equations[0] >= cost:
            damping *= _TIGHTEN
            continue
        dipoles, (cost, curvature, slope) = trial, equations
        damping = max(damping / _EASE, _LEAST_DAMPING)
    # Sources on the grid have exact fields, which interpolation may fall short of.
    return (
        sources
        if misfit(leadfield, data, sources, limits) < cost
        else dipoles.sources()
    )


def misfit(
    leadfield: Leadfield, data: Array, sources: list[Source], limits: Limits
) -> float:
    """Return the residual's sum of squares, and the price of passing the limits."""
    positions = np.array([source.position for source in sources])
    depths = violations(interpolator(leadfield), positions, limits)[0]
    walls = np.sum(data**2) * (depths @ depths)
    return float(column_misfits(data, sources, limits.ridge).sum() + walls)


def displaced(leadfield: Leadfield, source: Source, offset: Array) -> Source:
    """Return the source moved by ``offset`` metres, with its interpolated field."""
    step = np.r_[offset / _STEP_UNIT, np.zeros(3)][None]
    return _moved(
        interpolator(leadfield), _Dipoles.of([source]), step, leadfield
    ).sources()[0]


def _normal_equations(
    model: Interpolator, data: Array, dipoles: _Dipoles, limits: Limits
) -> tuple[float, Array, Array]:
    """Return the misfit, the Gauss-Newton matrix and the descent direction."""
    sizes, count = np.linalg.norm(dipoles.fields, axis=1), len(dipoles.fields)
    units, power = dipoles.fields / sizes[:, None], np.sum(data**2)
    inverse = np.linalg.inv(units @ units.T + limits.ridge * np.eye(count))
    courses = inverse @ (units @ data)
    rest = data - units.T @ courses
    cost = np.sum(rest**2) + limits.ridge * np.sum(courses**2)
    slopes = dipoles.slopes / sizes[:, None, None]
    slopes = (slopes - slopes @ units[..., None] * units[:, None]).reshape(
        6 * count, -1
    )
    overlap, courses = slopes @ units.T, courses.repeat(6, axis=0)
    curvature = (slopes @ slopes.T - overlap @ inverse @ overlap.T) * (
        courses @ courses.T
    )
    depths, normals = violations(model, dipoles.positions, limits)
    walls = _STEP_UNIT * np.concatenate([normals, 0 * normals], 2).reshape(
        -1, 6 * count
    )
    return (
        float(cost + power * (depths @ depths)),
        curvature + power * walls.T @ walls,
        np.sum((slopes @ rest) * courses, axis=1) - power * depths @ walls,
    )


def _moved(
    model: Interpolator, old: _Dipoles, steps: Array, leadfield: Leadfield
) -> _Dipoles:
    """Move and turn dipoles by ``steps``, keeping them within the source space."""
    positions = old.positions + _STEP_UNIT * steps[:, :3]
    indices = model.nearest(positions)
    found = [model.patch(index) for index in indices.tolist()]
    free = np.array([patch is not None for patch in found])
    patches = [patch for patch in found if patch is not None]
    if not patches:
        return old
    centres = np.array([patch.centre for patch in patches])
    radii, reaches = np.array([(patch.radius, patch.reach) for patch in patches]).T[
        ..., None
    ]
    offsets = positions[free] - centres
    offsets /= np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True) / reaches, 1)
    terms = quadratic_terms(offsets / radii)
    weights = np.vstack([terms[None], terms @ DERIVATIVES * (_STEP_UNIT / radii)])
    local = np.array(
        [weights[:, k] @ p.coefficients.reshape(10, -1) for k, p in enumerate(patches)]
    ).reshape(len(patches), 4, 3, -1)
    audible = _audible(local[:, 0], 3 if leadfield.fixed else len(leadfield.basis))
    moments = (audible @ (old.orientations + steps[:, 3:])[free, :, None])[..., 0]
    moments /= np.linalg.norm(moments, axis=1, keepdims=True)
    turned = (moments[:, None, None] @ local)[:, :, 0]
    new = _Dipoles(*(array.copy() for array in vars(old).values()))
    new.indices[free], new.positions[free] = indices[free], centres + offsets
    new.orientations[free], new.fields[free] = moments, turned[:, 0]
    new.slopes[free] = np.concatenate([turned[:, 1:], audible @ local[:, 0]], axis=1)
    return new


def _audible(gains: Array, n_axes: int) -> Array:
    """Return the projectors onto the moments that have a field, for gains (n, 3, rank)."""
    powers, axes = np.linalg.eigh(gains @ gains.transpose(0, 2, 1))
    keep = (powers > _FAINT_POWER * powers[:, -1:]) & (np.arange(3) >= 3 - n_axes)
    return np.asarray(axes * keep[:, None] @ axes.transpose(0, 2, 1))
