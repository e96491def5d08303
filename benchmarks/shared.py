"""The sources that a group shares: simulated groups, real ones, contrasts, and the cost.

``python shared.py [simulated] [real] [contrasts] [cost]`` runs some parts, and by default all.
"""

import sys
from functools import partial

import numpy as np
import people
import rhythms
from common import count_columns, percent, report
from joblib import Parallel, delayed
from scipy.linalg import orth
from scipy.spatial.distance import cdist
from speed import megabytes, seconds
from studies import STUDIES, read_study
from suites import SEED

from mne_nsources import estimate_group, make_template_forward
from mne_nsources._group import _with_forward
from mne_nsources.counting.group._person import Person, covariances_of, mapping_of
from mne_nsources.fitting._dipole import positions_of
from mne_nsources.methods.dipoles._group import count_shared
from mne_nsources.prepare._recording import Recording
from mne_nsources.prepare._setup import Setup, window_span
from mne_nsources.results.group._contrast import contrast_columns

TRUTHS, REPEATS, N_SPLITS, N_FLIPS = range(5), 20, 20, 100
ALPHA, CONTRAST_ALPHA = 0.01, 0.05
AGAIN, IN_HALVES = 0.02, 0.025  # In metres.
N_NULLS, N_SIGNS = 30, 10
RARE = 0.2  # The share of trials that a rare condition has.
DESIGNS = {
    "Responses": people.group,
    "Responses, on different folds": partial(people.group, folds=True),
    "Alpha rises": partial(rhythms.group, falls=False),
    "Alpha falls": partial(rhythms.group, falls=True),
    "Alpha falls, and so does a private rhythm": partial(
        rhythms.group, falls=True, private_changes=True
    ),
}


def mapped(group, band=(None, None)):
    """Return the data and the space that `estimate_group` fits, without the own counts."""
    first = _with_forward(
        Person(dict(enumerate(group[0])), Setup(fmin=band[0], fmax=band[1]))
    )
    space = first.space()

    def columns(inst):
        span = window_span(inst, first.setup, None, None)
        one = Recording(inst, first.setup, span)
        if one.band:
            return covariances_of(one.problem(span), mapping_of(one, space))
        return mapping_of(one, space) @ one.reader.average[:, slice(*span)]

    data = np.swapaxes([list(map(columns, conditions)) for conditions in group], 1, 2)
    return np.float32(data / np.abs(data).max()), space


def places(data, space):
    """Return the shared sources' positions, the strongest first."""
    model = count_shared(data, space, ALPHA, None)
    powers = np.sum(courses(model, data, space).mean(axis=0) ** 2, axis=(0, 2))
    return positions_of(model.sources)[
        np.argsort(-powers * np.sum(model.fields**2, axis=0))
    ]


def courses(model, data, space):
    """Return the time courses (n_people, n_conditions, n_sources, n_times)."""
    return np.einsum(
        "sr,prct->pcst", model.filters @ space.basis.colorer, data, optimize=True
    )


def found_again(some, others, within):
    """Tell of each place whether one of the others is near."""
    return cdist(some, others).min(axis=1, initial=1) <= within


def simulated_model(design, truth, rng):
    """Return the model of a new group."""
    group, band = (
        DESIGNS[design](truth, rng)[0],
        rhythms.ALPHA if "Alpha" in design else None,
    )
    lists = [own if isinstance(own, list) else [own] for own in group.values()]
    return count_shared(*mapped(lists, band or (None, None)), ALPHA, None, band)


def simulated(design, truth, repeat):
    """Return the count less the truth, and whether the range holds the truth."""
    model = simulated_model(design, truth, np.random.default_rng([SEED, truth, repeat]))
    low, high = model.findings.n_sources_range
    return len(model.sources) - truth, low <= truth <= high


def simulated_row(design):
    """Return the shares of right counts, of counts that are too high, and of right ranges."""
    repeats = REPEATS if design == "Responses" else REPEATS // 2
    jobs = (delayed(simulated)(design, t, k) for t in TRUTHS for k in range(repeats))
    errors, held = np.transpose(Parallel(n_jobs=-1)(jobs))
    by_truth = map(percent, errors.reshape(len(TRUTHS), -1) == 0)
    return [design, *by_truth, *map(percent, (errors == 0, errors > 0, held))]


def explained(data, space):
    """Return the share of what a person has in common with the others that lies in their model."""
    inside, whole, kept = 0, 0, []
    everyone, total = places(data, space), data.sum(axis=0)
    for k, own in enumerate(data):
        model = count_shared(np.delete(data, k, axis=0), space, ALPHA, None)
        basis = orth(space.basis.matrix @ model.weighting.colorer @ model.fields)
        own, rest = (x.reshape(len(x), -1) for x in (own, total - own))
        inside, whole = (
            inside + np.sum((basis.T @ own) * (basis.T @ rest)),
            whole + np.sum(own * rest),
        )
        kept += list(found_again(everyone, positions_of(model.sources), AGAIN))
    return percent(kept), f"{100 * inside / whole:.0f}"


