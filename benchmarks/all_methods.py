"""Every method on the phantom mixtures, the auditory recording and real noise."""

from collections import Counter

import numpy as np
import scenarios as s
from common import percent, report

import mne_nsources

REPEATS = 20


def counts(scenario, truth):
    """Return each method's counts over the repeats."""
    found = {}
    for k in range(REPEATS):
        case = scenario(truth, np.random.default_rng([2027, truth, k]))
        table = mne_nsources.compare(
            case.inst, case.forward, case.noise_cov, tmin=case.tmin, tmax=case.tmax
        )
        for name in table.methods:
            found.setdefault(name, []).append(table.counts.get(name))
    return found


if __name__ == "__main__":
    phantom = [counts(s.phantom, truth) for truth in range(6)]
    auditory, noises = (
        counts(s.auditory, 2),
        [counts(s.auditory, 0), counts(s.random_eeg, 0)],
    )
    rows = []
    for name in auditory:
        cells = [
            percent(n == truth for n in found[name])
            for truth, found in enumerate(phantom)
        ]
        usual = Counter(auditory[name]).most_common(1)[0][0]
        right = f"{percent(n == 2 for n in auditory[name])} ({usual})"
        quiet = [percent(n == 0 for n in noise[name]) for noise in noises]
        rows.append([name, *cells, round(np.mean(cells)), right, *quiet])
    report(
        "all_methods",
        ["Method", *range(6), "Mean", "Auditory", "Its baseline", "EEG noise"],
        rows,
    )
