"""Fit the default's decision, and score it on the people and dipoles that it was not fitted to.

Each case's nested fits are made once and kept on disk, which takes about twenty minutes on two
cores. After that a fit takes seconds.
"""

import json
import shutil
import sys
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linear_sum_assignment, minimize
from scipy.spatial.distance import cdist
from scipy.special import expit

from mne_nsources import _constants
from mne_nsources.detect._replicates import detect_shared, detect_shared_changes
from mne_nsources.dipoles._refine import DEFAULT_DIPOLES
from mne_nsources.dipoles._scan import positions_of
from mne_nsources.methods._base import dipole_limits
from mne_nsources.methods._dipole_test import detect
from mne_nsources.prepare._recording import Recording, Setup, window_span
from mne_nsources.selection._artefacts import separate_artefacts
from mne_nsources.selection._decision import (
    Network,
    count_probabilities,
    credible_range,
    fitted_network,
    median_count,
    missed_inputs,
)
from mne_nsources.selection._nested import FLOORS, Columns, NestedFits, inputs_of

from .common import (
    CACHE,
    RESULTS,
    SEED,
    each,
    on_disk,
    percent,
    report,
    show,
    with_error,
)
from .groups import mapped
from .scenarios import SCENARIOS, draw, keys, planted

DATA = Path(_constants.__file__).parent / "data"
THRESHOLD = 2.0
N_FOLDS = 3
# Several small networks from different starts are averaged, which makes the count steadier.
N_NETWORKS, N_UNITS, DECAY, N_ITERATIONS = 8, 8, 5e-4, 300
# Each further source is so much rarer than in the scenarios, where all counts are as common.
RARER = 0.9
FAMILIES = "Real fields", "Phantom", "EEG", "MEG", "Rhythms", "Groups"
BINS, FEWEST_IN_BIN = (0.4, 0.55, 0.7, 0.8, 0.9, 0.95), 20


@dataclass(frozen=True)
class Fitted:
    """What is kept of one case.

    Attributes
    ----------
    scenario : str
        Its name.
    truth : int
        Its count.
    folds : frozenset
        Those of its people or dipoles. A simulation is given one in turn.
    steps : list of dict
        What was measured of the nested fits, up to one source past the truth.
    evidence : float
        For the best field.
    errors : array
        The distance of each true source from the fit with the true count, if there is one.
    """

    scenario: str
    truth: int
    folds: frozenset
    steps: list
    evidence: float
    errors: np.ndarray


def _detected(case):
    """Return what the artefacts leave of a case's fields, its gain, and the most sources."""
    options = dict(case.options)
    if isinstance(case.inst, dict):
        data, space = mapped(case.inst, case.forward, **options)
        if options:
            band = options["fmin"], options["fmax"]
            shared = detect_shared_changes(
                data, space.basis, space.gain, THRESHOLD, DEFAULT_DIPOLES, band, False
            )
        else:
            shared = detect_shared(data, space.basis, THRESHOLD, DEFAULT_DIPOLES)
        artefacts = separate_artefacts(shared.detection, space.gain, THRESHOLD)
        return artefacts, space.gain, DEFAULT_DIPOLES
    window = options.pop("tmin", None), options.pop("tmax", None)
    setup = Setup(case.forward, case.noise_cov, **options)
    span = window_span(case.inst, setup, *window)
    problem = Recording(case.inst, setup, span).problem(span)
    return (
        detect([problem], THRESHOLD)[1],
        problem.gain,
        dipole_limits(problem, None)[1],
    )


def fit_case(scenario, truth, repeat):
    """Draw one case, and make its nested fits."""
    case = draw(scenario, truth, repeat)
    artefacts, gain, most = _detected(case)
    evidence, steps, errors = artefacts.detection.strongest, [], np.zeros(0)
    if evidence > THRESHOLD:
        columns = Columns.of(artefacts.detection, gain, THRESHOLD)
        nested = NestedFits(columns, most, artefacts.blink_power)
        steps = list(islice(nested.steps(), truth + 1))
        if 0 < truth < len(nested.fits) and case.positions is not None:
            distances = cdist(positions_of(nested.fits[truth]), case.positions)
            errors = distances[linear_sum_assignment(distances)]
    folds = case.folds or frozenset([repeat % N_FOLDS])
    return Fitted(scenario, truth, folds, steps, evidence, errors)


def _kept(folder, *key):
    return on_disk(f"{folder}/{key[0]}/{key[1]}-{key[2]}", partial(fit_case, *key))


def fitted_cases(names=SCENARIOS, share=1.0, folder="fits"):
    """Return the nested fits of some scenarios."""
    return each(partial(_kept, folder), keys(names, share))


