"""Check MNE's objects, and match their channels by name."""

import re
from collections import Counter
from collections.abc import Sequence
from os import PathLike
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils import Array, logger, name_some

DATA_TYPES = (mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw)

# Whitening is cubic in the channel count; this is twice the largest array in use.
MAX_CHANNELS = 2048
# Recordings seldom have a larger share of bad channels.
_SIZEABLE_LOSS = 0.1
BRAIN_TYPES = ("mag", "grad", "eeg", "seeg", "ecog", "dbs")

INTRACRANIAL = ("seeg", "ecog", "dbs")
ELECTRODES = ("eeg", *INTRACRANIAL)
# An electrode of the 10-10 system or on an ear, as clinical files name them.
_SITE = r"(?:Fp|AF|FT|FC|TP|CP|PO|[FTCPOAM])(?:z|\d\d?)"
_CLINICAL = re.compile(rf"(?:EEG)? *({_SITE}) *- *({_SITE})", re.IGNORECASE)
# Fewer contacts cannot spare a dimension, and still leave the three that counting needs.
_FEWEST_CONTACTS = 4


def check_types(inst: Any, forward: Any, noise_cov: Any) -> None:
    """Check the three main arguments, and point out when they look swapped."""
    slots = (
        ("inst", inst, DATA_TYPES, "an Evoked, Epochs or Raw", "mne.read_evokeds"),
        ("forward", forward, mne.Forward, "a Forward", "mne.read_forward_solution"),
        ("noise_cov", noise_cov, mne.Covariance, "a Covariance", "mne.read_cov"),
    )
    for name, value, kind, wanted, reader in slots:
        if isinstance(value, kind) or (value is None and name != "inst"):
            continue
        hint = ""
        if isinstance(value, (*DATA_TYPES, mne.Forward, mne.Covariance)):
            hint = (
                " The arguments look swapped: their order is inst, forward, noise_cov."
                " Without a forward, pass noise_cov by keyword."
            )
        elif isinstance(value, str | PathLike):
            hint = f" Read the file first, for example with {reader}."
        raise TypeError(f"{name} must be {wanted}, got {type(value).__name__}.{hint}")
    check_kind(inst, "recording")


def _compensation_grades(info: mne.Info) -> set[int]:
    # FIF keeps the grade in the upper half of each MEG channel's coil type. A
    # forward's reduced info has these too, while it lacks what MNE's property needs.
    meg = (ch for ch in info["chs"] if ch["kind"] == FIFF.FIFFV_MEG_CH)
    return {int(ch["coil_type"]) >> 16 for ch in meg}


def check_compensation(info: mne.Info, other: mne.Info, what: str) -> None:
    """Refuse CTF data whose compensation grade differs from the other object's."""
    ours, theirs = _compensation_grades(info), _compensation_grades(other)
    if ours and theirs and ours != theirs:
        raise ValueError(
            f"The data have compensation grade {max(ours)} but the {what} has grade "
            f"{max(theirs)}. Call apply_gradient_compensation({max(theirs)}) on the "
            f"Raw before epoching, or remake the {what} at grade {max(ours)}."
        )


def check_kind(inst: Any, what: str) -> None:
    """Refuse an Evoked that holds no field."""
    if isinstance(inst, mne.Evoked) and inst.kind == "standard_error":
        raise ValueError(
            f"The {what} is an Evoked of standard errors, which are not the field of any "
            "source. Pass the average; mne.read_evokeds has kind='average' for that."
        )


def shielding_warnings(info: mne.Info) -> list[str]:
    """Say so if MEG was recorded with active shielding, and not Maxwell-filtered."""
    if not (info.get("maxshield") and {"mag", "grad"} & set(info.get_channel_types())):
        return []
    return [
        "These data were recorded with active shielding (MaxShield) and never "
        "Maxwell-filtered. The shield's own field distorts that of every source, and can "
        "add to the count. Run mne.preprocessing.maxwell_filter on the Raw first."
    ]


def in_memory(inst: Any) -> Any:
    """Return a loaded copy of Epochs that hold a file open, which no other process can take."""
    if not isinstance(inst, mne.BaseEpochs) or inst.preload or not len(inst.events):
        return inst
    with mne.use_log_level("error"):
        return inst.copy().load_data()


def channel_types(info: mne.Info) -> Array:
    """Return what ``info.get_channel_types`` does, which takes four times as long."""
    return np.array([mne.channel_type(info, k) for k in range(len(info["chs"]))])


def find_channels(names: Sequence[str], among: Sequence[str]) -> Array:
    """Return each name's index in ``among``, or -1.

    ``MEG 0113`` equals ``MEG0113`` and ``FP1`` equals ``Fp1``, unless spaces or case are
    all that tells two channels of one list apart.
    """
    exact = {name: index for index, name in enumerate(among)}
    unmatched = set(map(_plain, exact.keys() - set(names)))
    if not unmatched or unmatched.isdisjoint(map(_plain, set(names) - exact.keys())):
        return np.array([exact.get(name, -1) for name in names], int)
    ours, theirs = (Counter(map(_plain, set(some))) for some in (names, among))
    loose = {
        plain: index
        for index, plain in enumerate(map(_plain, among))
        if ours[plain] == theirs[plain] == 1
    }
    return np.array([exact.get(n, loose.get(_plain(n), -1)) for n in names], int)


