"""Fit half of a real person's trials, and test the model on the other half."""

from functools import cache

import mne
import numpy as np
from common import percent, report, run
from joblib import Parallel, delayed
from scenarios import Case, data_folder
from scipy.linalg import orth
from scipy.spatial.distance import cdist
from studies import sphere_forward
from suites import SEED

N_SPLITS = 10
# A response is plain if two quarters of the trials correlate so well. Two dipoles are the
# same within so many metres.
PLAIN, SAME = 0.5, 0.02
GIVEN = {
    "epochs": "The trials",
    "cov": "Their average and covariance",
    "average": "Their average alone",
}


@cache
def conditions():
    """Return the trials and the forward of each condition of each person."""
    found = []
    for path in sorted((data_folder() / "trials").glob("*-epo.fif")):
        epochs = mne.read_epochs(path)
        forward = sphere_forward(epochs.info)
        found += [(epochs[name], forward) for name in epochs.event_id]
    return found


def halves(condition, rng):
    """Split a condition's trials at random."""
    epochs = conditions()[condition][0]
    in_first = rng.permutation(len(epochs)) % 2 == 0
    return epochs[in_first], epochs[~in_first]


def as_given(given, condition, half):
    """Return the arguments that a user has."""
    cov = mne.compute_covariance(half, tmax=0) if given == "cov" else None
    inst = half if given == "epochs" else half.average()
    return Case(inst, conditions()[condition][1], cov)


def quarters(half, names):
    """Return the averages of the even and of the odd trials, in the average reference."""
    trials = half.get_data(names, tmin=0)
    trials -= trials.mean(axis=1, keepdims=True)
    return [trials[k::2].mean(axis=0) for k in (0, 1)]


def explained(topographies, names, half):
    """Return the share of the power that repeats within a half which lies along some fields."""
    if not topographies.size:
        return 0.0
    even, odd = quarters(half, names)
    basis = orth(topographies - topographies.mean(axis=0))
    return np.clip(np.vdot(basis.T @ even, basis.T @ odd) / np.vdot(even, odd), 0, 1)


def outcomes(given, condition, split):
    """Return, for each half, what it explains, if it is plain, and which sources repeat."""
    both = halves(condition, np.random.default_rng([SEED, split]))
    results, rows = [run(as_given(given, condition, half)) for half in both], []
    for own, other in (0, 1), (1, 0):
        result, names = results[own], results[own].ch_names
        likeness = np.corrcoef(np.reshape(quarters(both[own], names), (2, -1)))[0, 1]
        apart = cdist(result.positions, results[other].positions)
        share = explained(result.topographies, names, both[other])
        rows.append((share, likeness > PLAIN, apart.min(axis=1, initial=1) < SAME))
    return rows


def row(given):
    """Return the scores of one kind of input."""
    jobs = [(k, split) for k in range(len(conditions())) for split in range(N_SPLITS)]
    found = Parallel(n_jobs=-1, backend="multiprocessing")(
        delayed(outcomes)(given, *job) for job in jobs
    )
    shares, plain, again = zip(*(one for two in found for one in two), strict=True)
    counts = np.array([len(one) for one in again])
    return [
        GIVEN[given],
        percent(np.median(np.reshape(shares, (len(conditions()), -1)), axis=1)),
        percent(counts[np.array(plain)] == 0),
        f"{counts.mean():.1f}",
        percent(np.concatenate(again)),
    ]


if __name__ == "__main__":
    header = ["Given", "Repeating power that is explained (%)"]
    header += ["Plain responses counted as none (%)", "Mean count"]
    header += ["Sources found again within 20 mm (%)"]
    report("retest", header, [row(given) for given in GIVEN])
