"""The sources that the people of real studies share, and the contrasts of conditions."""

from functools import cache, partial

import mne
import numpy as np
from mne.transforms import rotation, translation
from scipy.linalg import orth
from scipy.spatial.distance import cdist
from scipy.stats import ttest_rel

from mne_nsources.dipoles._scan import positions_of
from mne_nsources.group._estimate import Study
from mne_nsources.group._model import count_shared
from mne_nsources.prepare._recording import Setup

from . import recordings, scenarios
from .common import SEED, each, on_disk, percent, report, with_error
from .heads import head

N_SPLITS, N_FLIPS, N_SWAPS = 12, 100, 20
ALPHA, CONTRAST_ALPHA = 0.01, 0.05
AGAIN, IN_HALVES = 0.02, 0.025  # In metres.
N_NULLS, N_MEG = 40, 100
RARE = 0.2  # The share of trials that a rare condition has.
WITH_CONDITIONS = "adults", "children"


def study_of(people, forward=None, **band):
    """Return what `estimate_group` makes of its arguments, for people in a list or a dict."""
    people = people if isinstance(people, dict) else dict(enumerate(people))
    given = {"forward": forward, "noise_cov": None, "noise": "auto"}
    return Study.of(people, given, Setup(**band))


def shared(people, forward=None):
    """Return the result of `estimate_group`, without the time that the own counts take."""
    return study_of(people, forward).count(ALPHA, None, None)


def mapped(people, forward=None, **band):
    """Return the data and the space that the shared model is fitted to."""
    study = study_of(people, forward, **band)
    data = study.read(None)[1].data
    return data if band else data[..., len(study.times.before) :], study.space


@cache
def mapped_study(study):
    """Return a real study in its common space."""
    return mapped(recordings.study(study))


def _places(data, space):
    """Return the shared sources' positions, the strongest first."""
    model = count_shared(data, space, ALPHA, None)
    filters = np.linalg.pinv(model.fields) @ model.whitener.matrix @ space.basis.colorer
    powers = np.sum(
        (filters @ data.mean(axis=0).reshape(data.shape[1], -1)) ** 2, axis=1
    )
    powers = powers[: len(model.sources)]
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
        basis = orth(space.basis.matrix @ model.whitener.colorer @ model.fields)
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


def _differs(people, forward=None):
    """Fit a model, and tell whether a contrast of its two conditions finds anything."""
    group = shared(people, forward)
    return len(group.contrast(*group.conditions)) > 0


def _swapped(study, repeat):
    rng, people = np.random.default_rng([SEED, repeat]), recordings.study(study)
    orders = (own[:: rng.choice([-1, 1])] for own in people)
    return _differs([dict(zip("ab", own, strict=True)) for own in orders])


def _swapped_row(study):
    false = with_error(each(_swapped, [(study, k) for k in range(N_SWAPS)]))
    true = "yes" if _differs(recordings.study(study)) else "no"
    return [f"{study.capitalize()}, labels swapped at random", false, true]


def _null_contrasts(share, repeat):
    """Give people on different folds one response twice, once with a ``share`` of the trials."""
    rng = np.random.default_rng([SEED, repeat])
    case = scenarios.group(1 + repeat % 3, rng, 12, folds=True, stronger=1, share=share)
    return _differs(case.inst, case.forward)


def contrasts():
    """Measure how often a contrast finds what is not there."""
    rows = list(map(_swapped_row, WITH_CONDITIONS))
    for name, share in ("as many trials", 1), ("a fifth of the trials", RARE):
        found = each(_null_contrasts, [(share, k) for k in range(N_NULLS)])
        name = f"Simulated, the same response with {name}"
        rows.append([name, with_error(np.ravel(found)), "n/a"])
    header = ["Data", "Draws with a difference (%)", "One with the true labels"]
    report("shared_contrasts", header, rows)


