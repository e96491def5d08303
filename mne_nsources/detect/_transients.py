"""Find brief events in a continuous recording, beyond those that the noise has too."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.linalg import norm
from scipy.fft import idct
from scipy.linalg import orth

from .. import _constants as const
from .._utils import Array
from ..dipoles._leadfield import Leadfield
from ..dipoles._refine import DEFAULT_DIPOLES, MAX_DIPOLES
from ..dipoles._scan import best_fields
from ..noise._modes import directions, noise_edge
from ..prepare._problem import Piece, Problem, components_of, principal_components
from ..prepare._spectra import SEGMENT, Segments
from ._base import SHARED_ALPHA, Detection, Geometry, NullDistribution, geometry_of
from ._levels import NoiseModel, Segment, segments
from ._waveforms import WindowSummary

# So many of the loudest cells of each length are kept of the noise, which bounds memory.
_N_USUAL = 4096
# So many of those, of each length, are scanned for the largest power of a dipole.
_N_SCANNED = 4

# So many of the loudest cells of each length are looked at in each piece, and so many
# events are kept of all pieces.
_N_LOUDEST = 256
# What a projection leaves of a field is not blown up from less than this.
_LEAST_LEFT = 0.05
# In seconds, how near a spike's peak its cells start.
_AT_SPIKE = 0.1
# These two decide only on warnings: the seconds with events that no dipole fits which make
# a recording messy, and the ratio to the noise's largest that makes a lone event worth naming.
_MESSY_SECONDS = 4
_LONE_RATIO = 20.0


@dataclass(frozen=True)
class Cells:
    """Whitened ``columns`` (rank, n), each of ``length`` samples from one of ``starts``."""

    columns: Array
    starts: Array
    length: float


def loudest_cells(
    segment: Segment, sfreq: float, projector: Array, count: int
) -> Iterator[Cells]:
    """Yield the cells of 1, 2, 4, ... samples, up to half a second, from the loudest down.

    Only their power within the projector ``projector`` counts.
    """
    n_times = segment.data.shape[1]
    modes = segment.modes.astype(np.float32)
    for step in 2 ** np.arange(max(int(np.log2(SEGMENT * sfreq / 2)), 0) + 1):
        n_cells = int(np.clip(round(n_times / step), 1, modes.shape[1]))
        cells = idct(modes[:, :n_cells], norm="ortho")
        order = np.argsort(
            -np.sum((projector.astype(np.float32) @ cells) ** 2, axis=0)
        )[:count]
        yield Cells(cells[:, order], order * n_times / n_cells, n_times / n_cells)


@dataclass(frozen=True)
class NoiseEvents:
    """What the noise recording holds.

    Attributes
    ----------
    columns : list of array, shape (rank, n)
        Its loudest cells, for each length.
    largest : float
        The most power that a dipole finds in one of them.
    longer : float
        How many times as long the window is.
    """

    columns: list[Array]
    largest: float
    longer: float

    @classmethod
    def of(
        cls, problem: Problem, other: Segments, noise: NoiseModel, leadfield: Leadfield
    ) -> "NoiseEvents":
        """Read the noise recording."""
        found: list[Array] = []
        everything = np.eye(leadfield.rank)
        rest = replace(problem, pieces=partial(_pieces, other))
        for segment in segments(rest, noise, geometry_of(leadfield)):
            new = [
                c.columns
                for c in loudest_cells(segment, problem.sfreq, everything, _N_USUAL)
            ]
            found = (
                [_loudest(np.hstack(p)) for p in zip(found, new, strict=True)]
                if found
                else new
            )
        top = np.hstack([cells[:, :_N_SCANNED] for cells in found]).T
        largest = np.max(np.sum(best_fields(leadfield, top) * top, axis=1) ** 2)
        return cls(found, float(largest), problem.n_times / (len(other) * other.length))

    def along(self, fields: Array, scale: int) -> Array:
        """Return the most power along each of some fields (n, rank), at one length."""
        powers = (fields.astype(np.float32) @ self.columns[scale]) ** 2
        return np.asarray(np.maximum(powers.max(axis=1), 1))


def _loudest(columns: Array) -> Array:
    return columns[:, np.argsort(-np.sum(columns**2, axis=0))[:_N_USUAL]]


def _pieces(noise: Segments) -> Iterator[Piece]:
    return (Piece(data, data[:, :0], (0, data.shape[1])) for data in noise.stretches())


@dataclass(frozen=True)
class Transients:
    """What the search over time found.

    Attributes
    ----------
    detection : Detection
        The events' fields.
    summary : WindowSummary
        Of the whole window.
    lone : list of float
        The samples, counted through the window, of events that nearly passed.
    messy : bool
        Whether events that no dipole fits occur in several seconds.
    has_rivals : bool
        Whether the noise recording has events of its own.
    """

    detection: Detection
    summary: WindowSummary
    lone: list[float]
    messy: bool
    has_rivals: bool


@dataclass(frozen=True)
class _Event:
    """A cell, and what its best dipole finds there.

    Attributes
    ----------
    column, field : array, shape (rank,)
        The whitened data, and the dipole's unit field.
    start, length : float
        In samples.
    power : float
        Along the field.
    usual : float
        The most that the noise recording has along it; infinite if the dipole fits
        badly, or worse than two channels.
    """

    column: Array
    field: Array
    start: float
    length: float
    power: float
    usual: float


@dataclass(frozen=True)
class _Search:
    """What is the same for every piece; ``projector`` projects the rhythms out."""

    leadfield: Leadfield
    projector: Array
    channels: Array
    usual: NoiseEvents | None
    bound: float

    def best_events(
        self, earlier: list[_Event], segment: Segment, sfreq: float, offset: int
    ) -> list[_Event]:
        """Return the most unusual of the earlier events and of those in one more piece."""
        scales = enumerate(loudest_cells(segment, sfreq, self.projector, _N_LOUDEST))
        new = _distinct(
            [e for k, cells in scales for e in self.events(cells, k, offset)]
        )
        largest = self.usual.largest if self.usual else 1
        return sorted(earlier + new, key=lambda e: -e.power / min(e.usual, largest))[
            :_N_LOUDEST
        ]

    def events(self, cells: Cells, scale: int, offset: int) -> list[_Event]:
        """Return the cells that pass the bound, except those that one channel explains."""
        rest = (self.projector @ cells.columns).T
        totals = np.sum(rest**2, axis=1)
        rest = rest[: max(int(np.sum(totals > self.bound + len(rest.T) / 2)), 1)]
        fields = best_fields(self.leadfield, rest) @ self.projector
        fields /= np.maximum(norm(fields, axis=1, keepdims=True), _LEAST_LEFT)
        powers = np.sum(fields * rest, axis=1) ** 2
        usual = (
            np.ones(len(rest))
            if self.usual is None
            else self.usual.along(fields, scale)
        )
        single, pair = _channel_powers(rest, self.channels)
        misfit = totals[: len(rest)] - len(rest.T) - powers
        usual[(misfit > const.TRANSIENT_MISFIT * powers) | (pair > powers)] = np.inf
        return [
            _Event(
                cells.columns[:, n].astype(float),
                fields[n],
                offset + cells.starts[n],
                cells.length,
                powers[n],
                usual[n],
            )
            for n in np.flatnonzero(powers > np.maximum(single, self.bound))
        ]


def detect_transients(
    problem: Problem,
    noise: NoiseModel,
    leadfield: Leadfield,
    known: Array,
    threshold: float,
) -> Transients:
    """Test each loud cell along its best dipole's field.

    The fields (n_channels, n) of the ``known`` rhythms are projected out first.
    """
    geometry = geometry_of(leadfield)
    rank = leadfield.rank
    null = NullDistribution(geometry, 1.0, 1.0, const.NOISE_DOF, 2.0 * problem.n_times)
    least = threshold + SHARED_ALPHA - const.FADING_EVIDENCE
    search = _new_search(problem, noise, leadfield, known, null.margin(least))
    events = list[_Event]()
    summary = None
    offset = 0
    for segment in segments(problem, noise, geometry):
        events = search.best_events(events, segment, problem.sfreq, offset)
        summary = WindowSummary.of(segment, summary)
        offset += segment.data.shape[1]
    assert summary is not None
    # Otherwise the noise is as good as Gaussian.
    has_rivals = bool(search.usual and null.evidence(search.usual.largest) > threshold)
    if len(problem.spikes):
        events, evidence = _at_spikes(events, problem, null)
    else:
        evidence = _evidence(
            events, search.usual if has_rivals else None, null, problem.sfreq
        )
    kept = _by_field(events, evidence, least)
    if search.usual is None:
        # Events raise the window's power too, and must not come twice.
        sure = [column for column, value in kept if value - SHARED_ALPHA > threshold]
        taken = np.linalg.qr(search.projector @ np.reshape(sure, (-1, rank)).T)[0]
        kept += _sustained(search.projector - taken @ taken.T, summary, geometry)
    fields = np.reshape([column for column, _ in kept], (-1, rank)).T
    values = np.array([value for _, value in kept]) - SHARED_ALPHA
    lone = [
        event.start
        for event, value in zip(events, evidence - SHARED_ALPHA, strict=True)
        if search.usual and value <= threshold
        if event.power > _LONE_RATIO * event.usual
    ]
    seconds = {e.start // problem.sfreq for e in events if np.isinf(e.usual)}
    detection = Detection.of(noise.whitener, fields, values, threshold)
    return Transients(
        detection, summary, lone, len(seconds) >= _MESSY_SECONDS, has_rivals
    )


def _new_search(
    problem: Problem,
    noise: NoiseModel,
    leadfield: Leadfield,
    known: Array,
    bound: float,
) -> _Search:
    assert problem.spectra is not None
    matrix = noise.whitener.matrix
    other = problem.spectra.noise_segments
    taken = orth(np.c_[np.zeros(len(matrix)), matrix @ known])
    projector = np.eye(len(matrix)) - taken @ taken.T
    usual = None if other is None else NoiseEvents.of(problem, other, noise, leadfield)
    return _Search(leadfield, projector, directions(projector @ matrix), usual, bound)


def _evidence(
    events: list[_Event],
    usual: NoiseEvents | None,
    null: NullDistribution,
    sfreq: float,
) -> Array:
    """Return each event's evidence against Gaussian noise, and against the noise's own events."""
    evidence = np.array([null.evidence(event.power) for event in events])
    if usual is None or not events:
        return evidence
    powers, usuals = np.transpose([(event.power, event.usual) for event in events])
    once = pareto_evidence(powers / np.minimum(usuals, usual.largest), usual.longer, 1)
    twice = pareto_evidence(_powers_again(events, sfreq) / usuals, usual.longer, 2)
    return np.asarray(np.minimum(evidence, np.maximum(once, twice)))


def _at_spikes(
    events: list[_Event], problem: Problem, null: NullDistribution
) -> tuple[list[_Event], Array]:
    """Return the events at the spikes of a recording that is its own noise, and their evidence.

    Its other events are that noise, and some of those fall on a spike by chance. So an event has
    to recur, or to stand far above them.
    """
    reach = _AT_SPIKE * problem.sfreq
    own: list[_Event] = []
    largest = 0.0
    for event in events:
        if np.abs(problem.spikes - event.start).min() < reach:
            own.append(event)
        else:
            largest = max(largest, event.power)
    evidence = _evidence(own, None, null, problem.sfreq)
    if not (own and largest):
        return own, evidence
    once = pareto_evidence(np.array([event.power for event in own]) / largest, 1, 1)
    twice = [null.evidence(power) for power in _powers_again(own, problem.sfreq)]
    return own, np.minimum(evidence, np.maximum(once, twice))


def _powers_again(events: list[_Event], sfreq: float) -> Array:
    """Return the power with which each event recurs at another time, up to its own."""
    columns, fields, starts, powers, usuals = (
        np.array([getattr(event, name) for event in events])
        for name in ("column", "field", "start", "power", "usual")
    )
    along = (fields @ columns.T) ** 2
    alike = (along > (1 - const.TRANSIENT_MISFIT) * powers) & np.isfinite(usuals)
    apart = np.abs(starts - starts[:, None]) > const.TRANSIENTS_APART * sfreq
    return np.asarray(np.minimum(np.max(along * (alike & apart), axis=1), powers))


def pareto_evidence(ratios: Array, longer: float, n_events: int) -> Array:
    r"""Return the evidence that so many events pass the noise's largest by some ratios of power.

    Any minute of EEG has artefacts that another minute lacks. If their powers have a Pareto
    tail of index :math:`a`, a window :math:`L` times as long as the noise has :math:`n` of them
    over :math:`r` times the noise's largest with the chance

    .. math:: p = \big(L / (L + r^a)\big)^n .
    """
    return np.asarray(n_events * np.log10(1 + ratios**const.TAIL_INDEX / longer))


def _channel_powers(rows: Array, channels: Array) -> tuple[Array, Array]:
    """Return the power that the best channel explains of each row, and that with one more."""
    seen = rows @ channels
    best = np.abs(seen).argmax(axis=1)
    first = seen[np.arange(len(rows)), best]
    overlap = channels.T[best] @ channels
    second = (seen - first[:, None] * overlap) ** 2 / np.maximum(
        1 - overlap**2, _LEAST_LEFT
    )
    return first**2, first**2 + second.max(axis=1)


def _distinct(events: list[_Event]) -> list[_Event]:
    """Keep the best cell of each event, and those that do not touch a better one."""
    kept: list[_Event] = []
    starts, stops = np.zeros((2, len(events)))
    for event in sorted(events, key=lambda e: -e.power):
        start = event.start
        stop = event.start + event.length
        n = len(kept)
        if not np.any(
            (starts[:n] < stop + event.length / 2)
            & (stops[:n] > start - event.length / 2)
        ):
            starts[n], stops[n] = start, stop
            kept.append(event)
    return kept


def _by_field(
    events: list[_Event], evidence: Array, least: float
) -> list[tuple[Array, float]]:
    """Return one column for each field that events over the ``least`` evidence have.

    It is their principal component. A column for each event would add noise to the test of
    every dipole, and a spike that recurs often would hide the other sources.
    """
    left = [k for k in np.argsort(-evidence).tolist() if evidence[k] > least]
    found: list[tuple[Array, float]] = []
    while left and len(found) < MAX_DIPOLES:
        likeness = (
            np.array([events[k].field @ events[left[0]].field for k in left]) ** 2
        )
        alike = likeness >= min(1 - const.TRANSIENT_MISFIT, likeness[0])
        columns = np.transpose([events[k].column for k in np.array(left)[alike]])
        patterns, powers = components_of(columns)
        found.append((patterns[:, 0] * np.sqrt(powers[0]), float(evidence[left[0]])))
        left = np.array(left)[~alike].tolist()
    return found


def _sustained(
    projector: Array, summary: WindowSummary, geometry: Geometry
) -> list[tuple[Array, float]]:
    """Return the principal components that are louder throughout than the covariance allows."""
    scatter, n_modes = summary.scatter, summary.n_modes
    axes, powers = principal_components(
        projector @ scatter @ projector, min(n_modes, DEFAULT_DIPOLES)
    )
    null = NullDistribution(geometry, n_modes, n_modes, const.NOISE_DOF)
    return [
        (scatter @ axis / np.sqrt(power), null.evidence(power))
        for axis, power in zip(axes.T, powers, strict=True)
        if power > const.CLEAR_COMPONENT * noise_edge(len(scatter), n_modes)
    ]
