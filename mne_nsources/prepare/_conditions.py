"""Read each person's conditions, and match their names and times between people."""

import hashlib
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import SequenceMatcher
from itertools import combinations
from typing import Any

import mne
import numpy as np

from .._utils import Array, name_some
from ._channels import DATA_TYPES, check_kind
from ._reader import Span, find_span, time_axis

Conditions = dict[str, Any]
# MNE's comment on a weighted average or a contrast, as in "0.53 × a + 0.47 × b".
WEIGHT = re.compile(r"(?<![\w.])\d+\.\d+ × ")
_NO_SUM = re.compile(r"[()]|(^| )-")
# Names with this share of their letters in common may be misspellings of one.
_NEAR_MATCH = 0.75
_SUBJECT = re.compile(r"sub-[0-9A-Za-z]+")
_REPEAT = re.compile(r"_?(run|ses|split)-[0-9A-Za-z]+")
_N_DIGESTED = 256  # Samples.
_SAME_RUN = "{} holds a copy of data of {}, which was left out. Remove one of them."
_NAMESAKES = (
    "{} have the same label, and were taken for different people by what stands before it. If "
    "they are one, name them as sub-01_run-1 and sub-01_run-2."
)

# A person who lacks more of the window than this is left out, and does not shorten it.
_MOST_CROPPED = 0.1
_SAME_RATE = 1e-3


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
    """Return the parts of a condition as one recording, in the channels that all of them have."""
    if len(insts) == 1:
        return insts[0]
    kind = next(kind for kind in DATA_TYPES if isinstance(insts[0], kind))
    if not all(isinstance(inst, kind) for inst in insts):
        raise TypeError(
            f"The parts of {name!r} must all be averages, or all Epochs. Join them first."
        )
    with mne.use_log_level("error"):
        parts = [
            one.copy() if kind is mne.Evoked else one.copy().load_data()
            for one in insts
        ]
        parts = mne.equalize_channels(parts, copy=False)
        bads = sorted({bad for part in parts for bad in part.info["bads"]})
        for part in parts:
            part.info["bads"] = bads
        try:
            if kind is mne.Evoked:
                return mne.combine_evoked(parts, "nave")
            join = (
                mne.concatenate_epochs
                if kind is mne.BaseEpochs
                else mne.concatenate_raws
            )
            return join(parts, on_mismatch="ignore")
        except ValueError as error:
            raise ValueError(
                f"The parts of {name!r} cannot be joined: {error}. Process them alike."
            ) from error


def condition_name(inst: Any) -> str:
    """Return the comment of an Evoked, or the event names of Epochs."""
    if isinstance(inst, mne.BaseEpochs):
        return " + ".join(inst.event_id)
    return str(getattr(inst, "comment", None) or "")


def read_people(
    insts: Any, in_band: bool
) -> tuple[dict[str, Conditions], dict[str, list[str]], list[str]]:
    """Return each person's conditions by name, their names in ``insts``, and warnings."""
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
    people, parts, warnings = _with_runs_joined(with_common_names(people))
    people = with_sub_events_joined(with_common_names(people))
    tally = Counter(name for conditions in people.values() for name in conditions)
    if len(people) == 1 or max(tally.values()) > 1:
        return people, parts, warnings + near_matches(people, tally)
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
        return renamed, parts, warnings
    return (
        renamed,
        parts,
        warnings
        + [
            "No two people's conditions have the same name, so they were matched by their order."
        ],
    )


def subject_label(name: str) -> str:
    """Return the last ``sub-`` label in a name, or nothing."""
    return "".join(_SUBJECT.findall(name)[-1:])


def _with_runs_joined(
    files: dict[str, Conditions],
) -> tuple[dict[str, Conditions], dict[str, list[str]], list[str]]:
    """Make one person of all that has one label, since a run or a condition is no replicate."""
    parts: dict[str, list[str]] = {}
    for name in files:
        parts.setdefault(subject_label(name) or name, []).append(name)
    people, kept, warnings = {}, {}, []
    for label, names in parts.items():
        # What stands before the label may be a study or a group of patients, with its own sub-01.
        origins = {
            _REPEAT.sub("", name[: name.find(label)]).strip("_/\\") for name in names
        }
        conditions = [condition for name in names for condition in files[name]]
        if len(origins) > 1 and len(set(conditions)) < len(conditions):
            warnings.append(_NAMESAKES.format(name_some(names)))
        elif len(names) > 1:
            kept[label] = sorted(names)
            people[label] = _one_person(
                label, {name: files[name] for name in kept[label]}, warnings
            )
            continue
        people |= {name: files[name] for name in names}
        kept |= {name: [name] for name in names}
    return people, kept, warnings


def _one_person(
    label: str, files: dict[str, Conditions], warnings: list[str]
) -> Conditions:
    """Join the runs of each condition. One with no name is called as its file is."""
    runs: dict[str, dict[str, tuple[str, Any]]] = {}
    for file, conditions in files.items():
        own_name = _REPEAT.sub("", file.rpartition(label)[2]).strip("_- ")
        for name, inst in conditions.items():
            name = own_name if own_name and name == "condition 1" else name
            earlier = runs.setdefault(name, {}).setdefault(
                digest_of(inst), (file, inst)
            )[0]
            if (
                earlier != file
                and (text := _SAME_RUN.format(file, earlier)) not in warnings
            ):
                warnings.append(text)
    return {
        name: _joined([inst for _, inst in own.values()], f"{name} of {label}")
        for name, own in runs.items()
    }


def digest_of(inst: Any) -> str:
    """Return what tells a recording from any other: a hash of its average, or of its first data."""
    if isinstance(inst, mne.Evoked):
        data = inst.data
    elif isinstance(inst, mne.io.BaseRaw):
        data = inst.get_data(stop=min(_N_DIGESTED, inst.n_times), verbose="error")
    else:
        data = inst[:1].get_data(verbose="error")
    return hashlib.sha256(np.float32(data).tobytes()).hexdigest()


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


@dataclass(frozen=True)
class CommonTimes:
    """The window of a group.

    Attributes
    ----------
    times : array, shape (n_times,)
        In seconds. Continuous recordings have no times in common, and this is one sample.
    before : array, shape (n_before,)
        The times that everyone has before the window.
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
    return CommonTimes(times, before, sfreq, (tmin, tmax)), faults


def _first(people: dict[str, Conditions]) -> Any:
    return next(iter(next(iter(people.values())).values()))
