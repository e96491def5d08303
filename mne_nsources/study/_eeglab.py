"""Read EEGLAB's datasets, and add what MNE's readers leave out."""

import warnings
from pathlib import Path
from typing import Any

import mne
import numpy as np


def read_eeglab(path: Path) -> Any:
    """Return a dataset's trials, its average, or its continuous recording."""
    with warnings.catch_warnings():
        # Plug-ins keep MATLAB objects in a dataset, and none of them is needed.
        warnings.filterwarnings("ignore", "Complex objects")
        try:
            raw = mne.io.read_raw_eeglab(path, eog="auto")
        except TypeError:  # MNE's way of saying that it has trials.
            return _named_at_time_zero(mne.read_epochs_eeglab(path, eog="auto"), path)
    # Continuous data start at 0. One trial that does not is an average.
    if not (tmin := _first_time(path)):
        return raw
    evoked = mne.EvokedArray(raw.get_data(), raw.info, tmin, path.stem)
    return evoked.shift_time(tmin, relative=False)


def _first_time(path: Path) -> float:
    """Return ``xmin``, which lies in the structure ``EEG`` or beside its other fields."""
    import h5py
    from scipy.io import loadmat

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return float(np.ravel(file.get("EEG", file)["xmin"])[0])
    content = loadmat(
        path, variable_names=["EEG", "xmin"], simplify_cells=True, appendmat=False
    )
    return float(content.get("EEG", content).get("xmin", 0))


def _named_at_time_zero(epochs: Any, path: Path) -> Any:
    """Name each trial after the event that it is locked to, where MNE joins all of its events.

    An event's latency counts the samples of all trials, one after another.
    """
    notes, sfreq = mne.read_annotations(path), epochs.info["sfreq"]
    if len(notes) <= len(epochs):
        return epochs
    trials, samples = np.divmod(np.round(notes.onset * sfreq), len(epochs.times))
    distances = np.round(np.abs(samples + epochs.tmin * sfreq))
    joined = {code: name for name, code in epochs.event_id.items()}
    names = []
    for k, code in enumerate(epochs.events[:, 2]):
        nearest = (trials == k) & (
            distances == distances[trials == k].min(initial=np.inf)
        )
        names.append(
            "/".join(dict.fromkeys(notes.description[nearest])) or joined[code]
        )
    epochs.event_id = {name: k for k, name in enumerate(dict.fromkeys(names), start=1)}
    epochs.events[:, 2] = [epochs.event_id[name] for name in names]
    return epochs
