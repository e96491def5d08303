"""Count single events, group their dipoles into foci, and fit each focus to its average."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform
from scipy.special import bdtrc, chdtri

from . import _constants as const
from ._count import Request
from ._describe import all_warnings, fit_courses, ordered_evidence, with_visible_moments
from ._utils import Array, name_some
from .detect._levels import noise_model
from .dipoles._confidence import source_covariances, volumes
from .prepare._problem import SharedNoise
from .prepare._recording import Average, Events
from .results._count import SourceCountResult
from .selection._decision import Decision

STRAY = -1
# The chance of splitting a pair of one focus, and of taking false dipoles for a focus.
_ALPHA = 0.01
# In three people's ongoing EEG, up to a tenth of the epochs have a false dipole, and up to
# this share have it at one and the same place.
_FALSE_FOCUS_RATE = 0.02
# Of a dipole's field: three for its place, and two for its direction.
_N_PARAMETERS = 5
_FURTHEST = chdtri(_N_PARAMETERS, _ALPHA)
# Linkage costs the square of this. Of more dipoles, a random sample is linked.
_MOST_LINKED = 500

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
class EventSources:
    """The sources of one event or of many, a row each.

    Attributes
    ----------
    epoch, peak : array of int
        The event, and the sample of its window at which the source peaks.
    amplitude, gof : array
        Its size there, and the percentage that all the event's sources explain there.
    evidence : array
        Empty unless the method gives it.
    position, orientation : array, shape (n_dipoles, 3)
        Empty for principal components.
    topography : array, shape (n_sources, n_channels)
        Its field.
    power : array, shape (n_dipoles,)
        What only this dipole explains, in noise variances.
    conf_volume : array, shape (n_dipoles,)
        Its 95% confidence volume, or NaN where the source space is too sparse.
    placed : array of bool
        Whether the event is fitted well enough to be sure of the place.
    """

    epoch: Array
    peak: Array
    amplitude: Array
    gof: Array
    evidence: Array
    position: Array
    orientation: Array
    topography: Array
    power: Array
    conf_volume: Array
    placed: Array

    @classmethod
    def joined(cls, parts: list["EventSources"]) -> "EventSources":
        """Put the sources of one event after another."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))


@dataclass(frozen=True)
class EventCount:
    """One event's count; the attributes but ``sources`` are those of `Decision`."""

    n_sources: int
    limit: int
    warnings: list[str]
    count_probabilities: Array | None
    n_sources_range: tuple[int, int] | None
    sources: EventSources


def count_event(
    noise: SharedNoise, request: Request, seed: int, trial: tuple[int, Array]
) -> EventCount:
    """Count a trial, given with its index, and keep each source's peak."""
    problem = noise.event(trial[1])
    rng = np.random.default_rng([seed, trial[0]])
    decision = request.method._count(problem, request.max_sources, rng)
    whitened = decision.whitener.matrix @ next(problem.pieces()).data
    found = fit_courses(with_visible_moments(decision)[0], problem, whitened)
    count = decision.n_sources
    evidence = ordered_evidence(decision, found)
    peaks = np.abs(found.values).argmax(axis=1)
    peaks = decision.timing.peaks[found.order] if decision.timing else peaks
    own = found.filters / found.deviations(1.0)[:, None]
    sources = EventSources(
        epoch=np.full(count, trial[0]),
        peak=peaks,
        amplitude=found.amplitudes[np.arange(count), peaks],
        gof=found.goodness_of_fit(whitened[:, peaks]),
        evidence=np.zeros(0) if evidence is None else evidence,
        position=found.positions,
        orientation=found.orientations,
        topography=(decision.whitener.colorer @ found.fields).T,
        power=np.sum((own @ decision.fit.data) ** 2, axis=1)
        if decision.fit
        else np.zeros(0),
        conf_volume=_volumes(decision)[found.order] if decision.fit else np.zeros(0),
        placed=np.full(count, (decision.unexplained or 0) <= const.POOR_FIT),
    )
    warnings = problem.warnings + all_warnings(decision)
    return EventCount(
        count,
        decision.limit,
        warnings,
        decision.count_probabilities,
        decision.n_sources_range,
        sources,
    )


def _volumes(decision: Decision) -> Array:
    assert decision.fit is not None
    errors = source_covariances(decision.fit, decision.sources)
    if errors is None:
        return np.full(decision.n_sources, np.nan)
    return volumes(errors[0] + (0 if decision.scatter is None else decision.scatter))


