"""Match the names of conditions between people."""

import re
from collections import Counter
from difflib import SequenceMatcher
from itertools import combinations
from typing import Any

import mne

from ..._utils import name_some

Conditions = dict[str, Any]
# MNE's comment on a weighted average or a contrast, as in "0.53 × a + 0.47 × b".
WEIGHT = re.compile(r"(?<![\w.])\d+\.\d+ × ")
_NO_SUM = re.compile(r"[()]|(^| )-")
# Names with this share of their letters in common may be misspellings of one.
_NEAR_MATCH = 0.75


def plain_name(condition: str) -> str:
    """Return a condition's name without its case, its weights, and the order of tags and sums."""
    name = " ".join(WEIGHT.sub("", condition).casefold().split())
    return " + ".join(sorted("/".join(sorted(tags)) for tags in _terms(name))) or name


def with_common_names(people: dict[str, Conditions]) -> dict[str, Conditions]:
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


def near_matches(people: dict[str, Conditions], tally: Counter[str]) -> list[str]:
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


def _terms(name: str) -> list[set[str]]:
    """Return the tags of each event in a plain name; none for a difference."""
    return (
        []
        if _NO_SUM.search(name)
        else [set(term.split("/")) for term in name.split(" + ")]
    )


def _is_part(part: str, whole: str) -> bool:
    """Tell whether MNE would select all events of one condition by those of another."""
    ours, theirs = _terms(plain_name(part)), _terms(plain_name(whole))
    return (
        part != whole
        and bool(ours)
        and all(any(t <= tags for t in theirs) for tags in ours)
    )


def with_sub_events_joined(people: dict[str, Conditions]) -> dict[str, Conditions]:
    """Give "tone" to those who have "tone/left" and "tone/right" where others have "tone".

    The sub-events stay too if most people have them.
    """
    people = {person: dict(own) for person, own in people.items()}
    names = list(dict.fromkeys(name for own in people.values() for name in own))
    for whole in names:
        subs = {name for name in names if _is_part(name, whole)}
        having = [own for own in people.values() if whole in own]
        others = [own for own in people.values() if subs & own.keys()]
        if not having or any(whole in own for own in others):
            continue
        for own in others:
            parts = [name for name in own if name in subs]
            own[whole] = _joined([own[name] for name in parts], whole)
            for name in parts if len(having) >= len(others) else ():
                del own[name]
    return people


def _joined(insts: list[Any], name: str) -> Any:
    if len(insts) == 1:
        return insts[0]
    with mne.use_log_level("error"):
        if all(isinstance(inst, mne.Evoked) for inst in insts):
            return mne.combine_evoked(insts, "nave")
        if all(isinstance(inst, mne.BaseEpochs) for inst in insts):
            return mne.concatenate_epochs([inst.copy() for inst in insts])
    raise TypeError(
        f"The parts of {name!r} must all be averages, or all Epochs. Join them first."
    )
