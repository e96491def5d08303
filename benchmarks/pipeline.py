"""Run the real mne-bids-pipeline on a tiny simulated EEG study, and then the study step.

Usage: ``python -m benchmarks pipeline FOLDER``, with mne-bids-pipeline installed. The head is
MNE's sample subject's. Tones have one source and pictures two, so their contrast has three.
"""

import csv
import shutil
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np

from mne_nsources import read_source_count

from .common import show
from .heads import sample_bem
from .recordings import path_of, sample_file

SUBJECTS, N_TRIALS, SFREQ = ("01", "02", "03"), 120, 200.0
EVENTS = {"tone/left": 1, "tone/right": 2, "picture": 3}
TRUE_COUNTS = {"tone/left + tone/right": 1, "picture": 2}
TRUE_COUNTS["(tone/left + tone/right) - picture"] = 3
# In head coordinates, with each one's moment, peak time and the events that drive it.
SOURCES = [
    ((-0.05, 0.01, 0.06), (0, 0.5, 1), 0.10, (1, 2)),
    ((0.02, -0.05, 0.07), (1, -0.5, 0), 0.12, (3,)),
    ((0.045, 0.02, 0.08), (0.3, 1, 0.5), 0.20, (3,)),
]
CONFIG = """
bids_root = {bids!r}
subjects_dir = {subjects!r}
task = "senses"
ch_types = ["eeg"]
conditions = ["tone", "picture"]
contrasts = [("tone", "picture")]
epochs_tmin, epochs_tmax = -0.3, 0.4
decode = False
spacing = "oct5"
use_template_mri, adjust_coreg = "sample", True
on_error = "continue"  # Without a screen, drawing the forward fails once it is saved.
"""


def fields(info, positions, moments):
    """Return the fields of dipoles in the sample subject's head."""
    trans = mne.read_trans(sample_file("_raw-trans"))
    ones = np.ones(len(positions))
    moments = moments / np.linalg.norm(moments, axis=1, keepdims=True)
    dipoles = mne.Dipole(np.arange(len(ones)), positions, ones, moments, ones)
    forward, _ = mne.make_forward_dipole(dipoles, sample_bem(3), info, trans)
    return forward["sol"]["data"]


def simulate(rng):
    """Return a recording with brain and sensor noise, and its events."""
    evoked = mne.read_evokeds(sample_file("-ave"), 0, proj=False).pick("eeg")
    info = mne.create_info(evoked.ch_names, SFREQ, "eeg").set_montage(
        evoked.get_montage()
    )
    info["line_freq"] = 50
    codes = rng.choice([1, 2, 3, 3], N_TRIALS)
    onsets, times = int(SFREQ) * np.arange(1, N_TRIALS + 1), np.arange(SFREQ) / SFREQ
    shape = (200, 3)
    brain = fields(
        info, rng.uniform(-0.03, 0.03, shape) + [0, 0, 0.06], rng.normal(size=shape)
    )
    n_times = onsets[-1] + 2 * len(times)
    data = 4e-9 * brain @ rng.standard_normal((brain.shape[1], n_times))
    data += 2e-6 * rng.standard_normal(data.shape)
    for position, moment, peak, driving in SOURCES:
        field = fields(
            info, rng.normal(position, 0.004, (1, 3)), np.array([moment], float)
        )
        response = 30e-9 * field * np.exp(-(((times - peak) / 0.02) ** 2) / 2)
        for onset in onsets[np.isin(codes, driving)]:
            data[:, onset : onset + len(times)] += response
    return mne.io.RawArray(data, info), np.c_[onsets, 0 * onsets, codes]


def write_study(bids):
    """Write the raw recordings as a BIDS dataset."""
    import mne_bids  # Which no other command needs.

    for k, subject in enumerate(SUBJECTS):
        raw, events = simulate(np.random.default_rng(k))
        path = mne_bids.BIDSPath(subject, task="senses", datatype="eeg", root=bids)
        options = {"allow_preload": True, "format": "BrainVision"}
        mne_bids.write_raw_bids(raw, path, events, EVENTS, **options)


def write_anatomy(subjects):
    """Copy the sample subject, with a coarse BEM and a grid that the pipeline then keeps."""
    folder = shutil.copytree(
        path_of("MNE-sample-data") / "subjects" / "sample", subjects / "sample"
    )
    stem, bem = folder / "bem" / "sample", sample_bem(3)
    mne.write_bem_surfaces(f"{stem}-5120-5120-5120-bem.fif", bem["surfs"])
    mne.write_bem_solution(f"{stem}-5120-5120-5120-bem-sol.fif", bem)
    options = {"bem": bem, "subjects_dir": subjects, "add_interpolator": False}
    mne.setup_volume_source_space("sample", 8.0, **options).save(f"{stem}-oct5-src.fif")


def main(folder):
    """Run both programs in a new folder, and fail unless every count is right."""
    (folder := Path(folder)).mkdir()
    bids, subjects, config = folder / "bids", folder / "subjects", folder / "config.py"
    write_study(bids)
    write_anatomy(subjects)
    config.write_text(CONFIG.format(bids=str(bids), subjects=str(subjects)))
    programs, derivatives = Path(sys.executable).parent, bids / "derivatives"
    steps = "--steps=preprocessing,sensor,source/make_forward"
    subprocess.run([programs / "mne_bids_pipeline", config, steps], check=True)
    out, anatomy = derivatives / "nsources", ["--subjects-dir", subjects]
    step = [programs / "mne-nsources", "bids", derivatives / "mne-bids-pipeline"]
    subprocess.run(
        [*step, "--out", out, *anatomy, "--n-jobs", "2", "--group"], check=True
    )
    with (out / "nsources.tsv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    names = ["subject", "condition", "condition_label", "n_sources", "warnings"]
    show(out / "nsources_report.html", names, [[r[n] for n in names] for r in rows])
    found = [(row["condition_label"], int(row["n_sources"])) for row in rows]
    assert found == list(TRUE_COUNTS.items()) * len(SUBJECTS)
    group = read_source_count(out / "group" / "task-senses" / "group-nsources.h5")
    print(group, *group.warnings, sep="\n")
    assert group.conditions == list(TRUE_COUNTS) and group.n_sources == len(SOURCES)
