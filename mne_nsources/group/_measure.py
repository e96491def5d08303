"""Measure each person by the group's model, and turn both into a result."""

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from scipy.signal import hilbert

from .._describe import electrodes_of
from .._utils import Array
from ..dipoles._confidence import dipole_axes, radial_directions
from ..dipoles._scan import positions_of, split_turns, turn_orientations, turning
from ..dipoles._time_courses import residual_powers, source_power
from ..prepare._conditions import CommonTimes, digest_of
from ..prepare._problem import Problem
from ..prepare._reader import Span
from ..prepare._recording import Recording
from ..results._group import GroupSourceCounts
from ..selection._decision import reliability_of
from ._align import CommonSpace
from ._model import GroupModel
from ._own_fit import OwnModel, own_model
from ._people import (
    Cohort,
    Person,
    PersonData,
    check_warnings,
    covariances_of,
    waveforms_of,
)

_OF_EACH_SOURCE = "time_courses", "baseline_courses", "frequencies", "power_ratios"
_ALIKE = 0.7  # A correlation of two time courses.


@dataclass(frozen=True)
class Measurements:
    """The attributes of `GroupSourceCounts` that come from applying the model."""

    time_courses: Array
    data: Array
    residual_power: Array
    baseline_times: Array | None = None
    baseline_courses: Array | None = None
    envelopes: Array | None = None
    frequencies: Array | None = None
    power_ratios: Array | None = None


@dataclass(frozen=True)
class Rhythm:
    """One condition of one person in a band.

    Attributes
    ----------
    courses : array, shape (n_sources, n_times)
        The sources' RMS.
    sensors : array, shape (3, n_channels, n_times)
        The RMS of the data, of the sources' field and of the residual.
    residual_power : array, shape (2, n_times)
        The whitened power, and what the sources leave of it.
    frequencies, power_ratios : array, shape (n_sources,)
        As in a single count.
    """

    courses: Array
    sensors: Array
    residual_power: Array
    frequencies: Array
    power_ratios: Array


@dataclass(frozen=True)
class PersonFit:
    """One person's ``model``, and for each condition its time ``courses`` or its ``rhythms``.

    The ``digests`` tell that person's recordings from others'.
    """

    model: OwnModel
    courses: dict[str, Array]
    rhythms: dict[str, Rhythm]
    digests: list[str]


def measure_waveforms(
    model: GroupModel,
    fits: list[PersonFit],
    cohort: Cohort,
    colorer: Array,
    times: CommonTimes,
) -> Measurements:
    """Gather the time courses; ``colorer`` takes the cohort's data to the channels."""
    n_before = len(times.before)
    courses = _stacked([fit.courses for fit in fits], cohort.conditions)
    means = cohort.data.sum(axis=0, dtype=float) / cohort.has.sum(axis=0)[:, None]
    whitened = (
        cohort.scale
        * model.whitener.matrix
        @ colorer
        @ means.swapaxes(0, 1)[..., n_before:]
    )
    return Measurements(
        time_courses=courses[..., n_before:],
        data=model.whitener.colorer @ whitened,
        residual_power=np.array([residual_powers(x, [model.fields]) for x in whitened]),
        baseline_times=times.before if n_before else None,
        baseline_courses=courses[..., :n_before] if n_before else None,
    )


def _stacked(people: list[dict[str, Array]], conditions: list[str]) -> Array:
    """Return the people's arrays by condition, with NaN where one lacks it."""
    missing = np.nan * next(iter(people[0].values()))
    return np.array([[own.get(name, missing) for name in conditions] for own in people])


def measure_person(
    model: GroupModel, space: CommonSpace | None, times: CommonTimes, person: Person
) -> PersonFit:
    """Refit a model to a person, unless with no ``space`` it is their own, and read their data."""
    prepared = list(person.recordings(times, jointly=True))
    problems = {name: recording.problem(span) for name, recording, span in prepared}
    if space is None:
        colorer, names = model.whitener.colorer, prepared[0][1].info["ch_names"]
        places = positions_of(model.sources)
        own = OwnModel(names, places, colorer @ model.fields, model.whitener.matrix)
    else:
        prepared.sort(
            key=lambda one: one[0]
        )  # So that the conditions' order changes nothing.
        recordings = [recording for _, recording, _ in prepared]
        windows = [_fitted_data(problems[name]) for name, _, _ in prepared]
        own = own_model(model.sources, space.to_heads[person.name], recordings, windows)
    fit = PersonFit(
        own, {}, {}, [digest_of(inst) for inst in person.conditions.values()]
    )
    for name, recording, span in prepared:
        filters = own.filters(recording.info["ch_names"])
        if not recording.band:
            fit.courses[name] = filters @ waveforms_of(recording, times)
            continue
        whitening = model.whitener.matrix
        if space is not None:
            whitening = (
                whitening @ space.basis.colorer @ space.mapping(person.name, recording)
            )
        fit.rhythms[name] = _rhythm(
            model, whitening, filters, recording, span, problems[name]
        )
    return fit


