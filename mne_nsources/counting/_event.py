"""Count one event, and keep the little that is wanted of it."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..methods._base import Findings
from ..prepare._problem import SharedNoise
from ._context import all_warnings
from ._sources import fit_courses, ordered_evidence, with_visible_moments
from ._window import Request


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
    findings: Findings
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
        placed=np.full(count, not decision.fits_poorly),
    )
    warnings = all_warnings(problem, decision)
    return EventCount(count, decision.limit, warnings, decision.findings, sources)
