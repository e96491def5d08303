"""
F-ratio thresholds for your own array
=====================================

The F-ratio test makes its thresholds in each call. To count a whole study by the same
ones, or to follow the paper's own procedure, make a table. It holds for one array and one
window length, and here we make one for 100 OPMs.
"""

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import mne

import mne_nsources
from mne_nsources import FRatio, simulation

mne.set_log_level("WARNING")
info = simulation.make_info("opm")
forward = simulation.make_sphere_forward(info, spacing=10)
elsewhere = simulation.make_sphere_forward(info, spacing=13)
made = simulation.simulate_evoked(elsewhere, info, 2, n_times=80, min_distance=0.04)

# %%
# Calibrate with the forward, covariance and window length that you will count with.
# This run is kept small; for real use keep the defaults, or raise ``n_repeats``.
table = mne_nsources.calibrate_thresholds(
    forward,
    info,
    made.noise_cov,
    n_times=80,
    snr_db=[-5, 0, 5, 10],
    max_sources=4,
    n_repeats=9,
)
_, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
axes.plot(table.snr_db, table.thresholds, "o-")
axes.set(xlabel="SNR (dB)", ylabel="Threshold of the F-ratio")
axes.legend([f"{k} to {k + 1} sources" for k in range(4)])

# %%
# Thresholds rise with the SNR, because so does the error of a coarse grid. Save the
# table once, and read it for every recording like this one.
with tempfile.TemporaryDirectory() as folder:
    table.save(Path(folder) / "opm-thresholds.json")
    method = FRatio(
        thresholds=mne_nsources.read_thresholds(Path(folder) / "opm-thresholds.json")
    )
mne_nsources.estimate(made.evoked, forward, made.noise_cov, method=method).plot()
