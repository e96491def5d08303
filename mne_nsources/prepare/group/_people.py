"""Name each person's conditions, and choose the times that the people have in common."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from ..._typing import Array
from ..._utils import name_some
from .._inputs import check_kind
from ..samples._times import find_span, time_axis

Conditions = dict[str, Any]
# MNE's comment on a weighted average or a contrast, as in "0.53 × a + 0.47 × b".
WEIGHT = re.compile(r"(?<![\w.])\d+\.\d+ × ")
# A person who lacks more of the window than this is left out, and does not shorten it.
_MOST_CROPPED = 0.1
_SAME_RATE = 1e-3


def condition_name(inst: Any) -> str:
    """Return the comment of an Evoked, or the event names of Epochs."""
    if isinstance(inst, mne.BaseEpochs):
        return " + ".join(inst.event_id)
    return str(getattr(inst, "comment", None) or "")


def read_people(insts: Any) -> tuple[dict[str, Conditions], list[str]]:
    """Return each person's conditions by name, and a warning if they were matched by order."""
    if not isinstance(insts, Mapping) or not insts:
        raise TypeError(
            "insts must map each person's name to an Evoked, Epochs or a list of conditions, "
            "such as {'sub-01': [standard, novel]}, and have at least one."
        )
    people = {
        str(name): split_conditions(str(name), value) for name, value in insts.items()
    }
    if len(people) < len(insts):
        raise ValueError("Two people have the same name as text. Rename one of them.")
    tally = Counter(name for conditions in people.values() for name in conditions)
    if len(people) == 1 or max(tally.values()) > 1:
        return people, []
    if len(set(map(len, people.values()))) > 1:
        raise ValueError(
            f"No two people have a condition of the same name ({name_some(tally)}). Give "
            "each condition the same comment in everyone."
        )
    renamed = {
        name: {f"condition {k}": inst for k, inst in enumerate(conditions.values(), 1)}
        for name, conditions in people.items()
    }
    several = len(tally) > len(people)
    return renamed, [
        "No two people's conditions have the same name, so they were matched by their order."
    ] * several


def split_conditions(person: str, value: Any) -> Conditions:
    """Return a person's averages or Epochs under distinct names; lone Epochs, by event."""
    if isinstance(value, mne.BaseEpochs):
        codes = value.events[:, 2]
        kept = [
            code for code in dict.fromkeys(value.event_id.values()) if code in codes
        ]
        value = [value[codes == code] for code in kept] if len(kept) > 1 else [value]
    insts = list(value) if isinstance(value, list | tuple) else [value]
    if not insts or not all(isinstance(i, mne.Evoked | mne.BaseEpochs) for i in insts):
        raise TypeError(
            f"The data of {person} must be an Evoked, Epochs or a list of those. Read files "
            "first, for example with mne.read_evokeds, and cut a Raw into epochs."
        )
    named: Conditions = {}
    # mne.read_evokeds also returns a file's standard errors.
    for inst in [
        i for i in insts if getattr(i, "kind", "") != "standard_error"
    ] or insts:
        check_kind(inst, f"recording of {person}")
        name = first = (
            WEIGHT.sub("", condition_name(inst)) or f"condition {len(named) + 1}"
        )
        for repeat in range(2, len(insts) + 1):
            name = f"{first} ({repeat})" if name in named else name
        named[name] = inst
    return named


@dataclass(frozen=True)
class CommonTimes:
    """The window's ``times`` in seconds, at the sampling rate ``sfreq``."""

    times: Array
    sfreq: float

    def start_in(self, inst: Any) -> int:
        """Return the sample of a recording at which the window starts."""
        return round((self.times[0] - time_axis(inst)[0]) * self.sfreq)


def common_times(
    people: dict[str, Conditions], tmin: float | None, tmax: float | None
) -> tuple[CommonTimes, dict[str, str]]:
    """Return the window of the commonest epoch, and why some people do not have it."""
    axes = {
        time_axis(i): i for conditions in people.values() for i in conditions.values()
    }
    tally = Counter(
        time_axis(i) for conditions in people.values() for i in conditions.values()
    )
    first, sfreq, _ = usual = tally.most_common(1)[0][0]
    start, stop = find_span(axes[usual], tmin, tmax, "window")
    wanted, faults, spans = stop - start, {}, []
    for name, conditions in people.items():
        own = [time_axis(inst) for inst in conditions.values()]
        shifts = [(round((begins - first) * sfreq), count) for begins, _, count in own]
        low, high = (
            max(start, *(s for s, _ in shifts)),
            min(stop, *(s + n for s, n in shifts)),
        )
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
            spans.append((low, high))
    samples = np.arange(
        max((s[0] for s in spans), default=start),
        min((s[1] for s in spans), default=stop),
    )
    return CommonTimes(np.round(first + samples / sfreq, 12), sfreq), faults
