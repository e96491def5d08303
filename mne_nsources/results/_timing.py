"""When a result's sources are active, in seconds and on its time axis."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from .._typing import Array
from ..prepare._recording import Recording
from ..prepare._times import Span
from ..whitening._activity import Timing, stands_out

# For the methods that do not search time, and for the sample before the window.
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


def timing_values(
    recording: Recording, span: Span, timing: Timing, n_kept: int
) -> dict[str, Any]:
    """Return the latencies, and the activity in the first ``n_kept`` samples."""
    pieces = np.array(recording.reader.pieces(span))
    ends = np.cumsum(pieces[:, 1] - pieces[:, 0])
    piece = np.searchsorted(ends, timing.peaks, "right")
    samples = pieces[piece, 1] - (ends[piece] - timing.peaks)
    return {"latencies": recording.time(samples), "active": timing.active[:, :n_kept]}


def early_warnings(
    recording: Recording, span: Span, data: Array, filters: Array, deviations: Array
) -> list[str]:
    """Say so if the sample before the window stands out, at over half of the peak.

    That is asked of each source, through its row of ``filters`` (n_sources, n_channels)
    and its noise's standard deviation, and of the field over all sensors.
    """
    scale = np.sqrt(recording.reader.nave)
    samples = np.hstack([recording.reader.read((span[0] - 1, span[0])) / scale, data])
    sizes = np.abs(filters @ samples) / deviations[:, None]
    if recording.noise.average:
        whitener = recording.whitener
        both = np.hstack([samples, np.hstack(recording.noise.average) / scale])
        projected = (
            whitener.colorer @ (whitener.matrix @ both) / whitener.scales[:, None]
        )
        power, noise = np.split(np.mean(projected**2, axis=0), [samples.shape[1]])
        sizes = np.vstack([sizes, np.sqrt(power / noise.mean())])
    if not np.any(sizes[:, 0] > np.maximum(sizes.max(axis=1) / 2, -ndtri(_ALPHA / 2))):
        return []
    return [
        "The response is already under way at the start of the default window, so what "
        "came before was not counted. Pass an earlier tmin."
    ]
