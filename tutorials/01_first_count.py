"""
A first count
=============

We simulate three dipoles under a Neuromag helmet, count them, and look at why the
count came out as it did. Nothing is downloaded.
"""

# %%
# The data come from one grid and are counted on another, as real sources never lie
# on a grid point.
# sphinx_gallery_multi_image = "single"
import mne

import mne_nsources
from mne_nsources import simulation

mne.set_log_level("WARNING")
info = simulation.make_info("neuromag")
forward = simulation.make_sphere_forward(info, spacing=8)
elsewhere = simulation.make_sphere_forward(info, spacing=11)
made = simulation.simulate_evoked(
    elsewhere, info, 3, snr_db=-5, n_times=100, min_distance=0.04
)
made.evoked.plot()

# %%
# One call counts. With your own data, pass your evoked, forward and covariance.
result = mne_nsources.estimate(made.evoked, forward, made.noise_cov)
result

# %%
# Why this count?
# ---------------
# Each dipole has to beat what noise and head-model error could do. The open circle
# is the best further dipole, which did not.
result.plot()

# %%
# The residual falls to the noise level of 1, and one more dipole gains nothing.
result.plot_residuals()

# %%
# What was found?
# ---------------
# Every source keeps its colour from figure to figure.
result.plot_topomap()
result.plot_dipoles()
result.plot_time_courses()

# %%
# A count says nothing about sources too weak to see, so report the detection limit
# beside it.
limit = 1e9 * result.peak_detection_limit
print(f"A further dipole would have needed a peak of {limit:.1f} nAm.")
print("True positions (mm):", (1e3 * made.positions).round(), sep="\n")
