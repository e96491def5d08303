"""Turn times in seconds into samples, and step around bad spans."""

from numbers import Real
from typing import Any

import mne
import numpy as np

from ..._typing import Array

Span = tuple[int, int]  # First sample, and one past the last.
# A limit on the input: each half of a stretch of noise must give a variance.
MIN_NOISE_SAMPLES = 8


def time_axis(inst: Any) -> tuple[float, float, int]:
    """Return first time, sampling rate and length, without a long Raw's time array."""
    if isinstance(inst, mne.io.BaseRaw):
        return 0.0, inst.info["sfreq"], int(inst.n_times)
    sfreq = inst.info["sfreq"]
    first = float(inst.times[0])
    if abs(first * sfreq - round(first * sfreq)) < 1e-3:
        first = round(first * sfreq) / sfreq  # FIF keeps it in single precision.
    return first, sfreq, len(inst.times)


def stimulus_sample(inst: Any) -> int:
    """Return the first sample at or after time zero, or 0 if there is none."""
    first, sfreq, n_times = time_axis(inst)
    sample = max(int(np.ceil(-first * sfreq - 1e-3)), 0)
    return sample if sample < n_times else 0


def baseline_samples(inst: Any) -> Span | None:
    """Return the samples of ``inst.baseline``, which cropping may have cut off."""
    if getattr(inst, "baseline", None) is None:
        return None
    first, sfreq, _ = time_axis(inst)
    start, last = (round((time - first) * sfreq) for time in inst.baseline)
    return start, last + 1


def default_start(inst: Any, stop: int) -> int:
    """Return where a window that ends before ``stop`` starts by default.

    That is the end of a baseline that ends before time 0, and otherwise time 0. If that would
    leave a single sample, as in an epoch that is locked to a response, it is the first one.
    """
    onset, baseline = stimulus_sample(inst), baseline_samples(inst)
    if baseline and 0 < baseline[1] < min(onset, stop):
        return baseline[1]
    return 0 if onset == stop - 1 else onset


def find_span(inst: Any, tmin: Any, tmax: Any, what: str) -> Span:
    """Return the samples nearest to ``tmin`` and ``tmax``, both included.

    Without ``tmin``, a "window" starts at `default_start` and all else at the beginning.
    """
    first, sfreq, n_times = time_axis(inst)
    given = [time for time in (tmin, tmax) if time is not None]
    if not all(isinstance(time, Real) and np.isfinite(float(time)) for time in given):
        raise ValueError(
            f"The {what} needs times in seconds, got {tmin!r} to {tmax!r}."
        )
    last = n_times - 1 if tmax is None else int(round((tmax - first) * sfreq))
    start = default_start(inst, min(last + 1, n_times)) if what == "window" else 0
    start = start if tmin is None else int(round((tmin - first) * sfreq))
    if last == n_times and start < n_times:
        last -= 1  # The duration given as tmax lies one sample past the end.
    if start == -1 and last >= 0:
        start = (
            0  # Decimation can leave the first sample just short of the nominal one.
        )
    if min(start, last) < 0 or max(start, last) >= n_times:
        end = first + (n_times - 1) / sfreq
        in_ms = all(
            first - 1 / sfreq <= time / 1e3 <= end + 1 / sfreq for time in given
        )
        hint = (
            "Times are in seconds, and these look like milliseconds."
            if in_ms and max(map(abs, given)) >= max(5, 2 * end)
            else "Choose times within the data."
        )
        raise ValueError(
            f"The {what} {tmin} to {tmax} s lies outside the data, which run from "
            f"{first:g} to {end:g} s. {hint}"
        )
    if last < start:
        raise ValueError(
            f"The {what} is empty: it starts at {first + start / sfreq:g} s and ends at "
            f"{first + last / sfreq:g} s. Give a tmin that is not after tmax."
        )
    return start, last + 1


def bad_spans(inst: Any, picks: Array) -> list[Span]:
    """Return a Raw's spans annotated as bad for some channels; other objects have none."""
    if not isinstance(inst, mne.io.BaseRaw):
        return []
    notes = inst.annotations
    sfreq = inst.info["sfreq"]
    # Attached annotations count from the start of acquisition, not from first_samp.
    onsets = notes.onset - inst.first_time
    used = {inst.ch_names[pick] for pick in picks}
    return sorted(
        (round(onset * sfreq), round((onset + duration) * sfreq))
        for onset, duration, text, names in zip(
            onsets, notes.duration, notes.description, notes.ch_names, strict=True
        )
        if text.lower().startswith("bad") and (not names or used & set(names))
    )


def good_spans(span: Span, bad: list[Span]) -> list[Span]:
    """Return what is left of ``span`` between the bad ones."""
    start, stop = span
    pieces = []
    for bad_start, bad_stop in bad:
        if bad_start < stop and bad_stop > start:
            pieces.append((start, bad_start))
            start = bad_stop
    return [(a, b) for a, b in [*pieces, (start, stop)] if b > a]


def sample_at(pieces: list[Span], offsets: Any) -> Any:
    """Return the recording's samples at offsets that are counted through some pieces."""
    starts, stops = np.transpose(pieces)
    ends = np.cumsum(stops - starts)
    piece = np.searchsorted(ends, offsets, "right")
    return stops[piece] - ends[piece] + offsets


def split_span(span: Span, longest: int) -> list[Span]:
    """Cut a span into nearly equal pieces of at most ``longest`` samples."""
    count = -(-(span[1] - span[0]) // longest)
    edges = np.linspace(*span, count + 1).round().astype(int).tolist()
    return list(zip(edges[:-1], edges[1:], strict=True))
