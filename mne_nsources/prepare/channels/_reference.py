"""What each electrode channel measures: a potential against what."""

import re

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._typing import Array
from ._match import channel_types

INTRACRANIAL = ("seeg", "ecog", "dbs")
ELECTRODES = ("eeg", *INTRACRANIAL)
# An electrode of the 10-10 system or on an ear, as clinical files name them.
_SITE = r"(?:Fp|AF|FT|FC|TP|CP|PO|[FTCPOAM])(?:z|\d\d?)"
_CLINICAL = re.compile(rf"(?:EEG)? *({_SITE}) *- *({_SITE})", re.IGNORECASE)
# Fewer contacts cannot spare a dimension, and still leave the three that counting needs.
_FEWEST_CONTACTS = 4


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
