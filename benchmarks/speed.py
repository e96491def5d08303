"""Time and memory of the default method, as ratios to peers in the same run."""

import time
import tracemalloc

import mne
import numpy as np
from common import report

from mne_nsources import estimate
from mne_nsources.simulation import make_info, make_sphere_forward, simulate_evoked

# Grid spacing in mm, and samples in the window.
SIZES = ((5.0, 50), (5.0, 500), (2.93, 50), (2.32, 50))


def seconds(job, repeats=3):
    """Return the shortest of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def megabytes(job):
    """Return the most memory that a job allocates above its inputs."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return round(peak / 1e6)


def measure(spacing, n_times):
    """Return one row of the table."""
    info = make_info()
    forward, truth = (make_sphere_forward(info, spacing=mm) for mm in (spacing, 9.3))
    made = [
        simulate_evoked(truth, info, 3, n_times=n_times, min_distance=0.04, rng=k)
        for k in range(6)
    ]
    evokeds, cov, gain = (
        [m.evoked for m in made],
        made[0].noise_cov,
        forward["sol"]["data"],
    )
    assert estimate(evokeds[0], forward, cov).n_sources == 3
    first = seconds(lambda: estimate(evokeds[0], forward, cov))
    further = (seconds(lambda: estimate(evokeds, forward, cov), 1) - first) / (
        len(evokeds) - 1
    )
    whitening = seconds(lambda: np.eye(306) @ gain)
    window = evokeds[0].copy().crop(0)
    rap = seconds(
        lambda: mne.beamformer.rap_music(window, forward, cov, n_dipoles=3), 1
    )
    rap_memory = (
        megabytes(lambda: mne.beamformer.rap_music(window, forward, cov, n_dipoles=1))
        if spacing == 5
        else "-"
    )
    return [
        f"{forward['nsource']:,}",
        n_times,
        f"{first:.2f}",
        f"{rap / first:.0f}",
        f"{rap / further:.0f}",
        f"{first / whitening:.1f}",
        f"{megabytes(lambda: estimate(evokeds[0], forward, cov))} ({gain.nbytes / 1e6:.0f})",
        rap_memory,
    ]


if __name__ == "__main__":
    header = [
        "Locations",
        "Samples",
        "First call (s)",
        "Times faster than RAP-MUSIC",
        "Same, further Evoked",
        "First call over whitening the gain",
        "MB (of the gain)",
        "MB of RAP-MUSIC",
    ]
    report("speed", header, [measure(*size) for size in SIZES])
