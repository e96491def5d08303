"""Fit the regressions behind count_probabilities, and print their coefficients."""

from unittest import mock

import numpy as np
from common import run
from scipy.optimize import minimize
from suites import SUITES, each_case

from mne_nsources.methods.dipoles import _doubts

SEED = 1  # Not the one that score.py reports.
GROUPS = "people", "phantom", "wrong_head"


def predictors(case):
    """Return what the default method bases one case's probabilities on."""
    real = _doubts.count_probabilities
    with mock.patch.object(_doubts, "count_probabilities", wraps=real) as spy:
        run(case)
    return spy.call_args.args[0]


def logistic_fit(rows):
    """Return the coefficients of a logistic regression on (predictors, outcome) rows."""
    x, y = (np.array(column, float) for column in zip(*rows, strict=True))

    def cost(slopes):
        return np.sum(np.logaddexp(0, x @ slopes) - y * (x @ slopes))

    return tuple(minimize(cost, np.zeros(x.shape[1])).x.round(2).tolist())


def fit(cases):
    """Return the three sets of coefficients for (predictors, true count) pairs."""
    false, missed, missed_all = [], [], []
    for found, truth in cases:
        count = len(found.false)
        if count:
            weakest = found.false[found.false[:, 1:].sum(axis=1).argmin()]
            false.append((weakest, truth < count))
        if truth >= count:
            (missed if count else missed_all).append((found.missed, truth > count))
    rows = {"FALSE_SOURCE": false, "MISSED_SOURCE": missed, "MISSED_ALL": missed_all}
    return {name: logistic_fit(some) for name, some in rows.items()}


if __name__ == "__main__":
    names = [name for name, suite in SUITES.items() if suite.group in GROUPS]
    cases = [
        pair
        for _, truths, found in each_case(predictors, names, SEED)
        for pair in zip(found, truths, strict=True)
    ]
    for name, slopes in fit(cases).items():
        print(name, "=", slopes)
