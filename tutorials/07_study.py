"""
A whole study, with no MRI
==========================

We have each person's EEG averages, with standard electrode names, and nothing else.
Which sources does the group share, and how do they differ between the conditions?
The study here is simulated, so that the answer is known; see :ref:`groups`.
"""

# %%
# The study
# ---------
# With your own files, this whole part is
# ``people = {path.name: mne.read_evokeds(path) for path in folder.glob("*-ave.fif")}``.
# Twelve people hear sounds. Both auditory cortices respond to each, and a frontal source
# responds to the novel ones. Places and latencies vary, and the third person blinks.
import mne
import numpy as np

import mne_nsources

mne.set_log_level("WARNING")
montage = mne.channels.make_standard_montage("biosemi32")
info = mne.create_info(montage.ch_names, 125.0, "eeg").set_montage(montage)
forward = mne_nsources.make_template_forward(info)
gain = forward["sol"]["data"].reshape(32, -1, 3)
places = np.array([[-0.05, 0.012, 0.05], [0.047, 0.012, 0.05], [0, 0.055, 0.085]])
times, rng = np.arange(-25, 63) / 125, np.random.default_rng(0)


def simulate(blinks):
    """Return one person's two averages."""
    moved = places + rng.normal(0, 0.004, (3, 3))
    nearest = np.linalg.norm(forward["source_rr"] - moved[:, None], axis=2).argmin(1)
    peaks = np.array([[0.1], [0.1], [0.28]]) + rng.normal(0, 0.01)
    waves = 1e-9 * rng.lognormal(0, 0.2) * np.exp(-0.5 * ((times - peaks) / 0.03) ** 2)
    averages = []
    for name, moments in {"standard": [30, 30, 0], "novel": [40, 40, 30]}.items():
        data = gain[:, nearest] @ [0, 0.4, 0.9] * moments @ waves
        data += rng.normal(0, 5e-7, data.shape)
        data[[0, 29]] += blinks * 2e-5 * np.exp(-0.5 * ((times - 0.4) / 0.04) ** 2)
        averages.append(mne.EvokedArray(data, info, times[0], name, baseline=(None, 0)))
    return averages


people = {f"sub-{k:02d}": simulate(blinks=k == 3) for k in range(1, 13)}

# %%
# The shared sources
# ------------------
# With no forward, the template head is used, and the places are in MNI space. In a shell,
# ``mne-nsources group FOLDER`` does the same, and writes the tables, the figure and a report.
group = mne_nsources.estimate_group(people, verbose="error")
group

# %%
# Each person also has a count of their own, with its detection limit.
group.to_data_frame("counts").head(6).drop(columns="warnings")

# %%
# The time courses have the shape (people, conditions, sources, times), as MNE's
# cluster tests want them. Here we ask when the last source differs between the conditions.
difference = group.time_courses[:, 1, -1] - group.time_courses[:, 0, -1]
_, clusters, chances, _ = mne.stats.permutation_cluster_1samp_test(difference)
during = group.times[clusters[chances.argmin()]]
print(f"From {during[0]:.2f} to {during[-1]:.2f} s, p = {chances.min():.3f}")

# %%
# The figure shows each source's place, its field, and its mean time courses.
group.plot()
