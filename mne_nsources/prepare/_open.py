"""Open a recording for reading, without its flattened and zeroed gaps."""

from typing import Any

import mne

from .._typing import Array
from .check._survey import SURVEYED
from .samples._gaps import gap_warnings, skip_gaps
from .samples._noise import own_interval
from .samples._reader import Reader
from .samples._times import Span, time_axis

MAX_FILTER_ORDER = 64


def open_reader(
    inst: Any, picks: Array, noise: Any, span: Span
) -> tuple[Reader, list[str]]:
    """Return a reader that skips the gaps in and around the window, and warnings."""
    reader = Reader(inst, picks)
    n_times = time_axis(inst)[2]
    needed = [span, *own_interval(noise, inst)]
    around = [(0, n_times)]
    if isinstance(inst, mne.io.BaseRaw):
        reach = max(2 * SURVEYED * len(picks), MAX_FILTER_ORDER)
        around = [(max(span[0] - reach, 0), min(span[1] + reach, n_times)), *needed[1:]]
    levelled = skip_gaps(reader, around, needed)
    if not reader.pieces(span):
        raise ValueError(
            "The window is empty: all of it is annotated as bad, or was flattened. Choose "
            "other times."
        )
    if not isinstance(inst, mne.io.BaseRaw):
        for piece in reader.pieces(span):
            reader.read(piece)  # Which refuses NaN.
    within = [gap for gap in levelled if gap[0] < span[1] and gap[1] > span[0]]
    return reader, gap_warnings(reader, within, span)
