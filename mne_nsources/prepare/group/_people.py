"""Name each person's conditions, and match them between people."""

import re
from collections import Counter
from collections.abc import Mapping
from difflib import SequenceMatcher
from itertools import combinations
from typing import Any

import mne

from ..._utils import name_some
from .._inputs import DATA_TYPES, check_kind

Conditions = dict[str, Any]
# MNE's comment on a weighted average or a contrast, as in "0.53 × a + 0.47 × b".
WEIGHT = re.compile(r"(?<![\w.])\d+\.\d+ × ")
# Names with this share of their letters in common may be misspellings of one.
_NEAR_MATCH = 0.75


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
    people = _with_common_names(people)
    tally = Counter(name for conditions in people.values() for name in conditions)
    if len(people) == 1 or max(tally.values()) > 1:
        return people, _near_matches(people, tally)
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


def plain_name(condition: str) -> str:
    """Return a condition's name without its case, its weights, and the order of a sum."""
    name = " ".join(WEIGHT.sub("", condition).casefold().split())
    is_sum = not re.search(r"[()]|(^| )-", name)
    return " + ".join(sorted(name.split(" + "))) if is_sum else name


def _with_common_names(people: dict[str, Conditions]) -> dict[str, Conditions]:
    """Give a condition its commonest spelling, unless one person has two of those."""
    tally = Counter(name for conditions in people.values() for name in conditions)
    usual = {plain_name(name): name for name, _ in reversed(tally.most_common())}
    for conditions in people.values():
        for plain, count in Counter(map(plain_name, conditions)).items():
            if count > 1:
                usual.pop(plain, None)
    return {
        person: {usual.get(plain_name(n), n): inst for n, inst in conditions.items()}
        for person, conditions in people.items()
    }


def _near_matches(people: dict[str, Conditions], tally: Counter[str]) -> list[str]:
    """Show the names that are alike, and that nobody has both of."""
    together = {
        pair for own in people.values() for pair in combinations(sorted(own), 2)
    }
    pairs = [
        f"{one!r} (in {tally[one]}) and {other!r} (in {tally[other]})"
        for one, other in combinations(sorted(tally), 2)
        if (one, other) not in together
        and _are_alike(plain_name(one), plain_name(other))
    ]
    text = (
        f"Nobody has both of the conditions {name_some(pairs)}, which were kept apart. If "
        "they are one, give them the same comment."
    )
    return [text] if pairs else []


def _are_alike(one: str, other: str) -> bool:
    near = SequenceMatcher(None, one, other).ratio() >= _NEAR_MATCH
    return near or one in other or other in one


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
