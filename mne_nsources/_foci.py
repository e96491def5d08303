"""Find the foci of many events, and fit each to the average of its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from . import _constants as const
from ._typing import Array
from ._utils import name_some
from .methods._foci import (
    STRAY,
    Fields,
    group_dipoles,
    link,
    membership,
    nearest,
    ranked,
)
from .methods.dipoles._noise import noise_model
from .prepare._events import Events
from .prepare._problem import Problem
from .prepare._recording import Recording
from .results._result import SourceCountResult

CountAverage = Callable[[Recording, Problem], SourceCountResult]

_ONLY_AVERAGE = (
    "No focus shows in single events, so the foci are the sources of the average of all "
    "events, and each of them may mix several. If the baselines hold such events too, "
    "pass a quiet recording as noise."
)
_LEFT_OUT = (
    "That average leaves out the epochs with index {}, since each holds a burst that the "
    "others lack. Look at them for artefacts."
)
_VANISHED = (
    "{} events share a dipole that their average does not show, so it is no focus. It "
    "may be an artefact, or the events may be badly aligned in time."
)


@dataclass(frozen=True)
class Foci:
    """The focus of each dipole, and what each focus is.

    Attributes
    ----------
    labels : array of int, shape (n_dipoles,)
        Each dipole's focus, or ``STRAY``.
    members : array of bool, shape (n_foci, n_events)
        The events of each focus.
    results : list of SourceCountResult
        The count of their average.
    sources : array of int, shape (n_foci,)
        Which source of that is the focus.
    warnings : list of str
        Reasons for doubt.
    """

    labels: Array
    members: Array
    results: list[SourceCountResult]
    sources: Array
    warnings: list[str]


def find_foci(events: Events, dipoles: dict[str, Array], count: CountAverage) -> Foci:
    """Group the dipoles, and keep the groups that their averages confirm as distinct.

    ``dipoles`` has the ``epoch`` of each, and what `EventCount` keeps of it.
    """
    whitener = noise_model(events.whole()).whitener.matrix
    epochs = dipoles["epoch"]
    fields = Fields.of(dipoles["topography"] @ whitener.T, dipoles["power"])
    labels = group_dipoles(fields, dipoles["placed"], epochs, len(events.epochs))
    warnings: list[str] = []
    while np.any(labels != STRAY):
        members = membership(labels, epochs, len(events.epochs))
        results = [count(*average) for average in events.averages(members)]
        sources, groups = _confirm(fields.centres(labels), results, whitener)
        if STRAY not in groups and len(set(groups)) == len(groups):
            return Foci(labels, members, results, sources, warnings)
        sizes = members.sum(axis=1)[[not result.n_sources for result in results]]
        warnings += map(_VANISHED.format, sizes)
        labels = ranked(np.where(labels == STRAY, STRAY, groups[labels]), epochs, 1)
    shared = _foci_of_average(events, fields, count, whitener)
    return replace(shared, warnings=warnings + shared.warnings)


def _foci_of_average(
    events: Events, fields: Fields, count: CountAverage, whitener: Array
) -> Foci:
    """Return the sources of the average of all events, less those with a lone burst."""
    kept, warnings = np.ones(len(events.epochs), bool), []
    while kept.sum() > 1:
        result = count(*events.averages(kept[None])[0])
        bursts = _lone_bursts(_contributions(events, result, whitener)[kept])
        if not len(bursts):
            break
        kept[np.flatnonzero(kept)[bursts]] = False
    else:  # A focus takes more than one event.
        none = np.zeros((0, len(kept)), bool)
        return Foci(np.full(len(fields.units), STRAY), none, [], np.zeros(0, int), [])
    # Events too weak to differ in their sources show the window's own noise.
    result = count(*events.as_trials(kept))
    sources = np.arange(result.n_sources)
    if len(sources):
        warnings.append(_ONLY_AVERAGE)
        if not kept.all():
            warnings.append(
                _LEFT_OUT.format(name_some(map(str, np.flatnonzero(~kept))))
            )
    labels = nearest(fields, _fields_of(result, whitener)[sources])
    members = np.tile(kept, (len(sources), 1))
    return Foci(labels, members, [result] * len(sources), sources, warnings)


def _fields_of(result: SourceCountResult, whitener: Array) -> Fields:
    return Fields.of((whitener @ result.topographies).T, np.inf)


def _confirm(
    centres: Fields, results: list[SourceCountResult], whitener: Array
) -> tuple[Array, Array]:
    """Return which source of its average each group is, and labels for what is distinct.

    Groups whose averages give the same dipole get one label, and those whose averages
    lack their dipole are ``STRAY``.
    """
    sources, refitted = np.full(len(results), STRAY), np.zeros_like(centres.units)
    for k, result in enumerate(results):
        found = _fields_of(result, whitener)
        (sources[k],) = nearest(centres[k : k + 1], found)
        if sources[k] != STRAY:
            refitted[k] = found.units[sources[k]]
    groups, confirmed = np.full(len(results), STRAY), sources != STRAY
    groups[confirmed] = link(Fields(refitted, centres.variances)[confirmed])
    return sources, groups


def _contributions(events: Events, result: SourceCountResult, whitener: Array) -> Array:
    """Return what each event adds to each source of an average, (n_events, n_sources)."""
    filters = np.linalg.pinv(whitener @ result.topographies) @ whitener
    courses, start = result.time_courses * result.active, events.span[0]
    return np.array(
        [np.sum(filters @ one[:, start:] * courses, axis=1) for one in events.trials()]
    )


def _lone_bursts(contributions: Array) -> Array:
    """Return the events that give most of a source to which others add next to nothing."""
    largest, least = contributions.max(axis=0), contributions.min(axis=0)
    lone = (largest > contributions.sum(axis=0) / 2) & (
        least < const.NEGLIGIBLE * largest
    )
    return np.asarray(contributions.argmax(axis=0)[lone])
