"""Find the foci of many events, and fit each to the average of its own."""

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array
from .._utils import name_some
from ..detection.waveforms._noise import noise_model
from ..methods._clustering import (
    STRAY,
    Fields,
    group_dipoles,
    membership,
    nearest,
    ranked,
)
from ..prepare._events import Average, Events
from ..results._result import SourceCountResult
from ._event import EventSources
from ._window import Request

# An event lacks a source if it adds less than this share of what the largest adds.
_ABSENT_SHARE = 0.05
# In metres. Groups that fire together and lie closer than this are one focus.
_SAME_FOCUS = 0.04
# Two groups that share so many of their events fire together.
_TOGETHER = 0.75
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
_MOVED = (
    "The average of focus {} puts it elsewhere than its single events do, so its place is "
    "uncertain. The events may be badly aligned in time."
)


@dataclass(frozen=True)
class Foci:
    """The focus of each dipole, and what each focus is.

    Attributes
    ----------
    labels : array of int, shape (n_dipoles,)
        Each dipole's focus, or ``STRAY``.
    members : array of bool, shape (n_foci, n_events)
        The events in which each focus showed.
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


@dataclass(frozen=True)
class _Refit:
    """The ``result`` of a group's average, its ``source`` there, and whether that ``agrees``."""

    result: SourceCountResult
    source: int
    agrees: bool

    def pattern(self, whitener: Array) -> Array:
        """Return the whitened data along the source's time course, whatever fits them."""
        assert self.result.active is not None
        course = (self.result.time_courses * self.result.active)[self.source]
        return np.asarray(whitener @ self.result.data @ course)


def find_foci(events: Events, dipoles: EventSources, request: Request) -> Foci:
    """Group the dipoles, and merge the groups whose averages are alike."""
    whitener = noise_model(events.noise.whole()).whitener.matrix
    epochs = dipoles.epoch
    fields = Fields.of(dipoles.topography @ whitener.T, dipoles.power)
    labels = group_dipoles(fields, dipoles.placed, epochs, len(events.epochs))
    warnings: list[str] = []
    while np.any(labels != STRAY):
        members = membership(labels, epochs, len(events.epochs))
        centres = fields.centres(labels)
        refits = [
            _refit(centres[k : k + 1], average, request, whitener)
            for k, average in enumerate(events.averages(members))
        ]
        groups = _distinct(refits, members, centres, whitener)
        if np.array_equal(groups, np.arange(len(groups))):
            warnings += [
                _MOVED.format(k) for k, one in enumerate(refits, 1) if not one.agrees
            ]
            sources = np.array([one.source for one in refits])
            return Foci(
                labels, members, [one.result for one in refits], sources, warnings
            )
        warnings += map(_VANISHED.format, members.sum(axis=1)[groups == STRAY])
        labels = ranked(np.where(labels == STRAY, STRAY, groups[labels]), epochs, 1)
    shared = _foci_of_average(events, fields, epochs, request, whitener)
    return replace(shared, warnings=warnings + shared.warnings)


def _refit(
    centre: Fields,
    average: Average,
    request: Request,
    whitener: Array,
) -> _Refit:
    """Find a group's dipole in its average.

    An average shows the head model's error more clearly, and may split one source in two.
    If no source of it is the group's, a single dipole is tried.
    """
    first = result = request.count(*average)
    if (
        result.n_sources > 1
        and nearest(centre, _fields_of(result, whitener))[0] == STRAY
    ):
        single = replace(request, max_sources=1).count(*average)
        if nearest(centre, _fields_of(single, whitener))[0] != STRAY:
            result = replace(
                single,
                max_sources=first.max_sources,
                warnings=first.warnings,
                count_probabilities=None,
                n_sources_range=(1, first.n_sources),
            )
    if not result.n_sources:
        return _Refit(result, STRAY, False)
    (distances,) = centre.distances(_fields_of(result, whitener))
    return _Refit(result, int(distances.argmin()), bool(distances.min() <= 1))


def _distinct(
    refits: list[_Refit], members: Array, centres: Fields, whitener: Array
) -> Array:
    """Return for each group the commonest one that it is the same as, or ``STRAY``.

    Their data are compared, and not their dipoles, since the fit of some events splits a
    source in two. Two distant groups that always fire together have the same data, and stay.
    """
    groups = np.array(
        [k if one.source != STRAY else STRAY for k, one in enumerate(refits)]
    )
    kept = np.flatnonzero(groups != STRAY)
    if not len(kept):
        return groups
    patterns = Fields.of(np.array([refits[k].pattern(whitener) for k in kept]), np.inf)
    patterns = Fields(patterns.units, centres.variances[kept])
    places = np.array([refits[k].result.positions[refits[k].source] for k in kept])
    for a, b in np.argwhere(np.tril(patterns.distances(patterns) <= 1, -1))[::-1]:
        one, other = members[kept[a]], members[kept[b]]
        together = np.sum(one & other) > _TOGETHER * np.sum(one | other)
        if not (together and np.linalg.norm(places[a] - places[b]) > _SAME_FOCUS):
            groups[kept[a]] = kept[b]
    return groups


def _foci_of_average(
    events: Events, fields: Fields, epochs: Array, request: Request, whitener: Array
) -> Foci:
    """Return the sources of the average of all events, less those with a lone burst."""
    kept = np.ones(len(events.epochs), bool)
    warnings = []
    while kept.sum() > 1:
        result = request.count(*events.averages(kept[None])[0])
        bursts = _lone_bursts(_contributions(events, result, whitener)[kept])
        if not len(bursts):
            break
        kept[np.flatnonzero(kept)[bursts]] = False
    else:  # A focus takes more than one event.
        none = np.zeros((0, len(kept)), bool)
        return Foci(np.full(len(fields.units), STRAY), none, [], np.zeros(0, int), [])
    # Events too weak to differ in their sources show the window's own noise.
    result = request.count(*events.as_trials(kept))
    sources = np.arange(result.n_sources)
    if len(sources):
        warnings.append(_ONLY_AVERAGE)
        if not kept.all():
            warnings.append(
                _LEFT_OUT.format(name_some(map(str, events.indices[~kept])))
            )
    labels = nearest(fields, _fields_of(result, whitener)[sources])
    members = np.zeros((len(sources), len(kept)), bool)
    members[labels[labels != STRAY], epochs[labels != STRAY]] = True
    return Foci(labels, members, [result] * len(sources), sources, warnings)


def _fields_of(result: SourceCountResult, whitener: Array) -> Fields:
    return Fields.of((whitener @ result.topographies).T, np.inf)


def _contributions(events: Events, result: SourceCountResult, whitener: Array) -> Array:
    """Return what each event adds to each source of an average, (n_events, n_sources)."""
    filters = np.linalg.pinv(whitener @ result.topographies) @ whitener
    courses = result.time_courses * result.active
    start = events.span[0]
    return np.array(
        [np.sum(filters @ one[:, start:] * courses, axis=1) for one in events.trials()]
    )


def _lone_bursts(contributions: Array) -> Array:
    """Return each event that alone gives over half of a source that some other event lacks."""
    largest, least = contributions.max(axis=0), contributions.min(axis=0)
    lone = (largest > contributions.sum(axis=0) / 2) & (least < _ABSENT_SHARE * largest)
    return np.asarray(contributions.argmax(axis=0)[lone])
