"""Time and memory on an hour of 306 channels at 1 kHz that is not preloaded."""

import resource
import tempfile
import time
from pathlib import Path

import mne
import numpy as np
from common import report

from mne_nsources import estimate, estimate_windows
from mne_nsources.simulation import make_info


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


if __name__ == "__main__":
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