def real_row(study):
    """Return a study's count, how steady that is, and its false alarms."""
    (data, space), rng = mapped(read_study(study)), np.random.default_rng(SEED)
    near = []
    for _ in range(N_SPLITS * (study in ("adults", "children"))):
        one, other = (
            places(data[h], space) for h in np.split(rng.permutation(len(data)), 2)
        )
        near.append(len(one) and found_again(one[:2], other, IN_HALVES).all())
    signs = (
        rng.choice(np.float32([-1, 1]), (len(data), 1, 1, 1)) for _ in range(N_FLIPS)
    )
    false = percent(bool(len(places(data * s, space))) for s in signs)
    counts = [study.capitalize(), len(data), len(places(data, space))]
    return [*counts, *explained(data, space), percent(near) if near else "n/a", false]


def differs(data, space):
    """Fit a model, and tell whether a contrast of its two conditions finds anything."""
    own = courses(count_shared(data, space, ALPHA, None), data, space)
    times = np.arange(data.shape[-1])
    return len(contrast_columns(own[:, 0] - own[:, 1], times, CONTRAST_ALPHA)["p"]) > 0


def swapped_row(study):
    """Return whether a study's conditions differ, and how often they do under random labels."""
    (data, space), rng = mapped(read_study(study)), np.random.default_rng(SEED)
    swaps = (rng.random((len(data), 1, 1, 1)) < 0.5 for _ in range(N_FLIPS))
    false = percent(differs(np.where(s, data[:, :, ::-1], data), space) for s in swaps)
    return [
        f"{study.capitalize()}, labels swapped at random",
        false,
        "yes" if differs(data, space) else "no",
    ]


def null_contrasts(share, repeat):
    """Give a group one response twice, once with a ``share`` of the trials.

    Turning over each person's difference at random gives further groups at no cost.
    """
    rng = np.random.default_rng([SEED, repeat])
    group = people.group(1 + repeat % 3, rng, stronger=1, share=share)[0]
    data, space = mapped(list(group.values()))
    common = (data[:, :, :1] + share * data[:, :, 1:]) / (1 + share)
    signs = rng.choice(np.float32([-1, 1]), (N_SIGNS, len(data), 1, 1, 1))
    return [differs(common + s * (data - common), space) for s in signs]


def contrast_rows():
    """Return how often a contrast finds what is not there."""
    rows = Parallel(n_jobs=-1)(map(delayed(swapped_row), ("adults", "children")))
    for name, share in ("as many trials", 1), ("a fifth of the trials", RARE):
        found = Parallel(n_jobs=-1)(
            delayed(null_contrasts)(share, k) for k in range(N_NULLS)
        )
        rows.append(
            [
                f"Simulated, the same response with {name}",
                percent(np.ravel(found)),
                "n/a",
            ]
        )
    return rows


def cost_rows():
    """Count ever more simulated people."""
    make_template_forward(people.noise("eeg")[0])
    first = None
    for n_people in 16, 160:
        group = people.group(2, np.random.default_rng(SEED), n_people)[0]
        job = partial(estimate_group, group, verbose="error")
        taken = seconds(job, 1)
        first = first or taken
        yield [n_people, f"{taken / first:.1f}", megabytes(job)]


if __name__ == "__main__":
    parts = sys.argv[1:] or ("simulated", "real", "contrasts", "cost")
    if "simulated" in parts:
        header = [
            "Groups of 16",
            *count_columns(TRUTHS),
            "Mean (% right)",
            "Too many (%)",
        ]
        report(
            "shared", [*header, "In the range (%)"], list(map(simulated_row, DESIGNS))
        )
    if "real" in parts:
        header = [
            "Study",
            "People",
            "Shared sources",
            "Kept within 20 mm without one person (%)",
        ]
        header += [
            "Explained in that person (%)",
            "Halves whose two strongest agree within 25 mm (%)",
        ]
        rows = Parallel(n_jobs=-1)(map(delayed(real_row), STUDIES))
        report("shared_real", [*header, "A source under random signs (%)"], rows)
    if "contrasts" in parts:
        header = ["Data", "Draws with a difference (%)", "One with the true labels"]
        report("shared_contrasts", header, contrast_rows())
    if "cost" in parts:
        report(
            "shared_cost",
            ["People", "Relative time", "Peak memory (MB)"],
            list(cost_rows()),
        )
