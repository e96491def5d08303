"""Fit the regressions behind count_probabilities, and print their coefficients."""

from collections import defaultdict
from unittest import mock

import numpy as np
from common import run
from scipy.optimize import minimize
from suites import SUITES, each_case

from mne_nsources.selection import _select

SEED = 1  # Not the one that score.py reports.
# Of each scenario, so that all weigh the same; EEG has fewer scenarios, and is faster.
N_CASES, N_EEG_CASES = 100, 200
# A wide prior on each slope keeps it finite where the outcomes can be told apart exactly.
PRIOR_DEVIATION = 10
GROUPS = "people", "lasting", "phantom", "wrong_head"


def predictors(case):
    """Return what the default method bases one case's probabilities on."""
    real = _select.count_probabilities
    with mock.patch.object(_select, "count_probabilities", wraps=real) as spy:
        run(case)
    return spy.call_args.args[0]


def logistic_fit(rows):
    """Return the coefficients of a logistic regression on (predictors, outcome) rows."""
    x, y = (np.array(column, float) for column in zip(*rows, strict=True))

    def cost(slopes):
        prior = np.sum((slopes / PRIOR_DEVIATION) ** 2) / 2
        return prior + np.sum(np.logaddexp(0, x @ slopes) - y * (x @ slopes))

    return tuple(minimize(cost, np.zeros(x.shape[1])).x.round(2).tolist())


def fit(cases):
    """Return all coefficients for (predictors, true count) pairs."""
    rows = defaultdict(list)
    for found, truth in cases:
        count, name = found.n_sources, "MISSED_ALL"
        if count:
            rows["FALSE_SOURCE"].append((found.false, truth < count))
            name = "MISSED_IN_EEG" if found.has_eeg else "MISSED_IN_MEG"
        if truth >= count:
            rows[name].append((found.missed, truth > count))
    errors = np.array([abs(truth - found.n_sources) for found, truth in cases])
    again = round(float(1 - np.count_nonzero(errors) / errors.sum()), 2)
    slopes = {name: logistic_fit(rows[name]) for name in sorted(rows)}
    return slopes | {"WRONG_AGAIN": again}


def cases_of(name):
    """Return (predictors, true count) pairs of one scenario."""
    suite = SUITES[name]
    share = (N_EEG_CASES if name.startswith("EEG") else N_CASES) / (
        len(suite.truths) * suite.repeats
    )
    ((_, truths, found),) = each_case(predictors, [name], SEED, share)
    return list(zip(found, truths, strict=True))


if __name__ == "__main__":
    names = [name for name, suite in SUITES.items() if suite.group in GROUPS]
    cases = [case for name in names for case in cases_of(name)]
    for name, slopes in fit(cases).items():
        print(name, "=", slopes)
