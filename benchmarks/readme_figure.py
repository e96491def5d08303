"""Draw the figure of the README's example."""

import matplotlib.pyplot as plt
from common import RESULTS

from mne_nsources import estimate, simulation

if __name__ == "__main__":
    info = simulation.make_info("neuromag")
    forward = simulation.make_sphere_forward(info)
    made = simulation.simulate_evoked(forward, info, n_sources=3)
    result = estimate(made.evoked, forward, made.noise_cov)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 2.9), layout="constrained")
    result.plot(axes=left, show=False)
    result.plot_time_courses(axes=right, show=False)
    figure.savefig(RESULTS / "first_count.png", dpi=90)