def _own_head(person):
    """Return the gradiometers in one pose, a head of its own size, and its forward."""
    rng = np.random.default_rng([SEED, person])
    model = head("neuromag")
    info = mne.pick_info(model.info, mne.pick_types(model.info, meg="grad", exclude=()))
    pose = translation(*rng.normal(0, 0.005, 3)) @ rotation(*rng.normal(0, 0.07, 3))
    info["dev_head_t"]["trans"] = pose @ info["dev_head_t"]["trans"]
    centre, size = [0, 0.005, 0.045] + rng.normal(0, 0.003, 3), rng.uniform(0.88, 1.04)
    sphere = mne.make_sphere_model(centre, None)
    src = mne.setup_volume_source_space(
        pos=10.0, sphere=(*centre, 0.075 * size), exclude=10
    )
    return info, sphere, size, mne.make_forward_solution(info, None, src, sphere)


def _meg_group(repeat):
    """Give ten people an equal auditory pair, and a third source in one condition alone."""
    rng, model = np.random.default_rng([SEED, repeat]), head("neuromag")
    rows = mne.pick_types(model.info, meg="grad", exclude=())
    usual = np.array(
        [[-0.053, 0.004, 0.012], [0.051, 0.01, 0.015], [0.01, -0.035, 0.045]]
    )
    directions = np.array([[0, -0.6, -0.8], [0, -0.6, -0.8], [1, 0, 0]])
    waves = scenarios.peak(
        (scenarios.TIMES - np.array([[0.1], [0.105], [0.25]])) / 0.02, 0
    )
    people, forwards, peaks = {}, {}, rng.uniform(25e-9, 55e-9, (10, 3))
    peaks[:, 1] = peaks[:, 0] + rng.normal(0, 4e-9, 10)
    for k, person in enumerate(rng.permutation(16)[:10]):
        info, sphere, size, forwards[f"{k}"] = _kept_head(person)
        places = sphere["r0"] + size * (usual + rng.normal(0, 0.003, (3, 3)))
        moments = np.cross(
            np.cross(usual, directions + rng.normal(0, 0.25, (3, 3))), usual
        )
        moments /= np.linalg.norm(moments, axis=1, keepdims=True)
        src = mne.setup_volume_source_space(pos={"rr": places, "nn": moments})
        gain = mne.make_forward_solution(info, None, src, sphere)["sol"]["data"]
        fields = (
            np.einsum("csi,si->cs", gain.reshape(len(rows), 3, 3), moments) * peaks[k]
        )
        people[f"{k}"] = [
            mne.EvokedArray(
                fields[:, :n] @ waves[:n]
                + model.trials(80, waves.shape[1], rng).mean(axis=0)[rows],
                info,
                scenarios.TIMES[0],
                f"{n} sources",
                80,
                baseline=(None, 0),
            )
            for n in (2, 3)
        ]
    group = shared(people, forwards)
    nearest = cdist(usual + [0, 0.005, 0.045], group.positions).argmin(axis=1)
    waves = waves[:, -len(group.times) :]
    found = np.abs(
        np.sum(group.time_courses[:, 1, nearest] * waves, axis=2) / np.sum(waves**2, 1)
    )
    likeness = np.mean(
        [np.corrcoef(*pair)[0, 1] for pair in zip(found.T, peaks.T, strict=True)]
    )
    sides = (ttest_rel(*x.T[:2]).pvalue < CONTRAST_ALPHA for x in (found, peaks))
    return group.n_sources == 3, likeness, *sides


@cache
def _kept_head(person):
    return on_disk(f"own-heads/{person}", partial(_own_head, person))


def own_heads(n_groups=N_MEG):
    """Count MEG groups whose people have their own heads and poses, and measure each person."""
    right, likeness, differs, truly = np.transpose(
        each(_meg_group, [(k,) for k in range(int(n_groups))])
    )
    header = [
        "Groups",
        "Counted rightly (%)",
        "Correlation of people's amplitudes with the truth",
    ]
    header += ["Left differs from right (%)", "The same in the true amplitudes (%)"]
    row = [
        len(right),
        with_error(right),
        f"{likeness.mean():.2f}",
        with_error(differs),
        percent(truly),
    ]
    report("shared_heads", header, [row])
