"""Count the sources that people share."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import mne
import numpy as np

from ._parallel import is_parallel, map_in_batches
from ._template import shared_template
from ._typing import NoiseArg, Picks, Recorded, Verbose
from ._utils import check_integer, emit, log_level, logger, name_some
from .counting._group import (
    assemble_group,
    fit_people,
    fit_person,
    group_warnings,
    in_other_units,
)
from .counting._person import Counted, Person, count_person
from .counting._window import Request
from .methods._base import Method
from .methods._table import find_method
from .methods.dipoles._method import DipoleTest
from .prepare._inputs import DATA_TYPES, check_types
from .prepare._recording import Setup
from .prepare.channels._match import picked, reduce_info
from .prepare.covariance._rank import check_rank
from .prepare.group._people import Conditions, common_times, read_people
from .prepare.samples._noise import check_noise
from .results._group import GroupSourceCounts


def estimate_group(
    insts: Mapping[str, Recorded | Sequence[Recorded]],
    forward: mne.Forward | Mapping[str, mne.Forward] | None = None,
    noise_cov: mne.Covariance | Mapping[str, mne.Covariance | None] | None = None,
    *,
    method: str | Method = "auto",
    tmin: float | None = None,
    tmax: float | None = None,
    noise: NoiseArg = "auto",
    picks: Picks = None,
    rank: str | dict[str, int] | None = None,
    max_sources: int | None = None,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> GroupSourceCounts:
    """Count the sources that people share, and fit one model to all their conditions.

    People are the replicates, so what only one of them has is no source, and ``nave``
    does not matter. With one person, it is one model of that person's conditions. See
    :ref:`groups`.

    Parameters
    ----------
    insts : dict
        Maps each person's name to an Evoked, to Epochs, or to a list of those. Conditions
        are matched by their comments, and Epochs that are not in a list have one for each
        event. People may lack a condition, and may differ in channels and rank. One
        who cannot be counted is left out with a warning.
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
    noise : str | tuple | None
        The noise interval of the people's own counts, as in :func:`estimate`.
    picks : str | array-like | slice | None
        The channels, as in :func:`estimate`.
    rank : dict | str | None
        The highest rank of each modality, as in :func:`estimate`.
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
    named, warnings = read_people(insts)
    people = _people(
        named, forward, noise_cov, Setup(noise=noise, picks=picks, rank=rank)
    )
    times, failures = common_times(named, tmin, tmax)
    with log_level(verbose):
        people = _usable(people, failures)
        reference = max(people.values(), key=lambda person: person.channels()["nchan"])
        space = reference.space()
        request = Request(chosen, max_sources, default_tmin=tmin is None)
        job = partial(count_person, space, times, request)
        sent = (p.loaded() if is_parallel(n_jobs) else p for p in people.values())
        outcomes = map_in_batches(job, sent, len(people), n_jobs, largest_batch=1)
        counted = _counted(zip(people, outcomes, strict=True), failures)
        if len(counted) == 1:
            reference = people[next(iter(counted))]
            fit = fit_person(reference, times, chosen, max_sources)
        else:
            fit = fit_people(counted, space, chosen, max_sources)
        group = assemble_group(counted, failures, times, reference.setup, chosen, *fit)
        group.warnings = warnings + group.warnings + group_warnings(group)
        logger.info(repr(group))
    emit(group.warnings, verbose)
    return group


def _counted(
    outcomes: Iterable[tuple[str, Counted | str]], failures: dict[str, str]
) -> dict[str, Counted]:
    """Return the people who were counted, and add the others to ``failures``."""
    counted = {}
    for name, outcome in outcomes:
        if isinstance(outcome, str):
            failures[name] = outcome
        else:
            counted[name] = outcome
    failures |= in_other_units(counted)
    counted = {name: one for name, one in counted.items() if name not in failures}
    _check_someone(counted, failures)
    return counted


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
    named: dict[str, Conditions], forward: Any, noise_cov: Any, setup: Setup
) -> dict[str, Person]:
    """Give each person a forward and a covariance, after checking the arguments."""
    if isinstance(setup.noise, DATA_TYPES):
        raise TypeError(
            "One noise recording cannot serve many people. Pass noise_cov for each."
        )
    each = []
    for what, given, kind in (
        ("forward", forward, mne.Forward),
        ("noise_cov", noise_cov, mne.Covariance),
    ):
        # MNE's objects are mappings too.
        is_map = isinstance(given, Mapping) and not isinstance(
            given, mne.Forward | mne.Covariance
        )
        each.append(
            {str(k): v for k, v in given.items()}
            if is_map
            else dict.fromkeys(named, given)
        )
        if missing := [name for name in named if name not in each[-1]]:
            raise ValueError(
                f"{what} has nothing for {name_some(missing)}. Give a "
                f"{kind.__name__} for each name."
            )
    people = {}
    for name, conditions in named.items():
        first, own = next(iter(conditions.values())), (each[0][name], each[1][name])
        check_types(first, *own)
        check_noise(setup.noise, first)
        check_rank(setup.rank)
        people[name] = Person(
            conditions, replace(setup, forward=own[0], noise_cov=own[1])
        )
    return people


def _usable(people: dict[str, Person], failures: dict[str, str]) -> dict[str, Person]:
    """Return the people who have a forward and channels, and add the others to ``failures``."""
    usable = {}
    for name in [name for name in people if name not in failures]:
        try:
            person = _with_forward(people[name])
            person.channels()
            usable[name] = person
        except ValueError as error:
            failures[name] = str(error)
    _check_someone(usable, failures)
    return usable


def _check_someone(people: Mapping[str, Any], failures: dict[str, str]) -> None:
    if not people:
        name, reason = next(iter(failures.items()))
        raise ValueError(f"Nobody could be counted. {name}: {reason}")


def _with_forward(person: Person) -> Person:
    """Put the template in the place of a missing forward."""
    if person.setup.forward is not None:
        return person
    info = next(iter(person.conditions.values())).info
    # With the bad channels, so that one cap has one template.
    cap = reduce_info(info, np.flatnonzero(picked(info, person.setup.picks)))
    return replace(person, setup=replace(person.setup, forward=shared_template(cap)))
