"""Read and count each person of a group, and leave out those who would spoil it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from statistics import median_low
from typing import Any

import numpy as np

from .._count import Request
from .._utils import Array, name_some, warning_kind
from ..detect._power import WideBand
from ..detect._replicates import find_copies, find_unlike, relative_changes
from ..prepare._channels import find_channels, in_memory, picked, reduce_info
from ..prepare._checks import OTHER_UNIT, UNIT_REMEDY
from ..prepare._conditions import CommonTimes, Conditions
from ..prepare._forward import modelled_channels
from ..prepare._problem import Problem, mean_power
from ..prepare._reader import Span
from ..prepare._recording import Recording, Setup, common_channels
from ..results._count import SourceCountResult
from ._align import CommonSpace, Head

_COPY = "Its data are a copy of those of {}, and a copy is no replicate. Remove one of them."
_INVERTED = (
    "Its response is the opposite of the others'. If it was saved with negative up, or its "
    "difference was taken the other way round, multiply it by -1."
)
_SWAPPED = (
    "Its change of power is the opposite of the others'. Check whether its task and its rest "
    "were swapped."
)
# Among at least so many people, nobody's response is so many times the median, or as much less.
_FEWEST_COMPARED = 4
_OTHER_GAIN = 5.0
_LACKING = (
    "The data of {} show little of the response that the others share. They were kept. Check "
    "their events, their channel names and their noise."
)

# Detection limits that differ by this factor make a difference to counts. A measured noise
# is uncertain, so it takes more than one that follows from the numbers of trials.
_BY_TRIALS = 1.15
_MEASURED = 1.5


@dataclass(frozen=True)
class Person:
    """One person's ``name``, ``conditions``, and the ``setup`` that prepares them.

    People with one forward share the ``grid`` of their `Gain`.
    """

    name: str
    conditions: Conditions
    setup: Setup
    grid: dict[Any, Any] = field(default_factory=dict)

    def head(self) -> Head:
        """Return the channels that the forward has, and those that are good in every condition."""
        insts, forward = list(self.conditions.values()), self.setup.forward
        good = [np.array(i.ch_names)[common_channels(i, self.setup)[0]] for i in insts]
        info = insts[0].info
        modelled = (
            find_channels(info["ch_names"], modelled_channels(forward, info)) >= 0
        )
        picks = np.flatnonzero(picked(info, self.setup.picks) & modelled)
        return Head(
            reduce_info(info, picks), list(set.intersection(*map(set, good))), forward
        )

    def recordings(
        self, times: CommonTimes, jointly: bool = False
    ) -> Iterator[tuple[str, Recording, Span]]:
        """Yield each condition prepared, and its window; ``jointly``, in what all of them have."""
        cache: dict[str, Any] = {"grid": self.grid}
        for name, inst in self.conditions.items():
            others = {
                f"condition {n}": i for n, i in self.conditions.items() if n != name
            }
            peers = others if jointly else None
            span = times.window_in(inst)
            yield (
                name,
                Recording(inst, self.setup, span, cache=cache, peers=peers),
                span,
            )

    def loaded(self) -> "Person":
        """Return a person who can be sent to another process."""
        conditions = {name: in_memory(inst) for name, inst in self.conditions.items()}
        return Person(
            self.name,
            conditions,
            replace(self.setup, noise=in_memory(self.setup.noise)),
        )


@dataclass
class PersonData:
    """What is kept of one person, by condition.

    Attributes
    ----------
    results : dict of SourceCountResult
        The person's own counts, which need some knowledge of the noise.
    data : dict of array, shape (rank, n_columns)
        In the common space: the baseline and the window, or with a band the covariances of the
        window and of the noise.
    warnings : list of str
        Those of the check, before any count.
    naves, noise_levels : dict of float
        The number of trials, and the RMS of the average's baseline, where the noise is known.
    rises_only : bool
        Whether a band was compared with its sidebands, against which a fall means nothing.
    """

    results: dict[str, SourceCountResult] = field(default_factory=dict)
    data: dict[str, Array] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    naves: dict[str, float] = field(default_factory=dict)
    noise_levels: dict[str, float] = field(default_factory=dict)
    rises_only: bool = False


def read_person(
    space: CommonSpace,
    times: CommonTimes,
    request: Request | None,
    person: Person,
) -> PersonData | str:
    """Return a person's data and own counts, or else the reason why there are none."""
    counted = PersonData()
    try:
        for name, recording, span in person.recordings(times):
            problem = recording.problem(span)
            mapping = space.mapping(person.name, recording)
            if _knows_noise(recording):
                counted.naves[name] = problem.nave
                if problem.average_noise:
                    power = mean_power(mapping, problem.average_noise) / problem.nave
                    counted.noise_levels[name] = np.sqrt(power)
                if request:
                    counted.results[name] = request.count(recording, span, problem)
            counted.warnings += recording.warnings
            if problem.spectra and problem.band:
                counted.rises_only |= problem.spectra.noise_segments is None
                data = covariances_of(problem, mapping)
            else:
                data = mapping @ waveforms_of(recording, times)
            counted.data[name] = data.astype(np.float32)
    except ValueError as error:
        return str(error)
    return counted


