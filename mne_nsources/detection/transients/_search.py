"""Find brief events in a continuous recording, beyond those that the noise has too."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from scipy.linalg import orth

from ... import _constants as const
from ..._typing import Array
from ...fitting._constraints import DEFAULT_DIPOLES, MAX_DIPOLES
from ...fitting._leadfield import Leadfield
from ...prepare._problem import Problem, components_of, principal_components
from ...whitening._blend import directions
from ...whitening._eigenvalues import noise_edge
from .._detection import SHARED_ALPHA, Detection
from .._geometry import Geometry, geometry_of
from .._null import NullDistribution
from ..waveforms._levels import Segment, segments
from ..waveforms._noise import NoiseModel
from ..waveforms._responses import best_fields
from ..waveforms._search import WindowSummary
from ._cells import Cells, NoiseEvents, loudest_cells

# So many of the loudest cells of each length are looked at in each piece, and so many
# events are kept of all pieces.
_N_LOUDEST = 256
# What a projection leaves of a field is not blown up from less than this.
_LEAST_LEFT = 0.05
# These two decide only on warnings: the seconds with events that no dipole fits which make
# a recording messy, and the ratio to the noise's largest that makes a lone event worth naming.
_MESSY_SECONDS = 4
_LONE_RATIO = 20.0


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
    """

    detection: Detection
    summary: WindowSummary
    lone: list[float]
    messy: bool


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
    evidence = _evidence(events, search.usual, null, problem.sfreq, threshold)
    kept = _by_field(events, evidence, least)
    if search.usual is None:
        kept += _sustained(search.projector, summary, geometry)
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
    return Transients(detection, summary, lone, len(seconds) >= _MESSY_SECONDS)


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
    threshold: float,
) -> Array:
    """Return each event's evidence against Gaussian noise, and against the noise's own events."""
    evidence = np.array([null.evidence(event.power) for event in events])
    if usual is None or not events or null.evidence(usual.largest) <= threshold:
        return evidence  # The noise is as good as Gaussian.
    columns, fields, starts, powers, usuals = (
        np.array([getattr(event, name) for event in events])
        for name in ("column", "field", "start", "power", "usual")
    )
    along = (fields @ columns.T) ** 2
    alike = (along > (1 - const.TRANSIENT_MISFIT) * powers) & np.isfinite(usuals)
    apart = np.abs(starts - starts[:, None]) > const.TRANSIENTS_APART * sfreq
    again = np.minimum(np.max(along * (alike & apart), axis=1), powers)
    once = pareto_evidence(powers / np.minimum(usuals, usual.largest), usual.longer, 1)
    twice = pareto_evidence(again / usuals, usual.longer, 2)
    return np.asarray(np.minimum(evidence, np.maximum(once, twice)))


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