def _minimised(inputs, labels, weights, n_units, seed):
    """Return the coefficients of one network with the least weighted cross-entropy."""
    size = inputs.shape[1]
    # The hidden weights are held back most, since they alone can follow single cases.
    decay = DECAY * np.r_[np.ones(n_units * size), np.full(n_units + size, 0.1)]

    def parts(values):
        hidden, output, linear = np.split(
            values, [n_units * size, n_units * (size + 1)]
        )
        return hidden.reshape(n_units, size), output, linear

    def loss(values):
        hidden, output, linear = parts(values)
        units = np.tanh(inputs @ hidden.T)
        logits = units @ output + inputs @ linear
        errors = weights * (expit(logits) - labels)
        of_hidden = (errors[:, None] * output * (1 - units**2)).T @ inputs
        slopes = np.r_[of_hidden.ravel(), errors @ units, errors @ inputs]
        entropy = weights @ (np.logaddexp(0, logits) - labels * logits)
        return entropy + decay @ values**2 / 2, slopes + decay * values

    start = np.random.default_rng(seed).normal(0, 0.2, len(decay))
    options = {"maxiter": N_ITERATIONS}
    return parts(minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x)


def logistic(inputs, labels, weights):
    """Return the coefficients of a logistic regression, whose inputs hold the constant."""
    return _minimised(inputs, labels, weights / weights.sum(), 0, 0)[2]


def fit_network(cases, n_units=N_UNITS):
    """Fit the chance of a k-th source, given k - 1, to every step up to one past the truth."""
    cases = [case for case in cases if SCENARIOS[case.scenario].weight]
    rows = [
        (
            inputs_of(step),
            k <= case.truth,
            SCENARIOS[case.scenario].weight * RARER**case.truth,
        )
        for case in cases
        for k, step in enumerate(case.steps, start=1)
    ]
    inputs, labels, weights = map(np.array, zip(*rows, strict=True))
    means, spreads = (
        inputs.mean(axis=0),
        np.where(np.ptp(inputs, 0), inputs.std(axis=0), 1),
    )
    # This takes the inputs with a 1 to standard scores with a 1.
    scaling = np.diag(np.r_[1 / spreads, 1])
    scaling[:-1, -1] = -means / spreads
    standard = np.c_[inputs, np.ones(len(inputs))] @ scaling.T
    seeds = range(N_NETWORKS if n_units else 1)
    job = partial(_minimised, standard, labels, weights / weights.sum(), n_units)
    hidden, output, linear = zip(*map(job, seeds), strict=True)
    undetected = [case for case in cases if not case.steps]
    missed = logistic(
        np.array([missed_inputs(case.evidence) for case in undetected]),
        np.array([case.truth > 0 for case in undetected]),
        np.ones(len(undetected)),
    )
    return Network(
        np.array([inputs.min(axis=0), inputs.max(axis=0)]),
        np.mean(linear, axis=0) @ scaling,
        np.vstack(hidden) @ scaling,
        np.concatenate(output) / len(seeds),
        missed,
    )


def write_coefficients(name, inputs, arrays):
    """Write a file of the package, with one row of numbers to a line."""
    content = {"inputs": list(inputs)} | {
        k: np.round(v, 4).tolist() for k, v in arrays.items()
    }
    lines = (f' "{key}": {json.dumps(value)}' for key, value in content.items())
    text = ",\n".join(lines).replace("], [", "],\n  [")
    (DATA / f"{name}.json").write_text(f"{{\n{text}\n}}\n", encoding="utf-8")


def outcome(case, network):
    """Return the count less the truth, its probability, and whether the range holds the truth."""
    at_least = (
        network.at_least(case.steps)
        if case.steps
        else network.undetected(case.evidence)
    )
    count, chances = (
        median_count(at_least),
        count_probabilities(at_least, DEFAULT_DIPOLES),
    )
    low, high = credible_range(chances, count)
    return count - case.truth, chances[count], low <= case.truth <= high


def _without_fold(cases, n_units, fold):
    return fit_network([case for case in cases if fold not in case.folds], n_units)


def held_out(cases, n_units=N_UNITS):
    """Return the cases of a single fold, and their outcomes by a fit without that fold."""
    networks = each(
        partial(_without_fold, cases, n_units), [(f,) for f in range(N_FOLDS)]
    )
    scored = [case for case in cases if len(case.folds) == 1]
    return scored, np.array(
        [outcome(case, networks[min(case.folds)]) for case in scored]
    )


def _whole_call(*key):
    result = draw(*key).run()
    count, (low, high) = result.n_sources, result.n_sources_range
    return count - key[1], result.count_probabilities[count], low <= key[1] <= high


def _row(name, outcomes, errors=()):
    surplus, stated, in_range = np.transpose(outcomes)
    shares = map(percent, (surplus > 0, stated, in_range))
    median = f"{1e3 * np.median(errors):.0f}" if len(errors) else "n/a"
    return [name, len(surplus), with_error(surplus == 0), *shares, median]


