"""Turn a method's decision in whitened space into a result for the user."""

from dataclasses import replace
from typing import Any

import mne
import numpy as np

from .._typing import Array
from .._version import __version__
from ..fitting._dipole import fields
from ..fitting._moments import visible_part
from ..fitting._power import source_power
from ..methods._base import Decision, Method
from ..prepare._gain import Gain, head_positions
from ..prepare._inputs import DATA_TYPES
from ..prepare._people import condition_name
from ..prepare._problem import Problem
from ..prepare._recording import Recording, Setup
from ..prepare._times import Span
from ..whitening._activity import Timing
from ..whitening._eigenvalues import noise_edge
from ._confidence import precision_values, radial_directions
from ._result import SourceCountResult
from ._rhythms import over_trials, rhythm_values
from ._timing import early_warnings, plain_timing, timing_values, with_rhythms


def all_warnings(problem: Problem, decision: Decision) -> list[str]:
    """Return the doubts of the preparation, of the method and of the limit."""
    messages = problem.warnings + decision.warnings
    if decision.n_sources >= decision.limit:
        messages.append(
            f"The count reached its limit of {decision.limit}: there may be more sources, or "
            "noise that the covariance does not describe. Check the covariance, or raise "
            "max_sources."
        )
    return messages


def describe_setup(setup: Setup, rng: Any) -> dict[str, Any]:
    """Return the arguments that prepared the data, as plain values."""
    noise = setup.noise
    if isinstance(noise, DATA_TYPES):
        noise = type(noise).__name__
    elif isinstance(noise, tuple | list):
        noise = [None if time is None else float(time) for time in noise]
    band = [None if end is None else float(end) for end in (setup.fmin, setup.fmax)]
    return {
        "band": None if band == [None, None] else band,
        "noise": noise,
        "noise_cov": setup.noise_cov is not None,
        "rank": dict(setup.rank) if isinstance(setup.rank, dict) else setup.rank,
        "reg": dict(setup.reg) if isinstance(setup.reg, dict) else setup.reg,
        "rng": int(rng) if isinstance(rng, int | np.integer) else rng and "generator",
        "versions": {"mne_nsources": __version__, "mne": mne.__version__},
    }


