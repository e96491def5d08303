"""Find the constant offsets that no baseline correction removed."""

from typing import Any

import mne
import numpy as np

from ..._typing import Array
from ._reader import Reader
from ._times import Span, time_axis

# A mean of three standard deviations is an offset, whatever filter the header states.
_PLAIN_OFFSET_POWER = 9.0
# A baseline's squared mean over its variance. Slow noise alone gives up to about a third.
_OFFSET_POWER = 0.5
# In seconds. Few responses stay level for so long.
_LEVEL_DURATION = 0.05
# In seconds, the least and half the most that is looked at for offsets under a high-pass.
_LASTING = 0.4
_LONG = 10.0
# Over such a time, the squared mean of filtered data stays under their variance.
_LASTING_POWER = 1.5


def _is_uncorrected(inst: Any) -> bool:
    return not isinstance(inst, mne.io.BaseRaw) and inst.baseline is None


def _offset_powers(data: Array) -> Array:
    """Return each channel's squared mean over its variance; 0 for a flat one."""
    means, variances = data.mean(axis=1), data.var(axis=1)
    return np.divide(
        means**2, variances, np.zeros(len(data)), where=np.ptp(data, 1) > 0
    )


def without_offsets(reader: Reader, quiet: list[Span], window: Span) -> Reader:
    """Return a reader that subtracts the mean of a quiet span, if noise is not that large.

    A Raw has no such span, and loses the mean of each stretch that is read.
    """
    is_raw = isinstance(reader.inst, mne.io.BaseRaw)
    if not (is_raw or (quiet and _is_uncorrected(reader.inst))):
        return reader
    reader.has_offsets = reader.has_offsets or _has_lasting_offsets(reader, window)
    if is_raw:
        return reader
    # A high-pass filter leaves no offsets, so that takes much more evidence.
    most = _OFFSET_POWER if reader.has_offsets else _PLAIN_OFFSET_POWER
    if _offset_powers(reader.read(quiet[0])).mean() <= most:
        return reader
    return reader.keeping(slice(None), quiet[0])


def _has_lasting_offsets(reader: Reader, window: Span) -> bool:
    """Tell whether most channels keep one mean for longer than a response or drift would."""
    _, sfreq, n_times = time_axis(reader.inst)
    reach = round(_LONG * sfreq)
    around = max(window[0] - reach, 0), min(window[0] + reach, n_times)
    start, stop = max(reader.pieces(around), key=lambda piece: piece[1] - piece[0])
    data = np.nan_to_num(reader.unchecked((start, stop)).real)
    lasting = stop - start >= _LASTING * sfreq
    return bool(lasting and np.median(_offset_powers(data)) > _LASTING_POWER)


def highpass_warnings(reader: Reader, name: str) -> list[str]:
    """Say so if offsets were found although the header rules them out."""
    stated = reader.inst.info["highpass"]
    if not (stated and reader.has_offsets):
        return []
    return [
        f"The {name} has offsets, although its header states a high-pass of {stated:g} Hz. "
        "They were subtracted, but drift may remain. High-pass the Raw."
    ]


def offset_warnings(reader: Reader, survey: Array) -> list[str]:
    """Say so if offsets are left, because there was no baseline to measure them in."""
    inst = reader.inst
    if not _is_uncorrected(inst):
        return []
    brief = survey.shape[1] < _LEVEL_DURATION * inst.info["sfreq"]
    if brief or np.median(_offset_powers(survey)) <= _PLAIN_OFFSET_POWER:
        return []
    return [
        "The channels have constant offsets, which pass for a source, and there is no "
        "baseline to measure them in. Call apply_baseline before cropping, or high-pass "
        "the Raw."
    ]
