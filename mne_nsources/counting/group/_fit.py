"""Count in each person, fit one model to them all, and measure each of them by it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..._parallel import is_parallel, map_in_batches
from ...methods.dipoles._group import count_conditions, count_shared
from ...prepare.group._common_space import CommonSpace
from ...prepare.group._times import CommonTimes
from ...results.group._own_counts import defer
from ...results.group._result import GroupSourceCounts
from .._context import with_seed
from .._window import Request
from ._assemble import FittedGroup, assemble_group
from ._cohort import Cohort, copied, in_other_units, unlike
from ._later import count_later
from ._measure import measure_person, measure_rhythms, measure_waveforms
from ._person import Person, PersonData, read_person, waveforms_of
from ._warnings import failure_warnings, limit_warnings

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class GroupRequest:
    """How to count in a group, whose ``failures`` gain the reason for each person left out."""

    people: dict[str, Person]
    times: CommonTimes
    request: Request
    alpha: float
    n_jobs: int | None
    failures: dict[str, str]

    def count(self) -> GroupSourceCounts:
        """Return the shared sources, and the people's own counts."""
        reference = max(self.people.values(), key=lambda p: p.channels()["nchan"])
        space = reference.space()
        in_band = reference.setup.has_band
        count_now = not all(person.is_small for person in self.people.values())
        counted = self._read(space, in_band, count_now)
        cohort, warnings = self._screened(Cohort.of(counted), in_band)
        counted = {name: counted[name] for name in cohort.names}
        if len(counted) == 1:
            reference = self.people[cohort.names[0]]
            cohort = replace(cohort, conditions=list(reference.conditions))
            fitted = self._fit_person(reference, cohort)
        elif in_band:
            fitted = self._fit_rhythms(cohort, space, counted)
        else:
            fitted = self._fit_waveforms(cohort, space)
        group = assemble_group(
            counted, cohort.conditions, self.times, reference.setup.forward, fitted
        )
        if not count_now:
            people = {name: self.people[name] for name in counted}
            defer(group, count_later(people, self.times, self.request, self.n_jobs))
        group.settings = with_seed(reference.setup.settings(), None)
        group.options, group.failures = self.request.method._options(), self.failures
        group.warnings += warnings + failure_warnings(self.failures)
        group.warnings += limit_warnings(counted, cohort.conditions)
        return group

    def _each(
        self, job: Callable[[Person], _Result], names: list[str]
    ) -> Iterable[_Result]:
        people = (self.people[name] for name in names)
        sent = (p.loaded() if is_parallel(self.n_jobs) else p for p in people)
        return map_in_batches(job, sent, len(names), self.n_jobs, largest_batch=1)

    def _read(
        self, space: CommonSpace, in_band: bool, count_now: bool
    ) -> dict[str, PersonData]:
        job = partial(read_person, space, self.times, self.request, count_now)
        counted = {}
        for name, outcome in zip(
            self.people, self._each(job, list(self.people)), strict=True
        ):
            if isinstance(outcome, str):
                self.failures[name] = outcome
            else:
                counted[name] = outcome
        self.failures.update(in_other_units(counted, in_band))
        counted = {
            name: one for name, one in counted.items() if name not in self.failures
        }
        check_someone(counted, self.failures)
        return counted

    def _screened(self, cohort: Cohort, in_band: bool) -> tuple[Cohort, list[str]]:
        """Leave out copies and inverted people; also return warnings about others."""
        self.failures.update(copied(cohort))
        cohort = cohort.without(self.failures)
        if in_band:  # Power has no sign to get wrong.
            return cohort, []
        inverted, warnings = unlike(cohort, len(self.times.times))
        self.failures.update(inverted)
        return cohort.without(inverted), warnings

    def _fit_waveforms(self, cohort: Cohort, space: CommonSpace) -> FittedGroup:
        window = cohort.data[..., len(self.times.before) :]
        model = count_shared(window, space, self.alpha, self.request.max_sources)
        measured = measure_waveforms(model, cohort, space.basis.colorer, self.times)
        return FittedGroup(model, measured, space.info)

    def _fit_rhythms(
        self, cohort: Cohort, space: CommonSpace, counted: dict[str, PersonData]
    ) -> FittedGroup:
        own = [result for one in counted.values() for result in one.results.values()]
        band = own[0].band
        rises_only = any(result.noise_origin == "sidebands" for result in own)
        limit = self.request.max_sources
        model = count_shared(cohort.data, space, self.alpha, limit, band, rises_only)
        job = partial(measure_person, model, space, self.times)
        return FittedGroup(
            model, measure_rhythms(self._each(job, cohort.names), cohort), space.info
        )

    def _fit_person(self, person: Person, cohort: Cohort) -> FittedGroup:
        """Fit one person's conditions in the channels that they all have."""
        prepared = list(person.recordings(self.times, jointly=True))
        info = prepared[0][1].info
        if any(one.info["ch_names"] != info["ch_names"] for _, one, _ in prepared):
            raise ValueError(
                "The conditions' channels are in different orders. Call reorder_channels."
            )
        problems = [recording.problem(span) for _, recording, span in prepared]
        model = count_conditions(problems, self.alpha, self.request.max_sources)
        if person.setup.has_band:
            rhythms = measure_person(model, None, self.times, person)
            return FittedGroup(model, measure_rhythms([rhythms], cohort), info)
        data = np.stack(
            [waveforms_of(one, self.times) for _, one, _ in prepared], axis=1
        )
        cohort = replace(cohort, data=data[None], scale=1.0)
        return FittedGroup(
            model, measure_waveforms(model, cohort, np.eye(len(data)), self.times), info
        )


def check_someone(people: Mapping[str, Any], failures: dict[str, str]) -> None:
    """Refuse a group of which everyone was left out."""
    if not people:
        name, reason = next(iter(failures.items()))
        raise ValueError(f"Nobody could be counted. {name}: {reason}")
