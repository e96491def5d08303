"""Find the fields along which a band's power differs from the noise's."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from scipy.linalg import orth
from scipy.special import fdtrc

from ... import _constants as const
from ..._numerics import RIDGE
from ..._typing import Array
from ...fitting._leadfield import Leadfield
from .._geometry import Geometry, geometry_of
from .._null import MAX_EVIDENCE, NullDistribution
from ._beamformers import Beamformers
from ._contrast import Contrast

# No band is searched for more, since so many show only that the change is widespread.
_MOST_CHANGES = 16
# A filter of which the earlier changes leave less than this share is not tried again.
_LEAST_LEFT = 0.05


@dataclass(frozen=True)
class Change:
    """A rise or fall of power, in the contrast's whitened space.

    Attributes
    ----------
    column : array, shape (rank,)
        How the covariance of the sensors with its time course changed, which is its
        field (Haufe et al., 2014). Its error is like one sample of noise.
    direction : array, shape (rank,)
        A unit vector, orthogonal to those of earlier changes.
    evidence : float
        Against chance.
    """

    column: Array
    direction: Array
    evidence: float


def find_changes(
    contrast: Contrast,
    leadfield: Leadfield,
    to_contrast: Array,
    correction: float,
    known: list[Array],
) -> Iterator[Change]:
    """Yield changes, each with the earlier ones projected out, until one is chance.

    The filters that are tried are DICS beamformers for the covariance of both conditions
    (Gross et al., 2001). A beamformer cancels a strong source whose field it has slightly
    wrong, so regularised ones and the sensors' principal components are tried too.

    ``to_contrast`` maps the lead field's space to the contrast's, and ``correction`` is the
    evidence that the search of other bands costs. The ``known`` fields (n_channels,) are
    projected out from the start.
    """
    to_sensors = contrast.whitener.to_sensors
    powers, axes = np.linalg.eigh(to_sensors.T @ to_sensors)
    shares = powers / (
        powers + const.BEAMFORMER_LOADING * powers.sum() / len(to_sensors)
    )
    maps = to_contrast, (axes * shares) @ axes.T @ to_contrast
    basis = leadfield.basis[:, leadfield.visible]
    rank = leadfield.rank
    fields = np.hstack(
        [basis @ (m.T / np.abs(m).max()).astype(np.float32) for m in maps]
    )
    ridge = RIDGE * np.einsum("ilr,ilr->l", fields, fields)
    null = search_null(contrast, geometry_of(leadfield))
    projector = np.eye(rank)
    if known:
        taken = orth(contrast.whitener.matrix @ np.transpose(known))[:, : rank // 2]
        projector -= taken @ taken.T
        fields = fields @ projector.astype(np.float32)
    beamformers = Beamformers(contrast, fields, ridge)
    for _ in range(min(_MOST_CHANGES, round(np.trace(projector)) // 2)):
        dipoles = beamformers.best() @ projector
        leading = axes.T[-const.LEADING_FILTERS :] @ projector
        leading = leading[norm(leading, axis=1) ** 2 > _LEAST_LEFT]
        change = _best(contrast, dipoles, leading, projector, null, correction)
        yield change
        if change.evidence < 0:
            return
        beamformers.project_out(change.direction, projector)
        projector -= np.outer(change.direction, change.direction)


def search_null(contrast: Contrast, geometry: Geometry) -> NullDistribution:
    """Return the distribution of the best beamformer's statistic."""
    return NullDistribution(geometry, 1.0, 1.0, contrast.dof)


def _best(
    contrast: Contrast,
    dipoles: Array,
    leading: Array,
    projector: Array,
    null: NullDistribution,
    correction: float,
) -> Change:
    """Test each filter, and return the change that the best one shows."""
    filters = np.vstack([dipoles, leading])
    filters /= np.maximum(norm(filters, axis=1, keepdims=True), np.finfo(float).tiny)
    ours, expected, common, dispersion = contrast.compare(filters, projector)
    statistics = np.maximum(contrast.deviance(ours, expected) / dispersion, 0)
    k = int(statistics[: len(dipoles)].argmax())
    evidence = null.evidence(statistics[k])
    if len(leading):
        other = len(dipoles) + int(statistics[len(dipoles) :].argmax())
        chance = max(fdtrc(1, contrast.dof, statistics[other]), 10**-MAX_EVIDENCE)
        # They are a second chance, and take only a small share of the false alarms.
        evidence, k = max(
            (evidence, k),
            (-np.log10(chance * const.LEADING_FILTERS / const.LEADING_ALPHA), other),
        )
    variance = np.sum([ours[k], expected[k]] / contrast.sizes) * dispersion[k]
    window, noise = contrast.covariances
    column = (window - common[k] * noise) @ filters[k] / np.sqrt(variance)
    # Where the earlier changes leave little of a filter, its scaling has blown up the rounding.
    # Unless it is projected again, that error grows with each change.
    direction = _direction(projector @ column, projector @ filters[k])
    return Change(column, direction, float(evidence - correction))


def _direction(column: Array, weights: Array) -> Array:
    """Return the filter's own field, corrected by as much of the column as is not noise."""
    along = weights * (weights @ column)
    rest = column - along
    direction = along + rest * max(
        1 - len(rest) * const.FIELD_SHRINKAGE / (rest @ rest or 1), 0
    )
    return np.asarray(direction / norm(direction)) if direction.any() else weights
