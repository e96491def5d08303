"""How far the dipoles lie from the truth, and how often their confidence volumes hold it."""

import mne
import numpy as np
import scenarios as s
from common import percent, report, run
from joblib import Parallel, delayed
from scipy.optimize import linear_sum_assignment
from scipy.stats import chi2
from suites import each_case

SEED, RUNS, SHARE = 2028, 60, 0.15
EXACT = {
    "100 OPMs at -5 dB": ("opm", -5.0),
    "64 electrodes at 5 dB": ("eeg", 5.0),
    "64 electrodes at -5 dB": ("eeg", -5.0),
}
REAL = {
    "Phantom": "0-160 ms",
    "Phantom, head 3 mm off": "0-160 ms, 7 mm grid, head 3 mm off",
    "People, MEG": "MEG, peaks",
    "People, EEG": "EEG, peaks",
}


def errors(case):
    """Return each source's error in mm and whether its volume holds it, if the count is right."""
    result = run(case)
    if not result.n_sources or result.n_sources != len(case.positions):
        return np.zeros((0, 2))
    offsets = result.positions[:, None] - case.positions
    offsets = offsets[linear_sum_assignment(np.linalg.norm(offsets, axis=2))]
    precisions = np.linalg.inv(result.position_covariances)
    inside = np.einsum("ki,kij,kj->k", offsets, precisions, offsets) < chi2.ppf(0.95, 3)
    return np.c_[1e3 * np.linalg.norm(offsets, axis=1), inside]


def exact_errors(array, snr_db, count, repeat):
    """Return `errors` for sources in the very head that is fitted."""
    mne.set_log_level("ERROR")
    rng = np.random.default_rng([SEED, count, repeat])
    return errors(s.separated(count, rng, array, snr_db=snr_db))


def row(name, found):
    """Return one row of the table."""
    distances, inside = np.vstack(found).T
    return [name, len(distances), f"{np.median(distances):.1f}", percent(inside)]


def rows():
    """Yield the rows for exact heads, then for real ones."""
    for name, setting in EXACT.items():
        for count in (1, 2, 3):
            jobs = (delayed(exact_errors)(*setting, count, k) for k in range(RUNS))
            yield row(f"Exact head, {name}, {count} at once", Parallel(-1)(jobs))
    runs = each_case(errors, REAL.values(), SEED, SHARE)
    for name, (_, _, found) in zip(REAL, runs, strict=True):
        yield row(name, found)


if __name__ == "__main__":
    header = [
        "Scenario",
        "Dipoles scored",
        "Median error (mm)",
        "Inside the 95% volume (%)",
    ]
    report("source_model", header, list(rows()))
