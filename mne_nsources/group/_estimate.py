"""Count the sources that people share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import mne
import numpy as np

from .._count import Request, find_method
from .._describe import source_space_of, with_seed
from .._parallel import is_parallel, map_jobs
from .._template import shared_template
from .._utils import (
    NoiseArg,
    PathArg,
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
from ..prepare._cap import joined_caps
from ..prepare._channels import DATA_TYPES, check_types, picked, reduce_info
from ..prepare._conditions import CommonTimes, Conditions, common_times, read_people
from ..prepare._recording import Setup, window_span
from ..prepare._whitener import check_rank, check_reg
from ..results._group import GroupSourceCounts
from ._align import CommonSpace, Head, have_one_forward, unlike_heads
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
    subjects_dir: PathArg | None = None,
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
        in channels and rank. Names with the same ``sub-`` label, such as runs, are one person.
        One who cannot be counted, is inverted or appears twice is left out with a warning.
    forward : mne.Forward | dict | None
        One for all, or one for each name. For EEG, ``None`` is
        :func:`make_template_forward`.
    noise_cov : mne.Covariance | dict | None
        One for all, or one for each name. The people's own fits and counts use it.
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
    subjects_dir : path-like | None
        FreeSurfer's subjects. With it, people's own forwards are matched in MNI space, and
        otherwise by the centres and sizes of their source spaces.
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
    request = Request(chosen, max_sources, default_tmin=tmin is None)
    given = {"forward": forward, "noise_cov": noise_cov, "noise": noise}
    with log_level(verbose):
        study = Study.of(insts, given, setup, (tmin, tmax), subjects_dir, n_jobs)
        group = study.count(chosen.alpha, max_sources, request)
        group.options = chosen._options()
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
    named: dict[str, Conditions],
    parts: dict[str, list[str]],
    given: dict[str, Any],
    setup: Setup,
) -> dict[str, Person]:
    """Give each person a forward, a covariance and a noise, after checking the arguments."""
    if isinstance(given["noise"], DATA_TYPES) and len(named) > 1:
        raise TypeError(
            "One noise recording cannot serve many people. Pass a dict with one for each name."
        )
    check_reg(setup.reg)
    names = set(chain(named, *parts.values()))
    if isinstance(setup.rank, Mapping) and names & set(map(str, setup.rank)):
        given = given | {"rank": setup.rank}
    each = {what: _for_each(what, value, parts) for what, value in given.items()}
    people = {}
    for name, conditions in named.items():
        first = next(iter(conditions.values()))
        own = replace(setup, **{what: values[name] for what, values in each.items()})
        check_rank(own.rank)
        check_types(first, own.forward, own.noise_cov)
        # An unlike noise recording fails only its person, and so is checked later.
        if not isinstance(own.noise, DATA_TYPES):
            check_noise(own.noise, first)
        people[name] = Person(name, conditions, own)
    return people


def _for_each(what: str, given: Any, named: dict[str, list[str]]) -> dict[str, Any]:
    """Return an argument's value for each person, or else for the first of their runs."""
    # MNE's objects are mappings too.
    if not isinstance(given, Mapping) or isinstance(
        given, mne.Forward | mne.Covariance
    ):
        return dict.fromkeys(named, given)
    values = {str(name): value for name, value in given.items()}
    for name, runs in named.items():
        if name not in values and runs[0] in values:
            values[name] = values[runs[0]]
    if missing := [name for name in named if name not in values]:
        raise ValueError(
            f"{what} has nothing for {name_some(missing)}. Give one for each name."
        )
    return values


def _heads(people: dict[str, Person], failures: dict[str, str]) -> dict[str, Head]:
    """Give each person a forward to be matched by, or else add the reason to ``failures``."""
    caps = _caps(
        [
            p
            for p in people.values()
            if p.setup.forward is None and p.name not in failures
        ],
        failures,
    )
    heads = {}
    for name in [name for name in people if name not in failures]:
        try:
            if name in caps:
                people[name] = _with_forward(people[name], shared_template(caps[name]))
            for inst in people[name].conditions.values():
                window_span(inst, people[name].setup, None, None)
            heads[name] = people[name].head()
        except ValueError as error:
            failures[name] = str(error)
    check_someone(heads, failures)
    if not have_one_forward(heads):
        for name, head in heads.items():
            if mne.forward.is_fixed_orient(
                head.forward
            ):  # Each cortex is folded in its own way.
                free = mne.convert_forward_solution(head.forward, verbose="error")
                people[name] = _with_forward(people[name], free)
                heads[name] = replace(head, forward=free)
    failures.update(unlike_heads(heads))
    heads = {name: head for name, head in heads.items() if name not in failures}
    check_someone(heads, failures)
    return heads


def _caps(people: list[Person], failures: dict[str, str]) -> dict[str, mne.Info]:
    """Return the cap that each person's template is made for, with all that its wearers have."""
    own = {}
    for person in people:
        info = next(iter(person.conditions.values())).info
        try:
            own[person.name] = reduce_info(
                info, np.flatnonzero(picked(info, person.setup.picks))
            )
        except ValueError as error:
            failures[person.name] = str(error)
    caps: list[tuple[mne.Info, list[str]]] = []
    for name, info in sorted(
        own.items(), key=lambda one: (-one[1]["nchan"], one[1]["ch_names"])
    ):
        for k, (cap, wearers) in enumerate(caps):
            if (joined := joined_caps(cap, info)) is not None:
                caps[k] = joined, [*wearers, name]
                break
        else:
            caps.append((info, [name]))
    return {name: cap for cap, wearers in caps for name in wearers}


