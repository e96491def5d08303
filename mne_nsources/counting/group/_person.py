"""Count one person of a group, and map that person's data to the common sensors."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import mne
import numpy as np

from ..._typing import Array
from ...detection.power._wide_band import WideBand
from ...methods._dipolar import dipole_limits
from ...prepare._inputs import in_memory
from ...prepare._problem import Problem, mean_power
from ...prepare._recording import Recording, common_channels
from ...prepare._setup import Setup, window_span
from ...prepare.channels._match import reduce_info
from ...prepare.forward._gain import read_gain
from ...prepare.group._common_space import CommonSpace
from ...prepare.group._people import Conditions
from ...prepare.group._times import CommonTimes
from ...prepare.samples._times import Span
from ...results._result import SourceCountResult
from .._window import Request


@dataclass(frozen=True)
class Person:
    """One person's ``conditions``, and the ``setup`` that prepares them."""

    conditions: Conditions
    setup: Setup

    def channels(self) -> mne.Info:
        """Return the channels that are good in every condition."""
        insts = list(self.conditions.values())
        good = [np.array(i.ch_names)[common_channels(i, self.setup)[0]] for i in insts]
        names = set.intersection(*map(set, good))
        return reduce_info(
            insts[0].info, np.flatnonzero([n in names for n in insts[0].ch_names])
        )

    def check(self) -> None:
        """Refuse what can be refused without reading data."""
        for inst in self.conditions.values():
            window_span(inst, self.setup, None, None)
        self.channels()

    def space(self) -> CommonSpace:
        """Return this person's channels and forward, for the others to be mapped to."""
        info = self.channels()
        return CommonSpace.of(info, read_gain(self.setup.forward, info, {}))

    def recordings(
        self, times: CommonTimes, jointly: bool = False
    ) -> Iterator[tuple[str, Recording, Span]]:
        """Yield each condition prepared, and its window; ``jointly``, in what all of them have."""
        cache: dict[str, Any] = {}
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

    @property
    def is_small(self) -> bool:
        """Whether the data are only averages, which cost little to keep for a later count."""
        insts = [*self.conditions.values(), *self.setup.noise_recordings]
        return not self.setup.has_band and all(
            isinstance(inst, mne.Evoked) for inst in insts
        )

    def loaded(self) -> "Person":
        """Return a person who can be sent to another process."""
        conditions = {name: in_memory(inst) for name, inst in self.conditions.items()}
        return Person(
            conditions, replace(self.setup, noise=in_memory(self.setup.noise))
        )


@dataclass
class PersonData:
    """What is kept of one person, by condition.

    Attributes
    ----------
    results : dict of SourceCountResult
        The person's own counts, which need some knowledge of the noise. There are none yet if
        they are left for later.
    data : dict of array, shape (rank, n_columns)
        In the common space: the baseline and the window, or with a band the covariances of the
        window and of the noise.
    warnings : list of str
        Those of the check, before any count.
    naves, noise_levels : dict of float
        The number of trials, and the RMS of the average's baseline, where the noise is known.
    """

    results: dict[str, SourceCountResult] = field(default_factory=dict)
    data: dict[str, Array] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    naves: dict[str, float] = field(default_factory=dict)
    noise_levels: dict[str, float] = field(default_factory=dict)


def read_person(
    space: CommonSpace,
    times: CommonTimes,
    request: Request,
    count_now: bool,
    person: Person,
) -> PersonData | str:
    """Return a person's data and perhaps counts, or else the reason why there are none."""
    counted = PersonData()
    try:
        for name, recording, span in person.recordings(times):
            problem = recording.problem(span)
            mapping = mapping_of(recording, space)
            if _knows_noise(recording):
                dipole_limits(problem, request.max_sources)  # Which refuses a low rank.
                counted.naves[name] = problem.nave
                if problem.average_noise:
                    power = mean_power(mapping, problem.average_noise) / problem.nave
                    counted.noise_levels[name] = np.sqrt(power)
                if count_now:
                    counted.results[name] = request.count(recording, span, problem)
            counted.warnings += recording.warnings
            if recording.band:
                data = covariances_of(problem, mapping)
            else:
                data = mapping @ waveforms_of(recording, times)
            counted.data[name] = data.astype(np.float32)
    except ValueError as error:
        return str(error)
    return counted


def count_person(
    times: CommonTimes, request: Request, person: Person
) -> dict[str, SourceCountResult]:
    """Return the own counts of a person whom `read_person` has accepted."""
    return {
        name: request.count(recording, span)
        for name, recording, span in person.recordings(times)
        if _knows_noise(recording)
    }


def _knows_noise(recording: Recording) -> bool:
    return bool(recording.band) or recording.whitener.origin != "blind"


def mapping_of(recording: Recording, space: CommonSpace) -> Array:
    """Return the matrix (rank, n_channels) that takes a recording to the common space."""
    assert recording.gain is not None
    return space.mapping(recording.info, recording.gain, recording.whitener)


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
