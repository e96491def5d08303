"""Confidence limits of the dipoles, as Xfit and mne.fit_dipole define them."""

import numpy as np
from scipy.special import chdtri, ndtri

from ..._head import HEAD_CENTRE
from ..._numerics import sphere_centre
from ..._typing import Array
from ...prepare.covariance._whitener import Whitener
from .._dipole import Source, positions_of, turning
from ._courses import TimeCourses
from ._moments import gain_at, moment_axes
from ._precision import Fit, field_slopes, fixed_directions, parameter_covariance

_OUTSIDE = 0.05
_FEWEST_FOR_SPHERE = 4
# In standard deviations, the 95% limit of one value and the radius of the 95% ellipsoid.
LIMIT = -ndtri(_OUTSIDE / 2)
RADIUS = np.sqrt(chdtri(3, _OUTSIDE))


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
