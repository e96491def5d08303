"""Find the artefact of an electrical or magnetic stimulus, and its fields."""

import mne
import numpy as np
from scipy.ndimage import median_filter

from ..._typing import Array
from ..covariance._whitener import type_scales
from ..samples._times import baseline_samples, time_axis
from ._survey import Survey

# In seconds: how near to time 0 it lies, which is before the cortex can respond, and the
# stretch around it that shows what is usual.
_NEAR = 0.004
_AROUND = 0.05
# In seconds to each side. A running median of this width follows a spike, but not a pulse.
_REACH = 0.006
# The same in periods of a low-pass filter's edge, to which the filter widens a pulse. Under
# the lowest edge in Hz, a pulse is as wide as a response.
_FILTERED_REACH = 0.75
_LOWEST_EDGE = 25.0
# A pulse departs from that median by so many times the most that other samples do, and by
# this share of its own size.
_SHARPER = 2.0
_BRIEF = 0.5
_FEWEST_AROUND = 8  # Samples.
_MOST_FIELDS = 4
_REMOVED = (
    "A stimulus artefact lies at time 0. Its field was projected out of the window and the "
    "baseline, and is not counted. To count it, give a tmin and tmax just around it."
)


def stimulus_fields(survey: Survey) -> tuple[list[Array], list[str]]:
    """Return the fields of a pulse at time 0 that is briefer than any brain's, and a warning.

    A gap in time would not do, since the pulse decays, rings in a filter, and leaves an offset
    if it touches the baseline. There are none if it touches neither that nor the window, or if
    the window holds nothing else.
    """
    inst = survey.reader.inst
    if isinstance(inst, mne.io.BaseRaw):
        return [], []
    first, sfreq, _ = time_axis(inst)
    start, stop = first + np.array(survey.span) / sfreq
    reaches = [_REACH]
    # A filtered spike is as wide as a filtered pulse, and its window starts before time 0.
    lowpass = inst.info["lowpass"]
    if _LOWEST_EDGE <= lowpass < _FILTERED_REACH / _REACH and start >= -_NEAR:
        reaches.append(_FILTERED_REACH / lowpass)
    for reach in reaches:
        fields, samples = _pulse(survey, reach)
        spans = survey.span, survey.reader.zeroed or baseline_samples(inst) or (0, 0)
        if any(np.any((samples >= a) & (samples < b)) for a, b in spans):
            only_pulse = stop - 1 / sfreq <= first + samples[-1] / sfreq + 2 * reach
            return ([], []) if only_pulse else (fields, [_REMOVED])
    return [], []


def _pulse(survey: Survey, reach: float) -> tuple[list[Array], Array]:
    """Return the fields and the samples of what a running median does not follow at time 0."""
    first, sfreq, n_times = time_axis(survey.reader.inst)
    times = first + np.arange(n_times) / sfreq
    samples = np.flatnonzero(np.abs(times) <= _AROUND + 2 * (reach - _REACH))
    times = times[samples]
    near = np.abs(times) <= max(_NEAR, 1 / sfreq)
    far = np.abs(times) > max(_NEAR, 1 / sfreq) + reach - _REACH
    if not near.any() or far.sum() < _FEWEST_AROUND:
        return [], samples[:0]
    data = np.nan_to_num(survey.reader.average[:, samples].astype(float))
    data -= np.median(data, axis=1, keepdims=True)
    scales = type_scales(data.var(axis=1), survey.types)
    data /= scales[:, None]
    width = 2 * max(round(reach * sfreq), 2) + 1
    pulses = data - median_filter(data, width, mode="mirror", axes=[1])
    sizes = np.linalg.norm(pulses, axis=0)
    # Early responses are brief too, so the time before the stimulus is the better guide.
    before = far & (times < 0)
    least = _SHARPER * sizes[before if before.sum() >= _FEWEST_AROUND else far].max()
    sharp = near & (sizes > least) & (sizes > _BRIEF * np.linalg.norm(data, axis=0))
    if not sharp.any():
        return [], samples[:0]
    # The median's residual would bend each field, so they are taken from the data.
    patterns, strengths, _ = np.linalg.svd(data[:, sharp], full_matrices=False)
    # A response that sets in at once is as sharp, but its field goes on.
    course = patterns[:, 0] @ data
    heights = np.abs(course - np.median(course[before if before.any() else far]))
    since = times - times[sharp][heights[sharp].argmax()]
    after = heights[(since > reach / 2) & (since <= 2 * reach)]
    if after.max(initial=0) >= _BRIEF * heights[sharp].max():
        return [], samples[:0]
    count = np.clip(np.sum(strengths > least), 1, _MOST_FIELDS)
    return list(patterns.T[:count] * scales), samples[sharp]
