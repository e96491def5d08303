"""
A whole study
=============

We have a folder with each person's EEG averages, with standard electrode names, and nothing
else. Which sources does the group share, and how do they differ between the conditions? We
make the table, the figure and the paragraph of a paper, and then do the same for MEG. The
study is simulated, so that the answer is known; see :ref:`groups`.
"""

# %%
# The study
# ---------
# With your own files, skip this part, and set ``folder`` to theirs.
# Twelve people hear sounds. Both auditory cortices respond to each, and a frontal source
# responds to the novel ones. Places and latencies vary, and the third person blinks.
import tempfile
import textwrap
from pathlib import Path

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


scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
for k in range(1, 13):
    mne.write_evokeds(folder / f"sub-{k:02d}-ave.fif", simulate(blinks=k == 3))

# %%
# The shared sources
# ------------------
# With no forward, the template head is used, and the places are in MNI space. In a shell,
# ``mne-nsources group FOLDER`` does the same, and writes the tables, the figure and a report.
# Read the warnings before you go on: they name anyone who was left out.
paths = sorted(folder.glob("*-ave.fif"))
people = {path.name[:6]: mne.read_evokeds(path) for path in paths}
group = mne_nsources.estimate_group(people, verbose="error")
group

# %%
# A good model leaves no pattern in the residual. What remains here is the third person's
# blink, which is in the mean although nobody else has it.
group["novel"].residual.plot_topomap([0.1, 0.28, 0.4])

# %%
# The table
# ---------
# ``conf_volume`` is the 95% confidence volume in cubic metres, from resampling the people. It
# leaves out the head model's error.
table = group.to_data_frame()
table[["source", "mni_x", "mni_y", "mni_z", "peak_time", "evidence", "conf_volume"]]

# %%
# The contrast has a row for each stretch of time in which a source differs between two
# conditions. Its p-values are corrected over all sources and times.
contrast = group.contrast("novel", "standard")
contrast

# %%
# The figure
# ----------
# It shows each source's place, its field, and its mean time courses. The bars mark the
# stretches that differ.
figure = group.plot()
figure.savefig(folder / "figure.pdf")

# %%
# The paragraph
# -------------
# A cluster test shows that two conditions differ, and not exactly when, so we say "around".
low, high = group.n_sources_range
differences = "; ".join(
    f"in source {row.source} around {1e3 * row.tmin:.0f} to {1e3 * row.tmax:.0f} ms "
    f"({1e9 * row.difference:+.1f} nAm, p = {row.p:.2g})"
    for row in contrast.itertuples()
)
paragraph = (
    f"We fitted one dipole model to both conditions of {len(group.subjects)} participants, in "
    f"a template head, with mne-nsources {mne_nsources.__version__}. They shared "
    f"{group.n_sources} sources (plausible range {low} to {high}), which explained "
    f"{group.gof:.0f}% of the whitened power of the conditions' means. In a cluster "
    "permutation test that was corrected over sources and times, novel sounds differed from "
    f"standard ones {differences}."
)
print(textwrap.fill(paragraph))
scratch.cleanup()


# %%
# MEG, with each person's own anatomy
# -----------------------------------
# In MEG everyone has their own forward, since heads differ in size and in where they lie in the
# helmet. Here each of eight people has a sphere of their own, and the two auditory sources.
info = mne_nsources.simulation.make_info("opm")
times = np.arange(-50, 150) / 1000
wave = 30e-9 * np.exp(-0.5 * ((times - 0.1) / 0.015) ** 2)
people, forwards, true_places = {}, {}, []
for name in (f"sub-{k:02d}" for k in range(1, 9)):
    centre, size = rng.normal([0, 0, 0.04], 0.004), rng.uniform(0.88, 1)
    sphere = mne.make_sphere_model(centre, None)
    src = mne.setup_volume_source_space(pos=10.0, sphere=(*centre, 0.075 * size))
    forwards[name] = own = mne.make_forward_solution(info, None, src, sphere)
    pair = centre + size * np.array([[[-0.05, 0.01, 0.01]], [[0.05, 0.01, 0.01]]])
    nearest = np.linalg.norm(own["source_rr"] - pair, axis=2).argmin(axis=1)
    field = own["sol"]["data"][:, 3 * nearest + 2].sum(axis=1)
    data = np.outer(field, wave) + rng.normal(0, 2e-14, (len(field), len(times)))
    people[name] = mne.EvokedArray(data, info, times[0], "tone", baseline=(None, 0))
    true_places.append(own["source_rr"][nearest])

# %%
# With FreeSurfer's reconstructions, add ``subjects_dir=...``. The people are then matched in
# MNI space, and the table has MNI coordinates. These spheres have none, so they are matched by
# their centres and sizes.
group = mne_nsources.estimate_group(people, forwards, verbose="error")
group.plot()

# %%
# Each source is refitted in each person's own head, which gives that person's places and
# time courses.
places = group.subject_positions[:, group.positions[:, 0].argsort()]
print(
    "Largest error (mm):",
    round(1e3 * np.linalg.norm(places - true_places, axis=2).max(), 1),
)
print("Peaks (nAm):", (1e9 * group.time_courses[:, 0].max(axis=2)).round().T)