def _plain(name: str) -> str:
    return name.replace(" ", "").casefold()


def match_channels(
    info: mne.Info, picks: Any, others: dict[str, tuple[Sequence[str], Sequence[str]]]
) -> tuple[Array, list[str]]:
    """Return the indices in ``info`` of the channels that are good everywhere, and warnings.

    ``others`` maps the name of each further object to its channels and its bads.
    """
    names = np.array(info["ch_names"])
    warnings = []
    keep = picked(info, picks) & ~np.isin(names, info["bads"])
    if not keep.any():
        raise ValueError(
            "No good MEG or EEG channels are left. Check picks, info['bads'] and the "
            "channel types."
        )
    for what, (their_names, their_bads) in others.items():
        index = find_channels(info["ch_names"], their_names)
        good = (index >= 0) & ~np.isin(their_names, their_bads)[index]
        if not (keep & good).any():
            raise ValueError(
                f"The data ({name_some(names[keep], 3)}) and the {what} "
                f"({name_some(their_names, 3)}) have no good channels in common. Check "
                "that they are of one recording and one montage, or rename the channels."
            )
        warnings += _loss_warnings(info, keep, keep & ~good, what)
        keep &= good
    if keep.sum() > MAX_CHANNELS:
        raise ValueError(
            f"{keep.sum()} channels are past the limit of {MAX_CHANNELS}. Choose "
            "fewer with picks."
        )
    return np.flatnonzero(keep), warnings


def _loss_warnings(info: mne.Info, had: Array, lost: Array, what: str) -> list[str]:
    """Say so if an object costs more of a type's channels than a few bad ones would."""
    if lost.any():
        logger.info(f"{lost.sum()} channels are bad or not in the {what}")
    types = channel_types(info)
    messages = []
    for kind in np.unique(types[lost]):
        names = np.array(info["ch_names"])[lost & (types == kind)]
        total = np.sum(had & (types == kind))
        # Leaving a whole type out of the forward is MNE's way to choose the types.
        chosen = what == "forward" and len(names) == total
        if len(names) > max(_SIZEABLE_LOSS * total, 1) and not chosen:
            messages.append(
                f"{len(names)} of the {total} {kind} channels were left out, because the "
                f"{what} lacks them or marks them as bad: {name_some(names)}. Check their "
                f"names, make the {what} again, or leave them out with picks."
            )
    return messages


def picked(info: mne.Info, picks: Any) -> Array:
    """Return a mask of the picked channels that record the brain."""
    types = channel_types(info)
    chosen = np.ones(len(types), bool)
    if picks is not None:
        # Objects, unlike an info, have a public method that reads every form of picks.
        probe = mne.io.RawArray(np.zeros((len(types), 1)), info, verbose="error")
        chosen = np.isin(info["ch_names"], probe.pick(picks).ch_names)
    if (types[chosen] == "csd").any():
        raise ValueError(
            "These are current source density (CSD) data, which no forward or noise "
            "model describes. Pass the EEG from before compute_current_source_density."
        )
    return chosen & np.isin(types, BRAIN_TYPES)


def reduce_info(info: mne.Info, picks: Array) -> mne.Info:
    """Return a copy of ``info`` with the picked channels only."""
    with mne.use_log_level("error"):  # MNE reports dropping CTF's compensators.
        return mne.pick_info(info, picks)


def derivations(info: mne.Info) -> dict[str, tuple[str, str]]:
    """Return the anode and cathode of each bipolar channel; empty names if unknown.

    MNE marks those that it derived. Those that were recorded so show only by their names.
    Channels that all have the same cathode are referential.
    """
    found = {}
    types = channel_types(info).tolist()
    for channel, kind in zip(info["chs"], types, strict=True):
        name = channel["ch_name"]
        if kind == "eeg" and (match := _CLINICAL.fullmatch(name)):
            found[name] = match[1], match[2]
        elif channel["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR:
            anode, cathode = name.split("-") if name.count("-") == 1 else ("", "")
            found[name] = anode.strip(), cathode.strip()
    cathodes = {cathode.casefold() for _, cathode in found.values()}
    everywhere = len(found) == sum(kind in ELECTRODES for kind in types)
    return {} if everywhere and len(cathodes) == 1 and "" not in cathodes else found


def common_modes(info: mne.Info) -> Array:
    """Return the patterns that a reference electrode adds, shape (n_patterns, n_channels).

    Intracranial contacts may share one reference, or have one for each type.
    """
    types = channel_types(info)
    referential = ~np.isin(info["ch_names"], list(derivations(info)))
    contacts = [np.isin(types, kinds) for kinds in (INTRACRANIAL, *INTRACRANIAL)]
    groups = [group for group in contacts if group.sum() >= _FEWEST_CONTACTS]
    return np.array([types == "eeg", *groups], float) * referential


def is_rereferenced(info: mne.Info) -> bool:
    """Tell whether a reference was set, now or by a projector that is still to be applied."""
    average = FIFF.FIFFV_PROJ_ITEM_EEG_AVREF
    return bool(info["custom_ref_applied"]) or any(
        proj["kind"] == average for proj in info["projs"]
    )
