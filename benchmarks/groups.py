"""The sources that the people of real studies share, and the contrasts of conditions."""

from functools import cache

import numpy as np
from scipy.linalg import orth
from scipy.spatial.distance import cdist

from mne_nsources.dipoles._scan import positions_of
from mne_nsources.group._estimate import _with_forward
from mne_nsources.group._model import count_shared
from mne_nsources.group._people import Person, covariances_of, mapping_of
from mne_nsources.prepare._recording import Recording, Setup, window_span
from mne_nsources.results._group import contrast_columns

from . import recordings, scenarios
from .common import SEED, each, percent, report, with_error

N_SPLITS, N_FLIPS, N_SWAPS = 12, 100, 40
ALPHA, CONTRAST_ALPHA = 0.01, 0.05
AGAIN, IN_HALVES = 0.02, 0.025  # In metres.
N_NULLS, N_SIGNS = 20, 4
RARE = 0.2  # The share of trials that a rare condition has.
WITH_CONDITIONS = "adults", "children"


def mapped(people, forward=None, **band):
    """Return the data and the space that `estimate_group` fits, without the own counts."""
    people = [own if isinstance(own, list) else [own] for own in people]
    first = _with_forward(Person(dict(enumerate(people[0])), Setup(forward, **band)))
    space = first.space()

    def columns(inst):
        span = window_span(inst, first.setup, None, None)
        one = Recording(inst, first.setup, span)
        if one.band:
            return covariances_of(one.problem(span), mapping_of(one, space))
        return mapping_of(one, space) @ one.reader.average[:, slice(*span)]

    data = np.swapaxes([list(map(columns, conditions)) for conditions in people], 1, 2)
    return np.float32(data / np.abs(data).max()), space


@cache
def mapped_study(study):
    """Return a real study in its common space."""
    return mapped(recordings.study(study))


def _courses(model, data, space):
    """Return the time courses (n_people, n_conditions, n_sources, n_times)."""
    filters = model.filters[: len(model.sources)] @ space.basis.colorer
    return np.einsum("sr,prct->pcst", filters, data, optimize=True)


def _places(data, space):
    """Return the shared sources' positions, the strongest first."""
    model = count_shared(data, space, ALPHA, None)
    powers = np.sum(_courses(model, data, space).mean(axis=0) ** 2, axis=(0, 2))
    gains = np.sum(model.fields**2, axis=0)[: len(powers)]
    return positions_of(model.sources)[np.argsort(-powers * gains)]


def _found_again(some, others, within):
    return cdist(some, others).min(axis=1, initial=1) <= within


def _without_each(data, space):
    """Return which sources stay without each person, and what the others' model explains."""
    inside, whole, kept = 0, 0, []
    everyone, total = _places(data, space), data.sum(axis=0)
    for k, own in enumerate(data):
        model = count_shared(np.delete(data, k, axis=0), space, ALPHA, None)
        basis = orth(space.basis.matrix @ model.weighting.colorer @ model.fields)
        own, rest = (x.reshape(len(x), -1) for x in (own, total - own))
        inside += np.sum((basis.T @ own) * (basis.T @ rest))
        whole += np.sum(own * rest)
        kept += list(_found_again(everyone, positions_of(model.sources), AGAIN))
    return with_error(kept), percent([inside / whole])


def _study_row(study):
    """Return a study's count, how steady that is, and its false alarms."""
    (data, space), rng = mapped_study(study), np.random.default_rng(SEED)
    near = []
    for _ in range(N_SPLITS * (study in WITH_CONDITIONS)):
        one, other = (
            _places(data[h], space) for h in np.split(rng.permutation(len(data)), 2)
        )
        near.append(len(one) and _found_again(one[:2], other, IN_HALVES).all())
    signs = rng.choice(np.float32([-1, 1]), (N_FLIPS, len(data), 1, 1, 1))
    false = with_error(bool(len(_places(data * s, space))) for s in signs)
    counts = study.capitalize(), len(data), len(_places(data, space))
    return [
        *counts,
        *_without_each(data, space),
        with_error(near) if near else "n/a",
        false,
    ]


def studies():
    """Leave each real person out, split the studies in halves, and flip people's signs."""
    header = ["Study", "People", "Shared sources"]
    header += [
        "Kept within 20 mm without one person (%)",
        "Explained in that person (%)",
    ]
    header += ["Halves whose two strongest agree within 25 mm (%)"]
    rows = each(_study_row, [(study,) for study in recordings.STUDIES])
    report("shared_real", [*header, "A source under random signs (%)"], rows)


def _differs(data, space):
    """Fit a model, and tell whether a contrast of its two conditions finds anything."""
    own = _courses(count_shared(data, space, ALPHA, None), data, space)
    times = np.arange(data.shape[-1])
    return len(contrast_columns(own[:, 0] - own[:, 1], times, CONTRAST_ALPHA)["p"]) > 0


def _swapped_row(study):
    (data, space), rng = mapped_study(study), np.random.default_rng(SEED)
    swaps = rng.random((N_SWAPS, len(data), 1, 1, 1)) < 0.5
    false = with_error(
        _differs(np.where(s, data[:, :, ::-1], data), space) for s in swaps
    )
    true = "yes" if _differs(data, space) else "no"
    return [f"{study.capitalize()}, labels swapped at random", false, true]


def _null_contrasts(share, repeat):
    """Give a group one response twice, once with a ``share`` of the trials.

    Turning over each person's difference at random gives further groups at no cost.
    """
    rng = np.random.default_rng([SEED, repeat])
    case = scenarios.group(1 + repeat % 3, rng, stronger=1, share=share)
    data, space = mapped(case.inst.values(), case.forward)
    common = (data[:, :, :1] + share * data[:, :, 1:]) / (1 + share)
    signs = rng.choice(np.float32([-1, 1]), (N_SIGNS, len(data), 1, 1, 1))
    return [_differs(common + s * (data - common), space) for s in signs]


def contrasts():
    """Measure how often a contrast finds what is not there."""
    rows = each(_swapped_row, [(study,) for study in WITH_CONDITIONS])
    for name, share in ("as many trials", 1), ("a fifth of the trials", RARE):
        found = each(_null_contrasts, [(share, k) for k in range(N_NULLS)])
        name = f"Simulated, the same response with {name}"
        rows.append([name, with_error(np.ravel(found)), "n/a"])
    header = ["Data", "Draws with a difference (%)", "One with the true labels"]
    report("shared_contrasts", header, rows)
