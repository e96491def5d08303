"""Whether the sources are found again, and whether their limits hold the truth."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import expit
from scipy.stats import chi2, mannwhitneyu

from mne_nsources.dipoles._scan import positions_of
from mne_nsources.group._model import count_shared
from mne_nsources.selection._decision import reliability_predictors

from . import groups, people, recordings, scenarios
from .common import SEED, each, percent, report, with_error
from .decision import logistic, write_coefficients

SAME_SOURCE = 0.02  # In metres. A source is found again if a repeat has one so near.
PREDICTORS = "constant", "log_error", "log_evidence"
NEAR = 0.04  # Limits are scored for sources that have another within so many metres.
INSIDE = chi2.ppf(0.95, 3)
N_PAIRS, N_LIMITS = 16, 12
# The scenarios whose limits are scored.
WITH_LIMITS = (
    "Exact heads, white noise",
    "Phantom, 0-160 ms",
    "Phantom, head 3 mm off",
    "MEG, weak peaks",
    "EEG, weak peaks",
)


def _described(cases, k):
    """Return the sources of two halves, which are given as trials and as averages in turn."""
    results = [case.as_given(("epochs", "cov")[k % 2]).run() for case in cases]
    return [(r.positions, r.position_covariances, r.evidence) for r in results]


def _real_halves(person, k):
    conditions = list(recordings.trials(person).event_id)
    return _described(people.halves(person, conditions[k // 2 % len(conditions)], k), k)


def _planted_halves(draw, k):
    case = draw(1 + k // 2 % 4, np.random.default_rng([SEED, k]), given="epochs")
    return _described([replace(case, inst=case.inst[half::2]) for half in (0, 1)], k)


def _group_halves(study, k):
    data, space = groups.mapped_study(study)
    halves = np.array_split(np.random.default_rng([SEED, k]).permutation(len(data)), 2)
    models = [count_shared(data[half], space, groups.ALPHA, None) for half in halves]
    return [(positions_of(m.sources), m.errors[0], m.decision.evidence) for m in models]


# Each kind of data, and how its k-th pair of halves is counted.
PAIRS = {
    "A person's words": partial(_real_halves, "priming"),
    "A person's cued targets": partial(_real_halves, "cueing"),
    "A person's targets": partial(_real_halves, "targets"),
    "A person's visual targets": partial(_real_halves, "visual"),
    "Real fields in real noise": partial(_planted_halves, scenarios.real),
    "Planted patches": partial(_planted_halves, scenarios.planted),
    "A group of adults": partial(_group_halves, "adults"),
    "A group of children": partial(_group_halves, "children"),
}


def _compared(name, k):
    """Return each source's predictors, and its distance from the other half's nearest.

    That is in metres, and as a square in units of their joint error.
    """
    pair, rows = PAIRS[name](k), []
    for (places, covariances, evidence), (others, their_own, _) in pair, pair[::-1]:
        for j, predictors in enumerate(reliability_predictors(covariances, evidence)):
            distance = score = np.inf
            if len(others):
                nearest = np.linalg.norm(others - places[j], axis=1).argmin()
                offset, joint = (
                    others[nearest] - places[j],
                    covariances[j] + their_own[nearest],
                )
                distance, score = (
                    np.linalg.norm(offset),
                    offset @ np.linalg.solve(joint, offset),
                )
            rows.append([*predictors, distance, score])
    return rows


def _regression(tables):
    """Return the coefficients, where each kind of data weighs the same."""
    rows = np.vstack(tables)
    weights = np.concatenate([np.full(len(table), 1 / len(table)) for table in tables])
    # The fit holds large coefficients back, which must not pull the constant.
    means = np.r_[0, rows[:, 1:-2].mean(axis=0)]
    found = logistic(rows[:, :-2] - means, rows[:, -2] < SAME_SOURCE, weights)
    return np.r_[found[0] - means @ found, found[1:]]


def reliability():
    """Fit the chance that a source is found again, and score each kind of data left out."""
    tables = {
        name: np.array(sum(each(_compared, [(name, k) for k in range(N_PAIRS)]), []))
        for name in PAIRS
    }
    coefficients = _regression(list(tables.values()))
    write_coefficients("reliability", PREDICTORS, {"linear": coefficients})
    rows = []
    for name, table in tables.items():
        others = [other for key, other in tables.items() if key != name]
        stated = expit(table[:, :-2] @ _regression(others))
        again, scores = table[:, -2] < SAME_SOURCE, table[table[:, -2] < NEAR, -1]
        wins = mannwhitneyu(stated[again], stated[~again]).statistic
        shares = stated, [wins / again.sum() / np.sum(~again)], scores < INSIDE
        rows.append([name, len(table), with_error(again), *map(percent, shares)])
    header = ["Halves of", "Sources", "Found again (%)", "Mean reliability (%)"]
    header += ["Pairs ranked rightly (%)", "Inside the joint 95% limits (%)"]
    report("found_again", header, rows)


def _errors(*key):
    """Return each source's error in mm and whether its volume holds it, if the count is right."""
    case = scenarios.draw(*key)
    result = case.run()
    if result.n_sources != len(case.positions):
        return np.zeros((0, 2))
    offsets = result.positions[:, None] - case.positions
    offsets = offsets[linear_sum_assignment(np.linalg.norm(offsets, axis=2))]
    precisions = np.linalg.inv(result.position_covariances)
    inside = np.einsum("ki,kij,kj->k", offsets, precisions, offsets) < INSIDE
    return np.c_[1e3 * np.linalg.norm(offsets, axis=1), inside]


def limits():
    """Measure how far the dipoles lie from the truth, and how often their volumes hold it."""
    rows = []
    for name in WITH_LIMITS:
        keys = [(name, count, k) for count in (1, 2, 3) for k in range(N_LIMITS)]
        distances, inside = np.vstack(each(_errors, keys)).T
        rows.append(
            [name, len(inside), f"{np.median(distances):.1f}", with_error(inside)]
        )
    header = [
        "Scenario",
        "Dipoles scored",
        "Median error (mm)",
        "Inside the 95% volume (%)",
    ]
    report("source_model", header, rows)
