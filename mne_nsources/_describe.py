"""Turn a method's decision in whitened space into a result for the user."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from ._utils import Array, Seed
from .dipoles._confidence import (
    dipole_errors,
    radial_directions,
    source_space_warnings,
    visible_part,
)
from .dipoles._scan import fields, turn_orientations
from .dipoles._time_courses import (
    SourcePower,
    TimeCourses,
    Timing,
    active_stretches,
    plain_timing,
    residual_powers,
    source_power,
    starts_early,
    with_rhythms,
)
from .methods._base import n_eigenvalues
from .noise._modes import noise_edge
from .prepare._channels import channel_types
from .prepare._conditions import condition_name
from .prepare._forward import head_positions
from .prepare._problem import Problem
from .prepare._reader import Span, good_spans
from .prepare._recording import Recording
from .prepare._spectra import Band, Spectra
from .results._convert import fit_and_rest
from .results._count import SourceCountResult
from .selection._decision import Decision, reliability_of
from .selection._nested import own_fields

# What a result takes over from a decision as it is.
_AS_DECIDED = (
    "unexplained",
    "n_unexplained",
    "count_probabilities",
    "n_sources_range",
    "detection_limit",
    "peak_detection_limit",
    "spikes",
    "multiplicities",
)
_EARLY = (
    "The response is already under way at the start of the default window, so what "
    "came before was not counted. Pass an earlier tmin."
)


def all_warnings(decision: Decision) -> list[str]:
    """Return the doubts of the method, of the source space and of the limit."""
    messages = decision.warnings + source_space_warnings(decision.fit, decision.sources)
    if decision.n_sources >= decision.limit:
        messages.append(
            f"The count reached its limit of {decision.limit}: there may be more sources, or "
            "noise that the covariance does not describe. Check the covariance, or raise "
            "max_sources."
        )
    return messages


def with_seed(settings: dict[str, Any], rng: Seed) -> dict[str, Any]:
    """Return a copy of a recording's settings, with the seed as a plain value."""
    if isinstance(rng, int | np.integer):
        return deepcopy(settings) | {"rng": int(rng)}
    return deepcopy(settings) | {"rng": None if rng is None else "generator"}


def source_space_of(forward: mne.Forward, indices: Array) -> dict[str, Any]:
    """Return what a result keeps of the forward, for dipoles at some of its locations."""
    src = forward["src"]
    positions = head_positions(forward)
    spaces = np.repeat(np.arange(len(src)), [len(space["vertno"]) for space in src])
    vertices = np.concatenate([space["vertno"] for space in src])
    return {
        "kind": src.kind,
        "n_spaces": len(src),
        "subject": src[0].get("subject_his_id"),
        "mri_head": forward["mri_head_t"]["trans"].tolist(),
        "vertices": np.c_[spaces[indices], vertices[indices]].tolist(),
        "extent": [positions.min(axis=0).tolist(), positions.max(axis=0).tolist()],
    }


def electrodes_of(info: mne.Info) -> Array:
    """Return the places (n, 3) of the EEG channels."""
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    return np.asarray(places[channel_types(info) == "eeg"])


def with_visible_moments(decision: Decision) -> tuple[Decision, int | None]:
    """Drop the moments that the sensors hardly see; also return the freedom left."""
    if decision.fit is None:
        return decision, None
    parts = [
        visible_part(decision.fit.leadfield, s, decision.whitener)
        for s in decision.sources
    ]
    sources = [source for source, _ in parts]
    models = list(decision.models)
    if sources:
        models[len(sources) - 1] = fields(sources, decision.whitener.rank)
    nfree = decision.whitener.rank - sum(n_moments for _, n_moments in parts)
    return replace(decision, sources=sources, models=models), nfree


def fit_courses(decision: Decision, problem: Problem, whitened: Array) -> TimeCourses:
    """Return the sources' time courses in data (rank, n_times)."""
    fixed = problem.gain is not None and problem.gain.directions.shape[1] == 1
    if decision.fit is not None:
        columns = fields(decision.sources, decision.whitener.rank)
        found = TimeCourses.fit(whitened, columns, decision.sources, fixed)
        return found[np.argsort(found.order)] if decision.ordered else found
    # Scaled so that the time courses of components are in units of the noise.
    count = decision.n_sources
    columns = decision.models[max(count - 1, 0)][:, :count] / np.sqrt(problem.nave)
    return TimeCourses.fit(whitened, columns, [], fixed)


def ordered_evidence(decision: Decision, found: TimeCourses) -> Array | None:
    """Return each source's evidence, if the method gives it."""
    return None if decision.evidence is None else decision.evidence[found.order]


def measure_rhythms(
    problem: Problem, decision: Decision, found: TimeCourses
) -> tuple[TimeCourses, SourcePower | None]:
    """Return the sources and their power, if any is a rhythm, by how much they change."""
    if not (problem.spectra and (problem.band or decision.bands)):
        return found, None
    bands = [decision.bands[k] if decision.bands else problem.band for k in found.order]
    filters = found.filters @ decision.whitener.matrix
    power = source_power(problem.spectra, filters, bands, problem.nave)
    if decision.fit is None or decision.ordered:
        return found, power
    change = np.abs(power.window - power.noise)
    change = np.where(np.isnan(change), np.mean(found.values**2, axis=1), change)
    # Against the noise, since a deep dipole's large moment says little of its rhythm.
    order = np.argsort(-change * np.sum(found.fields**2, axis=0))
    return found[order], power[order]


