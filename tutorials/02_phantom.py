"""
Known dipoles in the Neuromag phantom
=====================================

A phantom fires one dipole at a time, at a known place. Adding their averages gives
real data with a known count :footcite:p:`GiriEtAl2023`. The recording is by Taylor,
Tadel and Mosher, for Brainstorm's tutorial.
"""

# %%
# Epochs and covariance follow MNE's tutorial on this dataset.
# sphinx_gallery_multi_image = "single"
import mne
import numpy as np
from mne.datasets.brainstorm import bst_phantom_elekta

import mne_nsources
from mne_nsources.simulation import make_sphere_forward

mne.set_log_level("ERROR")
raw = mne.io.read_raw_fif(
    bst_phantom_elekta.data_path() / "kojak_all_200nAm_pp_no_chpi_no_ms_raw.fif"
)
raw.info["bads"] = ["MEG1933", "MEG2421"]
events = mne.find_events(raw, "STI201")
epochs = mne.Epochs(
    raw, events, tmin=-0.1, tmax=0.15, baseline=(None, -0.05), picks="meg", preload=True
)
cov = mne.compute_covariance(epochs, tmax=-0.05)
forward = make_sphere_forward(epochs.info, spacing=7, origin=(0, 0, 0))

# %%
# Mix three dipoles
# -----------------
# Each is delayed a little, so that their time courses differ. The first and last
# trials are dropped, as the phantom switches dipoles there.
delays = {5: 0.0, 18: 0.012, 11: 0.037}
parts = [
    epochs[str(number)][1:-1].average().shift_time(delay).crop(-0.06, 0.14)
    for number, delay in delays.items()
]
mixture = mne.combine_evoked(parts, [1, 1, 1])
result = mne_nsources.estimate(mixture, forward, cov)
result

# %%
result.plot()
result.plot_dipoles()

# %%
# How far is each found dipole from the nearest true one?
true = mne.dipole.get_phantom_dipoles("vectorview")[0][np.array(list(delays)) - 1]
for k, position in enumerate(result.positions, 1):
    print(f"Source {k}: {1e3 * np.linalg.norm(true - position, axis=1).min():.1f} mm")

# %%
# Compare the methods
# -------------------
# The right answer is 3. Methods without a forward count independent time courses,
# interference included.
mne_nsources.compare(mixture, forward, cov)

# %%
# .. footbibliography::
