"""
Two foci among epileptic spikes
===============================

Spikes that look alike need not come from one place. We simulate spikes from two
:term:`foci <focus>` that take turns, and find both by counting each spike alone. This
is a research tool, and not a medical device.
"""

# %%
# Simulate 40 spikes
# ------------------
# Thirty come from the left temporal lobe and ten from the left frontal lobe. They vary
# in size, and each is marked up to 10 ms from its peak.
import mne
import numpy as np

import mne_nsources
from mne_nsources import simulation

# sphinx_gallery_thumbnail_number = 2
mne.set_log_level("WARNING")
info = simulation.make_info("eeg")
places = 1e-3 * np.array([[-52, 14, 36], [-27, 43, 74]])
directions = np.array([[-1.0, 0, 0], [-0.8, 0.6, 0]])
src = mne.setup_volume_source_space(pos={"rr": places, "nn": directions})
sphere = mne.make_sphere_model((0, 0, 0.04), 0.09)
truth = mne.make_forward_solution(info, None, src, sphere)
fields = mne.convert_forward_solution(truth, force_fixed=True)["sol"]["data"]

rng = np.random.default_rng(0)
true_focus = rng.permutation([0] * 30 + [1] * 10)
times = np.arange(-400, 200) / 1000
data = rng.normal(0, 10e-6, (len(true_focus), info["nchan"], len(times)))
for trial, focus in zip(data, true_focus, strict=True):
    lag = times - rng.uniform(-0.01, 0.01)
    spike = np.exp(-((lag / 0.012) ** 2)) - 0.3 * np.exp(-(((lag - 0.06) / 0.04) ** 2))
    trial += np.outer(fields[:, focus], rng.uniform(200e-9, 400e-9) * spike)
epochs = mne.EpochsArray(data, info, tmin=times[0], baseline=(None, -0.1))
epochs.set_eeg_reference()
epochs.average().plot()

# %%
# The average misleads
# --------------------
# The spikes peak at time 0, so the window has to start before that. In their average
# the two foci merge, and the count gives little hint of the rarer one.
forward = simulation.make_sphere_forward(info, spacing=8)
window = {"tmin": -0.05, "tmax": 0.05}
average = mne_nsources.estimate(epochs, forward, **window)
print(f"Count: {average.n_sources}, range: {average.n_sources_range}")

# %%
# Count each spike
# ----------------
# :func:`mne_nsources.estimate_epochs` counts every epoch, and groups the dipoles into
# foci. It learns the noise from all the baselines, so it needs no covariance.
found = mne_nsources.estimate_epochs(epochs, forward, **window)
found

# %%
# Each spike has one source, and those sources fall into two groups.
found.plot()

# %%
# The commonest focus comes first. We can check the places, and which spike went where.
errors = 1e3 * np.linalg.norm(found.foci - places, axis=1)
print("Distance from the true foci (mm):", errors.round(1))
right = found.in_focus[true_focus, np.arange(len(epochs))]
print(f"{right.sum()} of {len(epochs)} spikes were given to their true focus.")

# %%
# Look at one focus
# -----------------
# Each focus has a full result for the average of its own spikes, and
# ``found.select(epochs, 1)`` returns the epochs of the second. :doc:`/events` says how
# well this works in a person's real noise, which is harder than the white noise here.
found.focus_results[1].plot_overview()