def add_rhythms(
    result: SourceCountResult,
    spectra: Spectra,
    power: SourcePower,
    bands: list[Band | None],
) -> None:
    """Add the band, and the frequency, power ratio and spectrum of each source."""
    ends = [end for band in bands if band for end in band]
    result.band = spectra.band or ((min(ends), max(ends)) if ends else None)
    result.noise_origin = spectra.origin
    result.frequencies = power.peaks
    with np.errstate(divide="ignore", invalid="ignore"):
        result.power_ratios = power.window / power.noise
    result.spectra = power.densities
    result.spectrum_frequencies = spectra.frequencies


def fold_trials(result: SourceCountResult) -> None:
    """Turn the time courses of trials side by side into their RMS over the trials."""
    n_copies = result.data.shape[1] // len(result.times)
    n_times = len(result.times)
    if n_copies == 1:
        return

    def mean(array: Array) -> Array:
        return np.asarray(
            array.reshape(*array.shape[:-1], n_copies, n_times).mean(axis=-2)
        )

    result.envelopes = np.sqrt(mean(fit_and_rest(result) ** 2))
    result.data = np.sqrt(mean(result.data**2))
    result.time_courses = np.sqrt(mean(result.time_courses**2))
    if result.turn_courses is not None:
        result.turn_courses = np.sqrt(mean(result.turn_courses**2))
    result.residual_power = mean(result.residual_power)
    if result.moment_errors is not None:
        result.moment_errors = np.sqrt(mean(result.moment_errors**2))


def assemble(
    recording: Recording,
    span: Span,
    problem: Problem,
    decision: Decision,
    default_tmin: bool,
) -> SourceCountResult:
    """Fit the time courses to the unfiltered window, and add what follows from them."""
    decision, nfree = with_visible_moments(decision)
    samples, data, decim = kept_data(recording, span, problem, decision)
    times = recording.time(samples)
    whitener = decision.whitener
    whitened = decision.whitener.matrix @ data
    found, power = measure_rhythms(
        problem, decision, fit_courses(decision, problem, whitened)
    )
    result = _new_result(recording, span, problem, decision, found, times, whitened)
    result.nfree = nfree
    result.decim = decim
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
    _add_timing(result, recording, span, samples, decision, found)
    if default_tmin and not problem.band and recording.follows_data(span):
        sizes = _amplitudes_over_noise(recording, span, data, decision, found)
        if starts_early(sizes):
            result.warnings.append(_EARLY)
    return result


def kept_data(
    recording: Recording, span: Span, problem: Problem, decision: Decision
) -> tuple[Array, Array, int]:
    """Return the samples that a result keeps, their data, and one in how many they are.

    A window that is too long to hold is cut into blocks, and keeps the first sample of each. While
    a source is active it keeps the largest instead, so that no spike is lost, and each peak too.
    The copies of Epochs in a band lie side by side.
    """
    pieces = recording.reader.pieces(span)
    decim = -(-sum(stop - start for start, stop in pieces) // recording.reader.longest)
    timing = decision.timing if decim > 1 else None
    filters = np.zeros(0)
    if timing:
        filters = (
            own_fields(decision.sources, decision.whitener.rank)
            @ decision.whitener.matrix
        )
    kept, parts, offset = [], [], 0
    for samples, data in recording.excerpt(span, problem.spectra):
        blocks = (samples - pieces[0][0]) // decim
        chosen = np.unique(blocks, return_index=True)[1]
        if timing:
            active = timing.active[:, offset : offset + len(samples)]
            sizes = np.max(np.abs(filters @ data[:, 0]) * active, axis=0)
            peaks = timing.peaks - offset
            peaks = peaks[(peaks >= 0) & (peaks < len(samples))]
            chosen = np.union1d(np.lexsort((-sizes, blocks))[chosen], peaks)
        kept.append(samples[chosen])
        parts.append(data[..., chosen])
        offset += len(samples)
    data = np.concatenate(parts, axis=-1)
    return np.concatenate(kept), data.reshape(len(data), -1), decim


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
    whitener = decision.whitener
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
        warnings=problem.warnings + all_warnings(decision),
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
        evidence=ordered_evidence(decision, found),
        snr=problem.snr if decision.snr is None else decision.snr,
        **{name: getattr(decision, name) for name in _AS_DECIDED},
    )


def _noise_edge(decision: Decision) -> float | None:
    """Return where the eigenvalues would end if those past the count were white noise."""
    rest = decision.eigenvalues[
        n_eigenvalues(decision.n_sources, decision.multiplicities) :
    ]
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
    samples: Array,
    decision: Decision,
    found: TimeCourses,
) -> None:
    """Add the latencies, the activity at the ``samples`` that are kept, and all its stretches."""
    envelopes = None if result.envelopes is None else result.time_courses
    if decision.timing is None:
        timing = plain_timing(result.time_courses, found.deviations(result.nave))
        every, rate = samples, recording.sfreq / result.decim
    else:
        timing = Timing(
            decision.timing.active[found.order], decision.timing.peaks[found.order]
        )
        every = np.concatenate(
            [np.arange(*piece) for piece in recording.reader.pieces(span)]
        )
        rate = recording.sfreq
    timing = with_rhythms(timing, result.power_ratios, envelopes)
    result.latencies = recording.time(every[timing.peaks])
    result.active = timing.active[:, np.searchsorted(every, samples)]
    any_active = timing.active.any(axis=0)
    result.stretches = active_stretches(
        timing.active[:, any_active], recording.time(every[any_active]), rate
    )
    if result.band and np.isfinite(result.power_ratios).all():
        result.stretches = _whole_window_stretches(result, recording, span)


def _whole_window_stretches(
    result: SourceCountResult, recording: Recording, span: Span
) -> Array:
    """Return the window's good parts for each source."""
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
