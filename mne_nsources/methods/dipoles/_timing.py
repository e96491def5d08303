"""When each dipole is active, and when it peaks."""

from collections.abc import Iterator

import numpy as np

from ..._typing import Array
from ...detection.waveforms._levels import Segment
from ...fitting.inference._activity import Timing, activity


def source_timing(
    segments: Iterator[Segment], filters: Array, threshold: float, continuous: bool
) -> Timing:
    """Follow each dipole's time course through all parts of the window.

    ``filters`` (n_sources, rank) give those. A dipole is active in the part where it is
    clearest, and in any other where it is significant. It peaks at the largest of its
    active samples. A ``continuous`` recording rests at its median, since spikes shift its mean.
    """
    units = filters / np.linalg.norm(filters, axis=1, keepdims=True)
    alpha = 10.0**-threshold
    masks = []
    sizes = []
    chances = []
    for segment in segments:
        courses = units @ segment.data
        if continuous:
            courses -= np.median(courses, axis=1, keepdims=True)
        found = [
            activity(course, modes, segment.levels, alpha)
            for course, modes in zip(courses, units @ segment.modes, strict=True)
        ]
        masks.append(np.array([mask for mask, _ in found]))
        sizes.append(np.abs(courses).astype(np.float32))
        chances.append([chance for _, chance in found])
    counts = np.array(chances) <= np.maximum(
        alpha / len(masks), np.min(chances, axis=0)
    )
    active = np.hstack([m & c[:, None] for m, c in zip(masks, counts, strict=True)])
    return Timing(active, np.where(active, np.hstack(sizes), -1).argmax(axis=1))
