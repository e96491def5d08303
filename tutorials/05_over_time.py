"""
Counting over time
==================

In a continuous recording the number of sources changes. We follow it in sliding
windows, as :footcite:t:`YaoEtAl2018` do.
"""

# %%
# We simulate six seconds each of one, three and two sources, and mark a second as bad.
import mne
import numpy as np

import mne_nsources
from mne_nsources import simulation

mne.set_log_level("WARNING")
info = simulation.make_info("opm")
forward = simulation.make_sphere_forward(info, spacing=10)
parts = [
    simulation.simulate_evoked(
        forward,
        info,
        count,
        snr_db=-8,
        n_times=6000,
        n_baseline=0,
        min_distance=0.04,
        rng=count,
    )
    for count in (1, 3, 2)
]
raw = mne.io.RawArray(np.hstack([part.evoked.data for part in parts]), info)
raw.set_annotations(mne.Annotations([14.5], [1.0], ["BAD_movement"]))
cov = parts[0].noise_cov

# %%
# First we count in adjoining windows of two seconds. A file need not be preloaded.
series = mne_nsources.estimate_windows(raw, noise_cov=cov, duration=2)
series.plot()
series.to_data_frame()

# %%
# Overlapping windows place the changes better. One that straddles a change holds the
# sources of both sides, and its count is less sure. Any method will do; here dipoles
# are fitted.
mne_nsources.estimate_windows(raw, forward, cov, duration=2, step=0.6).plot()

# %%
# To see the sources of one window, count it alone.
mne_nsources.estimate(raw, forward, cov, tmin=8, tmax=10).plot_dipoles()

# %%
# .. footbibliography::
