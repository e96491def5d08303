"""How well the sensors and the source space determine the dipoles."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, ndtri

from .._utils import HEAD_CENTRE, Array, sphere_centre
from ..prepare._whitener import Whitener
from ._leadfield import Leadfield, interpolator
from ._refine import UNCONSTRAINED, Constraints, outward_pulls
from ._scan import (
    Source,
    fields,
    moments_of,
    positions_of,
    residual,
    residual_power,
    turning,
)
from ._time_courses import TimeCourses

# A moment with less of its location's strongest field is not fitted, as in mne.fit_dipole.
_WEAK_MOMENT = 0.2

# No dipole is further off than a head is wide, or turned by more than half a circle. As
# priors, these keep what the data leave open finite.
_PRIOR_DEVIATIONS = np.repeat([0.1, np.pi], 3)
_UNIFORM_VARIANCE = 1 / 12  # Of an error that is spread evenly over a unit interval.

_OUTSIDE = 0.05
_FEWEST_FOR_SPHERE = 4
# In standard deviations, the 95% limit of one value and the radius of the 95% ellipsoid.
LIMIT = -ndtri(_OUTSIDE / 2)
RADIUS = np.sqrt(chdtri(3, _OUTSIDE))

# In metres. Errors of the head model pull a superficial dipole outward by less.
_PULL = 0.01
# In noise variances: the least that moving on must gain, and what is enough however strong
# the data are. Between them, it must gain this share of the data's power.
_LEAST_GAIN = 9.0
_AMPLE_GAIN = 20.0
_SHARE = 0.02
# A grid is too coarse where a smooth gain leaves this share of the fields around a dipole. That is
# under 0.03 at the scalp. Among depth electrodes it is 0.1 at 5 mm, and 0.5 at 10 mm.
_ROUGH = 0.2


def on_grid(leadfield: Leadfield, source: Source) -> bool:
    """Tell whether a dipole lies exactly at a location of the forward."""
    return bool(np.array_equal(source.position, leadfield.gain.positions[source.index]))


def moment_axes(gain: Array, whitener: Whitener) -> tuple[Array, Array]:
    """Return the principal moments (columns) of a gain (3, rank), and which are not weak.

    That is judged at the sensors. A covariance that holds the source itself makes its
    whitened field weak, and that moment must stay.
    """
    seen = gain @ whitener.to_sensors.T
    axes, strengths, _ = np.linalg.svd(seen, full_matrices=False)
    return axes, strengths > _WEAK_MOMENT * strengths[0]


def visible_part(
    leadfield: Leadfield, source: Source, whitener: Whitener
) -> tuple[Source, int]:
    """Return a dipole without its weak moment, and how many moments it then has.

    In a BEM the near-radial MEG moment has a faint field. Fitted to noise, it can be
    several times the real one. The fit itself keeps it, so that the position is not
    biased by a real radial moment. A direction that the forward fixes is left alone.
    """
    gain = gain_at(leadfield, source)
    if gain is None:
        return source, 1
    axes, visible = moment_axes(gain, whitener)
    if visible.all():
        return source, len(axes)
    weak = axes[:, -1] * (axes[:, -1] @ source.orientation)
    moment = source.orientation - weak
    field = source.field - weak @ gain
    size = np.linalg.norm(moment)
    source = replace(source, orientation=moment / size, field=field / size)
    if source.turn:  # Only one direction is left to turn to.
        across = np.cross(axes[:, -1], source.orientation)
        turn = replace(source.turn, orientation=across, field=across @ gain)
        source = replace(source, turn=turn)
    return source, len(axes) - 1


def gain_at(leadfield: Leadfield, source: Source) -> Array | None:
    """Return the fields (3, rank) of 1 Am along x, y and z, unless the moment is fixed."""
    gain = leadfield.gain
    if not on_grid(leadfield, source):
        local = interpolator(leadfield).local_gain(source.index, source.position)
        return None if local is None else local[0]
    if gain.fixed:
        return None
    fields = gain.fields(np.array([source.index]))[0].astype(float) * gain.scale
    return np.asarray(gain.directions[source.index].T @ fields)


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


def dipole_errors(
    fit: Fit, found: TimeCourses, nave: float, radial: Array, whitener: Whitener
) -> tuple[Array, Array] | None:
    """Return the positions' covariances and the moments' errors, if they can be had.

    The error of the fields adds to what noise gives the time courses.
    """
    sources = found.dipoles
    courses = found.values
    deviations = found.deviations(nave)
    of_turns = np.zeros(len(sources))
    if found.turns:
        courses = np.vstack([courses, found.turns.values[turning(sources)]])
        of_turns = found.turns.deviations(nave)
    slopes = field_slopes(fit.leadfield, sources)
    if slopes is None:
        return None
    count = len(sources)
    positions, turns = (slice(0, 3), slice(3, 6))
    covariances = np.zeros((count, 3, 3))
    errors = np.zeros((count, 2, len(courses.T)))
    if count:
        joint = parameter_covariance(fit, sources, slopes).reshape(
            len(slopes), 6, -1, 6
        )
    for k, source in enumerate(sources):
        covariances[k] = joint[k, positions, k, positions]
        leaks = slopes @ found.filters[k]
        mixing = np.einsum("ia,iajb,jb->ij", leaks, joint, leaks)
        along = deviations[k] ** 2 + np.sum(courses * (mixing @ courses), axis=0)
        across = dipole_axes(source.orientation, radial[k])[2]
        axes, visible = moment_axes(slopes[k, turns], whitener)
        across = axes[:, visible] @ (across @ axes[:, visible])  # As it is reported.
        across = fixed_directions(source) @ across
        angle = np.sqrt(across @ joint[k, turns, k, turns] @ across)
        errors[k] = np.sqrt(along), np.hypot(angle * courses[k], of_turns[k])
    return covariances, errors


def radial_directions(
    fit: Fit, sources: list[Source], electrodes: Array, whitener: Whitener
) -> Array:
    """Return the direction of depth at each dipole, shape (n_sources, 3).

    It points from the centre of the ``electrodes`` (n, 3). MEG has none, but shows it as the moment
    that it sees least.
    """
    places = positions_of(sources)
    has_eeg = len(electrodes)
    known = np.isfinite(electrodes).all(axis=1)
    electrodes = electrodes[known & electrodes.any(axis=1)]
    if len(electrodes) >= _FEWEST_FOR_SPHERE:
        return np.asarray(places - sphere_centre(electrodes))
    gains = [gain_at(fit.leadfield, source) for source in sources]
    return np.reshape(
        [
            p - HEAD_CENTRE
            if g is None or has_eeg
            else moment_axes(g, whitener)[0][:, -1]
            for p, g in zip(places, gains, strict=True)
        ],
        (-1, 3),
    )


def dipole_axes(orientation: Array, radial: Array) -> Array:
    """Return unit rows: in depth, along the dipole, and across both."""
    along, depth, across = np.linalg.qr(np.c_[orientation, radial], "complete")[0].T
    return np.array([depth, along, across])


def volumes(covariances: Array) -> Array:
    """Return the volumes of the 95% ellipsoids, in cubic metres."""
    return np.asarray(4 / 3 * np.pi * RADIUS**3 * np.sqrt(np.linalg.det(covariances)))


def confidence_limits(
    covariance: Array, errors: Array, axes: Array
) -> dict[str, Array]:
    """Return a dipole's ``conf`` for each time, from its moment's ``errors`` (2, n_times)."""
    limits = LIMIT * np.sqrt(np.diag(axes @ covariance @ axes.T))
    values = volumes(covariance), *limits, *(LIMIT * errors)
    names = "vol", "depth", "long", "trans", "qlong", "qtrans"
    ones = np.ones(errors.shape[1])
    return {name: value * ones for name, value in zip(names, values, strict=True)}


def source_space_warnings(fit: Fit | None, sources: list[Source]) -> list[str]:
    """Say if the source space is too small or too coarse for the dipoles."""
    if fit is None or not sources:
        return []
    return _edge_warnings(fit, sources) + _spacing_warnings(fit, sources)


def _spacing_warnings(fit: Fit, sources: list[Source]) -> list[str]:
    """Say if the fields change too much between the locations around a dipole."""
    model = interpolator(fit.leadfield)
    # A few scattered points are no grid, but the places that the user wants tested.
    if not model.can_interpolate:
        return []
    patches = [model.any_patch(source.index) for source in sources]
    # Where the grid is too sparse to tell, only a split source shows that it mattered.
    if not any(one.misfit > _ROUGH if one else len(sources) > 1 for one in patches):
        return []
    return [
        f"The source space is coarse for these sensors: its locations are "
        f"{1e3 * model.typical_spacing:.0f} mm apart, and the fields change too much between "
        "them. A source may be misplaced, or count as several. Use a grid of half that spacing."
    ]


def _edge_warnings(fit: Fit, sources: list[Source]) -> list[str]:
    """Say which dipoles would fit clearly better outside the source space."""
    pulls, gains = outward_pulls(fit.leadfield, fit.data, sources)
    min_gain = np.clip(_SHARE * np.sum(fit.data**2), _LEAST_GAIN, _AMPLE_GAIN)
    places = [
        ", ".join(f"{round(1e3 * x)}" for x in sources[k].position)
        for k in np.flatnonzero((pulls > _PULL) & (gains > min_gain))
    ]
    text = (
        f"A source stops at the edge of the source space, at ({') and ('.join(places)}) mm, and "
        "would fit better beyond it. Its place is wrong, and it may count twice. Check that the "
        "source space covers the whole brain, the coregistration, and for artefacts."
    )
    return [text] if places else []