def _fitted_data(problem: Problem) -> Array:
    if not problem.band:
        return problem.head()
    window, noise = np.hsplit(
        covariances_of(problem, np.eye(len(problem.whitener.colorer))), 2
    )
    return np.asarray(window - noise)


def _rhythm(
    model: GroupModel,
    whitening: Array,
    filters: Array,
    recording: Recording,
    span: Span,
    problem: Problem,
) -> Rhythm:
    """Measure the sources by a person's own ``filters``, and the sensors in the model's space."""
    assert problem.spectra is not None
    bands = [problem.band] * len(filters)
    power = source_power(problem.spectra, filters, bands, problem.nave)
    copies = _copies(recording, span, problem)
    whitened, courses = (np.tensordot(rows, copies, 1) for rows in (whitening, filters))
    fitted = np.tensordot(model.fields @ np.linalg.pinv(model.fields), whitened, 1)
    parts = (whitened, fitted, whitened - fitted)
    colorer = model.whitener.colorer
    is_raw = isinstance(recording.reader.inst, mne.io.BaseRaw)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = power.window / power.noise
    return Rhythm(
        # The copies of a Raw are only its first piece.
        courses=np.sqrt(power.window[:, None]) if is_raw else _rms(courses),
        sensors=np.array(
            [_rms(np.tensordot(colorer, x, 1)) for x in parts], np.float32
        ),
        residual_power=np.array([np.sum(_rms(x) ** 2, axis=0) for x in parts[::2]]),
        frequencies=power.peaks,
        power_ratios=ratios,
    )


def _copies(recording: Recording, span: Span, problem: Problem) -> Array:
    """Return filtered data (n_channels, n_copies, n_times), whose RMS is the envelope.

    The samples of a Raw's first piece are the copies of a single time.
    """
    inst, parts = recording.reader.inst, recording.excerpt(span, problem.spectra)
    if isinstance(inst, mne.io.BaseRaw):
        return next(parts)[1].mT
    data = np.concatenate([data for _, data in parts], axis=-1)
    if isinstance(inst, mne.Evoked):
        return np.hstack([data, hilbert(data).imag])
    return data


def _rms(copies: Array) -> Array:
    return np.asarray(np.sqrt(np.mean(copies**2, axis=1)))


def measure_rhythms(fits: list[PersonFit], cohort: Cohort) -> Measurements:
    """Gather each person's sources, and average what the sensors show."""

    def stacked(name: str) -> Array:
        people = [
            {c: getattr(one, name) for c, one in fit.rhythms.items()} for fit in fits
        ]
        return _stacked(people, cohort.conditions)

    sensors = np.nanmean(stacked("sensors"), axis=0, dtype=float)
    return Measurements(
        time_courses=stacked("courses"),
        data=sensors[:, 0],
        residual_power=np.nanmean(stacked("residual_power"), axis=0),
        envelopes=sensors[:, 1:],
        frequencies=stacked("frequencies"),
        power_ratios=stacked("power_ratios"),
    )


@dataclass(frozen=True)
class FittedGroup:
    """A ``model``, each person's ``fits``, what was ``measured``, and its channels and sources."""

    model: GroupModel
    fits: list[PersonFit]
    measured: Measurements
    info: mne.Info
    source_space: dict[str, Any]


