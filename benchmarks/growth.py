"""How time and memory grow with the size of the input."""

import resource
import tempfile
import time
from functools import partial
from pathlib import Path

import mne
import numpy as np

from mne_nsources import estimate, estimate_epochs, estimate_windows
from mne_nsources.simulation import make_info, make_sphere_forward, simulate_evoked

from . import heads, scenarios
from .common import SEED, report
from .events import FIRING
from .speed import megabytes, seconds


def _window(duration, _):
    """Return a count of two brief sources in so many seconds of EEG at 250 Hz."""
    info = mne.EvokedArray(np.zeros((64, 8)), make_info("eeg")).resample(250).info
    forward = make_sphere_forward(info, spacing=10)
    made = simulate_evoked(forward, info, 2, n_times=20, min_distance=0.04, snr_db=10)
    rest = np.random.default_rng(0).standard_normal((64, 250 * duration - 20))
    data = np.hstack([made.evoked.data, np.sqrt(made.noise_cov.data)[:, None] * rest])
    evoked = mne.EvokedArray(data, info, made.evoked.tmin)
    return partial(estimate, evoked, forward, made.noise_cov)


def _trials(array, n_trials, _):
    rng = np.random.default_rng(SEED)
    case = scenarios.events(
        np.ones((n_trials, 2), bool), rng, array, 20 / np.sqrt(n_trials)
    )
    return case.run


def _events(n_events, folder):
    """Return a count of single events, from a file that is not preloaded."""
    rng = np.random.default_rng(SEED)
    case = scenarios.events(
        np.resize(FIRING["Two, at three to one"], (n_events, 2)), rng
    )
    case.inst.save(path := Path(folder, f"{n_events}-epo.fif"))
    return partial(estimate_epochs, mne.read_epochs(path, preload=False), case.forward)


def _people(n_people, _):
    return scenarios.group(2, np.random.default_rng(SEED), n_people).run


def _rhythms(band, minutes, folder):
    """Return a count of a real person's rhythms, from a file that is not preloaded."""
    model, path = heads.head("eeg"), Path(folder, "eeg_raw.fif")
    mne.io.RawArray(model.noise, model.info).save(path, overwrite=True)
    raw = mne.io.read_raw_fif(path)
    return partial(estimate, raw, model.forward(), tmax=60 * minutes, **band)


# What grows, how a job of one size is made, and a small and a large size.
JOBS = {
    "Seconds of an average": (_window, 5, 50),
    "Trials of EEG": (partial(_trials, "eeg"), 100, 1000),
    "Trials of MEG": (partial(_trials, "neuromag"), 100, 1000),
    "Single events": (_events, 50, 500),
    "People": (_people, 16, 160),
    "Minutes of EEG, with a band": (partial(_rhythms, {"fmin": 8, "fmax": 13}), 1, 10),
    "Minutes of EEG, with none": (partial(_rhythms, {}), 1, 10),
}


def main():
    """Measure the time and the memory of inputs that are ten times as large."""
    rows = []
    for name, (make, *sizes) in JOBS.items():
        with tempfile.TemporaryDirectory() as folder:
            jobs = (partial(make(size, folder), verbose="error") for size in sizes)
            small, large = ((megabytes(job), seconds(job, 1)) for job in jobs)
        rows.append([name, *sizes, f"{large[1] / small[1]:.1f}", small[0], large[0]])
    header = ["What grows", "Small", "Large", "Time of the large over the small"]
    report("growth", [*header, "Memory of the small (MB)", "Of the large (MB)"], rows)


def recording(folder, minutes):
    """Return a long Raw that reads the same minute from disk again and again.

    That serves for timing only: repeated noise is not independent.
    """
    path = Path(folder) / "minute_raw.fif"
    if not path.exists():
        rng = np.random.default_rng(0)
        data = rng.standard_normal((306, 60000))
        data += 0.3 * rng.standard_normal((306, 3)) @ rng.standard_normal((3, 60000))
        mne.io.RawArray(1e-13 * data, make_info()).save(path)
    raw = mne.concatenate_raws([mne.io.read_raw_fif(path) for _ in range(minutes)])
    return raw.set_annotations(None)


def measure(name, job, raw):
    """Return one row of the table."""
    start = time.perf_counter()
    job(raw)
    elapsed, minutes = time.perf_counter() - start, raw.n_times / 60000
    start = time.perf_counter()
    for first in range(0, raw.n_times, 2000):
        raw.get_data(start=first, stop=first + 2000)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    ratio = elapsed / (time.perf_counter() - start)
    return [
        name,
        round(minutes),
        f"{elapsed / minutes:.2f}",
        f"{ratio:.0f}",
        round(peak),
    ]


def long_raw():
    """Measure an hour of 306 channels at 1 kHz, with no forward."""
    jobs = {
        "estimate_windows, 2 s": lambda raw: estimate_windows(raw, duration=2),
        "estimate": estimate,
    }
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            measure(name, job, recording(folder, minutes))
            for name, job in jobs.items()
            for minutes in (6, 60)
        ]
    header = [
        "Call",
        "Length (minutes)",
        "Seconds for each minute",
        "Time, as a multiple of reading the file",
        "Peak memory of the process (MB)",
    ]
    report("long_raw", header, rows)
