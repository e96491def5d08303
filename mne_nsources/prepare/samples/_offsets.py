"""Find the constant offsets that no baseline correction removed."""

from typing import Any

import mne
import numpy as np

from ..._typing import Array
from ._reader import Reader
from ._times import Span

# A mean of three standard deviations is an offset, whatever filter the header states.
_PLAIN_OFFSET_POWER = 9.0
# A baseline's squared mean over its variance. Slow noise alone gives up to about a third.
_OFFSET_POWER = 0.5
# In seconds. Few responses stay level for so long.
_LEVEL_DURATION = 0.05


def _is_uncorrected(inst: Any) -> bool:
    return not isinstance(inst, mne.io.BaseRaw) and inst.baseline is None


def _offset_powers(data: Array) -> Array:
    """Return each channel's squared mean over its variance; 0 for a flat one."""
    means, variances = data.mean(axis=1), data.var(axis=1)
    return np.divide(
        means**2, variances, np.zeros(len(data)), where=np.ptp(data, 1) > 0
    )


def without_offsets(reader: Reader, quiet: list[Span]) -> Reader:
    """Return a reader that subtracts the mean of a quiet span, if noise is not that large."""
    if not quiet or not _is_uncorrected(reader.inst):
        return reader
    # A high-pass filter leaves no offsets, so that takes much more evidence.
    most = _PLAIN_OFFSET_POWER if reader.inst.info["highpass"] else _OFFSET_POWER
    if _offset_powers(reader.read(quiet[0])).mean() <= most:
        return reader
    return reader.keeping(slice(None), quiet[0])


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
