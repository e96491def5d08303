"""When each dipole is active, and when it peaks."""

from collections.abc import Iterator

import numpy as np

from ..._typing import Array
from ...detection.waveforms._levels import Segment
from ...fitting.inference._activity import Timing, activity


def source_timing(
    segments: Iterator[Segment], filters: Array, threshold: float
) -> Timing:
    """Follow each dipole's time course through all parts of the window.

    ``filters`` (n_sources, rank) give those. A dipole is active in the part where it is
    clearest, and in any other where it is significant. It peaks at the largest of its
    active samples.
    """
    units = filters / np.linalg.norm(filters, axis=1, keepdims=True)
    alpha, masks, sizes, chances = 10.0**-threshold, [], [], []
    for segment in segments:
        found = [
            activity(unit @ segment.data, unit @ segment.modes, segment.levels, alpha)
            for unit in units
        ]
        masks.append(np.array([mask for mask, _ in found]))
        sizes.append(np.abs(units @ segment.data).astype(np.float32))
        chances.append([chance for _, chance in found])
    counts = np.array(chances) <= np.maximum(
        alpha / len(masks), np.min(chances, axis=0)
    )
    active = np.hstack([m & c[:, None] for m, c in zip(masks, counts, strict=True)])
    return Timing(active, np.where(active, np.hstack(sizes), -1).argmax(axis=1))
