"""Doubts about a group's people and conditions."""

import numpy as np

from ..._typing import Array
from ..._utils import name_some, warning_kind
from ._person import PersonData

# Detection limits that differ by this factor make a difference to counts. A measured noise
# is uncertain, so it takes more than one that follows from the numbers of trials.
_BY_TRIALS = 1.15
_MEASURED = 1.5


def check_warnings(counted: dict[str, PersonData]) -> list[str]:
    """Return the check's warnings, each kind once, with the people whom it concerns."""
    people: dict[str, dict[str, str]] = {}
    for name, one in counted.items():
        for text in one.warnings:
            people.setdefault(warning_kind(text), {}).setdefault(name, text)
    return [
        f"In {name_some(texts, len(texts))}: {next(iter(texts.values()))}"
        for texts in people.values()
    ]


def failure_warnings(failures: dict[str, str]) -> list[str]:
    """Name each person who was left out."""
    return [f"{name} was left out. {why}" for name, why in failures.items()]


def limit_warnings(counted: dict[str, PersonData], conditions: list[str]) -> list[str]:
    """Say so if one condition can show weaker sources than another."""
    trials = _medians([one.naves for one in counted.values()], conditions)
    noise = _medians([one.noise_levels for one in counted.values()], conditions)
    if np.sqrt(trials.max() / trials.min()) > _BY_TRIALS:
        better, worse = trials.argmax(), trials.argmin()
        reason = (
            f"{conditions[better]!r} has {trials[better]:.0f} trials and "
            f"{conditions[worse]!r} has {trials[worse]:.0f} trials"
        )
    elif noise.max() > _MEASURED * noise.min():
        better, worse = noise.argmin(), noise.argmax()
        reason = (
            f"{conditions[worse]!r} has a noisier baseline than {conditions[better]!r}"
        )
    else:
        return []
    return [
        f"The conditions have different detection limits, since {reason}. So the people's own "
        "counts cannot be compared between them. The shared sources' time courses can, with "
        "group.contrast."
    ]


def _medians(people: list[dict[str, float]], conditions: list[str]) -> Array:
    """Return each condition's median over the people who have a value, or else NaN."""
    values = ([own[name] for own in people if name in own] for name in conditions)
    return np.array([np.median(some) if some else np.nan for some in values])
