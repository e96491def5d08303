"""How strong a further dipole would have had to be."""

import numpy as np

from ..._typing import Array
from ...fitting._leadfield import Leadfield
from ...prepare._problem import Problem
from ...whitening._tiles import tiling_of
from ._geometry import geometry_of
from ._responses import cautious_levels
from ._survey import Survey

# The standard deviation in seconds of a brief response: a peak like the auditory N1.
_BRIEF = 0.02


def detection_limits(
    survey: Survey,
    leadfield: Leadfield,
    fitted: Array,
    problem: Problem,
    needed: float,
) -> dict[str, float]:
    """Return the moments in Am at which a median dipole is found half of the time.

    One is the RMS of a time course with the noise's spectrum, and the other the peak
    of a brief one in the middle of the window.
    """
    geometry, segment = geometry_of(leadfield), survey.segment
    free = 1 - np.sum((geometry.probes @ np.linalg.qr(fitted)[0]) ** 2, axis=1)
    strength = np.sqrt(
        problem.nave * np.median(np.maximum(free, 0) * geometry.probe_strengths**2)
    )
    n_times, n_modes = segment.data.shape[1], segment.modes.shape[1]
    needed += np.log10(problem.n_times / n_times)
    times = (np.arange(n_times) - n_times // 2) / problem.sfreq
    brief = segment.temporal.apply(np.exp(-0.5 * (times / _BRIEF) ** 2))
    whole = tiling_of(n_modes).whole()
    noise = survey.findings.noise
    sustained = np.sqrt(
        noise.null(whole).margin(needed) * noise.level(whole.band) / n_modes
    )
    with np.errstate(divide="ignore"):
        return {
            "detection_limit": float(sustained / strength),
            "peak_detection_limit": float(
                _least_size(survey, brief, needed) / strength
            ),
        }


def _least_size(survey: Survey, course: Array, needed: float) -> float:
    """Return the factor at which a whitened time course reaches the evidence."""
    noise, tiling = survey.findings.noise, tiling_of(len(course))
    levels, tile = cautious_levels(noise, len(course)), tiling.whole()
    size = 0.0
    # The best tile depends a little on the size, so the whole window's gives a start.
    for _ in range(2):
        power = np.sum(tile.cells(course) ** 2)
        size = np.sqrt(noise.null(tile).margin(needed) * noise.level(tile.band) / power)
        tile = tiling.best(np.ones((1, 1)), size * course[None], levels)
    return float(size)
