"""Choose the times that the people have in common."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from ..._typing import Array
from ..samples._times import Span, find_span, time_axis
from ._people import Conditions

# A person who lacks more of the window than this is left out, and does not shorten it.
_MOST_CROPPED = 0.1
_SAME_RATE = 1e-3


@dataclass(frozen=True)
class CommonTimes:
    """The window of a group.

    Attributes
    ----------
    times : array, shape (n_times,)
        In seconds. Continuous recordings have no times in common, and this is one sample.
    before : array, shape (n_before,)
        The times that everyone has before both the window and the stimulus.
    sfreq : float
        The sampling rate.
    ends : tuple
        The ``tmin`` and ``tmax`` that were asked for.
    """

    times: Array
    before: Array
    sfreq: float
    ends: tuple[float | None, float | None]

    def window_in(self, inst: Any) -> Span:
        """Return the window's samples in a recording."""
        if isinstance(inst, mne.io.BaseRaw):
            return find_span(inst, *self.ends, "window")
        return self._span(inst, self.times)

    def baseline_in(self, inst: Any) -> Span:
        """Return the samples of ``before`` in a recording."""
        return self._span(inst, self.before) if len(self.before) else (0, 0)

    def _span(self, inst: Any, times: Array) -> Span:
        start = round((times[0] - time_axis(inst)[0]) * self.sfreq)
        return start, start + len(times)


def common_times(
    people: dict[str, Conditions], tmin: float | None, tmax: float | None
) -> tuple[CommonTimes, dict[str, str]]:
    """Return the window of the commonest epoch, and why some people do not have it."""
    if isinstance(raw := _first(people), mne.io.BaseRaw):
        once = np.array([float(tmin or 0)])
        return CommonTimes(once, once[:0], raw.info["sfreq"], (tmin, tmax)), {}
    axes = {
        time_axis(i): i for conditions in people.values() for i in conditions.values()
    }
    tally = Counter(
        time_axis(i) for conditions in people.values() for i in conditions.values()
    )
    first, sfreq, _ = usual = tally.most_common(1)[0][0]
    start, stop = find_span(axes[usual], tmin, tmax, "window")
    wanted = stop - start
    faults = {}
    spans = []
    for name, conditions in people.items():
        own = [time_axis(inst) for inst in conditions.values()]
        shifts = [(round((begins - first) * sfreq), count) for begins, _, count in own]
        low = max(start, *(s for s, _ in shifts))
        high = min(stop, *(s + n for s, n in shifts))
        if rates := [
            rate for _, rate, _ in own if not np.isclose(rate, sfreq, _SAME_RATE)
        ]:
            faults[name] = (
                f"It is sampled at {rates[0]:g} Hz, and most others at {sfreq:g} Hz. Resample it."
            )
        elif high - low < (1 - _MOST_CROPPED) * wanted:
            faults[name] = (
                f"It lacks part of the window, {first + start / sfreq:g} to "
                f"{first + (stop - 1) / sfreq:g} s. Give a tmin and tmax that everyone has."
            )
        else:
            spans.append((low, high, max(s for s, _ in shifts)))
    samples = np.arange(
        max((s[0] for s in spans), default=start),
        min((s[1] for s in spans), default=stop),
    )
    earlier = np.arange(max((s[2] for s in spans), default=start), samples[0])
    times, before = (np.round(first + s / sfreq, 12) for s in (samples, earlier))
    return CommonTimes(times, before[before < 0], sfreq, (tmin, tmax)), faults


def _first(people: dict[str, Conditions]) -> Any:
    return next(iter(next(iter(people.values())).values()))
