"""Time and memory of the default method, as ratios to peers in the same run.

Run it on one thread, with OMP_NUM_THREADS=1.
"""

import time
import tracemalloc
from functools import partial

import mne
import numpy as np
from common import report
from people import sample_meg
from scenarios import phantom

from mne_nsources import estimate
from mne_nsources.simulation import make_info, make_sphere_forward, simulate_evoked

# Grid spacing in mm, and samples in the window.
SIZES = ((5.0, 50), (5.0, 500), (2.93, 50), (2.32, 50))
DURATIONS = 5, 15, 30, 60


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
        else "n/a"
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


def real_row(name, evokeds, forward, cov, n_dipoles, tmin=0.0, tmax=None):
    """Time each average alone, all in one list, and RAP-MUSIC on the first."""
    job = partial(estimate, tmin=tmin or None, tmax=tmax, verbose="error")
    alone = [seconds(partial(job, evoked, forward, cov)) for evoked in evokeds]
    together = seconds(partial(job, [evokeds[0], *evokeds], forward, cov))
    first, further = np.mean(alone), (together - alone[0]) / len(evokeds)
    window = evokeds[0].copy().crop(tmin, tmax)
    rap = seconds(partial(mne.beamformer.rap_music, window, forward, cov, n_dipoles), 2)
    ratios = (f"{rap / ours:.0f}" for ours in (first, further))
    return [name, f"{forward['nsource']:,}", n_dipoles, f"{first:.2f}", *ratios]


def real_rows():
    """Time uncropped averages of the phantom in 54-94 ms, and the sample's bare call."""
    for count in 1, 2, 3:
        cases = [phantom(count, np.random.default_rng([count, k])) for k in range(6)]
        given = [case.inst for case in cases], cases[0].forward, cases[0].noise_cov
        yield real_row("Phantom, 54-94 ms", *given, count, 0.054, 0.094)
    yield real_row("Sample, MEG, 0-500 ms", *sample_meg(), 2)


def window_rows():
    """Time ever longer windows of EEG at 250 Hz, with two brief sources in them."""
    info = mne.EvokedArray(np.zeros((64, 8)), make_info("eeg")).resample(250).info
    forward = make_sphere_forward(info, spacing=10)
    made = simulate_evoked(forward, info, 2, n_times=20, min_distance=0.04, snr_db=10)
    deviations, first = np.sqrt(made.noise_cov.data)[:, None], None
    for duration in DURATIONS:
        shape = info["nchan"], 250 * duration - 20
        rest = deviations * np.random.default_rng(0).standard_normal(shape)
        evoked = mne.EvokedArray(
            np.hstack([made.evoked.data, rest]), info, made.evoked.tmin
        )
        job = partial(estimate, evoked, forward, made.noise_cov)
        assert job().n_sources == 2
        cost = np.array([seconds(job), megabytes(job)])
        first = cost if first is None else first
        yield [duration, duration // DURATIONS[0], *(cost / first).round(1)]


if __name__ == "__main__":
    header = [
        "Recording",
        "Locations",
        "Dipoles that RAP-MUSIC seeks",
        "Our first call (s)",
        "Times faster than RAP-MUSIC",
        "The same for each further Evoked",
    ]
    report("speed_real", header, list(real_rows()))
    header = ["Window (s)", "Relative length", "Relative time", "Relative memory"]
    report("speed_window", header, list(window_rows()))
    header = [
        "Locations in the forward",
        "Samples in the window",
        "First call (s)",
        "Times faster than RAP-MUSIC",
        "The same for each further Evoked",
        "First call, as a multiple of whitening the gain",
        "Our memory, and the gain's size (MB)",
        "RAP-MUSIC's memory (MB)",
    ]
    report("speed", header, [measure(*size) for size in SIZES])
