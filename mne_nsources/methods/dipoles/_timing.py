"""When each dipole is active, and when it peaks."""

import numpy as np

from ..._typing import Array
from ...fitting._dipole import Source
from ...whitening._activity import Timing, activity
from ...whitening._whitened import WhitenedData
from ._responses import cautious_levels
from ._search import own_fields
from ._survey import Survey


def source_timing(
    window: WhitenedData,
    survey: Survey,
    sources: list[Source],
    change: Array,
    needed: float,
) -> Timing | None:
    """Follow each dipole's time course through all parts of the window.

    A dipole is active in the part where it is clearest, and in any other where it is
    significant. It peaks at the largest of its active samples.
    """
    if not sources:
        return None
    own, alpha = own_fields(sources, window.whitener.rank) @ change, 10.0**-needed
    own /= np.linalg.norm(own, axis=1, keepdims=True)
    masks, sizes, chances = [], [], []
    for segment in window.segments():
        n_modes = segment.modes.shape[1]
        scale = survey.segment.data.shape[1] / segment.data.shape[1]
        levels = cautious_levels(survey.findings.noise, n_modes, scale)
        found = [activity(segment, field, levels, alpha) for field in own]
        masks.append(np.array([mask for mask, _ in found]))
        sizes.append(np.abs(own @ segment.data).astype(np.float32))
        chances.append([chance for _, chance in found])
    counts = np.array(chances) <= np.maximum(
        alpha / len(masks), np.min(chances, axis=0)
    )
    active = np.hstack([m & c[:, None] for m, c in zip(masks, counts, strict=True)])
    return Timing(active, np.where(active, np.hstack(sizes), -1).argmax(axis=1))