@dataclass(frozen=True)
class Fields:
    """Unit whitened fields (n, rank), and the variance (n,) of each of their parameters."""

    units: Array
    variances: Array

    @classmethod
    def of(cls, fields: Array, powers: Array | float) -> "Fields":
        """Take whitened fields as rows, and the power in noise variances behind each.

        However strong an event is, its patch of cortex differs a little from the next.
        """
        variances = 1 / np.asarray(powers) + const.EEG_ERROR_FLOOR / _N_PARAMETERS
        units = fields / np.linalg.norm(fields, axis=1, keepdims=True)
        return cls(units, np.broadcast_to(variances, len(units)))

    def __getitem__(self, rows: Array | slice) -> "Fields":
        """Return some of the fields."""
        return Fields(self.units[rows], self.variances[rows])

    def distances(self, other: "Fields") -> Array:
        r"""Return the distance to each of other fields; over 1 is another source.

        For two estimates of one field at an angle :math:`\theta`,

        .. math:: \sin^2\theta / (v_i + v_j) \sim \chi^2_5 ,

        and the distance is that over its 99% quantile.
        """
        sines = np.maximum(1 - (self.units @ other.units.T) ** 2, 0)
        return np.asarray(
            sines / np.add.outer(self.variances, other.variances) / _FURTHEST
        )

    def centres(self, labels: Array) -> "Fields":
        """Return each group's mean field, with the variance of a typical member."""
        groups = [self[labels == k] for k in range(labels.max(initial=STRAY) + 1)]
        weighted = [group.units.T / np.sqrt(group.variances) for group in groups]
        units = [np.linalg.svd(w, full_matrices=False)[0][:, 0] for w in weighted]
        variances = np.array([np.median(group.variances) for group in groups])
        return Fields(np.reshape(units, (-1, self.units.shape[1])), variances)


def link(fields: Fields) -> Array:
    """Return a label for each field, by average linkage up to a distance of 1."""
    if len(fields.units) < 2:
        return np.zeros(len(fields.units), int)
    tree = linkage(squareform(fields.distances(fields), checks=False), "average")
    return np.asarray(fcluster(tree, 1, "distance") - 1)


def group_dipoles(fields: Fields, placed: Array, events: Array, n_events: int) -> Array:
    """Return each dipole's group, or ``STRAY``. ``events`` has each dipole's event.

    Only dipoles that are well ``placed`` can found a group, since twitches and blinks
    recur too, but fit badly. Every dipole then joins the group that it is nearest to.
    """
    some = np.random.default_rng(0).permutation(np.flatnonzero(placed))[:_MOST_LINKED]
    linked = round(n_events * len(some) / max(placed.sum(), 1))
    labels = ranked(link(fields[some]), events[some], fewest_events(linked))
    labels = nearest(fields, fields[some].centres(labels))
    return ranked(labels, events, fewest_events(n_events))


def nearest(fields: Fields, centres: Fields) -> Array:
    """Return the nearest centre to each field, or ``STRAY`` if it is none of them."""
    if not len(centres.units):
        return np.full(len(fields.units), STRAY)
    distances = fields.distances(centres)
    return np.where(distances.min(axis=1) <= 1, distances.argmin(axis=1), STRAY)


def fewest_events(n_events: int) -> int:
    """Return the least size of a focus: more than false dipoles at one place would give."""
    sizes = np.arange(n_events + 1)
    return max(int(np.sum(bdtrc(sizes, n_events, _FALSE_FOCUS_RATE) > _ALPHA)) + 1, 2)


def ranked(labels: Array, events: Array, fewest: int) -> Array:
    """Renumber the groups from the commonest down; those of too few events become strays."""
    groups = np.unique(labels[labels != STRAY])
    sizes = np.array([len(np.unique(events[labels == group])) for group in groups], int)
    renamed = np.full(len(labels), STRAY)
    order = np.argsort(-sizes, kind="stable")
    for rank, k in enumerate(order[: np.sum(sizes >= fewest)]):
        renamed[labels == groups[k]] = rank
    return renamed


def membership(labels: Array, events: Array, n_events: int) -> Array:
    """Return in which events each group has a dipole, shape (n_groups, n_events)."""
    members = np.zeros((labels.max(initial=STRAY) + 1, n_events), bool)
    members[labels[labels != STRAY], events[labels != STRAY]] = True
    return members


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
