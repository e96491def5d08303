"""
A person's auditory response
============================

A tone evokes activity in both temporal lobes at nearly the same time. We count the
sources of that response in MNE's ``sample`` dataset, read off when each is active, and
then find them in the person's anatomy.
"""

# %%
# We use the MEG. The forward is a 7 mm grid inside a one-layer BEM.
import mne

import mne_nsources

mne.set_log_level("ERROR")
folder = mne.datasets.sample.data_path()
subjects_dir, files = folder / "subjects", folder / "MEG" / "sample"
trans = files / "sample_audvis_raw-trans.fif"
evoked = mne.read_evokeds(
    files / "sample_audvis-ave.fif", "Right Auditory", baseline=(None, 0)
).pick("meg")
cov = mne.read_cov(files / "sample_audvis-cov.fif")

surfaces = mne.make_bem_model(
    "sample", ico=3, conductivity=[0.3], subjects_dir=subjects_dir
)
bem = mne.make_bem_solution(surfaces)
src = mne.setup_volume_source_space(pos=7.0, bem=bem)
forward = mne.make_forward_solution(evoked.info, trans, src, bem)

# %%
# How many sources?
# -----------------
# The call needs no window and no options. Do not crop the evoked, because the noise is
# learnt from its baseline. Read any warning and the :term:`range` before the count.
result = mne_nsources.estimate(evoked, forward, cov)
result

# %%
# When is each active?
# --------------------
# A time course is bold while its source stands out of the noise, and a dot marks its
# peak.
result.plot_overview()

# %%
# The same times are in ``latencies`` and ``active``. The count is of all sources in the
# window, while ``n_active`` says how many are active at each time.
for k in range(result.n_sources):
    start, end = 1e3 * result.times[result.active[k]][[0, -1]]
    peak = 1e3 * result.latencies[k]
    print(
        f"Source {k + 1}: {start:.0f} to {end:.0f} ms, with its peak at {peak:.0f} ms"
    )
print("The most that are active at once:", result.n_active.max())

# %%
# Where are they?
# ---------------
# With the FreeSurfer subject, the table gains MNI coordinates in millimetres and an
# anatomical label, and the dipoles can be drawn on the MRI.
table = result.to_data_frame(trans, "sample", subjects_dir)
table[["source", "mni_x", "mni_y", "mni_z", "label"]].round()

# %%
result.plot_dipoles(trans, "sample", subjects_dir)

# %%
# Was anything missed?
# --------------------
# A pair of poles left in the residual would point to a source that was too weak to
# count.
result.plot_topomap()

# %%
# The F-ratio test beside it
# --------------------------
# :ref:`The published F-ratio <fratio>` first filters the data so that the noise is white in
# time. This is the response before that filter, and after it.
evoked.plot(picks="grad", titles={"grad": "As recorded"})
mne_nsources.prewhiten(evoked).plot(picks="grad", titles={"grad": "After LPC"})

# %%
# It tests a window as a whole, so we give it one around the peak. Dipoles are added for as
# long as the F-ratio passes its threshold.
peak = {"tmin": 0.07, "tmax": 0.11}
fratio = mne_nsources.estimate(evoked, forward, cov, method="fratio", **peak)
fratio.plot()

# %%
# The filter turns a slow response down. If the average has very few trials, the test then finds
# nothing. So we run it without the filter too.
unfiltered = mne_nsources.estimate(
    evoked, forward, cov, method=mne_nsources.FRatio(lpc_order=0), **peak
)
unfiltered.plot()

# %%
# MNE's viewer shows the dipoles on the MRI. The first two lie in the temporal lobes. On real
# brains the F-ratio often adds weaker ones, which barely pass their thresholds.
for dipole in (fratio if fratio.n_sources else unfiltered).dipoles:
    dipole.plot_locations(
        trans, "sample", subjects_dir, idx="amplitude", show_all=False
    )

# %%
# Hand the count on
# -----------------
# RAP-MUSIC needs to be told the number of dipoles. We give it ours, and the times at
# which any source is active.
active = result.times[result.n_active > 0]
dipoles = mne.beamformer.rap_music(
    evoked.copy().crop(active[0], active[-1]), forward, cov, n_dipoles=result.n_sources
)
for dipole in dipoles:
    print("RAP-MUSIC (mm):", (1e3 * dipole.pos[0]).round())
for position in result.positions:
    print("Ours (mm):     ", (1e3 * position).round())
