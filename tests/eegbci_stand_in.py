"""Lay out one person of PhysioNet's EEGBCI dataset as MNE would have downloaded it.

Run as ``python tests/eegbci_stand_in.py DATA FOLDER``, where DATA is the folder of real
recordings. MNE then finds the runs when ``MNE_DATASETS_EEGBCI_PATH`` is FOLDER.
"""

import sys
from pathlib import Path

import mne

PLACE = "MNE-eegbci-data/files/eegmmidb/1.0.0/S026"


def write_runs(data, folder):
    """Export the runs with open and closed eyes, and the three with fists."""
    opened, closed, fists = (
        mne.io.read_raw_fif(Path(data, "groups", name, "sub-26_raw.fif.gz"))
        for name in ("eyes_open", "eyes_closed", "fist")
    )
    fists.annotations.rename({"left": "T1", "right": "T2"})
    runs, length = (
        {
            1: opened.crop(0, 60, include_tmax=False),
            2: closed.crop(0, 60, include_tmax=False),
        },
        fists.n_times // 3,
    )
    for k, run in enumerate((3, 7, 11)):
        runs[run] = fists.copy().crop(*fists.times[[k * length, (k + 1) * length - 1]])
    Path(folder, PLACE).mkdir(parents=True, exist_ok=True)
    for run, raw in runs.items():
        notes = raw.annotations
        notes.delete(
            [k for k, text in enumerate(notes.description) if "boundary" in text]
        )
        raw.del_proj().export(Path(folder, PLACE, f"S026R{run:02d}.edf"))


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    write_runs(*sys.argv[1:])
