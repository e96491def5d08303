"""Describe the selected dipoles: their evidence, their limits and their timing."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._typing import Array
from ...fitting._dipole import fields, moments_of, split_turns
from ...fitting.inference._activity import Timing
from ...prepare._problem import Problem
from ...selection._reliability import count_scatter
from ...selection._search import own_fields
from ...selection._select import Selection
from ...selection._warnings import POOR_FIT
from .._base import Decision, Findings
from ._detectors import Search

# A transient has this share of its power in this share of the samples. Gaussian noise has 0.14
# there, real rhythms up to 0.36, and frequent spikes over 0.65. These never change the count.
_PEAK_POWER = 0.5
_PEAK_SAMPLES = 0.02
# Those samples are the source's own if its field has this share of their power.
_OWN_FIELD = 0.5


def describe(
    problem: Problem, search: Search, selection: Selection, limit: int
) -> Decision:
    """Return the count as every method does, with what only the default gives."""
    sources, whitener = selection.sources, selection.whitener
    statistic = np.r_[selection.at_least, 0][: min(len(sources) + 1, limit)]
    powers = np.linalg.eigvalsh(search.scatter)[::-1][: search.n_columns]
    filters = own_fields(sources, whitener.rank) @ whitener.matrix
    selection = _with_frequent_spikes(problem, selection, filters)
    count_warnings = search.count_warnings(selection)
    # Whatever they warn of may have hidden a source.
    if count_warnings:
        selection = selection.with_one_more_in_range()
    decision = Decision(
        n_sources=len(sources),
        statistic=statistic,
        threshold=np.full(len(statistic), 0.5),
        label="Probability of at least so many",
        limit=limit,
        whitener=whitener,
        eigenvalues=np.maximum(powers[: whitener.rank], 0)
        / max(len(search.scatter), search.n_columns),
        n_columns=search.n_columns,
        models=[fields(fit, whitener.rank) for fit in selection.fits],
        sources=sources,
        fit=selection.fit,
        scatter=count_scatter(selection),
        fits_poorly=selection.unexplained > POOR_FIT,
        bands=selection.bands if problem.spectra else [],
        findings=findings_of(selection),
        warnings=search.warnings + selection.warnings + count_warnings,
    )
    if problem.shared is None or problem.nave > 1:  # A single event keeps no limits.
        fitted = whitener.colorer @ fields(sources, whitener.rank)
        decision = decision.with_limits(*search.limits(fitted))
    if search.timing and None in selection.bands:
        decision = replace(decision, timing=_timing(search.timing, selection))
    return decision


def _timing(timing_of: Callable[[Array], Timing], selection: Selection) -> Timing:
    """Return when each source is active along either direction, and peaks along its main one."""
    sources, whitener = selection.sources, selection.whitener
    found = timing_of(own_fields(moments_of(sources), whitener.rank) @ whitener.matrix)
    main, turns = split_turns(found.active, sources, 0)
    return Timing(main | turns, found.peaks[: len(sources)])


def _with_frequent_spikes(
    problem: Problem, selection: Selection, filters: Array
) -> Selection:
    """Call a source a transient if its power lies in few samples, whatever band that raises."""
    if problem.band or not any(selection.bands):
        return selection
    data = next(problem.pieces()).data
    whitener = selection.whitener
    courses, whitened = filters @ data, whitener.matrix @ data
    sparse = [
        _is_sparse(course, source.field, whitened)
        for course, source in zip(courses, selection.sources, strict=True)
    ]
    bands = [
        None if s else band for s, band in zip(sparse, selection.bands, strict=True)
    ]
    return replace(selection, bands=bands)


def _is_sparse(course: Array, field: Array, whitened: Array) -> bool:
    """Tell whether a few peaks hold most of the power, and have the source's own field.

    A spike that is no source, such as one that the noise has too, leaks into every filter.
    """
    peaks = np.argsort(course**2)[-max(round(_PEAK_SAMPLES * len(course)), 1) :]
    seen = whitened[:, peaks] @ course[peaks]
    is_own = (seen @ field) ** 2 > _OWN_FIELD * (seen @ seen) * (field @ field)
    return bool(is_own and np.sum(course[peaks] ** 2) > _PEAK_POWER * (course @ course))


def findings_of(selection: Selection) -> Findings:
    """Return the evidence for the count."""
    return Findings(
        evidence=selection.evidence,
        unexplained=selection.unexplained,
        n_unexplained=selection.n_unexplained,
        count_probabilities=selection.probabilities,
        n_sources_range=selection.span,
    )
