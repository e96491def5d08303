"""Read FieldTrip's averages and trials, and add what MNE's readers leave out."""

from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._typing import Array

# EEG that varies by more is not in volts, but in the microvolts that FieldTrip usually has.
_MOST_VOLTS = 0.01
_MICRO = 1e-6


def read_fieldtrip(path: Path) -> list[Any]:
    """Return a file's averages, each named after its variable, or else its one recording."""
    try:
        from pymatreader import read_mat
    except ImportError as error:
        raise ImportError(
            "FieldTrip's files need a package: pip install pymatreader"
        ) from error
    content = read_mat(path, ignore_fields=["previous"])
    found = {n: v for n, v in content.items() if isinstance(v, dict) and "label" in v}
    averages = [_average(path, n, v) for n, v in found.items() if "avg" in v]
    with_trials = [name for name in found if "trial" in found[name]]
    if not averages and len(with_trials) != 1:
        raise ValueError(
            f"it has no average and {len(with_trials)} structures with trials; save the output "
            "of ft_timelockanalysis, or one of ft_preprocessing"
        )
    recordings = averages or [_trials(path, with_trials[0], found[with_trials[0]])]
    for inst in recordings:
        if "eeg" in inst and np.median(inst.get_data("eeg").std(axis=-1)) > _MOST_VOLTS:
            inst.apply_function(_to_volts, "eeg")
    return recordings


def _to_volts(data: Array) -> Array:
    return data * _MICRO


def _info(struct: dict[str, Any]) -> mne.Info | None:
    """Take channels with no sensors for EEG, where MNE would make them all "misc"."""
    if "elec" in struct or "grad" in struct:
        return None
    types = ["eog" if "EOG" in name.upper() else "eeg" for name in struct["label"]]
    return mne.create_info(list(struct["label"]), 1.0, types)


def _average(path: Path, name: str, struct: dict[str, Any]) -> mne.Evoked:
    """Restore the times, which MNE starts at 0, and the number of trials."""
    read = mne.read_evoked_fieldtrip(path, _info(struct), name, name)
    info = _with_rate(read.info)
    nave = max(round(np.median(struct.get("dof", 1))), 1)
    return mne.EvokedArray(read.data, info, struct["time"][0], name, nave)


def _trials(path: Path, name: str, struct: dict[str, Any]) -> Any:
    if np.ndim(struct["trial"]) == 2:
        read = mne.io.read_raw_fieldtrip(path, _info(struct), name)
        return mne.io.RawArray(read.get_data(), _with_rate(read.info))
    read = mne.read_epochs_fieldtrip(path, _info(struct), name)
    return mne.EpochsArray(
        read.get_data(), _with_rate(read.info), read.events, read.tmin
    )


def _with_rate(info: mne.Info) -> mne.Info:
    """Remake the stand-in info, whose low-pass is still that of its placeholder rate."""
    if info["lowpass"] > 1:
        return info
    return mne.create_info(info["ch_names"], info["sfreq"], info.get_channel_types())
