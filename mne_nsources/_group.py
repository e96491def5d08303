"""Count the sources that people share."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import mne
import numpy as np

from ._parallel import map_in_batches
from ._person import Counted, Person, count_person
from ._typing import Array, NoiseArg, Picks, Recorded, Verbose
from ._utils import check_integer, emit, log_level, logger, name_some
from .fitting._dipole import fields
from .methods._base import Method
from .methods._table import find_method
from .methods.dipoles._method import DipoleTest
from .methods.group._count import GroupModel, count_conditions, count_shared
from .prepare._common_space import CommonSpace
from .prepare._inputs import DATA_TYPES, check_types
from .prepare._noise import check_noise
from .prepare._people import CommonTimes, Conditions, common_times, read_people
from .prepare._recording import Setup
from .results._assemble import describe_setup, source_space_of
from .results._group import GroupSourceCounts
from .results._group_summary import limit_warnings

_ALIKE = 0.7  # A correlation of two time courses.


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
        job = partial(count_person, space, times, chosen, max_sources, tmin is None)
        outcomes = map_in_batches(job, people.values(), len(people), n_jobs)
        counted = _counted(zip(people, outcomes, strict=True), failures)
        if len(counted) == 1:
            reference = people[next(iter(counted))]
            fit = _fit_person(reference, times, chosen, max_sources)
        else:
            fit = _fit_people(counted, space, chosen, max_sources)
        group = _assemble(counted, failures, times, reference.setup, chosen, *fit)
        group.warnings = warnings + group.warnings + _warnings(group)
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
    _check_someone(counted, failures)
    return counted


def _conditions(counted: dict[str, Counted]) -> list[str]:
    return list(dict.fromkeys(name for one in counted.values() for name in one.results))


def _assemble(
    counted: dict[str, Counted],
    failures: dict[str, str],
    times: CommonTimes,
    setup: Setup,
    method: DipoleTest,
    model: GroupModel,
    courses: Array,
    info: mne.Info,
) -> GroupSourceCounts:
    indices = np.array([source.index for source in model.sources], int)
    return GroupSourceCounts(
        subjects=list(counted),
        conditions=_conditions(counted),
        times=times.times,
        info=info,
        results={name: one.results for name, one in counted.items()},
        failures=failures,
        warnings=model.warnings,
        options=method._options(),
        settings=describe_setup(setup, None),
        source_space=source_space_of(setup.forward, indices),
        **_source_values(model, courses),
    )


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
        people[name] = Person(
            conditions, replace(setup, forward=own[0], noise_cov=own[1])
        )
    return people


def _usable(people: dict[str, Person], failures: dict[str, str]) -> dict[str, Person]:
    """Return the people who have a forward and channels, and add the others to ``failures``."""
    usable = {}
    for name in [name for name in people if name not in failures]:
        try:
            person = people[name].with_forward()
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


def _fit_people(
    counted: dict[str, Counted],
    space: CommonSpace,
    method: DipoleTest,
    max_sources: int | None,
) -> tuple[GroupModel, Array, mne.Info]:
    """Return the shared model, the time courses, and the channels."""
    conditions = _conditions(counted)
    rank, n_times = next(iter(next(iter(counted.values())).data.values())).shape
    data = np.zeros((len(counted), rank, len(conditions), n_times), np.float32)
    has = np.array(
        [[name in one.data for name in conditions] for one in counted.values()]
    )
    for row, one in zip(data, counted.values(), strict=True):
        for name in list(one.data):
            row[:, conditions.index(name)] = one.data.pop(name)
    scale = np.abs(data).max() or 1  # Keeps squares within single precision.
    data /= scale
    model = count_shared(data, space, method.alpha, max_sources)
    filters = scale * model.filters @ space.basis.colorer
    courses = np.array([np.einsum("sr,rct->cst", filters, one) for one in data])
    return model, np.where(has[..., None, None], courses, np.nan), space.info


def _fit_person(
    person: Person, times: CommonTimes, method: DipoleTest, max_sources: int | None
) -> tuple[GroupModel, Array, mne.Info]:
    """Return one person's model, the time courses, and the channels."""
    names = person.channels()["ch_names"]
    while True:  # One condition may have a flat channel that the others have not.
        prepared = person.recordings(times, picks=names)
        kept = [n for n in names if all(n in r.info["ch_names"] for r, _ in prepared)]
        if kept == names:
            break
        names = kept
    if any(recording.info["ch_names"] != names for recording, _ in prepared):
        raise ValueError(
            "The conditions' channels are in different orders. Call reorder_channels."
        )
    model = count_conditions(
        [r.problem(span) for r, span in prepared], method, max_sources
    )
    courses = [
        model.filters @ r.reader.average[:, slice(*span)] for r, span in prepared
    ]
    return model, np.array([courses]), prepared[0][0].info


def _source_values(model: GroupModel, courses: Array) -> dict[str, Any]:
    """Return the attributes of the sources, each turned so that its mean peaks upward.

    One that is like the one before, as in a pair, takes that one's sign.
    """
    mean = (
        np.nanmean(courses, axis=0)
        .swapaxes(0, 1)
        .reshape(len(model.sources), courses.shape[1] * courses.shape[3])
    )
    signs = np.where(mean.max(axis=1) < -mean.min(axis=1), -1.0, 1.0)
    units = mean / np.linalg.norm(mean, axis=1, keepdims=True)
    for k, likeness in enumerate(np.sum(units[1:] * units[:-1], axis=1), start=1):
        signs[k] = (
            signs[k - 1] * np.sign(likeness) if abs(likeness) > _ALIKE else signs[k]
        )
    return {
        "positions": np.reshape([s.position for s in model.sources], (-1, 3)),
        "orientations": np.reshape([s.orientation for s in model.sources], (-1, 3))
        * signs[:, None],
        "topographies": model.whitener.colorer
        @ fields(model.sources, model.whitener.rank)
        * signs,
        "time_courses": courses * signs[:, None],
    }


def _warnings(group: GroupSourceCounts) -> list[str]:
    """Name who was left out, and pass on the doubts about the people's own data."""
    left_out = [
        f"{name} was left out. {reason}" for name, reason in group.failures.items()
    ]
    own = [r.warnings for results in group.results.values() for r in results.values()]
    doubtful = sum(map(bool, own))
    note = (
        f"{doubtful} of the people's own {len(own)} counts have warnings, which "
        "to_data_frame('counts') lists."
    )
    return left_out + limit_warnings(group) + [note] * bool(doubtful)
