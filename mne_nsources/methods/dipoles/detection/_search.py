"""Search every part of a window for responses, and pool what is found."""

from dataclasses import dataclass, replace

import numpy as np

from ...._typing import Array
from ....fitting._leadfield import Leadfield
from ....prepare._problem import Problem
from ._components import Components, join, reduce_segment
from ._geometry import geometry_of
from ._levels import Segment, segments
from ._noise import NoiseModel
from ._responses import Response, find_responses


@dataclass(frozen=True)
class Detection:
    """What the search over time found.

    Attributes
    ----------
    components : Components | None
        The significant responses, if there are any.
    runner_up : float
        The evidence for the best response that is not among them.
    segment : Segment
        The part of the window with the best response, which speaks for its noise.
    responses : list of Response
        Of that part.
    scatter : array, shape (rank, rank)
        The whole window's modes times their transpose.
    n_modes : int
        How many of those hold noise.
    """

    components: Components | None
    runner_up: float
    segment: Segment
    responses: list[Response]
    scatter: Array
    n_modes: int


def detect(
    problem: Problem, noise: NoiseModel, leadfield: Leadfield, needed: float
) -> Detection:
    """Keep the responses with more than the ``needed`` evidence.

    Each part of a long window gets its share of the false alarms.
    """
    parts, runner_up, best = [], -np.inf, None
    scatter, n_modes = np.zeros((leadfield.rank,) * 2), 0
    for segment in segments(problem, noise, geometry_of(leadfield)):
        scatter += segment.modes @ segment.modes.T
        n_modes += int(np.count_nonzero(segment.gains))
        price = np.log10(problem.n_times / segment.data.shape[1])
        found = find_responses(segment, noise, leadfield)
        found = [replace(one, evidence=one.evidence - price) for one in found]
        evidence = np.array([one.evidence for one in found])
        if np.any(evidence > needed):
            parts.append(reduce_segment(segment, found, needed, geometry_of(leadfield)))
        runner_up = evidence[evidence <= needed].max(initial=runner_up)
        if best is None or evidence.max(initial=-np.inf) > best[0]:
            best = evidence.max(initial=-np.inf), segment, found
    assert best is not None
    components = join(parts) if parts else None
    return Detection(components, float(runner_up), *best[1:], scatter, n_modes)
