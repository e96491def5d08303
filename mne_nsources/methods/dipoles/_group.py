"""Fit one model to many people, or to one person's conditions."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from ..._typing import Array
from ...detection._detection import pool
from ...detection._replicates import enough_to_flip
from ...detection.people._power import detect_shared_changes
from ...detection.people._shared import SharedFields
from ...detection.people._waveforms import detect_shared
from ...fitting._dipole import Source, fields
from ...fitting.inference._moments import visible_part
from ...fitting.inference._precision import Fit, source_covariances
from ...fitting.inference._source_space import source_space_warnings
from ...prepare._problem import Problem
from ...prepare.covariance._whitener import Whitener
from ...prepare.group._common_space import CommonSpace
from ...prepare.spectra._band import Band
from ...selection._artefacts import separate_artefacts
from ...selection._reliability import count_scatter
from ...selection._resampling import resampled_errors, resampled_fits
from ...selection._select import Selection, select
from ...selection._symmetry import with_symmetric_pairs
from ...whitening._blend import with_error
from .._base import Findings
from .._dipolar import dipole_limits
from ._describe import findings_of
from ._detectors import search

_FEW_PEOPLE = (
    "With only {} people, chance agreement cannot be ruled out at this false-alarm rate. A "
    "source that two of them have can count as shared, and a weak one is missed. Add more people."
)
_NONE_SHARED = (
    "No source stands out of how these {} people differ. That does not show that they share "
    "none: the group may be too small to tell. Add more people, or narrow the window."
)
_AT_LIMIT = (
    "The count reached its limit of {}, so there may be more. Raise max_sources."
)
_NO_NOISE = (
    "One person's count needs to know the noise. Pass noise_cov, data with a baseline, or more "
    "people."
)


@dataclass(frozen=True)
class GroupModel:
    """Dipoles that were fitted to several recordings together.

    Attributes
    ----------
    sources : list of Source
        The dipoles.
    whitener : Whitener
        The space of their fields.
    weighting : Whitener
        The space in which the time courses are fitted.
    fit : Fit
        What they were fitted to.
    findings : Findings
        The evidence for them.
    errors : tuple of array | None
        The covariances (n_sources, 3, 3) of their positions, and those of their directions.
    pairs : tuple of tuple
        The sources that were held symmetric.
    warnings : list of str
        Reasons for doubt.
    """

    sources: list[Source]
    whitener: Whitener
    weighting: Whitener
    fit: Fit
    findings: Findings
    errors: tuple[Array, Array] | None
    pairs: tuple[tuple[int, int], ...]
    warnings: list[str]

    @property
    def fields(self) -> Array:
        """The fields in the space of ``weighting``, one for each source and each turn."""
        change = self.weighting.matrix @ self.whitener.colorer
        return np.asarray(change @ fields(self.sources, self.whitener.rank))

    @property
    def filters(self) -> Array:
        """The rows that give the time courses of those, by least squares."""
        return np.asarray(np.linalg.pinv(self.fields) @ self.weighting.matrix)


def count_shared(
    data: Array,
    space: CommonSpace,
    alpha: float,
    max_sources: int | None,
    band: Band | None = None,
    rises_only: bool = False,
) -> GroupModel:
    """Count the dipoles that people share.

    ``data`` (n_people, rank, n_conditions, n_columns) are waveforms, or with a ``band`` the
    covariances of the window and of the noise.
    """
    problem = Problem(partial(iter, []), data.shape[-1], space.basis, gain=space.gain)
    threshold = float(-np.log10(alpha))
    limit, most = dipole_limits(problem, max_sources)
    if band:
        shared = detect_shared_changes(data, space, threshold, most, band, rises_only)
    else:
        shared = detect_shared(data, space.basis, threshold, most)
    artefacts = separate_artefacts(shared.detection, space.gain, threshold)
    found = select(artefacts, space.gain, threshold, limit, most)
    warnings = (
        [] if enough_to_flip(len(data), threshold) else [_FEW_PEOPLE.format(len(data))]
    )
    if not found.sources:
        found = found.with_one_more_in_range()
        return _model(found, None, [*warnings, _NONE_SHARED.format(len(data))], limit)
    model = _model(*_resampled(found, shared), warnings, limit)
    # Filters that had learnt how each condition scatters about its own mean would understate
    # that scatter, and a contrast would find false differences.
    change = model.whitener.matrix @ shared.detection.whitener.colorer
    return replace(
        model, weighting=with_error(model.whitener, change @ shared.differences)
    )


def _resampled(
    found: Selection, shared: SharedFields
) -> tuple[Selection, tuple[Array, Array]]:
    """Make pairs symmetric, and measure the dipoles' errors by resampling the people."""
    assert found.search is not None
    held, sources = with_symmetric_pairs(found.search, found.sources)
    own = found.whitener.matrix @ shared.detection.whitener.colorer @ shared.own
    errors = resampled_errors(sources, resampled_fits(held, sources, own), len(own))
    return replace(found, sources=sources, search=held), errors


def count_conditions(
    problems: list[Problem], alpha: float, max_sources: int | None
) -> GroupModel:
    """Count one person's conditions as the pieces of one window, or pool their rhythms."""
    first = problems[0]
    threshold = float(-np.log10(alpha))
    if first.whitener.origin == "blind" and not first.band:
        raise ValueError(_NO_NOISE)
    assert first.gain is not None
    limit, most = dipole_limits(first, max_sources)
    parts = problems if first.band else [_joined(problems)]
    # The conditions share the false alarms.
    evidence_threshold = threshold + float(np.log10(len(parts)))
    searches = [search(part, evidence_threshold) for part in parts]
    detection = searches[0].detection
    if len(searches) > 1:
        detection = pool(
            [one.detection for one in searches], first.gain, evidence_threshold
        )
    artefacts = separate_artefacts(detection, first.gain, evidence_threshold)
    found = select(artefacts, first.gain, evidence_threshold, limit, most)
    warnings = [
        text for one in searches for text in one.warnings + one.count_warnings(found)
    ]
    if searches[0].count_warnings(found) and not found.sources:
        found = found.with_one_more_in_range()
    errors = source_covariances(found.fit, found.sources)
    return _model(found, errors, list(dict.fromkeys(warnings)), limit)


def _joined(problems: list[Problem]) -> Problem:
    """Return the windows as the pieces of one, with all their baselines."""
    pieces = list(chain.from_iterable(problem.pieces() for problem in problems))
    return replace(
        problems[0],
        pieces=partial(iter, pieces),
        n_times=sum(problem.n_times for problem in problems),
        noise=[stretch for problem in problems for stretch in problem.noise],
        average_noise=[
            stretch for problem in problems for stretch in problem.average_noise
        ],
    )


def _model(
    found: Selection,
    errors: tuple[Array, Array] | None,
    warnings: list[str],
    limit: int,
) -> GroupModel:
    """Drop the moments that the sensors hardly see, and gather the warnings."""
    fit, whitener = found.fit, found.whitener
    warnings = warnings + found.warnings + source_space_warnings(fit, found.sources)
    sources = [visible_part(fit.leadfield, s, whitener)[0] for s in found.sources]
    if len(sources) >= limit:
        warnings.append(_AT_LIMIT.format(limit))
    if not sources:
        errors = np.zeros((0, 3, 3)), np.zeros((0, 3, 3))
    elif errors is not None:
        errors = errors[0] + count_scatter(found), errors[1]
    pairs = found.search.constraints.mirrored if found.search else ()
    return GroupModel(
        sources, whitener, whitener, fit, findings_of(found), errors, pairs, warnings
    )
