"""Refuse wrong or mismatched MNE objects before any work is done."""

from os import PathLike
from typing import Any

import mne
from mne.io.constants import FIFF

DATA_TYPES = (mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw)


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
