"""The default's count in a band, and in a long Raw."""

from dataclasses import replace

import numpy as np

from ... import _constants as const
from ..._typing import Array
from ...fitting._dipole import fields
from ...fitting._leadfield import Leadfield, separate_leadfield
from ...prepare._problem import Problem
from ...prepare.covariance._whitener import Whitener
from ...prepare.forward._gain import Gain
from ...prepare.spectra._band import Band
from .._artefacts import artefact_warning
from .._base import Decision
from .._dipolar import dipole_limit
from ..dipoles._decision import (
    no_source,
    with_dipoles,
    with_doubts,
    with_limits,
    with_timing,
)
from ..dipoles._limits import median_strength
from ..dipoles.detection._noise import noise_model
from ..dipoles.detection._null import Null
from ..dipoles.selection._count import Count
from ..dipoles.selection._search import own_fields
from ._bands import Rhythms, find_rhythms
from ._finding import Finding, pool
from ._transients import find_transients

_UNLIKE = (
    "The window has {:.2g} times the noise's power in this band, in all directions alike. "
    "That is no source, and it hides weak ones. Check that both were recorded and "
    "processed alike, and that neither is full of muscle activity."
)
_NO_REST = (
    "The recording has many brief events that no dipole fits, and there is no noise "
    "recording to compare them with. So the transients that were counted may not be the "
    "brain's. Pass a recording at rest as noise, or count rhythms alone with fmin and fmax."
)
_LONE = (
    "A brief event at {:.2f} s has a dipole's field that the noise recording lacks. It "
    "does not recur, so it may be an artefact, and was not counted. To count it, give "
    "tmin and tmax around it."
)


def count_in_band(problem: Problem, max_sources: int | None, needed: float) -> Decision:
    """Count the dipoles whose power in the problem's band differs from the noise's."""
    assert problem.spectra and problem.gain
    limit = dipole_limit(problem, max_sources)
    found = find_rhythms(problem.spectra, problem.gain, needed)
    assert found is not None
    to_noise = found.contrast.quiet.matrix @ found.contrast.whitener.colorer
    n_columns = int(found.contrast.sizes[0])
    scatter = n_columns * to_noise @ found.contrast.covariances[0] @ to_noise.T
    grid = separate_leadfield(problem.gain, found.contrast.quiet.matrix, const.N_PROBES)
    options = scatter, n_columns, needed, limit
    decision = _decide(problem, found.findings, found.contrast.quiet, grid, *options)
    fitted = (
        found.contrast.quiet.matrix
        @ decision.whitener.colorer
        @ fields(decision.sources, grid.rank)
    )
    least = np.sqrt((found.least_ratio(needed) - 1) / problem.nave) / median_strength(
        grid, fitted
    )
    decision = decision.with_limits(float(least), float(np.sqrt(2) * least))
    return replace(decision, warnings=_level_warnings(found) + decision.warnings)


def count_in_raw(problem: Problem, max_sources: int | None, needed: float) -> Decision:
    """Count the dipoles of the rhythms in any band, and of the transients."""
    assert problem.spectra and problem.gain
    spectra, gain = problem.spectra, problem.gain
    if problem.whitener.origin == "blind":  # Transients are rare, so the rest is noise.
        own = [next(problem.pieces()).data]
        problem = replace(
            problem, whitener=replace(problem.whitener, origin="noise"), noise=own
        )
    limit, rhythms = (
        dipole_limit(problem, max_sources),
        find_rhythms(spectra, gain, needed),
    )
    findings = rhythms.findings if rhythms else []
    noise = noise_model(problem)
    leadfield, known = (
        noise.leadfield(gain),
        [f for f in findings if f.evidence > needed],
    )
    found = find_transients(problem, noise, leadfield, known, needed)
    options = found.scatter, found.n_modes, needed, limit
    decision = _decide(
        problem, findings + found.findings, noise.whitener, leadfield, *options
    )
    decision = with_limits(decision, problem, noise, found.segment, leadfield)
    warnings = noise.warnings + decision.warnings
    if None in decision.bands:
        decision = with_timing(decision, problem, noise, leadfield)
        warnings += [_NO_REST] * (spectra.noise_segments is None and found.messy)
    elif found.lone:
        warnings.append(_LONE.format(spectra.segments.time(found.lone[0])))
    return replace(decision, warnings=warnings)


def _decide(
    problem: Problem,
    findings: list[Finding],
    whitener: Whitener,
    leadfield: Leadfield,
    scatter: Array,
    n_columns: int,
    needed: float,
    limit: int,
) -> Decision:
    """Fit dipoles to the findings, if one is significant, and say which band each is of."""
    assert problem.gain is not None
    findings, artefacts = _without_artefacts(findings, problem.gain, needed)
    runner_up = max(
        (f.evidence for f in findings if f.evidence <= needed), default=-np.inf
    )
    best = (
        whitener.matrix
        @ np.reshape([f.field for f in findings[:1]], (-1, len(whitener.colorer))).T
    )
    decision = no_source(
        whitener, leadfield, best, scatter, n_columns, runner_up, needed, limit
    )
    if not findings or findings[0].evidence <= needed:
        decision = with_doubts(decision, problem, runner_up, None)
        return replace(decision, warnings=artefacts + decision.warnings)
    kept = [one for one in findings if one.evidence > needed - 1]
    components, whitener, leadfield = pool(kept, problem.gain, needed)
    decision = replace(decision, whitener=whitener)
    decision, count = with_dipoles(decision, problem, components, leadfield, runner_up)
    if decision.sources:
        decision = replace(decision, bands=_bands_of(count, kept))
    decision = with_doubts(decision, problem, runner_up, count)
    return replace(decision, warnings=artefacts + decision.warnings)


def _without_artefacts(
    findings: list[Finding], gain: Gain, needed: float
) -> tuple[list[Finding], list[str]]:
    """Return the findings of the brain, the best first, and the words for the others."""
    kept, warnings = [], []
    for one in sorted(findings, key=lambda one: -one.evidence):
        words = (
            artefact_warning(one.field, gain, one.noise)
            if one.evidence > needed - 1
            else ""
        )
        kept += [] if words else [one]
        warnings += [words] if words and one.evidence > needed else []
    return kept, list(dict.fromkeys(warnings))


def _bands_of(count: Count, findings: list[Finding]) -> list[Band | None]:
    """Return the band in which each dipole shows most.

    A rhythm's bursts pass for transients, so any band in which it is significant wins.
    """
    error, is_rhythm = count.error, [one.band is not None for one in findings]
    seen = (
        own_fields(count.sources, len(error.data)) @ error.components.responses
    ) ** 2
    bound = Null(error.geometry, 1.0, 1.0).margin(error.needed)
    best = np.where(is_rhythm & (seen > bound), seen + seen.max(), seen).argmax(axis=1)
    return [findings[k].band for k in best]


def _level_warnings(found: Rhythms) -> list[str]:
    """Say so if two recordings differ along most directions."""
    ratio = found.contrast.imbalance
    alike = found.contrast.rises_only or const.LOUDER**-2 < ratio < const.LOUDER**2
    return [] if alike else [_UNLIKE.format(ratio)]
