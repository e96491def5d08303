"""Whether the sources that are called reliable are found again, and lie within their limits.

``python reliability.py fit`` prints the regression's coefficients. ``python reliability.py``
scores them on other splits and simulations, and on groups.
"""

import sys
from functools import cache
from unittest import mock

import mne
import numpy as np
import people
import retest
import scenarios
import shared
from common import percent, report, run
from joblib import Parallel, delayed
from scipy.optimize import minimize
from scipy.stats import chi2, mannwhitneyu
from studies import read_study
from suites import SEED

from mne_nsources.fitting._dipole import positions_of
from mne_nsources.selection._reliability import (
    SAME_SOURCE,
    reliability_of,
    reliability_predictors,
)

NEAR = 0.04  # Limits are scored for sources that have another within so many metres.


def trials(given, k, rng):
    """Return two halves of a real person's trials."""
    condition = k % len(retest.conditions())
    return [
        run(retest.as_given(given, condition, h)) for h in retest.halves(condition, rng)
    ]


@cache
def targets():
    """Return the visual targets of a person who is in no calibration, and their forward."""
    raw, forward = scenarios.real_eeg()
    events = mne.events_from_annotations(raw, {"square": 1})[0]
    return mne.Epochs(raw, events, preload=True), forward


def other_person(_, k, rng):
    """Return two halves of those trials."""
    epochs, forward = targets()
    first = rng.permutation(len(epochs)) % 2 == 0
    return [
        run(scenarios.Case(epochs[mask], forward, None)) for mask in (first, ~first)
    ]


def planted(kind, k, rng):
    """Return the same 1 to 5 sources in two sets of noise."""
    draw, seed, results = people.noise_trials, rng.integers(2**31), []
    for half in 0, 1:

        def own_trials(sensors, count, rng, half=half):
            times, both = draw(sensors, 2 * count, rng)
            return times, both[half::2].copy()

        count, rng = 1 + k % 5, np.random.default_rng(seed)
        with mock.patch.object(people, "noise_trials", own_trials):
            if kind == "lasting":
                case = people.lasting(count, rng, k % 2 == 0)
            else:
                case = people.person(count, rng, kind, epochs=k % 2 == 0, sizes=(4, 30))
        results.append(run(case))
    return results


class Group:
    """What is scored of a group's model."""

    def __init__(self, data, space):
        model = shared.count_shared(data, space, shared.ALPHA, None)
        self.positions, self.evidence = (
            positions_of(model.sources),
            model.findings.evidence,
        )
        self.position_covariances = model.errors[0]


@cache
def mapped_study(study):
    """Return a study in its common space."""
    return shared.mapped(read_study(study))


def groups(study, k, rng):
    """Return two groups: simulated with the same sources, or the halves of a real study."""
    if study in ("same", "folds"):
        both = people.group(1 + k % 4, rng, 32, folds=study == "folds")[0]
        data, space = shared.mapped(list(both.values()))
    else:
        data, space = mapped_study(study)
    return [
        Group(data[half], space)
        for half in np.array_split(rng.permutation(len(data)), 2)
    ]


# Each row's pairs, how many of them, and its weight in the regression.
ROWS = {
    "Real trials, as Epochs": (trials, "epochs", 50, 2),
    "Their average and covariance": (trials, "cov", 50, 2),
    "Another person's trials": (other_person, None, 30, 0),
    "Planted peaks, EEG": (planted, "eeg", 60, 2),
    "Planted lasting responses, EEG": (planted, "lasting", 30, 1),
    "Planted peaks, MEG": (planted, "meg", 20, 1),
    "Simulated groups of 16": (groups, "same", 30, 0),
    "The same, on different folds": (groups, "folds", 20, 0),
    "Halves of the adults": (groups, "adults", 20, 0),
    "Halves of the children": (groups, "children", 20, 0),
    "Halves of the tones": (groups, "tones", 20, 0),
}


def sources(draw, kind, k, seed):
    """Return each source's covariance and evidence, and how far it is from the other's nearest."""
    pair, rows = draw(kind, k, np.random.default_rng([seed, k])), []
    for own, other in pair, pair[::-1]:
        for j, covariance in enumerate(own.position_covariances):
            distance = score = np.inf
            if len(other.positions):
                offsets = other.positions - own.positions[j]
                nearest = np.linalg.norm(offsets, axis=1).argmin()
                joint = covariance + other.position_covariances[nearest]
                distance = np.linalg.norm(offsets[nearest])
                score = offsets[nearest] @ np.linalg.solve(joint, offsets[nearest])
            rows.append((covariance, own.evidence[j], distance, score))
    return rows


def outcomes(name, seed):
    """Return the four arrays of `sources` for all pairs of one row."""
    draw, kind, count, _ = ROWS[name]
    jobs = (delayed(sources)(draw, kind, k, seed) for k in range(count))
    found = Parallel(n_jobs=-1, backend="multiprocessing")(jobs)
    return [np.array(column) for column in zip(*sum(found, []), strict=True)]


def fit():
    """Print the coefficients with the highest weighted likelihood."""
    parts = [
        (ROWS[name][3], outcomes(name, SEED + 1)) for name in ROWS if ROWS[name][3]
    ]

    def loss(coefficients):
        return sum(
            weight
            * np.logaddexp(
                0,
                np.where(distances < SAME_SOURCE, -1, 1)
                * (reliability_predictors(covariances, evidence) @ coefficients),
            ).mean()
            for weight, (covariances, evidence, distances, _) in parts
        )

    print("FOUND_AGAIN =", tuple(minimize(loss, np.zeros(3)).x.round(2).tolist()))


def row(name):
    """Return the scores of one kind of data."""
    covariances, evidence, distances, scores = outcomes(name, SEED)
    stated, again = reliability_of(covariances, evidence), distances < SAME_SOURCE
    wins = (
        mannwhitneyu(stated[again], stated[~again]).statistic
        / again.sum()
        / (~again).sum()
    )
    covered = scores[distances < NEAR] < chi2.ppf(0.95, 3)
    return [
        name,
        len(again),
        percent(again),
        percent(stated),
        percent([wins]),
        percent(covered),
    ]


if __name__ == "__main__":
    if sys.argv[1:] == ["fit"]:
        fit()
    else:
        header = ["Data", "Sources", "Found again (%)", "Mean reliability (%)"]
        header += ["Pairs ranked rightly (%)", "Inside the joint 95% limits (%)"]
        report("found_again", header, list(map(row, ROWS)))
