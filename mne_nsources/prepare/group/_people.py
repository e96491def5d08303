"""Read each person's conditions from what the user passed."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import mne

from ..._utils import name_some
from .._inputs import DATA_TYPES, check_kind
from ._names import (
    WEIGHT,
    Conditions,
    near_matches,
    with_common_names,
    with_sub_events_joined,
)


def condition_name(inst: Any) -> str:
    """Return the comment of an Evoked, or the event names of Epochs."""
    if isinstance(inst, mne.BaseEpochs):
        return " + ".join(inst.event_id)
    return str(getattr(inst, "comment", None) or "")


def read_people(insts: Any, in_band: bool) -> tuple[dict[str, Conditions], list[str]]:
    """Return each person's conditions by name, and warnings about how they were matched."""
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
    _check_continuous(people, in_band)
    people = with_sub_events_joined(with_common_names(people))
    tally = Counter(name for conditions in people.values() for name in conditions)
    if len(people) == 1 or max(tally.values()) > 1:
        return people, near_matches(people, tally)
    if len(set(map(len, people.values()))) > 1:
        raise ValueError(
            f"No two people have a condition of the same name ({name_some(tally)}). Give "
            "each condition the same comment in everyone."
        )
    renamed = {
        name: {f"condition {k}": inst for k, inst in enumerate(conditions.values(), 1)}
        for name, conditions in people.items()
    }
    if len(tally) <= len(people):  # Everyone has only one condition.
        return renamed, []
    return renamed, [
        "No two people's conditions have the same name, so they were matched by their order."
    ]


def _check_continuous(people: dict[str, Conditions], in_band: bool) -> None:
    """Refuse a Raw without a band, or beside epochs."""
    kinds = [
        (isinstance(inst, mne.io.BaseRaw), name)
        for name, conditions in people.items()
        for inst in conditions.values()
    ]
    raws = list(dict.fromkeys(name for is_raw, name in kinds if is_raw))
    if raws and not in_band:
        raise TypeError(
            f"The data of {name_some(raws)} are continuous, and such waveforms differ between "
            "people. Give fmin and fmax to count rhythms, or cut the Raw into epochs."
        )
    if raws and not all(is_raw for is_raw, _ in kinds):
        raise TypeError(
            f"The data of {name_some(raws)} are continuous, and the others are not. Pass one "
            "kind for everyone."
        )


def split_conditions(person: str, value: Any) -> Conditions:
    """Return a person's recordings under distinct names; lone Epochs, by event."""
    if isinstance(value, mne.BaseEpochs):
        codes = value.events[:, 2]
        kept = [
            code for code in dict.fromkeys(value.event_id.values()) if code in codes
        ]
        value = [value[codes == code] for code in kept] if len(kept) > 1 else [value]
    if isinstance(value, Mapping):
        _check_recordings(person, list(value.values()))
        for inst in value.values():
            check_kind(inst, f"recording of {person}")
        return {str(name): inst for name, inst in value.items()}
    insts = list(value) if isinstance(value, list | tuple) else [value]
    _check_recordings(person, insts)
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


def _check_recordings(person: str, insts: list[Any]) -> None:
    if not insts or not all(isinstance(inst, DATA_TYPES) for inst in insts):
        raise TypeError(
            f"The data of {person} must be an Evoked, Epochs, a Raw, or a list or dict of "
            "those. Read files first, for example with mne.read_evokeds."
        )
