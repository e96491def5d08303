"""Search every part of a window for responses, and pool what is found."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ...fitting._leadfield import Leadfield
from ...prepare._problem import Problem
from ...whitening._whitened import Segment, WhitenedData
from .._dipolar import MAX_DIPOLES
from ._components import Components, join, reduce_segment
from ._geometry import geometry_of
from ._peak import PeakTest, make_peak_test
from ._responses import Findings, find_responses


@dataclass(frozen=True)
class Survey:
    """What the search over time found.

    Attributes
    ----------
    components : Components | None
        The significant responses, if there are any.
    runner_up : float
        The evidence for the best response that is not among them.
    segment : Segment
        The part of the window with the best response, which speaks for its noise.
    findings : Findings
        Of that part.
    """

    components: Components | None
    runner_up: float
    segment: Segment
    findings: Findings


def survey_window(
    problem: Problem,
    window: WhitenedData,
    leadfield: Leadfield,
    needed: float,
) -> Survey:
    """Keep the responses with more than the ``needed`` evidence.

    Each part of a long window gets its share of the false alarms. In real EEG the
    largest peaks on the scalp are tested too.
    """
    geometry, peaks = geometry_of(leadfield), None
    if window.has_artefacts and problem.noise:
        peaks = problem.learnt("peaks", lambda p: make_peak_test(p, window, geometry))
    parts, runner_up, best = [], -np.inf, None
    for segment in window.segments():
        price = np.log10(problem.n_times / segment.data.shape[1])
        found = find_responses(window, segment, leadfield)
        if peaks:
            found = _with_peaks(found, peaks, segment, needed + price)
        evidence = found.evidence - price
        if np.any(evidence > needed):
            parts.append(
                reduce_segment(replace(found, evidence=evidence), evidence > needed)
            )
        runner_up = evidence[evidence <= needed].max(initial=runner_up)
        if best is None or evidence.max(initial=-np.inf) > best[0]:
            best = evidence.max(initial=-np.inf), segment, found
    assert best is not None
    components = join(parts, geometry) if parts else None
    return Survey(components, float(runner_up), *best[1:])


def _with_peaks(
    found: Findings, peaks: PeakTest, segment: Segment, needed: float
) -> Findings:
    """Add the significant peaks that the significant responses leave, largest first."""
    for _ in range(MAX_DIPOLES):
        kept = compress(found.responses, found.evidence > needed)
        courses = np.reshape([r.course for r in kept], (-1, segment.modes.shape[1])).T
        evidence, peak = peaks.run(segment, courses)
        if evidence <= needed:
            break
        responses = [*found.responses, peak]
        found = replace(
            found, responses=responses, evidence=np.r_[found.evidence, evidence]
        )
    return found
