"""When sources are active, for the methods that do not search time."""

import numpy as np
from scipy.special import ndtri

from ..._typing import Array
from ._activity import Timing, stands_out

_ALPHA = 0.001


def plain_timing(courses: Array, deviations: Array) -> Timing:
    """Judge each sample of the time courses against their noise, one by one."""
    active = [
        stands_out(c, d, _ALPHA) for c, d in zip(courses, deviations, strict=True)
    ]
    return Timing(
        np.array(active, bool).reshape(courses.shape), np.abs(courses).argmax(axis=1)
    )


def with_rhythms(timing: Timing, ratios: Array, envelopes: Array | None) -> Timing:
    """Make the rhythms active throughout; one that falls peaks where its envelope is least."""
    peaks = timing.peaks
    if envelopes is not None:
        peaks = np.where(ratios < 1, envelopes.argmin(axis=1), peaks)
    return Timing(timing.active | ~np.isnan(ratios)[:, None], peaks)


def starts_early(sizes: Array) -> bool:
    """Tell whether a row's first sample stands out of unit noise, at over half its peak."""
    return bool(
        np.any(sizes[:, 0] > np.maximum(sizes.max(axis=1) / 2, -ndtri(_ALPHA / 2)))
    )


def active_stretches(active: Array, times: Array, sfreq: float) -> Array:
    """Return the source, the onset and the duration of each run, which a gap in ``times`` ends."""
    joined = active[:, 1:] & active[:, :-1] & (np.round(np.diff(times) * sfreq) == 1)
    sources, firsts = np.nonzero(active & ~np.pad(joined, ((0, 0), (1, 0))))
    lasts = np.nonzero(active & ~np.pad(joined, ((0, 0), (0, 1))))[1]
    return np.c_[sources, times[firsts], (lasts + 1 - firsts) / sfreq]
