"""Turn a method's decision in whitened space into a result for the user."""

from dataclasses import replace

import mne
import numpy as np

from .._typing import Array
from ..fitting._dipole import turn_orientations
from ..fitting.inference._activity import Timing
from ..fitting.inference._confidence import dipole_errors, radial_directions
from ..fitting.inference._courses import TimeCourses, residual_powers
from ..fitting.inference._timing import (
    active_stretches,
    plain_timing,
    starts_early,
    with_rhythms,
)
from ..methods._base import Decision
from ..prepare._problem import Problem
from ..prepare._recording import Recording
from ..prepare.group._people import condition_name
from ..prepare.samples._times import Span, good_spans, sample_at
from ..results._result import SourceCountResult
from ..selection._reliability import reliability_of
from ..whitening._eigenvalues import noise_edge
from ._context import all_warnings, electrodes_of, source_space_of
from ._late_peaks import with_late_peaks
from ._rhythms import add_rhythms, fold_trials, measure_rhythms
from ._sources import fit_courses, ordered_evidence, with_visible_moments

_EARLY = (
    "The response is already under way at the start of the default window, so what "
    "came before was not counted. Pass an earlier tmin."
)


def assemble(
    recording: Recording,
    span: Span,
    problem: Problem,
    decision: Decision,
    default_tmin: bool,
) -> SourceCountResult:
    """Fit the time courses to the unfiltered window, and add what follows from them."""
    decision, nfree = with_visible_moments(decision)
    times, data = recording.excerpt(span, problem.spectra)
    whitener = decision.whitener
    whitened = decision.whitener.matrix @ data
    found, power = measure_rhythms(
        problem, decision, fit_courses(decision, problem, whitened)
    )
    found, late_peaks = with_late_peaks(recording, span, decision, found)
    result = _new_result(recording, span, problem, decision, found, times, whitened)
    result.nfree = nfree
    result.late_peaks = late_peaks
    if found.turns:
        result.turn_orientations = turn_orientations(found.dipoles)
        result.turn_topographies = whitener.colorer @ found.turns.fields
        result.turn_courses = found.turns.values
    if problem.spectra and power:
        add_rhythms(result, problem.spectra, power, decision.bands)
    _add_precision(result, recording, decision, found)
    if before := recording.baseline_excerpt(span):
        result.baseline_times = before[0]
        result.baseline_data = whitener.colorer @ (whitener.matrix @ before[1])
    fold_trials(result)
    _add_time_reference(result, recording, span)
    _add_timing(result, recording, span, decision, found)
    if default_tmin and not problem.band and recording.follows_data(span):
        sizes = _amplitudes_over_noise(recording, span, data, decision, found)
        if starts_early(sizes):
            result.warnings.append(_EARLY)
    return result


def _new_result(
    recording: Recording,
    span: Span,
    problem: Problem,
    decision: Decision,
    found: TimeCourses,
    times: Array,
    whitened: Array,
) -> SourceCountResult:
    """Return what every method gives; the caller says which method that was."""
    whitener, snr = decision.whitener, decision.findings.snr
    findings = replace(
        decision.findings,
        evidence=ordered_evidence(decision, found),
        snr=problem.snr if snr is None else snr,
    )
    powers = problem.nave * residual_powers(whitened, decision.models)
    total, left = powers[[0, decision.n_sources]].sum(axis=1)
    return SourceCountResult(
        n_sources=decision.n_sources,
        method="",
        options={},
        settings={},
        statistic=decision.statistic,
        threshold=decision.threshold,
        statistic_label=decision.label,
        max_sources=decision.limit,
        warnings=all_warnings(problem, decision),
        comment=condition_name(recording.reader.inst),
        info=recording.info,
        nave=problem.nave,
        window=(float(recording.time(span[0])), float(recording.time(span[1] - 1))),
        skipped=recording.skipped(span),
        times=times,
        data=whitener.colorer @ whitened,
        rank=whitener.rank,
        gof=float(100 * (total - left) / (total or 1)),
        eigenvalues=decision.eigenvalues,
        noise_edge=_noise_edge(decision),
        topographies=whitener.colorer @ found.fields * found.signs,
        time_courses=found.amplitudes,
        residual_power=powers,
        positions=found.positions,
        orientations=found.orientations,
        source_indices=np.array([dipole.index for dipole in found.dipoles], int),
        source_space={},
        whitener=whitener.matrix,
        **vars(findings),
    )


