"""Move all dipoles together, off the grid, by variable projection."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ._dipole import Source, fields, residual_power
from ._interpolate import DERIVATIVES, Interpolator, interpolator, quadratic_terms
from ._leadfield import Leadfield

_MAX_STEPS = 25
_STEP_UNIT = 0.03  # Metres that change a field about as much as a radian does.
_LONGEST_STEP = 0.5
# Interpolation gives a silent moment a faint false field, which must not be fitted.
_FAINT_POWER = 1e-3


@dataclass(frozen=True)
class _Placed:
    """A source with the derivatives (6, rank) of its field by position and moment."""

    source: Source
    slopes: Array


def refine(
    leadfield: Leadfield, data: Array, sources: list[Source], tolerance: float
) -> list[Source]:
    """Lower the residual by Levenberg-Marquardt steps, until one gains under tolerance.

    Time courses are solved for exactly at each step (Kaufman, 1975). Dipoles in a
    source space too sparse to interpolate stay where they are.
    """
    if not sources:
        return sources
    model = interpolator(leadfield)
    placed = [_place(model, source, np.zeros(6)) for source in sources]
    power, damping = residual_power(data, [p.source for p in placed]), 1e-3
    curvature, slope = _normal_equations(data, placed)
    for _ in range(_MAX_STEPS):
        scale = np.diag(curvature).reshape(-1, 6).mean(axis=1).repeat(6)
        if not scale.any():
            break
        ridge = np.diag(damping * (scale + 1e-9 * scale.max()))
        step = np.linalg.solve(curvature + ridge, slope)
        if step @ slope < tolerance:
            break
        step = step.reshape(-1, 6) / max(np.abs(step).max() / _LONGEST_STEP, 1)
        trial = [_place(model, p.source, s) for p, s in zip(placed, step, strict=True)]
        gain = power - residual_power(data, [p.source for p in trial])
        if gain > 0:
            placed, power, damping = trial, power - gain, max(damping / 5, 1e-6)
            curvature, slope = _normal_equations(data, placed)
        else:
            damping *= 10
    return [p.source for p in placed]


def displaced(leadfield: Leadfield, source: Source, offset: Array) -> Source:
    """Return the source moved by ``offset`` metres, with its interpolated field."""
    step = np.r_[offset / _STEP_UNIT, np.zeros(3)]
    return _place(interpolator(leadfield), source, step).source


def _normal_equations(data: Array, placed: list[_Placed]) -> tuple[Array, Array]:
    """Return the Gauss-Newton matrix and the descent direction, six rows a dipole."""
    columns = fields([p.source for p in placed], len(data))
    sizes = np.linalg.norm(columns, axis=0)
    basis, triangle = np.linalg.qr(columns / sizes)
    within = basis.T @ data
    courses = np.linalg.lstsq(triangle, within, rcond=1e-8)[0].repeat(6, axis=0)
    slopes = np.vstack([p.slopes / size for p, size in zip(placed, sizes, strict=True)])
    slopes -= (slopes @ basis) @ basis.T
    curvature = (slopes @ slopes.T) * (courses @ courses.T)
    return curvature, np.sum((slopes @ data) * courses, axis=1)


def _place(model: Interpolator, source: Source, step: Array) -> _Placed:
    """Move and turn a source by ``step``, keeping it within the source space."""
    position = source.position + _STEP_UNIT * step[:3]
    index = int(model.nearest(position)) if step.any() else source.index
    patch = model.patch(index)
    if patch is None:
        return _Placed(source, np.zeros((6, len(source.field))))
    offset = position - patch.centre
    offset /= max(float(np.linalg.norm(offset)) / patch.reach, 1)
    terms = quadratic_terms(offset[None] / patch.radius)[0]
    weights = np.vstack([terms, terms @ DERIVATIVES * (_STEP_UNIT / patch.radius)])
    local = (weights @ patch.coefficients.reshape(10, -1)).reshape(4, 3, -1)
    powers, axes = np.linalg.eigh(local[0] @ local[0].T)
    axes = axes[:, powers > _FAINT_POWER * powers[-1]][:, -patch.n_axes :]
    audible = axes @ axes.T
    moment = audible @ (source.orientation + step[3:])
    moment /= np.linalg.norm(moment)
    moved = Source(index, patch.centre + offset, moment, moment @ local[0])
    return _Placed(moved, np.vstack([moment @ local[1:], audible @ local[0]]))
