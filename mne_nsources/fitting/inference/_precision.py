"""How precisely a joint fit determines its dipoles."""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from .._constraints import UNCONSTRAINED, Constraints
from .._dipole import Source, fields, moments_of, residual, residual_power, turning
from .._interpolate import interpolator
from .._leadfield import Leadfield
from ._moments import on_grid

# No dipole is further off than a head is wide, or turned by more than half a circle. As
# priors, these keep what the data leave open finite.
_PRIOR_DEVIATIONS = np.repeat([0.1, np.pi], 3)
_UNIFORM_VARIANCE = 1 / 12  # Of an error that is spread evenly over a unit interval.


@dataclass(frozen=True)
class Fit:
    """What a set of dipoles was fitted to, by least squares.

    Attributes
    ----------
    leadfield : Leadfield
        The grid.
    data : array, shape (rank, n_columns)
        Whitened data, or any matrix with the same product with its transpose.
    variances : array, shape (n_columns,) | None
        The noise variance of each column, if these are known to be independent.
    constraints : Limits
        Which dipoles were fixed or mirrored.
    """

    leadfield: Leadfield
    data: Array
    variances: Array | None = None
    constraints: Constraints = UNCONSTRAINED


def fixed_directions(source: Source) -> Array:
    """Return the projector onto the directions that no time course of a source follows."""
    own = np.transpose([one.orientation for one in moments_of([source])])
    return np.asarray(np.eye(3) - own @ np.linalg.pinv(own))


def field_slopes(leadfield: Leadfield, sources: list[Source]) -> Array | None:
    """Return the fields' derivatives by position and by direction, shape (n, 6, rank).

    They are in the order of `moments_of`. There are none where the source space is too sparse
    to interpolate.
    """
    slopes = list[Array]()
    for source in [*sources, *(sources[k] for k in turning(sources))]:
        local = interpolator(leadfield).local_gain(source.index, source.position)
        if local is None:
            return None
        moment = source.turn if source.turn and len(slopes) >= len(sources) else source
        across = fixed_directions(source) @ local[0]
        slopes.append(np.vstack([moment.orientation @ local[1:], across]))
    return np.array(slopes)


def source_covariances(fit: Fit, sources: list[Source]) -> tuple[Array, Array] | None:
    """Return the covariances (n, 3, 3) of the positions and of the directions, if known."""
    slopes = field_slopes(fit.leadfield, sources)
    if slopes is None or not sources:
        return None
    joint = parameter_covariance(fit, sources, slopes).reshape(len(slopes), 6, -1, 6)
    own = np.einsum("iaib->iab", joint)[: len(sources)]
    fixed = np.array([fixed_directions(source) for source in sources])
    return own[:, :3, :3], fixed @ own[:, 3:, 3:] @ fixed


def parameter_covariance(fit: Fit, sources: list[Source], slopes: Array) -> Array:
    r"""Return the covariance (6 n, 6 n) of all positions and directions, in m and rad.

    The fit is linearised, with the time courses :math:`S` solved for. With the fields'
    derivatives :math:`D`, the projector :math:`P` that takes out all fields, and the
    noise's covariance :math:`V` between columns, this is the sandwich estimate

    .. math:: C = H^{-1} \big[(D P D^T) \circ (S V S^T)\big] H^{-1}, \qquad
              H = (D P D^T) \circ (S S^T - N) ,

    where :math:`N` is what noise adds to :math:`S S^T` (Stoica and Nehorai, 1989).
    A neighbour's field takes its part of :math:`D`, and so widens :math:`C`. Where
    :math:`V` is not known, the residual shows it. A dipole that was held to the grid is
    also anywhere in its cell.
    """
    constraints = fit.constraints.for_moments_of(sources)
    sources = moments_of(sources)
    rank = len(fit.data)
    per_source = slopes.shape[1]
    courses = np.linalg.lstsq(fields(sources, rank), fit.data)[0].repeat(per_source, 0)
    projected = residual(slopes.reshape(-1, rank).T, sources)
    if fit.variances is None:
        along = residual(fit.data, sources) @ courses.T
        noise = along.T @ along / (rank - len(sources))
    else:
        noise = courses * fit.variances @ courses.T
    scales = np.tile(_PRIOR_DEVIATIONS, len(sources))
    overlap = (projected * scales).T @ (projected * scales)
    signal = _signal_power(fit, sources).repeat(per_source, 0).repeat(per_source, 1)
    information = overlap * signal
    # The prior weighs as one observation of the noise does.
    prior = np.eye(len(scales)) * np.trace(noise) / (np.sum(courses**2) or 1)
    steps = constraints.free_steps(len(sources))
    steps = np.eye(len(scales)) if steps is None else steps
    inverse = (
        steps
        @ np.linalg.pinv(steps.T @ (information + prior) @ steps, hermitian=True)
        @ steps.T
    )
    covariance = inverse @ (overlap * noise + prior @ prior) @ inverse
    cells = np.ravel([_grid_variances(fit.leadfield, source) for source in sources])
    cells *= steps.any(axis=1)
    return np.asarray(covariance * np.outer(scales, scales) + np.diag(cells))


def _signal_power(fit: Fit, sources: list[Source]) -> Array:
    """Return the time courses times their transpose, less the noise's part."""
    rank = len(fit.data)
    if fit.variances is None:
        noise = residual_power(fit.data, sources) / (rank - len(sources))
    else:
        noise = fit.variances.sum()
    basis, triangle = np.linalg.qr(fields(sources, rank))
    within = basis.T @ fit.data
    powers, vectors = np.linalg.eigh(within @ within.T)
    root = np.linalg.pinv(triangle) @ vectors * np.sqrt(np.maximum(powers - noise, 0))
    return np.asarray(root @ root.T)


def _grid_variances(leadfield: Leadfield, source: Source) -> Array:
    side = interpolator(leadfield).spacing(source.index) * on_grid(leadfield, source)
    return np.repeat([_UNIFORM_VARIANCE * side**2, 0], 3)
