"""The sources that a group shares: simulated groups, real ones, and the cost.

``python shared.py [simulated] [real] [cost]`` runs some parts, and by default all.
"""

import sys
from functools import partial

import mne
import numpy as np
import people
from common import count_columns, percent, report
from joblib import Parallel, delayed
from scipy.spatial.distance import cdist
from speed import megabytes, seconds
from studies import STUDIES, read_study
from suites import SEED

from mne_nsources import estimate_group, make_template_forward
from mne_nsources._group import _with_forward
from mne_nsources.counting._person import Person
from mne_nsources.methods.dipoles._group import count_shared
from mne_nsources.prepare._recording import Recording, Setup

TRUTHS, REPEATS, N_SPLITS, N_FLIPS = range(5), 20, 20, 100
ALPHA, AGAIN, TOLERANCE = (
    0.01,
    0.025,
    0.1,
)  # Found again within metres; right within a ratio.


def mapped(group):
    """Return the data and the space that `estimate_group` fits, without the own counts."""
    first = _with_forward(Person(dict(enumerate(group[0])), Setup()))
    space, data = first.space(), []
    for conditions in group:
        span = np.sum(conditions[0].times < -1e-6), len(conditions[0].times)
        one = Recording(conditions[0], first.setup, span)
        mapping = space.mapping(one.info, one.gain, one.whitener)
        data.append([mapping @ e.data[one.reader.picks, span[0] :] for e in conditions])
    return np.float32(1e6 * np.swapaxes(data, 1, 2)), space


def places(data, space):
    """Return the shared sources' positions."""
    return np.reshape(
        [s.position for s in count_shared(data, space, ALPHA, None).sources], (-1, 3)
    )


def simulated(truth, repeat):
    """Return whether the count is right, and the ratio of the source that is stronger."""
    group, true = people.group(truth, np.random.default_rng([SEED, truth, repeat]))
    data, space = mapped(list(group.values()))
    model = count_shared(data, space, ALPHA, None)
    if not truth or len(model.sources) != truth:
        return len(model.sources) == truth, np.nan
    nearest = cdist(true[:1], [source.position for source in model.sources]).argmin()
    first, second = np.einsum(
        "r,rct->ct", model.filters[nearest] @ space.basis.colorer, data.mean(0)
    )
    return True, second @ (first + second) / (first @ (first + second))


def simulated_row():
    """Return the shares of right counts and of right ratios."""
    cases = [(truth, k) for truth in TRUTHS for k in range(REPEATS)]
    right, ratios = np.transpose(
        Parallel(n_jobs=-1)(delayed(simulated)(*c) for c in cases)
    )
    ratios = ratios[~np.isnan(ratios)]
    by_truth = map(percent, right.reshape(len(TRUTHS), -1))
    return [
        *by_truth,
        percent(right),
        f"{np.median(ratios):.2f}",
        percent(abs(ratios - people.STRONGER) < TOLERANCE),
    ]


def real_row(study):
    """Return a study's count, how often its halves agree, and its false alarms."""
    (data, space), rng = mapped(read_study(study)), np.random.default_rng(SEED)
    alike, near = [], []
    for _ in range(N_SPLITS * (study in ("adults", "children"))):
        one, other = (
            places(data[half], space)
            for half in np.split(rng.permutation(len(data)), 2)
        )
        alike.append(abs(len(one) - len(other)) <= 1)
        near.append(
            cdist(one[:2], other).min(axis=1, initial=1).max(initial=0) <= AGAIN
        )
    signs = (rng.permutation(np.arange(len(data)) % 2) * 2 - 1 for _ in range(N_FLIPS))
    false = percent(
        bool(len(places(data * np.float32(s)[:, None, None, None], space)))
        for s in signs
    )
    halves = (percent(alike), percent(near)) if alike else ("n/a", "n/a")
    return [study.capitalize(), len(data), len(places(data, space)), *halves, false]


def cost_rows():
    """Count ever more people, who are the children with a little noise added."""
    children, rng, first = read_study("children"), np.random.default_rng(SEED), None

    def twin(evoked):
        data = evoked.data + 1e-7 * rng.standard_normal(evoked.data.shape)
        return mne.EvokedArray(
            data,
            evoked.info,
            evoked.tmin,
            evoked.comment,
            evoked.nave,
            baseline=(None, 0),
        )

    make_template_forward(children[0][0].info)
    for n_people in 30, 300:
        group = {
            str(k): [twin(children[k % len(children)][0])] for k in range(n_people)
        }
        job = partial(estimate_group, group, verbose="error")
        taken = seconds(job, 1)
        first = first or taken
        yield [n_people, f"{taken / first:.1f}", megabytes(job)]


if __name__ == "__main__":
    parts = sys.argv[1:] or ("simulated", "real", "cost")
    if "simulated" in parts:
        header = [
            *count_columns(TRUTHS),
            "Mean (% right)",
            "Median ratio, for a true 1.30",
        ]
        report("shared", [*header, "Ratios within 0.1 of that (%)"], [simulated_row()])
    if "real" in parts:
        header = [
            "Study",
            "People",
            "Shared sources",
            "Halves whose counts are within one (%)",
        ]
        header += ["Whose two strongest are within 25 mm of the other's sources (%)"]
        rows = Parallel(n_jobs=-1)(map(delayed(real_row), STUDIES))
        report(
            "shared_real", [*header, "A source with half the signs flipped (%)"], rows
        )
    if "cost" in parts:
        report(
            "shared_cost",
            ["People", "Relative time", "Peak memory (MB)"],
            list(cost_rows()),
        )
