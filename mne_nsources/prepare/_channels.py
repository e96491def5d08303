"""Match channels by name across data, forward, covariance and noise."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from .._typing import Array
from .._utils import logger, name_some

# Whitening is cubic in the channel count; this is twice the largest array in use.
MAX_CHANNELS = 2048
BRAIN_TYPES = ("mag", "grad", "eeg", "seeg", "ecog", "dbs")


def find_channels(names: Sequence[str], among: Sequence[str]) -> Array:
    """Return each name's index in ``among``, or -1. ``MEG 0113`` equals ``MEG0113``."""
    exact = {name: index for index, name in enumerate(among)}
    loose = {name.replace(" ", ""): index for index, name in enumerate(among)}
    if len(loose) < len(exact):
        loose = {}  # Spaces tell some of these names apart, so they have to match.
    found = [exact.get(name, loose.get(name.replace(" ", ""), -1)) for name in names]
    return np.array(found, int)


def match_channels(
    info: mne.Info, picks: Any, others: dict[str, tuple[Sequence[str], Sequence[str]]]
) -> Array:
    """Return the indices in ``info`` of the channels that are good everywhere.

    ``others`` maps the name of each further object to its channels and its bads.
    """
    names = info["ch_names"]
    keep = _picked(info, picks) & (find_channels(names, info["bads"]) < 0)
    if not keep.any():
        raise ValueError(
            "No good MEG or EEG channels are left. Check picks, info['bads'] and the "
            "channel types."
        )
    for what, (their_names, their_bads) in others.items():
        ours = [name for name, kept in zip(names, keep, strict=True) if kept]
        keep &= find_channels(names, their_names) >= 0
        keep &= find_channels(names, their_bads) < 0
        if not keep.any():
            raise ValueError(
                f"The data ({name_some(ours, 3)}) and the {what} "
                f"({name_some(their_names, 3)}) have no good channels in common. Check "
                "that they are of one recording, or rename the channels."
            )
        if keep.sum() < len(ours):
            logger.info(
                f"{len(ours) - keep.sum()} channels are bad or not in the {what}"
            )
    if keep.sum() > MAX_CHANNELS:
        raise ValueError(
            f"{keep.sum()} channels are past the limit of {MAX_CHANNELS}. Choose "
            "fewer with picks."
        )
    return np.flatnonzero(keep)


def _picked(info: mne.Info, picks: Any) -> Array:
    """Return a mask of the picked channels that record the brain."""
    types = np.array(info.get_channel_types())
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
