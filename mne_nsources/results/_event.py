"""The little that is kept of one event's count."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..methods._base import Decision
from ..prepare._problem import Problem
from ._assemble import all_warnings, peak_signs, unmix, with_visible_moments


@dataclass(frozen=True)
class EventCount:
    """One event's count, with an array for each property of its sources.

    ``sources`` has each one's ``peak`` (a sample of the window) and ``amplitude`` there,
    and its ``evidence`` if the method gives that. A dipole also has its ``position``,
    ``orientation``, ``gof`` and ``topography``, the ``power`` in noise variances that
    only it explains, and whether it is well ``placed``.
    """

    n_sources: int
    limit: int
    warnings: list[str]
    range: tuple[int, int] | None
    probabilities: Array | None
    sources: dict[str, Array]


def summarise_event(problem: Problem, decision: Decision) -> EventCount:
    """Fit the time courses to the event, and keep each source's peak."""
    visible = with_visible_moments(decision)[0]
    whitened = decision.whitener.matrix @ next(problem.pieces()).data
    columns, unmixing, order = unmix(visible, whitened, 1.0)
    courses = unmixing @ whitened
    peaks = decision.timing.peaks if decision.timing else np.abs(courses).argmax(axis=1)
    signs, each = peak_signs(courses, problem.gain), np.arange(decision.n_sources)
    sources = {"peak": peaks, "amplitude": signs * courses[each, peaks]}
    if decision.fit is not None:
        fitted = np.sum((columns @ courses[:, peaks]) ** 2, axis=0)
        moments = np.reshape(
            [source.orientation for source in visible.sources], (-1, 3)
        )
        own = unmixing / np.linalg.norm(unmixing, axis=1, keepdims=True)
        sources |= {
            "position": np.reshape([s.position for s in visible.sources], (-1, 3)),
            "orientation": signs[:, None] * moments,
            "gof": 100 * fitted / np.sum(whitened[:, peaks] ** 2, axis=0),
            "topography": (decision.whitener.colorer @ columns).T,
            "placed": np.full(decision.n_sources, not decision.rough),
            "power": np.sum((own @ decision.fit.data) ** 2, axis=1),
        }
    if "evidence" in decision.findings:
        sources["evidence"] = decision.findings["evidence"]
    return EventCount(
        decision.n_sources,
        decision.limit,
        all_warnings(problem, decision),
        decision.findings.get("n_sources_range"),
        decision.findings.get("count_probabilities"),
        {name: values[order] for name, values in sources.items()},
    )
