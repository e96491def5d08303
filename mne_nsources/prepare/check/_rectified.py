"""Find data that are an envelope, a power, or otherwise rectified."""

import mne
import numpy as np

from ..._typing import Array
from ..covariance._rank import is_noise_free
from ..samples._reader import Reader
from ..samples._times import stimulus_sample, time_axis
from ._survey import Survey

# Fewer channels, or samples, may all have one sign by chance.
_FEWEST_CHANNELS = 8
_FEWEST_SAMPLES = 16
# In standard deviations of the baseline: a plain response, and the most that noise reaches.
_PLAIN = 6.0
_NOISE = 5.0
# The share of the channels that the peak of an envelope moves one way.
_ONE_WAY = 0.9
# A reference electrode can do that too, but adds its noise to all channels. Their mean then
# has over this share of the baseline's power.
_COMMON_SHARE = 0.3


def rectified_warnings(survey: Survey) -> list[str]:
    """Say so if the channels of one type have lost their signs."""
    if survey.data.shape[1] < _FEWEST_SAMPLES:
        return []
    data = _as_stored(survey)
    types = survey.types
    parts = (data[types == kind] for kind in ("eeg", "mag", "grad"))
    if not any(_is_rectified(part, survey.reader) for part in parts):
        return []
    return [
        f"All channels of the {survey.name} deflect one way, as in an envelope, a power or "
        "otherwise rectified data. Those are no fields, and one source passes for several. "
        "Pass the waveforms, with fmin and fmax if it is a band's power that matters."
    ]


def _as_stored(survey: Survey) -> Array:
    """Return the surveyed times without the means that the reader subtracts."""
    reader = survey.reader
    start = reader.pieces(survey.span)[0][0]
    stop = min(start + survey.data.shape[1], time_axis(reader.inst)[2])
    if isinstance(reader.inst, mne.io.BaseRaw):
        return np.asarray(np.nan_to_num(reader.unchecked((start, stop)).real))
    reader = reader.keeping(slice(None), None) if reader.zeroed else reader
    return np.asarray(np.nan_to_num(reader.average[:, :stop].real))


def _is_rectified(data: Array, reader: Reader) -> bool:
    if len(data) < _FEWEST_CHANNELS:
        return False
    onset = stimulus_sample(reader.inst)
    one_way = _is_positive(data, reader.nave) or _rises_alike(data, onset)
    return one_way and not is_noise_free(data)


def _is_positive(data: Array, nave: float) -> bool:
    """Tell whether nothing is below zero, although no offsets keep the data far from it."""
    near_zero = (
        np.median(data.min(axis=1) - _NOISE * np.sqrt(nave) * data.std(axis=1)) < 0
    )
    return bool(data.shape[1] >= _FEWEST_SAMPLES and data.min() >= 0 and near_zero)


def _rises_alike(data: Array, onset: int) -> bool:
    """Tell whether a response moves all channels one way from their baseline, and none back."""
    if not _FEWEST_SAMPLES <= onset < data.shape[1]:
        return False
    data = data - data[:, :onset].mean(axis=1, keepdims=True)
    noise = data[:, :onset].std(axis=1, keepdims=True)
    if not noise.all():
        return False
    scores = data[:, onset:] / noise
    peak = scores[:, np.sum(scores**2, axis=0).argmax()]
    scores, peak = scores * np.sign(peak.sum()), peak * np.sign(peak.sum())
    common = np.var(np.mean(data[:, :onset] / noise, axis=0))
    return bool(
        peak.max() > _PLAIN
        and np.mean(peak > 0) > _ONE_WAY
        and scores.min() > -max(_NOISE, peak.max() / _PLAIN)
        and common < _COMMON_SHARE
    )
