"""Find brief events in a continuous recording, beyond those that the noise has too."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from scipy.linalg import orth

from ... import _constants as const
from ..._typing import Array
from ...fitting._leadfield import Leadfield
from ...prepare._problem import Problem, principal_components
from ...whitening._blend import directions
from ...whitening._eigenvalues import noise_edge
from .._dipolar import DEFAULT_DIPOLES, MAX_DIPOLES
from ..dipoles.detection._geometry import Geometry, geometry_of
from ..dipoles.detection._levels import Segment, segments
from ..dipoles.detection._noise import NoiseModel
from ..dipoles.detection._null import Null
from ..dipoles.detection._responses import best_fields
from ._cells import Cells, UsualEvents, loudest_cells
from ._constants import RARE, STANDS_OUT
from ._finding import Finding

# So many of the loudest cells of each length are looked at in each piece, and so many
# events are kept of all pieces.
_N_LOUDEST = 256
# In seconds. Events that are closer may be parts of one artefact.
_APART = 2.0


@dataclass(frozen=True)
class Transients:
    """What the search over time found.

    Attributes
    ----------
    findings : list of Finding
        Significant or not.
    segment : Segment
        The window's first part, which speaks for its noise.
    scatter : array, shape (rank, rank)
        The whole window's modes times their transpose.
    n_modes : int
        How many of those hold noise.
    lone : list of float
        The samples, counted through the window, of events that nearly passed.
    messy : bool
        Whether events that no dipole fits occur in several seconds.
    """

    findings: list[Finding]
    segment: Segment
    scatter: Array
    n_modes: int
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
    """What is the same for every piece; ``free`` projects the rhythms out."""

    leadfield: Leadfield
    free: Array
    channels: Array
    usual: UsualEvents | None
    bound: float

    def best_events(
        self, earlier: list[_Event], segment: Segment, sfreq: float, offset: int
    ) -> list[_Event]:
        """Return the most unusual of the earlier events and of those in one more piece."""
        scales = enumerate(loudest_cells(segment, sfreq, self.free, _N_LOUDEST))
        new = _distinct(
            [e for k, cells in scales for e in self.events(cells, k, offset)]
        )
        largest = self.usual.largest if self.usual else 1
        return sorted(earlier + new, key=lambda e: -e.power / min(e.usual, largest))[
            :_N_LOUDEST
        ]

    def events(self, cells: Cells, scale: int, offset: int) -> list[_Event]:
        """Return the cells that pass the bound, except those that one channel explains."""
        rest = (self.free @ cells.columns).T
        totals = np.sum(rest**2, axis=1)
        rest = rest[
            : max(int(np.sum(totals > self.bound + len(rest.T) / const.LOUDER)), 1)
        ]
        fields = best_fields(self.leadfield, rest) @ self.free
        fields /= np.maximum(norm(fields, axis=1, keepdims=True), const.NEGLIGIBLE)
        powers = np.sum(fields * rest, axis=1) ** 2
        usual = (
            np.ones(len(rest))
            if self.usual is None
            else self.usual.along(fields, scale)
        )
        single, pair = _channel_powers(rest, self.channels)
        misfit = totals[: len(rest)] - len(rest.T) - powers
        usual[(misfit > const.MOST_ERROR * powers) | (pair > powers)] = np.inf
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


def find_transients(
    problem: Problem,
    noise: NoiseModel,
    leadfield: Leadfield,
    known: list[Finding],
    needed: float,
) -> Transients:
    """Test each loud cell along its best dipole's field, beside the ``known`` rhythms."""
    geometry, rank = geometry_of(leadfield), leadfield.rank
    null = Null(geometry, 1.0, 1.0, const.NOISE_DOF, 2.0 * problem.n_times)
    search = _new_search(problem, noise, leadfield, known, null.margin(needed - 1))
    events, found = list[_Event](), None
    scatter, n_modes, offset = np.zeros((rank, rank)), 0, 0
    for segment in segments(problem, noise, geometry):
        scatter += segment.modes @ segment.modes.T
        n_modes += int(np.count_nonzero(segment.gains))
        events = search.best_events(events, segment, problem.sfreq, offset)
        found, offset = found or segment, offset + segment.data.shape[1]
    assert found is not None
    evidence, lone = _judged(events, search.usual, null, problem.sfreq, needed)
    columns = np.reshape([event.column for event in events], (-1, rank))
    kept = [(columns[k], evidence[k]) for k in _unlike(columns, evidence > needed - 1)]
    if search.usual is None:
        kept += _sustained(
            search.free @ scatter @ search.free, scatter, n_modes, geometry
        )
    findings = [
        Finding(noise.whitener.colorer @ c, noise.whitener, float(e)) for c, e in kept
    ]
    seconds = {e.start // problem.sfreq for e in events if np.isinf(e.usual)}
    return Transients(
        findings, found, scatter, n_modes, lone, len(seconds) >= const.FEW_SAMPLES
    )


def _new_search(
    problem: Problem,
    noise: NoiseModel,
    leadfield: Leadfield,
    known: list[Finding],
    bound: float,
) -> _Search:
    assert problem.spectra is not None
    matrix, other = noise.whitener.matrix, problem.spectra.noise_segments
    taken = orth(
        np.transpose([np.zeros(len(matrix)), *(matrix @ f.field for f in known)])
    )
    free = np.eye(len(matrix)) - taken @ taken.T
    usual = None if other is None else UsualEvents.of(problem, other, noise, leadfield)
    return _Search(leadfield, free, directions(free @ matrix), usual, bound)


def _judged(
    events: list[_Event],
    usual: UsualEvents | None,
    null: Null,
    sfreq: float,
    needed: float,
) -> tuple[Array, list[float]]:
    """Return each event's evidence, and the starts of those that fail only by not recurring."""
    evidence = np.array([null.evidence(event.power) for event in events])
    if usual is None or not events:
        return evidence, []
    if null.evidence(usual.largest) > needed:  # Else the noise is as good as Gaussian.
        evidence = np.minimum(evidence, needed + _rarity(events, usual, sfreq))
    failed = (e for e, value in zip(events, evidence, strict=True) if value <= needed)
    return evidence, [
        e.start for e in failed if e.power > const.LOUDER * RARE * e.usual
    ]


def _channel_powers(rows: Array, channels: Array) -> tuple[Array, Array]:
    """Return the power that the best channel explains of each row, and that with one more."""
    seen = rows @ channels
    best = np.abs(seen).argmax(axis=1)
    first, overlap = seen[np.arange(len(rows)), best], channels.T[best] @ channels
    second = (seen - first[:, None] * overlap) ** 2 / np.maximum(
        1 - overlap**2, const.NEGLIGIBLE
    )
    return first**2, first**2 + second.max(axis=1)


def _distinct(events: list[_Event]) -> list[_Event]:
    """Keep the best cell of each event, and those that do not touch a better one."""
    kept: list[_Event] = []
    starts, stops = np.zeros((2, len(events)))
    for event in sorted(events, key=lambda e: -e.power):
        start, stop, n = event.start, event.start + event.length, len(kept)
        if not np.any(
            (starts[:n] < stop + event.length / 2)
            & (stops[:n] > start - event.length / 2)
        ):
            starts[n], stops[n] = start, stop
            kept.append(event)
    return kept


def _rarity(events: list[_Event], usual: UsualEvents, sfreq: float) -> Array:
    """Return by how much each event passes what real noise could give, as an evidence.

    Any minute of EEG has artefacts that another minute lacks. So an event must be far
    larger than all of the noise's, or else have a dipole's field that is rare there. That
    takes less if the field recurs seconds later.
    """
    columns, fields, starts, powers, usuals = (
        np.array([getattr(event, name) for event in events])
        for name in ("column", "field", "start", "power", "usual")
    )
    along = (fields @ columns.T) ** 2
    alike = (along > (1 - const.MOST_ERROR) * powers) & np.isfinite(usuals)
    apart = np.abs(starts - starts[:, None]) > _APART * sfreq
    again = np.minimum(np.max(along * (alike & apart), axis=1), powers) / usuals
    rare = np.maximum(again, powers / usuals / STANDS_OUT) / RARE
    ratios = np.maximum(rare, powers / (RARE * usual.largest))
    # The evidence falls by 1, and the weight to 0, at half the ratio.
    return np.asarray(np.log2(ratios))


def _unlike(columns: Array, passed: Array) -> list[int]:
    """Choose the largest events, after those that add a field, however often another recurs."""
    rest, chosen = columns * passed[:, None], []
    order = np.argsort(-norm(rest, axis=1))[: passed.sum()].tolist()
    for _ in range(DEFAULT_DIPOLES * (len(order) > MAX_DIPOLES)):
        chosen.append(int(norm(rest, axis=1).argmax()))
        unit = rest[chosen[-1]] / (norm(rest[chosen[-1]]) or 1)
        rest -= np.outer(rest @ unit, unit)
    return list(dict.fromkeys(chosen + order))[:MAX_DIPOLES]


def _sustained(
    rest: Array, scatter: Array, n_modes: int, geometry: Geometry
) -> list[tuple[Array, float]]:
    """Return the principal components that are louder throughout than the covariance allows."""
    axes, powers = principal_components(rest, min(n_modes, DEFAULT_DIPOLES))
    null = Null(geometry, n_modes, n_modes, const.NOISE_DOF)
    return [
        (scatter @ axis / np.sqrt(power), null.evidence(power))
        for axis, power in zip(axes.T, powers, strict=True)
        if power > const.LOUDER * noise_edge(len(scatter), n_modes)
    ]
