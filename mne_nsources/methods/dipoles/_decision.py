"""Turn what a search found into a count, with its doubts, limits and timing."""

from dataclasses import replace

import numpy as np

from ... import _constants as const
from ..._typing import Array
from ...fitting._dipole import fields
from ...fitting._leadfield import Leadfield
from ...fitting._scan import Scanner
from ...fitting.inference._precision import Fit
from ...prepare._problem import Problem
from ...prepare.covariance._whitener import Whitener
from .._base import Decision, Findings
from .._dipolar import POOR_FIT, dipole_limit, poor_fit_warnings
from ._limits import detection_limits
from ._probability import MISMATCH, count_probabilities, credible_range, predictors_of
from ._timing import source_timing
from ._warnings import pair_warnings, uncertainty_warnings
from .detection._components import Components
from .detection._geometry import geometry_of
from .detection._levels import Segment, segments
from .detection._noise import NoiseModel
from .selection._count import Count, count_dipoles
from .selection._error import ErrorModel
from .selection._search import own_fields


def no_source(
    whitener: Whitener,
    leadfield: Leadfield,
    best: Array,
    scatter: Array,
    n_columns: int,
    runner_up: float,
    needed: float,
    limit: int,
) -> Decision:
    """Return a count of 0, with the dipole of the ``best`` column (rank, 0 or 1)."""
    nearest = [Scanner(leadfield, best).best([])] if best.size else []
    powers = np.linalg.eigvalsh(scatter)[::-1][:n_columns]
    return Decision(
        n_sources=0,
        statistic=np.clip([runner_up], 0, needed),
        threshold=np.array([needed]),
        label="Evidence ($-\\log_{10} p$)",
        limit=limit,
        whitener=whitener,
        eigenvalues=np.maximum(powers, 0) / max(leadfield.rank, n_columns),
        n_columns=n_columns,
        models=[fields([source], leadfield.rank) for source in nearest],
        fit=Fit(leadfield, best),
        findings=Findings(evidence=np.zeros(0), unexplained=0.0, n_unexplained=0),
    )


def _needed(decision: Decision) -> float:
    assert decision.threshold is not None
    return float(decision.threshold[0])


def with_dipoles(
    empty: Decision,
    problem: Problem,
    components: Components,
    leadfield: Leadfield,
    runner_up: float,
) -> tuple[Decision, Count]:
    """Count the dipoles of the components, which lie in the space of ``empty``."""
    assert problem.gain is not None
    needed, has_eeg = _needed(empty), bool(problem.gain.is_eeg.any())
    error = ErrorModel(components, geometry_of(leadfield), has_eeg, needed)
    # Sources past a low limit would pass for model error, so the search goes on.
    most = max(empty.limit, dipole_limit(problem, None))
    count = count_dipoles(error, leadfield, most, empty.limit)
    evidence, (share, n_left) = count.evidence, error.unexplained(count.sources)
    refused = np.clip(max(count.refused, runner_up), 0, needed)
    statistic: Array = np.r_[np.sort(evidence)[::-1], refused][: empty.limit]
    return replace(
        empty,
        n_sources=count.n_sources,
        statistic=statistic,
        threshold=np.full(len(statistic), needed),
        models=[fields(f, leadfield.rank) for f in count.fits[1 : count.n_sources + 2]],
        sources=count.sources,
        fit=Fit(
            leadfield,
            count.search.data,
            error.weights(error.least) * error.excess(count.sources),
        ),
        rough=share > POOR_FIT,
        findings=Findings(evidence=evidence, unexplained=share, n_unexplained=n_left),
    ), count


def with_doubts(
    decision: Decision,
    problem: Problem,
    runner_up: float,
    count: Count | None,
    mismatched: bool = False,
) -> Decision:
    """Add the probability of each count, and the warnings about the fit.

    A ``mismatched`` covariance lacks the noise's patterns, which may pass for a source or hide one.
    """
    assert problem.gain is not None
    n_sources, share = decision.n_sources, decision.findings.unexplained or 0.0
    pairs, has_eeg = pair_warnings(count) if count else [], problem.gain.is_eeg.any()
    warnings = poor_fit_warnings(share) + pairs
    predictors = predictors_of(count, runner_up, bool(has_eeg), bool(pairs))
    probabilities = count_probabilities(
        predictors, decision.limit, max(share, MISMATCH * mismatched)
    )
    span = credible_range(probabilities, n_sources, bool(warnings))
    if mismatched and count:
        span = min(span[0], _fewest_as_good(count)), span[1]
    warnings += uncertainty_warnings(probabilities, n_sources, span)
    findings = replace(
        decision.findings, count_probabilities=probabilities, n_sources_range=span
    )
    return replace(decision, findings=findings, warnings=warnings)


def _fewest_as_good(count: Count) -> int:
    """Return the fewest dipoles that explain all but a negligible part as well."""
    fits = count.fits[: count.n_sources + 1]
    left = np.array([count.error.unexplained(fit)[0] for fit in fits])
    return int(np.argmax(left <= left[-1] + const.NEGLIGIBLE))


def with_limits(
    decision: Decision,
    problem: Problem,
    noise: NoiseModel,
    segment: Segment,
    leadfield: Leadfield,
) -> Decision:
    """Add how strong a further dipole would have had to be."""
    to_search = noise.whitener.matrix @ decision.whitener.colorer
    fitted = to_search @ fields(decision.sources, leadfield.rank)
    limits = detection_limits(segment, leadfield, fitted, problem, _needed(decision))
    return decision.with_limits(*limits)


def with_timing(
    decision: Decision, problem: Problem, noise: NoiseModel, leadfield: Leadfield
) -> Decision:
    """Add when each dipole is active."""
    to_fit = decision.whitener.matrix @ noise.whitener.colorer
    filters = own_fields(decision.sources, leadfield.rank) @ to_fit
    parts = segments(problem, noise, geometry_of(leadfield))
    return replace(decision, timing=source_timing(parts, filters, _needed(decision)))
