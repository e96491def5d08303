"""Count one person of a group, and map that person's data to the common sensors."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import mne
import numpy as np

from ..._typing import Array
from ...detection.power._wide_band import WideBand
from ...prepare._inputs import in_memory
from ...prepare._problem import Problem
from ...prepare._recording import Recording, Setup, common_channels, window_span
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
        shared = replace(self.setup, cache={})
        for name, inst in self.conditions.items():
            peers = {
                f"condition {n}": i for n, i in self.conditions.items() if n != name
            }
            setup = replace(shared, peers=peers) if jointly else shared
            span = times.window_in(inst)
            yield name, Recording(inst, setup, span), span

    def loaded(self) -> "Person":
        """Return a person who can be sent to another process."""
        conditions = {name: in_memory(inst) for name, inst in self.conditions.items()}
        return Person(
            conditions, replace(self.setup, noise=in_memory(self.setup.noise))
        )


@dataclass
class Counted:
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
    """

    results: dict[str, SourceCountResult] = field(default_factory=dict)
    data: dict[str, Array] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def count_person(
    space: CommonSpace, times: CommonTimes, request: Request, person: Person
) -> Counted | str:
    """Return a person's counts and data, or else the reason why there are none."""
    counted = Counted()
    try:
        for name, recording, span in person.recordings(times):
            problem, mapping = recording.problem(span), mapping_of(recording, space)
            if recording.band or recording.whitener.origin != "blind":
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
