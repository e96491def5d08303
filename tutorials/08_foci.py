"""
Two foci among epileptic spikes
===============================

Spikes that look alike need not come from one place. We simulate a recording with two
:term:`foci <focus>` that take turns, find its spikes, and count each spike alone. This
is a research tool, and not a medical device.
"""

# %%
# Simulate a recording
# --------------------
# It has 30 spikes from the left temporal lobe and 10 from the left frontal lobe, which vary
# in size. Nobody has marked them.
import mne
import numpy as np

import mne_nsources
from mne_nsources import simulation

# sphinx_gallery_thumbnail_number = 3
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
times = np.arange(62_000) / 1000
peaks = 1 + 1.5 * np.arange(40) + rng.uniform(-0.3, 0.3, 40)
data = rng.normal(0, 10e-6, (info["nchan"], len(times)))
for peak, focus in zip(peaks, true_focus, strict=True):
    lag = times - peak
    spike = np.exp(-((lag / 0.012) ** 2)) - 0.3 * np.exp(-(((lag - 0.06) / 0.04) ** 2))
    data += np.outer(fields[:, focus], rng.uniform(200e-9, 400e-9) * spike)
raw = mne.io.RawArray(data, info).set_eeg_reference()

# %%
# Find the spikes
# ---------------
# :func:`mne_nsources.find_spike_events` marks each brief event that a dipole in the brain
# explains. Review them in MNE's browser, and drop those that you do not accept.
forward = simulation.make_sphere_forward(info, spacing=8)
events = mne_nsources.find_spike_events(raw, forward)
print(f"{len(events)} events were found.")
raw.plot(events, duration=6, scalings={"eeg": 50e-6})

# %%
# Each epoch has a baseline before its spike.
epochs = mne.Epochs(raw, events, tmin=-0.5, tmax=0.2, baseline=(None, -0.1))
epochs.average().plot()

# %%
# The average misleads
# --------------------
# The spikes peak at time 0, so the window has to start before that. In their average
# the two foci merge, and the count gives little hint of the rarer one.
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
# The table has each spike's time in the recording, its focus, its fit and its confidence
# volume. That volume leaves out the head model's error, which is far larger.
found.to_data_frame()[["time", "focus", "gof", "conf_volume", "conf_excludes"]].head()

# %%
# The commonest focus comes first. We can check the places, and which spike went where.
errors = 1e3 * np.linalg.norm(found.foci - places, axis=1)
print("Distance from the true foci (mm):", errors.round(1))
right = found.in_focus[true_focus, np.arange(len(events))]
print(f"{right.sum()} of {len(events)} spikes were given to their true focus.")

# %%
# Look at one focus
# -----------------
# Each focus has a full result for the average of its own spikes, and
# ``found.select(epochs, 1)`` returns the epochs of the second. :doc:`/events` says how
# well this works in a person's real noise, which is harder than the white noise here.
found.focus_results[1].plot_overview()
