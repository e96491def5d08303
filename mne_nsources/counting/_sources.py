"""Fit the time courses of a method's sources, for a window and for an event alike."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from ..fitting._dipole import fields
from ..fitting.inference._courses import TimeCourses
from ..fitting.inference._moments import visible_part
from ..methods._base import Decision
from ..prepare._problem import Problem


def with_visible_moments(decision: Decision) -> tuple[Decision, int | None]:
    """Drop the moments that the sensors hardly see; also return the freedom left."""
    if decision.fit is None:
        return decision, None
    parts = [
        visible_part(decision.fit.leadfield, s, decision.whitener)
        for s in decision.sources
    ]
    sources = [source for source, _ in parts]
    models = list(decision.models)
    if sources:
        models[len(sources) - 1] = fields(sources, decision.whitener.rank)
    nfree = decision.whitener.rank - sum(n_moments for _, n_moments in parts)
    return replace(decision, sources=sources, models=models), nfree


def fit_courses(decision: Decision, problem: Problem, whitened: Array) -> TimeCourses:
    """Return the sources' time courses in data (rank, n_times)."""
    fixed = problem.gain is not None and problem.gain.directions.shape[1] == 1
    if decision.fit is not None:
        columns = fields(decision.sources, decision.whitener.rank)
        found = TimeCourses.fit(whitened, columns, decision.sources, fixed)
        return found[np.argsort(found.order)] if decision.ordered else found
    # Scaled so that the time courses of components are in units of the noise.
    count = decision.n_sources
    columns = decision.models[max(count - 1, 0)][:, :count] / np.sqrt(problem.nave)
    return TimeCourses.fit(whitened, columns, [], fixed)


def ordered_evidence(decision: Decision, found: TimeCourses) -> Array | None:
    """Return each source's evidence, if the method gives it."""
    evidence = decision.findings.evidence
    return None if evidence is None else evidence[found.order]