def _with_forward(person: Person, forward: mne.Forward) -> Person:
    return replace(person, setup=replace(person.setup, forward=forward))


@dataclass(frozen=True)
class Study:
    """The people of a group, in the times and the space that they have in common.

    Its ``failures`` and ``warnings`` gain the reason for each person who is left out or doubted.
    """

    people: dict[str, Person]
    times: CommonTimes
    space: CommonSpace
    n_jobs: int | None
    failures: dict[str, str]
    warnings: list[str]

    @classmethod
    def of(
        cls,
        insts: Any,
        given: dict[str, Any],
        setup: Setup,
        window: tuple[float | None, float | None] = (None, None),
        subjects_dir: PathArg | None = None,
        n_jobs: int | None = None,
    ) -> "Study":
        """Check the arguments of `estimate_group`, of which the ``given`` may differ by person."""
        named, parts, warnings = read_people(insts, setup.has_band)
        people = _people(named, parts, given, setup)
        times, failures = common_times(named, *window)
        heads = _heads(people, failures)
        space = CommonSpace.of(heads, subjects_dir)
        grids = {id(head.forward): dict[Any, Any]() for head in heads.values()}
        return cls(
            {
                n: replace(people[n], grid=grids[id(h.forward)])
                for n, h in heads.items()
            },
            times,
            space,
            n_jobs,
            failures,
            warnings,
        )

    @property
    def _first(self) -> Person:
        return next(iter(self.people.values()))

    def read(self, request: Request | None) -> tuple[dict[str, PersonData], Cohort]:
        """Map and screen each person's data, with their own counts if there is a ``request``."""
        in_band, counted = self._first.setup.has_band, {}
        job = partial(read_person, self.space, self.times, request)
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
        cohort = Cohort.of(counted)
        self.failures.update(copied(cohort))
        cohort = cohort.without(self.failures)
        inverted, warnings = unlike(cohort, len(self.times.times), in_band)
        self.failures.update(inverted)
        self.warnings.extend(warnings)
        cohort = cohort.without(inverted)
        return {name: counted[name] for name in cohort.names}, cohort

    def count(
        self, alpha: float, max_sources: int | None, request: Request | None
    ) -> GroupSourceCounts:
        """Return the shared sources in each person, and the own counts of any ``request``."""
        counted, cohort = self.read(request)
        if len(counted) == 1:
            person = self.people[cohort.names[0]]
            cohort = replace(cohort, conditions=list(person.conditions))
            fitted = self._fit_person(person, cohort, alpha, max_sources)
        else:
            rises_only = any(one.rises_only for one in counted.values())
            fitted = self._fit_people(cohort, alpha, max_sources, rises_only)
        group = assemble_group(counted, cohort.conditions, self.times, fitted)
        group.settings = with_seed(self._first.setup.settings(), None)
        group.failures = self.failures
        group.warnings += self.warnings + failure_warnings(self.failures)
        group.warnings += limit_warnings(counted, cohort.conditions)
        return group

    def _each(
        self, job: Callable[[Person], _Result], names: list[str]
    ) -> list[_Result]:
        people = (self.people[name] for name in names)
        sent = (p.loaded() if is_parallel(self.n_jobs) else p for p in people)
        return map_jobs(job, sent, len(names), self.n_jobs)

    def _fit_people(
        self, cohort: Cohort, alpha: float, max_sources: int | None, rises_only: bool
    ) -> FittedGroup:
        space, person = self.space, self.people[cohort.names[0]]
        band = person.setup.band(next(iter(person.conditions.values())))
        window = cohort.data if band else cohort.data[..., len(self.times.before) :]
        model = count_shared(window, space, alpha, max_sources, band, rises_only)
        fits = self._each(
            partial(measure_person, model, space, self.times), cohort.names
        )
        if band:
            measured = measure_rhythms(fits, cohort)
        else:
            measured = measure_waveforms(
                model, fits, cohort, space.basis.colorer, self.times
            )
        return FittedGroup(model, fits, measured, space.info, space.source_space)

    def _fit_person(
        self, person: Person, cohort: Cohort, alpha: float, max_sources: int | None
    ) -> FittedGroup:
        """Fit one person's conditions in the channels that they all have."""
        prepared = list(person.recordings(self.times, jointly=True))
        info = prepared[0][1].info
        if any(one.info["ch_names"] != info["ch_names"] for _, one, _ in prepared):
            raise ValueError(
                "The conditions' channels are in different orders. Call reorder_channels."
            )
        problems = [recording.problem(span) for _, recording, span in prepared]
        model = count_conditions(problems, alpha, max_sources)
        fits = [measure_person(model, None, self.times, person)]
        if person.setup.has_band:
            measured = measure_rhythms(fits, cohort)
        else:
            data = np.stack(
                [waveforms_of(one, self.times) for _, one, _ in prepared], axis=1
            )
            cohort = replace(cohort, data=data[None], scale=1.0)
            measured = measure_waveforms(
                model, fits, cohort, np.eye(len(data)), self.times
            )
        source_space = source_space_of(person.setup.forward, np.zeros(0, int))
        return FittedGroup(model, fits, measured, info, source_space)


def check_someone(people: Mapping[str, Any], failures: dict[str, str]) -> None:
    """Refuse a group of which everyone was left out."""
    if not people:
        name, reason = next(iter(failures.items()))
        raise ValueError(f"Nobody could be counted. {name}: {reason}")
