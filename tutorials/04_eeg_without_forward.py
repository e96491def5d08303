"""
EEG, and counting with no forward model
=======================================

Without a head model, one can still count the independent time courses that stand
above the noise. We see when that equals the number of sources, and when it does not.
"""

# %%
# We simulate three dipoles under 64 electrodes, and take one electrode as the
# reference. The reference makes no difference to any method.
import mne

import mne_nsources
from mne_nsources import simulation

mne.set_log_level("WARNING")
info = simulation.make_info("eeg")
forward = simulation.make_sphere_forward(info, spacing=10)
options = {"snr_db": 3, "n_times": 200, "min_distance": 0.06, "rng": 1}
made = simulation.simulate_evoked(forward, info, 3, **options)
evoked = made.evoked.set_eeg_reference(["EEG 001"])

# %%
# With no forward, the default counts the :term:`eigenvalues <eigenvalue>` that lie
# clearly past the :term:`noise edge`.
result = mne_nsources.estimate(evoked, noise_cov=made.noise_cov)
print(result)
result.plot_spectrum()

# %%
# The maps are principal components. Each is a mixture of the sources' fields.
result.plot_topomap()

# %%
# An :term:`information criterion` gives a curve, whose minimum is the count. This one
# has a light penalty, so it is shallow past the truth and sometimes counts one too many.
mne_nsources.estimate(evoked, noise_cov=made.noise_cov, method="wax_kailath").plot()

# %%
# Sources that share a time course
# --------------------------------
# These make one eigenvalue however many they are. Only a dipole fit tells them apart.
coherent = simulation.simulate_evoked(forward, info, 2, correlation=1, **options)
mne_nsources.compare(
    coherent.evoked,
    forward,
    coherent.noise_cov,
    ["dipoles", "rmt", "wax_kailath", "spe"],
)
