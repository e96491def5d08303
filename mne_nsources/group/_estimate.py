"""Count the sources that people share."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import mne
import numpy as np

from .._count import Request, find_method
from .._describe import with_seed
from .._parallel import is_parallel, map_jobs
from .._template import shared_template
from .._utils import (
    NoiseArg,
    Picks,
    Recorded,
    Verbose,
    check_integer,
    emit,
    log_level,
    logger,
    name_some,
)
from ..methods._base import Method
from ..methods._dipole_test import DipoleTest
from ..prepare._baseline import check_noise
from ..prepare._channels import DATA_TYPES, check_types, picked, reduce_info
from ..prepare._conditions import CommonTimes, Conditions, common_times, read_people
from ..prepare._recording import Setup
from ..prepare._whitener import check_rank, check_reg
from ..results._group import GroupSourceCounts
from ._align import CommonSpace
from ._measure import (
    FittedGroup,
    assemble_group,
    measure_person,
    measure_rhythms,
    measure_waveforms,
)
from ._model import count_conditions, count_shared
from ._people import (
    Cohort,
    Person,
    PersonData,
    copied,
    failure_warnings,
    in_other_units,
    limit_warnings,
    read_person,
    unlike,
    waveforms_of,
)

_Result = TypeVar("_Result")


def estimate_group(
    insts: Mapping[str, Recorded | Sequence[Recorded] | Mapping[str, Recorded]],
    forward: mne.Forward | Mapping[str, mne.Forward] | None = None,
    noise_cov: mne.Covariance | Mapping[str, mne.Covariance | None] | None = None,
    *,
    method: str | Method = "auto",
    tmin: float | None = None,
    tmax: float | None = None,
    fmin: float | None = None,
    fmax: float | None = None,
    noise: NoiseArg | Mapping[str, NoiseArg] = "auto",
    picks: Picks = None,
    rank: str | Mapping[str, Any] | None = None,
    reg: float | dict[str, float] | None = None,
    max_sources: int | None = None,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> GroupSourceCounts:
    """Count the sources that people share, and fit one model to all their conditions.

    People are the replicates, so what only one of them has is no source, and neither
    ``nave`` nor a baseline matters. With one person, it is one model of that person's
    conditions. See :ref:`groups`.

    Parameters
    ----------
    insts : dict
        Maps each person's name to an Evoked, to Epochs, or to a list or dict of those. With a
        band, these may be Raws. Conditions are matched by their comments or keys, and Epochs
        that stand alone have one for each event. People may lack a condition, and may differ
        in channels and rank. One who cannot be counted, is inverted or appears twice is left
        out with a warning.
    forward : mne.Forward | dict | None
        One for all, or one for each name. For EEG, ``None`` is
        :func:`make_template_forward`.
    noise_cov : mne.Covariance | dict | None
        One for all, or one for each name. The people's own counts use it.
    method : str | DipoleTest
        The default method, or its options.
    tmin : float | None
        The first time to count in, in seconds, as in :func:`estimate`.
    tmax : float | None
        The last time to count in, in seconds, as in :func:`estimate`.
    fmin : float | None
        The lower end of a band in Hz. With either end, the count is of the sources whose power
        changes alike in the people, as :func:`estimate` measures it.
    fmax : float | None
        The upper end of that band.
    noise : str | tuple | dict | None
        As in :func:`estimate`, for all. A dict has one for each name, which may be a recording,
        such as that person's rest. With no band, only the people's own counts use it.
    picks : str | array-like | slice | None
        The channels, as in :func:`estimate`.
    rank : dict | str | None
        The highest rank of each modality, as in :func:`estimate`, or one such for each name.
    reg : float | dict | None
        The regularisation of each person's covariance, as in :func:`estimate`.
    max_sources : int | None
        Where the search stops, as in :func:`estimate`.
    n_jobs : int | None
        Parallel processes, through joblib. The results do not depend on it.
    verbose : bool | str | int | None
        MNE's log level for this call, as in :func:`estimate`. A progress bar shows at
        ``"info"``.

    Returns
    -------
    group : GroupSourceCounts
        The shared sources, each person's time courses, and each person's own counts.

    See Also
    --------
    estimate : Count the sources in one window.
    make_template_forward : Compute an EEG forward with no MRI.
    """
    chosen = _checked_method(method, max_sources)
    setup = Setup(picks=picks, rank=rank, reg=reg, fmin=fmin, fmax=fmax)
    named, warnings = read_people(insts, setup.has_band)
    people = _people(named, forward, noise_cov, noise, setup)
    times, failures = common_times(named, tmin, tmax)
    with log_level(verbose):
        people = _usable(people, failures)
        request = Request(chosen, max_sources, default_tmin=tmin is None)
        group = GroupRequest(
            people, times, request, chosen.alpha, n_jobs, failures
        ).count()
        group.warnings = warnings + group.warnings
        logger.info(repr(group))
    emit(group.warnings, verbose)
    return group


def _checked_method(method: str | Method, max_sources: int | None) -> DipoleTest:
    chosen = find_method(method, True)
    if not isinstance(chosen, DipoleTest):
        raise ValueError(
            f"A group is counted by the method 'dipoles', and not by {chosen.name!r}."
        )
    if max_sources is not None:
        check_integer("max_sources", max_sources, 1)
    return chosen


def _people(
    named: dict[str, Conditions], forward: Any, noise_cov: Any, noise: Any, setup: Setup
) -> dict[str, Person]:
    """Give each person a forward, a covariance and a noise, after checking the arguments."""
    if isinstance(noise, DATA_TYPES) and len(named) > 1:
        raise TypeError(
            "One noise recording cannot serve many people. Pass a dict with one for each name."
        )
    check_reg(setup.reg)
    given = {"forward": forward, "noise_cov": noise_cov, "noise": noise}
    if isinstance(setup.rank, Mapping) and named.keys() <= set(map(str, setup.rank)):
        given["rank"] = setup.rank
    each = {what: _for_each(what, value, named) for what, value in given.items()}
    people = {}
    for name, conditions in named.items():
        first = next(iter(conditions.values()))
        own = replace(setup, **{what: values[name] for what, values in each.items()})
        check_rank(own.rank)
        check_types(first, own.forward, own.noise_cov)
        # An unlike noise recording fails only its person, and so is checked later.
        if not isinstance(own.noise, DATA_TYPES):
            check_noise(own.noise, first)
        people[name] = Person(conditions, own)
    return people


def _for_each(what: str, given: Any, named: Mapping[str, Any]) -> dict[str, Any]:
    """Return an argument's value for each person."""
    # MNE's objects are mappings too.
    if not isinstance(given, Mapping) or isinstance(
        given, mne.Forward | mne.Covariance
    ):
        return dict.fromkeys(named, given)
    values = {str(name): value for name, value in given.items()}
    if missing := [name for name in named if name not in values]:
        raise ValueError(
            f"{what} has nothing for {name_some(missing)}. Give one for each name."
        )
    return values


def _usable(people: dict[str, Person], failures: dict[str, str]) -> dict[str, Person]:
    """Return the people who have a forward and channels, and add the others to ``failures``."""
    usable = {}
    for name in [name for name in people if name not in failures]:
        try:
            person = _with_forward(people[name])
            person.check()
            usable[name] = person
        except ValueError as error:
            failures[name] = str(error)
    check_someone(usable, failures)
    return usable


def _with_forward(person: Person) -> Person:
    """Put the template in the place of a missing forward."""
    if person.setup.forward is not None:
        return person
    info = next(iter(person.conditions.values())).info
    # With the bad channels, so that one cap has one template.
    cap = reduce_info(info, np.flatnonzero(picked(info, person.setup.picks)))
    return replace(person, setup=replace(person.setup, forward=shared_template(cap)))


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
        counted = self._read(space, in_band)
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
        return map_jobs(job, sent, len(names), self.n_jobs)

    def _read(self, space: CommonSpace, in_band: bool) -> dict[str, PersonData]:
        job = partial(read_person, space, self.times, self.request)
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
