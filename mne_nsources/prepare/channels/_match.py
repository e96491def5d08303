"""Match channels by name across data, forward, covariance and noise."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from ..._typing import Array
from ..._utils import logger, name_some

# Whitening is cubic in the channel count; this is twice the largest array in use.
MAX_CHANNELS = 2048
# Recordings seldom have a larger share of bad channels.
_SIZEABLE_LOSS = 0.1
BRAIN_TYPES = ("mag", "grad", "eeg", "seeg", "ecog", "dbs")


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
