"""
A whole study
=============

After mne-bids-pipeline has run, one command counts the sources of every subject and
condition. Here it runs on a small simulated study.
"""

# %%
# First we write what the pipeline would have: evokeds, a forward and a covariance
# for each subject. The third subject's file is broken.
import tempfile
from pathlib import Path

import mne
import pandas as pd

import mne_nsources
from mne_nsources import simulation

mne.set_log_level("WARNING")
scratch = tempfile.TemporaryDirectory()
root = Path(scratch.name) / "derivatives" / "mne-bids-pipeline"
info = simulation.make_info("eeg")
forward = simulation.make_sphere_forward(info, spacing=10)
for seed, subject in enumerate(["sub-01", "sub-02", "sub-03"]):
    folder = root / subject / "eeg"
    folder.mkdir(parents=True)
    evokeds = []
    for condition, count in {"standard": 1, "deviant": 2}.items():
        made = simulation.simulate_evoked(
            forward, info, count, min_distance=0.04, rng=seed
        )
        made.evoked.comment = condition
        evokeds.append(made.evoked)
    mne.write_evokeds(folder / f"{subject}_task-oddball_ave.fif", evokeds)
    mne.write_forward_solution(folder / f"{subject}_fwd.fif", forward)
    made.noise_cov.save(folder / f"{subject}_proc-clean_cov.fif")
_ = (folder / "sub-03_task-oddball_ave.fif").write_text("not a FIF file")

# %%
# Run the step. In a shell this is
# ``mne-nsources bids derivatives/mne-bids-pipeline --out derivatives/nsources``.
out = root.with_name("nsources")
mne_nsources.estimate_bids(root, out, verbose="error")
table = pd.read_csv(out / "nsources.tsv", sep="\t", dtype={"subject": str})
table[["subject", "condition_label", "n_sources", "probability", "error"]]

# %%
# The broken subject did not stop the others. Mend it and run again: what is finished
# is skipped. ``nsources_report.html`` sums up the study. Each subject has a report too,
# and each condition has a result file.
for path in sorted((out / "sub-01").rglob("*.*")):
    print(path.relative_to(out))
mne_nsources.read_source_count(out / table.result[1]).plot_topomap()
scratch.cleanup()
