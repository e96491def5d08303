"""
Known dipoles in the Neuromag phantom
=====================================

A :term:`phantom` fires one dipole at a time, at a known place. Adding their averages
gives data with a known count :footcite:p:`GiriEtAl2023`. The code reads the recording
that Taylor, Tadel and Mosher made for Brainstorm's tutorial.
"""

# %%
# The epochs and the covariance are made as in MNE's tutorial on this dataset.
import matplotlib.pyplot as plt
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
# A source counts if it is more likely there than not.
result.plot()

# %%
# These are their places.
result.plot_dipoles()

# %%
# How far is each found dipole from the nearest true one?
true = mne.dipole.get_phantom_dipoles("vectorview")[0][np.array(list(delays)) - 1]
for k, position in enumerate(result.positions, 1):
    print(f"Source {k}: {1e3 * np.linalg.norm(true - position, axis=1).min():.1f} mm")

# %%
# The F-ratio test
# ----------------
# :ref:`This is the published method <fratio>` that the mixtures were made for. It first
# filters the data so that the noise is white in time, which turns slow waves down.
figure, panels = plt.subplots(2, sharex=True, layout="constrained")
stages = {"As recorded": mixture, "After LPC": mne_nsources.prewhiten(mixture)}
for axes, (title, evoked) in zip(panels, stages.items(), strict=True):
    axes.plot(1e3 * evoked.times, 1e13 * evoked.get_data("grad").T, "k", linewidth=0.2)
    axes.set(title=title, ylabel="fT/cm")
panels[1].set_xlabel("Time (ms)")

# %%
# It then adds dipoles for as long as the F-ratio passes its threshold, which is simulated
# for these sensors and this noise. It needs a window close around the response.
fratio = mne_nsources.estimate(
    mixture, forward, cov, method="fratio", tmin=0.02, tmax=0.1
)
fratio.plot()

# %%
# Its dipoles are MNE's own objects, so MNE's viewers take them.
mne.viz.plot_dipole_amplitudes(fratio.dipoles)
fratio.plot_dipoles()

# %%
# Compare the methods
# -------------------
# The right answer is 3. The methods that use no forward count independent time
# courses, so they cannot tell interference from a source. A count that came with a
# warning is marked as doubtful.
mne_nsources.compare(mixture, forward, cov)

# %%
# .. footbibliography::
