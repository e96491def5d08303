"""Find the stretches that hold no data: levelled, zeroed, padded, or NaN."""

from typing import Any

import mne
import numpy as np

from ..._numerics import RIDGE
from ..._typing import Array
from ..._utils import logger, name_some
from ..covariance._rank import is_noise_free
from ._reader import Reader
from ._times import Span, good_spans, time_axis

# The samples for each channel that show whether the data hold noise, and the fewest in all.
_SAMPLES_PER_CHANNEL = 16
_FEWEST_SAMPLES = 4
# A stretch is a straight line if it bends less than this share of what is usual.
_STRAIGHT = 1e-3
_N_WATCHED = 16  # Channels. What levels a stretch levels all of them.
# Up to this share of the channels are left out, rather than the spans that they are bad in.
_FEW_CHANNELS = 0.1


def runs(mask: Array, offset: int = 0) -> list[Span]:
    """Return the spans in which a mask is true."""
    edges = offset + np.flatnonzero(np.diff(np.r_[0, mask, 0]))
    return [(int(a), int(b)) for a, b in edges.reshape(-1, 2)]


def skip_gaps(reader: Reader, around: list[Span], needed: list[Span]) -> list[Span]:
    """Mark the gaps ``around`` as bad in the reader, and return the levelled ones.

    NaN within the ``needed`` spans is left for the reader to refuse.
    """
    levelled = []
    missing = []
    for start, stop in (piece for span in around for piece in reader.pieces(span)):
        data = reader.unchecked((start, stop))
        finite = np.asarray(np.isfinite(data).all(axis=0))
        missing += runs(~finite, start)
        if not np.iscomplexobj(data):
            levelled += [
                g
                for a, b in runs(finite)
                for g in runs(_straight(data[:, a:b]), start + a)
            ]
    missing = [part for span in missing for part in good_spans(span, sorted(needed))]
    reader.bad = sorted(reader.bad + levelled + missing)
    return levelled


def _straight(data: Array) -> Array:
    """Return a mask of the samples that lie on a line with their neighbours, in noisy data."""
    mask = np.zeros(data.shape[1], bool)
    bends = np.abs(np.diff(data[:: max(len(data) // _N_WATCHED, 1)], 2))
    scales = bends.max(axis=1, initial=0)
    if not scales.any():
        return mask
    bends = np.mean(bends[scales > 0] / scales[scales > 0, None], axis=0)
    straight = bends < _STRAIGHT * np.median(bends[bends > RIDGE * _STRAIGHT])
    for start, stop in runs(straight):
        mask[start : stop + 2] = stop - start > 1
    rest = data[:, ~mask][:, : _SAMPLES_PER_CHANNEL * len(data)]
    # A simulation without noise is level wherever it has no signal.
    if not mask.any() or rest.shape[1] < _FEWEST_SAMPLES or is_noise_free(rest):
        mask[:] = False
    return mask


def gap_warnings(reader: Reader, levelled: list[Span], window: Span) -> list[str]:
    """Say what was levelled, and if annotations take most of the window."""
    first, sfreq, _ = time_axis(reader.inst)
    messages = []
    if levelled:
        times = (
            f"{first + a / sfreq:.4g} to {first + (b - 1) / sfreq:.4g} s"
            for a, b in levelled
        )
        messages.append(
            f"The data were flattened, zeroed or padded from {name_some(times, 3)}. That gap "
            "was left out, so a source within it is not counted."
        )
    kept = sum(b - a for a, b in good_spans(window, reader.annotated))
    if kept < (window[1] - window[0]) / 2:
        messages.append(
            f"Most of the window is annotated as bad, so only {kept / sfreq:.4g} s of it "
            "were counted. Check the annotations."
        )
    return messages


def without_marked_channels(inst: Any, picks: Array, window: Span) -> Array:
    """Leave out the few channels that a Raw's annotations mark as bad within the window."""
    if not isinstance(inst, mne.io.BaseRaw):
        return picks
    notes = inst.annotations
    sfreq = inst.info["sfreq"]
    marked = set()
    starts = (notes.onset - inst.first_time) * sfreq
    for k in np.flatnonzero(
        (starts < window[1]) & (starts + notes.duration * sfreq > window[0])
    ):
        marked |= (
            set(notes.ch_names[k])
            if notes.description[k].lower().startswith("bad")
            else set()
        )
    bad = np.isin(np.array(inst.ch_names)[picks], list(marked))
    if not bad.any() or bad.mean() > _FEW_CHANNELS:
        return picks
    logger.info(
        f"{bad.sum()} channels are annotated as bad in the window, and are left out"
    )
    return np.asarray(picks[~bad])
