"""Apply a group's model to each person's data."""

from collections.abc import Iterable
from dataclasses import dataclass

import mne
import numpy as np
from scipy.signal import hilbert

from ..._typing import Array
from ...fitting.inference._courses import residual_powers
from ...fitting.inference._power import source_power
from ...methods.dipoles._group import GroupModel
from ...prepare._problem import Problem
from ...prepare._recording import Recording
from ...prepare.group._common_space import CommonSpace
from ...prepare.group._times import CommonTimes
from ...prepare.samples._times import Span
from ._cohort import Cohort
from ._person import Person, mapping_of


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


def measure_waveforms(
    model: GroupModel, cohort: Cohort, colorer: Array, times: CommonTimes
) -> Measurements:
    """Fit the time courses; ``colorer`` takes the cohort's data to the channels."""
    colorer = cohort.scale * colorer
    n_before = len(times.before)
    filters = model.filters @ colorer
    courses = np.array([np.einsum("sr,rct->cst", filters, one) for one in cohort.data])
    courses[~cohort.has] = np.nan
    means = cohort.data.sum(axis=0, dtype=float) / cohort.has.sum(axis=0)[:, None]
    whitened = model.weighting.matrix @ colorer @ means.swapaxes(0, 1)[..., n_before:]
    return Measurements(
        time_courses=courses[..., n_before:],
        data=model.weighting.colorer @ whitened,
        residual_power=np.array([residual_powers(x, [model.fields]) for x in whitened]),
        baseline_times=times.before if n_before else None,
        baseline_courses=courses[..., :n_before] if n_before else None,
    )


def measure_person(
    model: GroupModel, space: CommonSpace | None, times: CommonTimes, person: Person
) -> dict[str, Rhythm]:
    """Read a person's band again, through a model, which with no ``space`` is their own."""
    found = {}
    for name, recording, span in person.recordings(times, jointly=space is None):
        whitening = model.weighting.matrix
        if space is not None:
            whitening = whitening @ space.basis.colorer @ mapping_of(recording, space)
        found[name] = _rhythm(model, whitening, recording, span)
    return found


def _rhythm(
    model: GroupModel, whitening: Array, recording: Recording, span: Span
) -> Rhythm:
    problem = recording.problem(span)
    unmixing = np.linalg.pinv(model.fields)
    assert problem.spectra is not None
    bands = [problem.band] * len(unmixing)
    power = source_power(problem.spectra, unmixing @ whitening, bands, problem.nave)
    whitened = np.tensordot(whitening, _copies(recording, span, problem), 1)
    courses = np.tensordot(unmixing, whitened, 1)
    fitted = np.tensordot(model.fields, courses, 1)
    parts = (whitened, fitted, whitened - fitted)
    colorer = model.weighting.colorer
    is_raw = isinstance(recording.reader.inst, mne.io.BaseRaw)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = power.window / power.noise
    return Rhythm(
        # The copies of a Raw are only its first minute.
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

    The samples of a Raw are the copies of a single time.
    """
    inst = recording.reader.inst
    times, data = recording.excerpt(span, problem.spectra)
    if isinstance(inst, mne.io.BaseRaw):
        return data[..., None]
    if isinstance(inst, mne.Evoked):
        return np.stack([data, hilbert(data).imag], axis=1)
    return data.reshape(len(data), -1, len(times))


def _rms(copies: Array) -> Array:
    return np.asarray(np.sqrt(np.mean(copies**2, axis=1)))


def measure_rhythms(
    people: Iterable[dict[str, Rhythm]], cohort: Cohort
) -> Measurements:
    """Gather each person's sources, and average what the sensors show."""
    own = list(people)

    def stacked(name: str) -> Array:
        missing = np.nan * getattr(next(iter(own[0].values())), name)
        return np.array(
            [
                [
                    getattr(one[c], name) if c in one else missing
                    for c in cohort.conditions
                ]
                for one in own
            ]
        )

    sensors = np.nanmean(stacked("sensors"), axis=0, dtype=float)
    return Measurements(
        time_courses=stacked("courses"),
        data=sensors[:, 0],
        residual_power=np.nanmean(stacked("residual_power"), axis=0),
        envelopes=sensors[:, 1:],
        frequencies=stacked("frequencies"),
        power_ratios=stacked("power_ratios"),
    )
