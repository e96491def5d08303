"""Find the artefact of an electrical or magnetic stimulus."""

import mne
import numpy as np
from scipy.ndimage import median_filter

from ..covariance._whitener import type_scales
from ..samples._times import time_axis
from ._survey import Survey

# In seconds: how near to time 0 it lies, which is before the cortex can respond, and the
# stretch around it that shows what is usual.
_NEAR = 0.004
_AROUND = 0.05
# In seconds to each side. A running median of this width follows a spike, but not a pulse.
_REACH = 0.006
# A pulse departs from that median by so many times the most that other samples do, and by
# this share of its own size.
_SHARPER = 2.0
_BRIEF = 0.5
_FEWEST_AROUND = 8  # Samples.


def stimulus_warnings(survey: Survey) -> list[str]:
    """Say so if the window holds a pulse at time 0 that is briefer than any brain's."""
    reader = survey.reader
    if isinstance(reader.inst, mne.io.BaseRaw):
        return []
    first, sfreq, n_times = time_axis(reader.inst)
    samples = np.flatnonzero(np.abs(first + np.arange(n_times) / sfreq) <= _AROUND)
    near = np.abs(first + samples / sfreq) <= max(_NEAR, 1 / sfreq)
    if not near.any() or np.sum(~near) < _FEWEST_AROUND:
        return []
    data = np.nan_to_num(reader.average[:, samples].astype(float))
    data -= np.median(data, axis=1, keepdims=True)
    data /= type_scales(data.var(axis=1), survey.types)[:, None]
    width = 2 * max(round(_REACH * sfreq), 2) + 1
    pulses = data - median_filter(data, width, mode="mirror", axes=[1])
    sizes = np.linalg.norm(pulses, axis=0)
    # Early responses are brief too, so the time before the stimulus is the better guide.
    before = ~near & (first + samples / sfreq < 0)
    usual = sizes[before if before.sum() >= _FEWEST_AROUND else ~near]
    sharp = near & (sizes > _SHARPER * usual.max())
    sharp &= sizes > _BRIEF * np.linalg.norm(data, axis=0)
    if not np.any(sharp & (samples >= survey.span[0]) & (samples < survey.span[1])):
        return []
    end = first + (samples[sharp][-1] + 1) / sfreq + _NEAR
    return [
        "A stimulus artefact at time 0 is in the window, and can add to the count. Pass a "
        f"tmin of {np.ceil(1e3 * end) / 1e3:g} or later, past its decay."
    ]