def _rows(cases, outcomes, masks):
    for name, mask in masks.items():
        if mask.any():
            errors = np.concatenate([cases[k].errors for k in np.flatnonzero(mask)])
            yield _row(name, outcomes[mask], errors)


def _draw_calibration(outcomes, masks):
    figure, axes = plt.subplots(figsize=(5, 4.4), layout="constrained")
    axes.plot([0.2, 1], [0.2, 1], "--", color="0.6", label="Perfect")
    for name, mask in masks.items():
        surplus, stated, _ = outcomes[mask].T
        bins = np.digitize(stated, BINS)
        full = [
            bins == k for k in np.unique(bins) if np.sum(bins == k) >= FEWEST_IN_BIN
        ]
        points = [(stated[m].mean(), np.mean(surplus[m] == 0)) for m in full]
        axes.plot(*zip(*points, strict=True), "o-", label=name)
    axes.set(xlabel="Stated probability of the count", ylabel="Share that is right")
    axes.legend(frameon=False)
    figure.savefig(RESULTS / "reliability.png", dpi=90)


def _to_fit():
    return [name for name, scenario in SCENARIOS.items() if scenario.weight]


def fit(again=""):
    """Fit the decision, and write its coefficients. With "again", redo the nested fits first."""
    if again == "again":
        shutil.rmtree(CACHE / "fits", ignore_errors=True)
    write_coefficients("decision", FLOORS, vars(fit_network(fitted_cases(_to_fit()))))


def score():
    """Score every scenario, by decisions that were fitted without its people and dipoles."""
    every = fitted_cases(_to_fit())
    cases, outcomes = held_out(every)
    names = np.array([case.scenario for case in cases])
    header = ["Cases", "Right (%)", "Too many (%)", "Stated probability (%)"]
    header += ["In the range (%)", "Median error at the true count (mm)"]
    rows = list(_rows(cases, outcomes, {name: names == name for name in _to_fit()}))
    for name in SCENARIOS:
        if name not in _to_fit():
            rows.append(_row(name, each(_whole_call, keys([name]))))
    report("known_counts", ["Scenario", *header], rows)
    families = {name: np.char.startswith(names, name) for name in FAMILIES}
    _draw_calibration(outcomes, families)
    masks = families | {"Noise alone": np.char.startswith(names, "Noise")}
    folds = np.array([min(case.folds) for case in cases])
    for family in FAMILIES[:2]:
        masks |= {
            f"{family}, fold {f + 1}": families[family] & (folds == f) for f in range(3)
        }
    has_source = np.array([case.truth > 0 for case in cases])
    rows = list(_rows(cases, outcomes, masks | {"All with a source": has_source}))
    rows.append(
        _row("The same with no hidden layer", held_out(every, 0)[1][has_source])
    )
    report("known_counts_summary", ["Scenarios", *header], rows)


def _with_and_without_electrodes(cap, count, repeat):
    rng = np.random.default_rng([SEED, count, repeat])
    case = planted(count, rng, array="both", caps=(cap,), sizes="weak", given="cov")
    return [case.run(picks=picks).n_sources == count for picks in ("meg", None)]


def beside_meg():
    """Count the same weak responses from MEG alone, and with electrodes beside it."""
    rows = []
    for cap in 7, 19, 64:
        cases = [(cap, count, k) for count in (1, 2, 3, 4) for k in range(12)]
        alone, both = np.array(each(_with_and_without_electrodes, cases), float).T
        rows.append([cap, len(cases), percent(alone), with_error(both - alone)])
    header = ["Electrodes", "Cases", "Right from MEG alone (%)"]
    report("beside_meg", [*header, "Change with the electrodes (points)"], rows)


def try_constants(*arguments):
    """Score constants such as MODEL_ERROR=0.1, on the scenarios that start with the other words.

    The decision is not fitted anew. A number under 1 takes that share of the cases.
    """
    changes = dict(text.split("=") for text in arguments if "=" in text)
    share = next((float(text) for text in arguments if text.startswith("0.")), 1.0)
    starts = tuple(text for text in arguments if "=" not in text and text[0] != "0")
    names = [name for name in _to_fit() if name.startswith(starts or "")]
    usual = fitted_cases(names, share)
    for name, text in changes.items():
        if not hasattr(_constants, name):
            sys.exit(f"There is no constant {name}.")
        setattr(_constants, name, type(getattr(_constants, name))(float(text)))
    changed = each(fit_case, keys(names, share))
    before, after = (
        np.array([outcome(case, fitted_network())[0] == 0 for case in cases], float)
        for cases in (usual, changed)
    )
    scenarios = np.array([case.scenario for case in usual])
    masks = {name: scenarios == name for name in names} | {"All": scenarios != ""}
    rows = [
        [name, mask.sum(), percent(before[mask]), with_error((after - before)[mask])]
        for name, mask in masks.items()
    ]
    show(changes, ["Scenario", "Cases", "Right as it is (%)", "Change (points)"], rows)
