"""Find the part of an epoch that holds only noise."""

from typing import Any

import numpy as np

from ..._typing import Array
from ._reader import Reader
from ._times import (
    MIN_NOISE_SAMPLES,
    Span,
    baseline_samples,
    good_spans,
    stimulus_sample,
    time_axis,
)

# So many times the usual amplitude is a response, and not noise. The three-sigma rule.
_RESPONSE_AMPLITUDE = 3.0
# In seconds. What peaks so near to time 0 is the stimulus, and no response.
_PULSE = 0.01


def quiet_spans(reader: Reader, window: Span | None) -> list[Span]:
    """Return where ``noise="auto"`` is taken from.

    That is the baseline of an Evoked or Epochs, or else what precedes time 0, without
    the window and without a response or an artefact at its end. Where the window covers
    a baseline, the baseline serves all the same.
    """
    before = (0, stimulus_sample(reader.inst))
    declared = _declared(reader.inst)
    taken = sorted([window, *reader.bad] if window else reader.bad)
    choices = [good_spans(span, taken) for span in (declared, before) if span]
    if (
        declared
        and window
        and 0 < len(range(*declared)) < len(range(*window)) - MIN_NOISE_SAMPLES
    ):
        choices.append(good_spans(declared, reader.bad))
    for spans in choices:
        spans = [span for span in spans if span[1] - span[0] >= MIN_NOISE_SAMPLES]
        if spans:
            return [_trimmed(reader, span, window) for span in spans]
    return []


def _trimmed(reader: Reader, span: Span, window: Span | None) -> Span:
    """Return a span without a deflection at its end, or the start of the window's response."""
    data = reader.read(span)
    length = _quiet_length(data)
    # What precedes a stimulus is noise, but this window says that time 0 is no onset.
    if window and span[1] == window[0] < stimulus_sample(reader.inst):
        length = min(
            length, _before_response(data, reader.read(reader.pieces(window)[0]))
        )
    return span[0], span[0] + length


def _before_response(data: Array, window: Array) -> int:
    """Return the samples before the field of the window's peak sets in, if it does.

    A focal source that began before the window hardly raises the power of all channels.
    """
    half = data.shape[1] // 2
    centre = data[:, :half].mean(axis=1, keepdims=True)
    scales = np.median(np.abs(data - centre), axis=1, keepdims=True)
    data, window = (
        (x - centre) / np.where(scales > 0, scales, np.inf) for x in (data, window)
    )
    peak = window[:, np.sum(window**2, axis=0).argmax()]
    power = (peak @ data) ** 2
    usual = power[:half].mean()
    plain = max(
        (2 * _RESPONSE_AMPLITUDE) ** 2 * usual,
        (peak @ peak / _RESPONSE_AMPLITUDE) ** 2,
    )
    if not power[half:].max() > plain:
        return len(power)
    first = half + np.argmax(power[half:] > _RESPONSE_AMPLITUDE**2 * usual)
    onset = np.flatnonzero(power[:first] <= usual).max(initial=0) + 1
    return int(max(onset, half, MIN_NOISE_SAMPLES))


def baseline_of(inst: Any) -> Span:
    """Return the declared baseline, or else what precedes time 0."""
    return _declared(inst) or (0, stimulus_sample(inst))


def _declared(inst: Any) -> Span | None:
    """Return the baseline; of one that runs through time 0, the part before it."""
    span, onset = baseline_samples(inst), stimulus_sample(inst)
    if span is None or (span == (0, len(inst.times)) and not onset):
        return None
    start = max(span[0], 0)
    stop = min(span[1], len(inst.times))
    return (start, onset) if start < onset < stop else (start, stop)


def _relative_power(data: Array) -> Array:
    """Return the channels' power at each time, over its median; 0 if they are level."""
    deviations = np.abs(data - np.median(data, axis=1, keepdims=True))
    scales = np.median(deviations, axis=1)
    if not scales.any():
        return np.zeros(data.shape[1])
    power = np.mean((deviations[scales > 0] / scales[scales > 0, None]) ** 2, axis=0)
    return np.asarray(power / np.median(power))


def _quiet_length(data: Array) -> int:
    """Return the samples before any large deflection in the later half sets in."""
    power = _relative_power(data)
    half = len(power) // 2
    large = np.flatnonzero(power[half:] > _RESPONSE_AMPLITUDE**2)
    if not len(large):
        return len(power)
    onset = np.flatnonzero(power[: half + large[0]] <= 1).max(initial=0) + 1
    return int(max(onset, half, MIN_NOISE_SAMPLES))


def response_warnings(reader: Reader, window: Span) -> list[str]:
    """Point to a response that comes and goes within the baseline, and so is not counted."""
    first, sfreq, _ = time_axis(reader.inst)
    for start, stop in good_spans(
        baseline_of(reader.inst), sorted([window, *reader.bad])
    ):
        if stop - start < MIN_NOISE_SAMPLES:
            continue
        power = _relative_power(reader.read(reader.pieces((start, stop))[0]))
        peak = int(power.argmax())
        time = first + (start + peak) / sfreq
        passes = all(np.any(side <= 1) for side in (power[:peak], power[peak:]))
        if power[peak] > _RESPONSE_AMPLITUDE**2 and passes and abs(time) > _PULSE:
            return [
                f"The baseline holds a clear response at {time:.3g} s, which is not counted, and "
                "may hide others. To count it, give an earlier tmin and a baseline before that."
            ]
    return []
