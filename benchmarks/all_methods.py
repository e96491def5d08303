"""Every method on the same people, phantom mixtures, auditory recording and real noise."""

import numpy as np
from common import percent, report
from joblib import Parallel, delayed
from studies import plain_responses
from suites import SEED, each_case

import mne_nsources

# The suite behind each column. They are those of score.py, with the same cases.
COLUMNS = {
    "EEG, peaks": "People, EEG (% right)",
    "MEG, peaks": "People, MEG (% right)",
    "0-160 ms": "Phantom (% right)",
    "Auditory peak": "Auditory peak (% counted as two)",
    "Auditory baseline": "Auditory baseline (% counted as none)",
    "Real EEG at random times, 0.5 s": "Real EEG noise (% counted as none)",
}
# Nobody knows the count of a real response, but it is neither none nor many.
REAL, FEW = "Real people (% counted as 1 to 5)", range(1, 6)


def counts(case):
    """Return each method's count, which is None if it refused the case."""
    table = mne_nsources.compare(
        case.inst,
        case.forward,
        case.noise_cov,
        tmin=case.tmin,
        tmax=case.tmax,
        verbose="error",
    )
    return {name: table.counts.get(name) for name in table.methods}


def real_counts(index):
    """Return the same for one real person's response, with no covariance."""
    return counts(plain_responses()[index].case())


if __name__ == "__main__":
    rows = {}
    for _, truths, found in each_case(counts, COLUMNS, SEED):
        for method in found[0]:
            right = np.array([case[method] for case in found]) == truths
            rows.setdefault(method, [f"``{method}``"]).append(percent(right))
    jobs = map(delayed(real_counts), range(len(plain_responses())))
    found = Parallel(n_jobs=-1)(jobs)
    for method, row in rows.items():
        row.append(percent(case[method] in FEW for case in found))
    report("all_methods", ["Method", *COLUMNS.values(), REAL], list(rows.values()))