def assemble(
    recording: Recording,
    span: Span,
    problem: Problem,
    method: Method,
    decision: Decision,
    rng: Any,
    default_tmin: bool,
) -> SourceCountResult:
    """Fit the time courses to the unfiltered window, and gather everything."""
    decision, nfree = with_visible_moments(decision)
    whitener, count = decision.whitener, decision.n_sources
    times, data = recording.excerpt(span, problem.spectra)
    whitened = whitener.matrix @ data
    powers = problem.nave * _residual_powers(whitened, decision.models)
    values: dict[str, Any] = {"snr": problem.snr, "eigenvalues": decision.eigenvalues}
    values |= {"nfree": nfree, "noise_edge": _noise_edge(decision)}
    values |= {"data": whitener.colorer @ whitened, "residual_power": powers}
    sources, order, unmixing = _sources(recording, problem, decision, whitened)
    deviations = np.linalg.norm(unmixing, axis=1) / np.sqrt(problem.nave)
    values |= decision.findings | sources
    values |= _precision(
        recording, decision, values, order, unmixing, whitened, deviations
    )
    if before := recording.baseline_excerpt(span):
        values["baseline_times"] = before[0]
        values["baseline_data"] = whitener.colorer @ (whitener.matrix @ before[1])
    if data.shape[1] > len(times):
        values = over_trials(values, data.shape[1] // len(times))
    values |= timing_values(
        recording, span, _timing(decision, values, order, deviations), len(times)
    )
    warnings = all_warnings(problem, decision)
    if default_tmin and not problem.band and recording.follows_data(span):
        filters = unmixing @ whitener.matrix
        warnings += early_warnings(recording, span, data, filters, deviations)
    return SourceCountResult(
        n_sources=count,
        method=method.name,
        statistic=decision.statistic,
        threshold=decision.threshold,
        statistic_label=decision.label,
        max_sources=decision.limit,
        warnings=warnings,
        options=method._options(),
        settings=describe_setup(recording.setup, rng),
        comment=condition_name(recording.reader.inst),
        info=recording.info,
        nave=problem.nave,
        window=(float(recording.time(span[0])), float(recording.time(span[1] - 1))),
        skipped=recording.skipped(span),
        times=times,
        rank=whitener.rank,
        gof=float(
            100 * (powers[0].sum() - powers[count].sum()) / (powers[0].sum() or 1)
        ),
        **values,
    )


def _precision(
    recording: Recording,
    decision: Decision,
    values: dict[str, Any],
    order: Array,
    unmixing: Array,
    whitened: Array,
    deviations: Array,
) -> dict[str, Any]:
    """Return the dipoles' errors, and the source space with their directions of depth."""
    if decision.fit is None:
        return {}
    fit, whitener, ordered = (
        decision.fit,
        decision.whitener,
        [decision.sources[k] for k in order],
    )
    radial = radial_directions(fit, ordered, recording.info, whitener)
    errors = precision_values(
        fit, ordered, unmixing, unmixing @ whitened, deviations, radial, whitener
    )
    return errors | {
        "source_space": values["source_space"] | {"radial": radial.tolist()}
    }


def _timing(
    decision: Decision, values: dict[str, Any], order: Array, deviations: Array
) -> Timing:
    """Return when the sources are active, in the result's order."""
    timing = plain_timing(values["time_courses"], deviations)
    if decision.timing is not None:
        timing = Timing(decision.timing.active[order], decision.timing.peaks[order])
    if "power_ratios" not in values:
        return timing
    envelopes = values["time_courses"] if "envelopes" in values else None
    return with_rhythms(timing, values["power_ratios"], envelopes)


def with_visible_moments(decision: Decision) -> tuple[Decision, int | None]:
    """Drop the moments that the sensors hardly see; also return the freedom left."""
    if decision.fit is None:
        return decision, None
    parts = [
        visible_part(decision.fit.leadfield, s, decision.whitener)
        for s in decision.sources
    ]
    sources, models = [source for source, _ in parts], list(decision.models)
    if sources:
        models[len(sources) - 1] = fields(sources, decision.whitener.rank)
    nfree = decision.whitener.rank - sum(n_moments for _, n_moments in parts)
    return replace(decision, sources=sources, models=models), nfree


def _noise_edge(decision: Decision) -> float | None:
    """Return where the eigenvalues would end if those past the count were white noise."""
    count = int(np.sum(decision.findings.get("multiplicities", decision.n_sources)))
    rest, sides = (
        decision.eigenvalues[count:],
        (decision.whitener.rank, decision.n_columns),
    )
    return (
        float(rest.mean() * noise_edge(*sides) / max(sides)) if len(rest) > 1 else None
    )


def _sources(
    recording: Recording, problem: Problem, decision: Decision, whitened: Array
) -> tuple[dict[str, Any], Array, Array]:
    """Return the result's attributes that have an entry for each source, in order.

    Also returns that order, and the rows that give the time courses from whitened data.
    """
    whitener, dipolar = decision.whitener, decision.fit is not None
    columns, unmixing, order = unmix(decision, whitened, problem.nave)
    courses, rhythms = unmixing @ whitened, {}
    if problem.spectra and (problem.band or decision.bands):
        bands = decision.bands or [problem.band] * decision.n_sources
        power = source_power(
            problem.spectra, unmixing @ whitener.matrix, bands, problem.nave
        )
        if dipolar:
            change = np.abs(power.window - power.noise)
            change = np.where(np.isnan(change), np.mean(courses**2, axis=1), change)
            # Against the noise, since a deep dipole's large moment says little of its rhythm.
            order = np.argsort(-change * np.sum(columns**2, axis=0))
        rhythms = rhythm_values(problem.spectra, power[order], bands)
    signs = peak_signs(courses[order], recording.gain)
    sources = [decision.sources[k] for k in order] if dipolar else []
    indices = np.array([source.index for source in sources], int)
    evidence = decision.findings.get("evidence")
    values = {
        "topographies": whitener.colorer @ columns[:, order] * signs,
        "time_courses": courses[order] * signs[:, None],
        "positions": np.reshape([source.position for source in sources], (-1, 3)),
        "orientations": np.reshape(
            [s.orientation * signs[k] for k, s in enumerate(sources)], (-1, 3)
        ),
        "source_indices": indices,
        "source_space": source_space_of(recording.setup.forward, indices)
        if dipolar
        else {},
        "evidence": None if evidence is None else evidence[order],
    }
    return values | rhythms, order, unmixing[order]


def unmix(
    decision: Decision, whitened: Array, nave: float
) -> tuple[Array, Array, Array]:
    """Return the sources' whitened fields, their pseudo-inverse, and the order to report."""
    count = decision.n_sources
    if decision.fit is None:
        # Scaled so that the time courses of components are in units of the noise.
        columns = decision.models[max(count - 1, 0)][:, :count] / np.sqrt(nave)
        return columns, np.linalg.pinv(columns), np.arange(count)
    columns = fields(decision.sources, decision.whitener.rank)
    unmixing = np.linalg.pinv(columns)
    return columns, unmixing, np.argsort(-np.sum((unmixing @ whitened) ** 2, axis=1))


def peak_signs(courses: Array, gain: Gain | None) -> Array:
    """Make each peak positive, unless the forward fixes the direction."""
    if gain is not None and gain.directions.shape[1] == 1:
        return np.ones(len(courses))
    return np.where(courses.max(axis=1) < -courses.min(axis=1), -1.0, 1.0)


def _residual_powers(whitened: Array, models: list[Array]) -> Array:
    total = np.sum(whitened**2, axis=0)
    fitted = (
        np.sum((np.linalg.qr(model)[0].T @ whitened) ** 2, axis=0) for model in models
    )
    return np.array([total, *(np.maximum(total - power, 0) for power in fitted)])


def source_space_of(forward: mne.Forward, indices: Array) -> dict[str, Any]:
    """Return what a result keeps of the forward, for dipoles at some of its locations."""
    src, positions = forward["src"], head_positions(forward)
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