def assemble_group(
    counted: dict[str, PersonData],
    conditions: list[str],
    times: CommonTimes,
    fitted: FittedGroup,
) -> GroupSourceCounts:
    """Return the result, with the strongest source first; the caller adds the arguments."""
    model, measured = fitted.model, fitted.measured
    measured, turn_courses = _without_turns(measured, model)
    fields, turn_fields = split_turns(model.fields, model.sources, 1)
    order = _strongest_first(model, measured)
    sources = [model.sources[k] for k in order]
    signs = _signs(measured.time_courses[:, :, order])
    orientations = np.reshape([s.orientation for s in sources], (-1, 3))
    assert model.decision.fit is not None
    radial = radial_directions(
        model.decision.fit, sources, electrodes_of(fitted.info), model.whitener
    )
    assert model.decision.evidence is not None
    group = GroupSourceCounts(
        subjects=list(counted),
        conditions=conditions,
        times=times.times,
        info=fitted.info,
        results={name: one.results for name, one in counted.items()},
        failures={},
        warnings=check_warnings(counted) + model.decision.warnings,
        options={},
        settings={},
        source_space=fitted.source_space | {"radial": radial.tolist()},
        positions=positions_of(sources),
        orientations=orientations * signs[:, None],
        topographies=model.whitener.colorer @ fields[:, order] * signs,
        evidence=model.decision.evidence[order],
        n_sources_range=model.decision.n_sources_range,
        whitener=model.whitener.matrix,
        unexplained=model.decision.unexplained,
        subject_positions=np.array([fit.model.positions[order] for fit in fitted.fits]),
        **_in_order(measured, order, signs),
    )
    for k, fit in enumerate(fitted.fits):
        main, turns = split_turns(fit.model.fields, model.sources, 1)
        group.subject_recordings.append(
            {"ch_names": fit.model.ch_names, "digests": fit.digests}
        )
        group.subject_models[f"fields {k}"] = np.array(
            [main[:, order] * signs, turns[:, order]]
        )
        group.subject_models[f"whitener {k}"] = fit.model.whitener
    if turning(sources):
        group.turn_orientations = turn_orientations(sources)
        group.turn_topographies = model.whitener.colorer @ turn_fields[:, order]
        group.turn_courses = turn_courses[:, :, order]
    if model.errors is not None:
        places, directions = (errors[order] for errors in model.errors)
        group.position_covariances = places
        group.reliability = reliability_of(places, model.decision.evidence[order])
        group.orientation_errors = _turns(directions, orientations, radial)
    return group


def _without_turns(
    measured: Measurements, model: GroupModel
) -> tuple[Measurements, Array]:
    """Return what was measured along the main directions, and the time courses of the turns."""
    parts = {
        name: split_turns(values, model.sources, 2)
        for name in _OF_EACH_SOURCE
        if (values := getattr(measured, name)) is not None
    }
    main = {name: values[0] for name, values in parts.items()}
    return replace(measured, **main), parts["time_courses"][1]


def _strongest_first(model: GroupModel, measured: Measurements) -> Array:
    """Order the sources by the power of their fields in the mean, or by how that changes.

    A deep dipole's large moment says little of its part in the response. The two of a symmetric
    pair stand together, with the left one first.
    """
    powers = np.sum(np.nanmean(measured.time_courses, axis=0) ** 2, axis=-1)
    if measured.power_ratios is not None:
        powers *= np.abs(1 - 1 / np.nanmedian(measured.power_ratios, axis=0))
    powers = powers.sum(axis=0) * np.sum(model.fields**2, axis=0)[: len(model.sources)]
    search = model.decision.search
    for pair in search.constraints.mirrored if search else ():
        powers[list(pair)] = powers[list(pair)].mean()
    return np.lexsort((positions_of(model.sources)[:, 0], -powers))


def _in_order(measured: Measurements, order: Array, signs: Array) -> dict[str, Any]:
    """Return the measurements by name, with the sources ordered and turned."""
    values = vars(measured).copy()
    for name in _OF_EACH_SOURCE:
        if values[name] is not None:
            turned = signs[:, None] if name.endswith("courses") else 1
            values[name] = values[name][:, :, order] * turned
    return values


def _turns(covariances: Array, orientations: Array, radial: Array) -> Array:
    """Return the standard error in radians of each direction, across it and its depth."""
    pairs = zip(orientations, radial, strict=True)
    across = np.reshape([dipole_axes(*pair)[2] for pair in pairs], (-1, 3))
    return np.asarray(np.sqrt(np.einsum("si,sij,sj->s", across, covariances, across)))


def _signs(courses: Array) -> Array:
    """Return what turns each source so that its mean peaks upward.

    One that is like the one before, as in a pair, takes that one's sign.
    """
    mean = np.hstack(list(np.nanmean(courses, axis=0)))
    signs = np.where(mean.max(axis=1) < -mean.min(axis=1), -1.0, 1.0)
    units = mean / np.linalg.norm(mean, axis=1, keepdims=True)
    for k, likeness in enumerate(np.sum(units[1:] * units[:-1], axis=1), start=1):
        if abs(likeness) > _ALIKE:
            signs[k] = signs[k - 1] * np.sign(likeness)
    return signs
