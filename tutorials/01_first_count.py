"""
A first count
=============

We simulate three brief responses under a Neuromag helmet, count them, and look at why
the count came out as it did. Nothing is downloaded.
"""

# %%
# Simulate a response
# -------------------
# Two dipoles in the temporal lobes peak together near 100 ms, and one at the back of
# the head follows at 200 ms. With data of your own, you can skip this step.
import mne
import numpy as np

import mne_nsources
from mne_nsources import simulation

# sphinx_gallery_thumbnail_number = 2
mne.set_log_level("WARNING")
info = simulation.make_info("neuromag")
places = 1e-3 * np.array([[-51, 9, 53], [52, 13, 50], [11, -49, 66]])
directions = np.array([[0.0, 0, 1], [0, 0, 1], [1, 0, 0]])
src = mne.setup_volume_source_space(pos={"rr": places, "nn": directions})
sphere = mne.make_sphere_model((0, 0, 0.04), None)
truth = mne.make_forward_solution(info, None, src, sphere)
fields = mne.convert_forward_solution(truth, force_fixed=True)["sol"]["data"]

times = np.arange(-200, 400) / 1000
peaks = np.array([[0.095], [0.105], [0.2]])
moments = 25e-9 * np.exp(-(((times - peaks) / 0.025) ** 2))
cov = mne.make_ad_hoc_cov(info)
noise = np.random.default_rng(0).standard_normal((info["nchan"], len(times)))
data = fields @ moments + np.sqrt(cov.data)[:, None] * noise
evoked = mne.EvokedArray(data, info, tmin=times[0], comment="Simulated")
evoked.plot()

# %%
# Count its sources
# -----------------
# The call takes the evoked, a forward and the noise covariance. Our forward is an 8 mm
# grid in a sphere, and the true dipoles lie between its points, as real sources do.
forward = simulation.make_sphere_forward(info, spacing=8)
result = mne_nsources.estimate(evoked, forward, cov)
result

# %%
# The overview shows when each source is active, and its field. The sensors showed two
# peaks, but the first of them has two sources.
result.plot_overview()

# %%
# Each source keeps its number and its colour from figure to figure.
result.plot_dipoles()
print("True positions (mm):", (1e3 * places).round(), sep="\n")

# %%
# Why this count?
# ---------------
# Each point is the probability of at least so many sources. The count is the last one that
# is more likely than not, and the open circle is the best further dipole.
result.plot()

# %%
# With three dipoles, what is left of the whitened data falls to the noise level of 1.
# A fourth gains next to nothing.
result.plot_residuals()

# %%
# A count says nothing of sources that are too weak to see, so report the
# :term:`detection limit` beside it. :doc:`/reading` explains the other numbers.
limit = 1e9 * result.peak_detection_limit
print(f"A further dipole would have needed a peak of {limit:.1f} nAm.")
