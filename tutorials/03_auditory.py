"""
The auditory response, with a BEM
=================================

A tone evokes activity in both temporal lobes at nearly the same time, which is hard
for methods that need independent time courses. We count the sources in MNE's
``sample`` dataset and hand the count to RAP-MUSIC.
"""

# %%
# The forward is a 7 mm grid inside a one-layer BEM.
# sphinx_gallery_multi_image = "single"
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
# Count around the N100m
# ----------------------
# Pass the whole evoked and name the window: cropping first would throw away the
# baseline, from which the noise is learnt. Read the range and any warning before
# the count.
result = mne_nsources.estimate(evoked, forward, cov, tmin=0.07, tmax=0.12)
result

# %%
# A dipolar pattern left in the residual would point to a source that was too weak
# to count.
result.plot()
result.plot_topomap()

# %%
result.plot_dipoles(trans, "sample", subjects_dir)

# %%
# Hand the count on
# -----------------
if result.n_sources:
    window = evoked.copy().crop(*result.window)
    for dipole in mne.beamformer.rap_music(
        window, forward, cov, n_dipoles=result.n_sources
    ):
        print("RAP-MUSIC (mm):", (1e3 * dipole.pos[0]).round())
for position in result.positions:
    print("Ours (mm):     ", (1e3 * position).round())