def _noise_edge(decision: Decision) -> float | None:
    """Return where the eigenvalues would end if those past the count were white noise."""
    rest = decision.eigenvalues[decision.findings.n_components(decision.n_sources) :]
    sides = decision.whitener.rank, decision.n_columns
    return (
        float(rest.mean() * noise_edge(*sides) / max(sides)) if len(rest) > 1 else None
    )


def _add_precision(
    result: SourceCountResult,
    recording: Recording,
    decision: Decision,
    found: TimeCourses,
) -> None:
    """Add the dipoles' errors, and the source space with their directions of depth."""
    if decision.fit is None:
        return
    electrodes = electrodes_of(result.info)
    radial = radial_directions(
        decision.fit, found.dipoles, electrodes, decision.whitener
    )
    result.source_space = source_space_of(recording.forward, result.source_indices)
    result.source_space["radial"] = radial.tolist()
    if errors := dipole_errors(
        decision.fit, found, result.nave, radial, decision.whitener
    ):
        covariances, result.moment_errors = errors
        if decision.scatter is not None and result.evidence is not None:
            covariances += decision.scatter[found.order]
            result.reliability = reliability_of(covariances, result.evidence)
        result.position_covariances = covariances


def _add_timing(
    result: SourceCountResult,
    recording: Recording,
    span: Span,
    decision: Decision,
    found: TimeCourses,
) -> None:
    """Add the latencies, and the activity in the part of the window that is kept."""
    if decision.timing is None:
        timing = plain_timing(result.time_courses, found.deviations(result.nave))
    else:
        timing = Timing(
            decision.timing.active[found.order], decision.timing.peaks[found.order]
        )
    envelopes = None if result.envelopes is None else result.time_courses
    timing = with_rhythms(timing, result.power_ratios, envelopes)
    peaks = sample_at(recording.reader.pieces(span), timing.peaks)
    result.latencies = recording.time(peaks)
    result.active = timing.active[:, : len(result.times)]
    samples = np.flatnonzero(timing.active.any(axis=0))
    times = recording.time(sample_at(recording.reader.pieces(span), samples))
    result.stretches = active_stretches(
        timing.active[:, samples], times, recording.sfreq
    )
    if result.band and np.isfinite(result.power_ratios).all():
        result.stretches = _whole_window_stretches(result, recording, span)


def _whole_window_stretches(
    result: SourceCountResult, recording: Recording, span: Span
) -> Array:
    """Return the window's good parts for each source, also past the part that was kept."""
    parts = good_spans(span, recording.reader.bad)
    rows = [
        (k, recording.time(start), (stop - start) / recording.sfreq)
        for k in range(result.n_sources)
        for start, stop in parts
    ]
    return np.reshape(rows, (-1, 3))


def _add_time_reference(
    result: SourceCountResult, recording: Recording, span: Span
) -> None:
    """Add what it takes to apply the model to a recording, or to annotate it."""
    reader = recording.reader
    if isinstance(reader.inst, mne.io.BaseRaw):
        result.first_time = float(reader.inst.first_time)
    if zeroed := span if reader.centres(span) else reader.zeroed:
        first, last = recording.time(np.array(zeroed) - [0, 1]).tolist()
        result.offset_interval = first, last


def _amplitudes_over_noise(
    recording: Recording,
    span: Span,
    data: Array,
    decision: Decision,
    found: TimeCourses,
) -> Array:
    """Return each source and the whole field over their noise, from one sample early."""
    nave, whitener = recording.reader.nave, recording.whitener
    samples = np.hstack(
        [recording.reader.read((span[0] - 1, span[0])) / np.sqrt(nave), data]
    )
    sizes = np.abs(found.filters @ decision.whitener.matrix @ samples)
    sizes /= found.deviations(nave)[:, None]
    if not recording.noise.average:
        return np.asarray(sizes)
    both = np.hstack([samples, np.hstack(recording.noise.average) / np.sqrt(nave)])
    projected = whitener.to_sensors @ (whitener.matrix @ both)
    power, noise = np.split(np.mean(projected**2, axis=0), [samples.shape[1]])
    return np.vstack([sizes, np.sqrt(power / noise.mean())])
