"""Refuse wrong or mismatched MNE objects before any work is done."""

from os import PathLike
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

DATA_TYPES = (mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw)

# Twice the error of a careful coregistration; less than this is within the model
# error that the dipole methods expect anyway.
_HEAD_SHIFT = 0.005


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


def forward_warnings(info: mne.Info, forward: mne.Forward) -> list[str]:
    """Say where the forward does not seem to belong to these data."""
    messages = []
    shift = _head_shift(info, forward["info"])
    if shift > _HEAD_SHIFT:
        messages.append(
            f"The forward was made for another head position, {1e3 * shift:.0f} mm "
            "from that of the data. Recompute it from this recording's info."
        )
    # A sphere's grid is a "discrete" space, so only the directions give it away.
    on_grid = (
        forward["nsource"] > 100 and not np.ptp(forward["source_nn"], axis=0).any()
    )
    if on_grid and forward["source_ori"] == FIFF.FIFFV_MNE_FIXED_ORI:
        messages.append(
            "The forward has fixed orientations on a volume grid, where they all "
            "point along z. Use the free-orientation forward."
        )
    return messages


def _head_shift(info: mne.Info, other: mne.Info) -> float:
    """Return how far the MEG sensors move, on average, between two head positions."""
    sensors = [ch["loc"][:3] for ch in info["chs"] if ch["kind"] == FIFF.FIFFV_MEG_CH]
    transforms = info.get("dev_head_t"), other.get("dev_head_t")
    if not sensors or any(trans is None for trans in transforms):
        return 0.0
    change = transforms[0]["trans"] - transforms[1]["trans"]
    moves = np.array(sensors) @ change[:3, :3].T + change[:3, 3]
    return float(np.linalg.norm(moves, axis=1).mean())
