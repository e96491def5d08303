"""Find the part of an epoch that holds only noise."""

from typing import Any

import numpy as np

from .. import _constants as const
from .._typing import Array
from ._reader import Reader
from ._times import (
    MIN_NOISE_SAMPLES,
    Span,
    baseline_samples,
    good_spans,
    stimulus_sample,
)


def quiet_spans(reader: Reader, window: Span | None) -> list[Span]:
    """Return where ``noise="auto"`` is taken from.

    That is the baseline of an Evoked or Epochs, or else what precedes time 0, without
    the window and without a response or an artefact at its end. Where the window covers
    a baseline, the baseline serves all the same.
    """
    before, declared = (0, stimulus_sample(reader.inst)), _declared(reader.inst)
    taken = [window] if window else []
    choices = [good_spans(span, taken) for span in (declared, before) if span]
    if (
        declared
        and window
        and 0 < len(range(*declared)) < len(range(*window)) - MIN_NOISE_SAMPLES
    ):
        choices.append([declared])
    for spans in choices:
        spans = [span for span in spans if span[1] - span[0] >= MIN_NOISE_SAMPLES]
        if spans:
            return [(a, a + _quiet_length(reader.read((a, b)))) for a, b in spans]
    return []


def _declared(inst: Any) -> Span | None:
    """Return the baseline; of one that runs through time 0, the part before it."""
    span, onset = baseline_samples(inst), stimulus_sample(inst)
    if span is None or (span == (0, len(inst.times)) and not onset):
        return None
    start, stop = max(span[0], 0), min(span[1], len(inst.times))
    return (start, onset) if start < onset < stop else (start, stop)


def _quiet_length(data: Array) -> int:
    """Return the samples before any large deflection in the later half sets in."""
    deviations = np.abs(data - np.median(data, axis=1, keepdims=True))
    scales = np.median(deviations, axis=1)
    if not scales.any():
        return int(data.shape[1])
    power = np.mean((deviations[scales > 0] / scales[scales > 0, None]) ** 2, axis=0)
    usual, half = np.median(power), len(power) // 2
    large = np.flatnonzero(power[half:] > const.RESPONSE_AMPLITUDE**2 * usual)
    if not len(large):
        return len(power)
    onset = np.flatnonzero(power[: half + large[0]] <= usual).max(initial=0) + 1
    return int(max(onset, half, MIN_NOISE_SAMPLES))