def _knows_noise(recording: Recording) -> bool:
    return bool(recording.band) or recording.whitener.origin != "blind"


def waveforms_of(recording: Recording, times: CommonTimes) -> Array:
    """Return the average in the common baseline, and then in the window."""
    inst, average = recording.reader.inst, recording.reader.average
    spans = times.baseline_in(inst), times.window_in(inst)
    return np.nan_to_num(np.hstack([average[:, slice(*span)] for span in spans]))


def covariances_of(problem: Problem, mapping: Array) -> Array:
    """Return the band's covariances in the window and in the noise, side by side."""
    assert problem.spectra and problem.band
    contrast = WideBand.of(problem.spectra).contrast(problem.band)
    colorer = mapping @ contrast.whitener.colorer
    return np.hstack([colorer @ cov @ colorer.T for cov in contrast.covariances])


@dataclass(frozen=True)
class Cohort:
    """The people of a group.

    Attributes
    ----------
    names, conditions : list of str
        The people, and the conditions of any of them.
    data : array, shape (n_people, rank, n_conditions, n_columns)
        Their `PersonData.data` over ``scale``, and zero where a person lacks a condition.
    has : array of bool, shape (n_people, n_conditions)
        Who has which condition.
    scale : float
        It keeps squares within single precision.
    """

    names: list[str]
    conditions: list[str]
    data: Array
    has: Array
    scale: float

    @classmethod
    def of(cls, counted: dict[str, PersonData]) -> "Cohort":
        """Take the data out of ``counted``, so that they are held only once."""
        own = [one.data for one in counted.values()]
        conditions = list(dict.fromkeys(name for data in own for name in data))
        rank, n_columns = own[0][conditions[0]].shape
        data = np.zeros((len(own), rank, len(conditions), n_columns), np.float32)
        has = np.array([[name in one for name in conditions] for one in own])
        for row, one in zip(data, own, strict=True):
            for name in list(one):
                row[:, conditions.index(name)] = one.pop(name)
        scale = float(max(data.max(), -data.min())) or 1.0
        data /= scale
        return cls(list(counted), conditions, data, has, scale)

    def without(self, names: dict[str, str]) -> "Cohort":
        """Return the other people, and their conditions."""
        kept = np.array([name not in names for name in self.names])
        if kept.all():
            return self
        used = self.has[kept].any(axis=0)
        return replace(
            self,
            names=[name for name in self.names if name not in names],
            conditions=[self.conditions[k] for k in np.flatnonzero(used)],
            data=self.data[kept][:, :, used],
            has=self.has[kept][:, used],
        )


