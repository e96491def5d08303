"""Turn the time courses that were found in a window into fields."""

import numpy as np

from ... import _constants as const
from ..._numerics import RIDGE
from ..._typing import Array
from ...prepare._problem import components_of
from ...prepare.covariance._whitener import Whitener
from .._detection import Detection, field_weights
from .._geometry import Geometry
from .._replicates import Component
from ._levels import Segment
from ._responses import Response

# A direction with less prior variance than this would get next to no weight.
_LEAST_PRIOR = 0.05
# The prior rises by this share from a tile's middle to its end. An even one has equal
# eigenvalues, so rounding would choose its eigenvectors, and with them the dipoles' places.
_TILT = 0.01


def fields_along(
    segment: Segment,
    responses: list[Response],
    components: list[Component],
    whitener: Whitener,
    geometry: Geometry,
    threshold: float,
) -> Detection:
    """Return the data along the time courses of both detectors, and the rest of the tiles."""
    courses, evidence, weights = _merged(segment, responses, components, threshold)
    used = weights > 0
    others, other_weights, least = _rest_of_tiles(
        responses, courses[:, used], threshold
    )
    weights[used] = 1 - (1 - weights[used]) * (1 - least)
    levels = segment.noise_beside(courses[:, used], geometry)
    every = np.hstack([courses, others])
    powers = np.sum(segment.modes**2 / levels, axis=0)[segment.gains > 0]
    return Detection(
        whitener,
        fields=segment.modes @ every / np.sqrt(levels @ every**2),
        evidence=np.r_[evidence, np.full(others.shape[1], np.nan)],
        weights=np.r_[weights, other_weights],
        bands=np.full((every.shape[1], 2), np.nan),
        noise=noise_beside(
            segment, courses[:, used], levels, _top(responses, threshold)
        ),
        noise_power=float(np.median(powers))
        if len(powers) >= const.MIN_MODES
        else whitener.rank,
    )


def _merged(
    segment: Segment,
    responses: list[Response],
    components: list[Component],
    threshold: float,
) -> tuple[Array, Array, Array]:
    """Return unit time courses (n_modes, n), their evidence and their weights.

    Both detectors may find the same activity. So each time course loses the part that
    better ones have, and that share of its evidence and its weight.
    """
    found = [(one.evidence, one.course) for one in responses]
    found += [
        (one.evidence, one.course * np.sqrt(segment.levels)) for one in components
    ]
    courses = np.zeros((len(segment.gains), 0))
    rows = []
    for evidence, course in sorted(found, key=lambda one: -one[0]):
        course = course / (np.linalg.norm(course) or 1)
        course = course - courses @ (courses.T @ course)
        if (share := course @ course) > RIDGE:
            courses = np.c_[courses, course / np.sqrt(share)]
            weight = share * field_weights(np.array(evidence), threshold)
            rows.append((min(share * evidence, evidence), weight))
    table = np.array(rows, float).reshape(-1, 2)
    return courses, table[:, 0], table[:, 1]


def _top(responses: list[Response], threshold: float) -> int:
    """Return the mode an octave above the fastest response, however long the window is."""
    least = threshold - const.FADING_EVIDENCE
    tops = [2 * one.tile.band[1] for one in responses if one.evidence > least]
    return max([const.MIN_NOISE_MODES, *tops])


def noise_beside(segment: Segment, courses: Array, levels: Array, top: int) -> Array:
    """Return a root of the covariance of the modes below ``top``, without some time courses.

    The noise's patterns change with frequency, so faster modes are left out. With too few
    modes, the whitener is taken at its word.
    """
    at = np.flatnonzero(segment.gains[:top])
    if (dof := len(at) - courses.shape[1]) < const.MIN_MODES:
        return np.eye(len(segment.modes))
    modes = segment.modes[:, at] / np.sqrt(levels[at])
    basis = np.linalg.qr(courses[at] / np.sqrt(levels[at, None]))[0]
    rest = (modes - modes @ basis @ basis.T) / np.sqrt(dof)
    return np.asarray(np.linalg.qr(rest.T, "r")).T


def _rest_of_tiles(
    responses: list[Response], courses: Array, threshold: float
) -> tuple[Array, Array, Array]:
    r"""Return the tiles' other time courses, their weights, and the least that ``courses`` get.

    A source that is merged with another shows mostly along that one's time course, and
    a little in the rest of its tile. Each tile spreads a fixed prior variance over its
    cells, and a direction with variance :math:`\gamma` gets the Wiener weight
    :math:`\gamma / (1 + \gamma)`.
    """
    rows = [np.zeros((0, len(courses)))]
    weights = field_weights(np.array([one.evidence for one in responses]), threshold)
    for tile, weight in zip((one.tile for one in responses), weights, strict=True):
        if (variance := weight * const.TILE_PRIOR_VARIANCE / tile.size) > _LEAST_PRIOR:
            tilt = 1 + _TILT * np.linspace(-1, 1, tile.size)
            rows.append(tile.modes(np.diag(np.sqrt(variance * tilt)), len(courses)))
    prior = np.vstack(rows).T
    others, variances = components_of(prior - courses @ (courses.T @ prior))
    useful = variances > _LEAST_PRIOR
    own = np.sum((courses.T @ prior) ** 2, axis=1)
    variances = variances[useful]
    return others[:, useful], variances / (1 + variances), own / (1 + own)
