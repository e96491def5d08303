"""The few columns that the dipoles are fitted to."""

from dataclasses import dataclass, replace

import numpy as np

from .... import _constants as const
from ...._typing import Array
from ....prepare._problem import components_of
from ._geometry import Geometry
from ._levels import Segment
from ._null import Null
from ._responses import Response


@dataclass(frozen=True)
class Components:
    """The data along the responses' time courses, in units of the noise along dipoles.

    Attributes
    ----------
    responses : array, shape (rank, n_responses)
        Along each response.
    evidence : array, shape (n_responses,)
        For each of those.
    others : array, shape (rank, n_others)
        Along the other time courses of their tiles.
    weights : array, shape (n_others,)
        How likely those are to hold part of a source, from 0 to 1.
    beside : array, shape (rank, n)
        A root of the covariance of what lies beside the responses, at their time scales.
    noise_power : float
        The sum of squares of a column that holds only noise.
    variances : array, shape (n_responses,)
        Of the responses' noise, which is under 1 for those that were weighted down.
    """

    responses: Array
    evidence: Array
    others: Array
    weights: Array
    beside: Array
    noise_power: float
    variances: Array

    def null(self, geometry: Geometry) -> Null:
        """Return Satterthwaite's chi-square for what a dipole gains from all columns."""
        variances = np.r_[self.variances, self.weights]
        mean = variances.sum()
        return Null(geometry, mean, mean**2 / (variances @ variances))

    def changed(self, change: Array) -> "Components":
        """Return the components after a further whitening (rank, rank)."""
        return replace(
            self,
            responses=change @ self.responses,
            others=change @ self.others,
            beside=change @ self.beside,
            noise_power=self.noise_power * np.sum(change**2) / len(change),
        )


def trust_in(evidence: Array, needed: float) -> Array:
    """Return weights from 0 at 10 times ``alpha`` to 1 at ``alpha``, so no count jumps."""
    return np.asarray(np.clip(evidence - needed + 1, 0, 1))


def reduce_segment(
    segment: Segment, found: list[Response], needed: float, geometry: Geometry
) -> Components:
    """Return the data along the responses, and along the rest of their tiles.

    Once one response is significant, others that nearly are may hold further sources.
    """
    evidence = np.array([response.evidence for response in found])
    trust = trust_in(evidence, needed)
    kept = [found[k] for k in np.flatnonzero(trust)]
    courses = np.array([response.course for response in kept]).T
    rest, weights, variances = _with_tiles(kept, courses, trust[trust > 0])
    levels = segment.noise_beside(courses, geometry)
    modes = segment.modes / np.sqrt(levels)
    along, others = (
        segment.modes @ c / np.sqrt(levels @ c**2) for c in (courses, rest)
    )
    powers = np.sum(modes[:, segment.gains > 0] ** 2, axis=0)
    few = len(powers) < const.FEW_SAMPLES
    return Components(
        along * np.sqrt(variances),
        evidence[trust > 0],
        others,
        weights,
        _beside(segment, kept, levels),
        len(modes) if few else float(np.median(powers)),
        variances,
    )


def _beside(segment: Segment, responses: list[Response], levels: Array) -> Array:
    """Return a root of the covariance of the modes, without the responses.

    The noise's patterns change with frequency, so the modes end an octave above the
    responses, however long the window is. With too few, the whitener is taken at its word.
    """
    top = max(const.ENOUGH_SAMPLES, *(2 * one.tile.band[1] for one in responses))
    at = np.flatnonzero(segment.gains[:top])
    if (dof := len(at) - len(responses)) < const.FEW_SAMPLES:
        return np.eye(len(segment.modes))
    courses = np.array([one.course[at] for one in responses]) / np.sqrt(levels[at])
    modes = segment.modes[:, at] / np.sqrt(levels[at])
    basis = np.linalg.qr(courses.T)[0]
    rest = (modes - modes @ basis @ basis.T) / np.sqrt(dof)
    return np.asarray(np.linalg.qr(rest.T, "r")).T


def _with_tiles(
    responses: list[Response], courses: Array, trust: Array
) -> tuple[Array, Array, Array]:
    r"""Return the tiles' other time courses, their weights, and those of the responses.

    A source that is merged with another shows mostly along that one's time course, and
    a little in the rest of its tile. Each tile spreads a fixed prior variance over its
    cells, and a direction with variance :math:`\gamma` gets the Wiener weight
    :math:`\gamma / (1 + \gamma)`. A response with little ``trust`` keeps that much.
    """
    rows = [np.zeros((0, len(courses)))]
    for tile, share in zip((one.tile for one in responses), trust, strict=True):
        if (variance := share * const.TILE_REST / tile.size) > const.NEGLIGIBLE:
            rows.append(tile.modes(np.sqrt(variance) * np.eye(tile.size), len(courses)))
    prior = np.vstack(rows).T
    others, variances = components_of(prior - courses @ (courses.T @ prior))
    useful = variances > const.NEGLIGIBLE
    own = 1 - (1 - trust) / (1 + np.sum((courses.T @ prior) ** 2, axis=1))
    return others[:, useful], variances[useful] / (1 + variances[useful]), own


def join(parts: list[Components]) -> Components:
    """Pool the segments' responses, and keep the other columns of the strongest."""
    return replace(
        max(parts, key=lambda part: float(np.sum(part.responses**2))),
        responses=np.hstack([part.responses for part in parts]),
        evidence=np.concatenate([part.evidence for part in parts]),
        variances=np.concatenate([part.variances for part in parts]),
    )