def in_other_units(counted: dict[str, PersonData], in_band: bool) -> dict[str, str]:
    """Return the reason for leaving out each person whose numbers are unlike the others'.

    A wrong gain shows in all of a person's conditions, and a wrong unit in any.
    """
    exponent = 0.5 if in_band else 1  # A band's data are powers.
    sizes = {
        name: {
            c: float(np.linalg.norm(x.astype(float))) ** exponent
            for c, x in one.data.items()
            if x.any()
        }
        for name, one in counted.items()
    }
    usual = median_low(
        [size for own in sizes.values() for size in own.values()] or [1.0]
    )
    reasons = {}
    for name, own in sizes.items():
        ratios = [
            size / median_low(other[c] for other in sizes.values() if c in other)
            for c, size in own.items()
        ]
        if (
            ratios
            and len(sizes) >= _FEWEST_COMPARED
            and (min(ratios) > _OTHER_GAIN or max(ratios) < 1 / _OTHER_GAIN)
        ):
            reasons[name] = (
                f"Its data are {np.median(ratios):.2g} times as large as the others'. Check its "
                "amplifier's gain, and look for artefacts."
            )
        for size in own.values():
            if not usual / OTHER_UNIT < size < usual * OTHER_UNIT:
                reasons[name] = (
                    f"Its data are {size / usual:.1g} times as large as the others', so they are "
                    f"in another unit. {UNIT_REMEDY}"
                )
    return reasons


def copied(cohort: Cohort) -> dict[str, str]:
    """Return the reason for leaving out each person who repeats another."""
    names = cohort.names
    return {
        names[k]: _COPY.format(names[j]) for k, j in find_copies(cohort.data).items()
    }


def unlike(
    cohort: Cohort, n_times: int, in_band: bool
) -> tuple[dict[str, str], list[str]]:
    """Return the reason for leaving out each inverted person, and warnings about others."""
    data = relative_changes(cohort.data) if in_band else cohort.data[..., -n_times:]
    inverted, lacking = find_unlike(data)
    names = [] if in_band else [cohort.names[k] for k in lacking]
    warnings = [_LACKING.format(name_some(names, len(names)))] if names else []
    return {
        cohort.names[k]: _SWAPPED if in_band else _INVERTED for k in inverted
    }, warnings


def check_warnings(counted: dict[str, PersonData]) -> list[str]:
    """Return the check's warnings, each kind once, with the people whom it concerns."""
    people: dict[str, dict[str, str]] = {}
    for name, one in counted.items():
        for text in one.warnings:
            people.setdefault(warning_kind(text), {}).setdefault(name, text)
    return [
        f"In {name_some(texts, len(texts))}: {next(iter(texts.values()))}"
        for texts in people.values()
    ]


def failure_warnings(failures: dict[str, str]) -> list[str]:
    """Name each person who was left out."""
    return [f"{name} was left out. {why}" for name, why in failures.items()]


def limit_warnings(counted: dict[str, PersonData], conditions: list[str]) -> list[str]:
    """Say so if one condition can show weaker sources than another."""
    trials = _medians([one.naves for one in counted.values()], conditions)
    noise = _medians([one.noise_levels for one in counted.values()], conditions)
    if np.sqrt(trials.max() / trials.min()) > _BY_TRIALS:
        better, worse = trials.argmax(), trials.argmin()
        reason = (
            f"{conditions[better]!r} has {trials[better]:.0f} trials and "
            f"{conditions[worse]!r} has {trials[worse]:.0f} trials"
        )
    elif noise.max() > _MEASURED * noise.min():
        better, worse = noise.argmin(), noise.argmax()
        reason = (
            f"{conditions[worse]!r} has a noisier baseline than {conditions[better]!r}"
        )
    else:
        return []
    return [
        f"The conditions have different detection limits, since {reason}. So the people's own "
        "counts cannot be compared between them. The shared sources' time courses can, with "
        "group.contrast."
    ]


def _medians(people: list[dict[str, float]], conditions: list[str]) -> Array:
    """Return each condition's median over the people who have a value, or else NaN."""
    values = ([own[name] for own in people if name in own] for name in conditions)
    return np.array([np.median(some) if some else np.nan for some in values])
