"""What each rule of the default is worth, and what halving or doubling a constant costs.

python sensitivity.py rules        # about 25 minutes on two cores
python sensitivity.py constants    # about 25 minutes

Every variant counts the same cases. It is run only on those in which its constant is read, or
its function is called, and the detectors' work is reused where only the selector changes.
"""

import sys
from contextlib import ExitStack, contextmanager
from functools import cache
from types import ModuleType
from unittest import mock

import artefacts
import mne
import numpy as np
import people
import retest
import rhythms
import scenarios
import shared
from common import changed, report
from joblib import Parallel, delayed
from rules import RULES
from studies import COARSE, plain_responses, sphere_forward
from suites import SEED

from mne_nsources import _constants
from mne_nsources.detection.people._waveforms import detect_shared
from mne_nsources.fitting._dipole import fields
from mne_nsources.fitting._limits import DEFAULT_DIPOLES
from mne_nsources.methods._dipolar import dipole_limit
from mne_nsources.methods.dipoles._detectors import search, with_own_noise
from mne_nsources.prepare._recording import Recording, Setup, window_span
from mne_nsources.selection._select import select

THRESHOLD, FEW = 2.0, 4
PERSONS = "02", "26", "03"
HALVES = ("eeg", 4, 1), ("meg", 4, 1), ("eeg", 300, 1), ("eeg", 60, 3)
NAMES = [name for name in vars(_constants) if name.isupper()]


def prepared(case, **options):
    """Return a function that detects, the gain, the most dipoles, and the channels."""
    setup = Setup(case.forward, case.noise_cov, **options)
    span = window_span(case.inst, setup, case.tmin, case.tmax)
    recording = Recording(case.inst, setup, span)
    problem = with_own_noise(recording.problem(span))

    def detect():
        return search(problem, THRESHOLD).detection

    return detect, problem.gain, dipole_limit(problem, None), recording.info.ch_names


def is_count(truth):
    """Return the score of a case whose count is known."""
    return lambda selection, _: len(selection.sources) == truth


def planted(k, rng):
    """Return 1 to 4 responses: in EEG, in Epochs, in MEG, and with real time courses."""
    truth, kind = 1 + k % 4, k // 4 % 4
    if kind == 3:
        return prepared(people.lasting(truth, rng, with_cov=False)), is_count(truth)
    case = people.person(truth, rng, "meg" if kind == 2 else "eeg", epochs=kind == 1)
    return prepared(case), is_count(truth)


def wrong_head(k, rng):
    """Return phantom dipoles, or simulated ones that are fitted in a wrong head."""
    truth, kind = 1 + k % 3, k // 3 % 4
    if kind < 2:
        return prepared(scenarios.phantom(truth + 2, rng)), is_count(truth + 2)
    options = {"array": "eeg", "radius": 0.005} if kind == 2 else {"radius": 0.01}
    return prepared(scenarios.wrong_head(truth, rng, **options)), is_count(truth)


def rhythm(k, rng):
    """Return 0 to 4 rhythms in EEG, and in one case of five spikes beside them."""
    truth, design = k % 5, ("rise", "raw", "fall", "bare")[k // 5 % 4]
    inst, options, _ = rhythms.draw(design, "eeg", truth, rng)
    if design == "bare" and truth in (1, 2):
        inst, truth = rhythms.with_spikes(inst, rng), truth + 1
    case = scenarios.Case(inst, people.users_forward("eeg"), None)
    return prepared(case, **options), is_count(truth)


def group(k, rng):
    """Return 16 people who share 1 to 4 sources."""
    truth = 1 + k % 4
    data, space = shared.mapped(list(people.group(truth, rng)[0].values()))

    def detect():
        return detect_shared(data, space.basis, THRESHOLD, DEFAULT_DIPOLES).detection

    return (detect, space.gain, DEFAULT_DIPOLES, None), is_count(truth)


def noise(k, rng):
    """Return real EEG at random times: 2 s, 0.5 s or 60 ms, and with a covariance or none."""
    case = scenarios.random_eeg(0, rng, tmax=(2.0, 0.5, 0.06)[k % 3])
    case.noise_cov = case.noise_cov if k % 2 else None
    return prepared(case), is_count(0)


def short_baseline(k, rng):
    """Return real EEG at random times, with a baseline of 100 or 200 ms."""
    info, data, forward = ongoing(k % 3)
    before = (16, 32)[k // 3 % 2]
    length = before + 129
    trials = np.stack(
        np.split(
            data[:, : data.shape[1] // length * length], data.shape[1] // length, axis=1
        )
    )
    # As a user would, keep the quietest. Random signs make sure that nothing is common to them.
    trials = trials[
        np.argsort(np.ptp(trials, axis=2).max(axis=1))[: 2 * len(trials) // 3]
    ]
    trials *= rng.choice([-1, 1], (len(trials), 1, 1))
    epochs = mne.EpochsArray(
        trials, info, tmin=-before / info["sfreq"], baseline=(None, 0)
    )
    cov = mne.compute_covariance(epochs, tmax=0) if k // 6 % 2 else None
    return prepared(scenarios.Case(epochs.average(), forward, cov)), is_count(0)


@cache
def ongoing(k):
    """Return the info, the data and the forward of a minute of rest on 32 electrodes."""
    raw = rhythms.rest(PERSONS[k], "open").del_proj().filter(0.1, 30)
    raw.pick(raw.ch_names[::2]).set_eeg_reference(projection=True)
    return raw.info, raw.get_data(), sphere_forward(raw.info)


def meg_noise(k, rng):
    """Return MEG noise whose covariance is from 20 baselines, or the phantom at rest."""
    if k % 3 == 2:
        return prepared(scenarios.phantom(0, rng)), is_count(0)
    return prepared(scenarios.filtered(0, rng, brain=k % 3 == 1)), is_count(0)


def no_rhythm(k, rng):
    """Return two halves of real noise: 4 s of EEG or MEG, 5 minutes, or one 3 times as loud."""
    sensors, seconds, louder = HALVES[k % len(HALVES)]
    (info, data), low = people.noise(sensors), rng.integers(*rhythms.LOWEST)
    length = round(2 * seconds * info["sfreq"])
    part = data[:, rng.integers(data.shape[1] - length) :][:, :length]
    task, rest = rhythms.alternate(part, round(rhythms.PIECE * info["sfreq"]))
    raw, rest = mne.io.RawArray(louder * task, info), mne.io.RawArray(rest, info)
    case = scenarios.Case(raw, people.users_forward(sensors), None)
    return prepared(case, fmin=low, fmax=low + rhythms.WIDTH, noise=rest), is_count(0)


def auditory(_, rng):
    """Return the real auditory peak in MEG, on some grid."""
    return prepared(scenarios.auditory(2, rng)), is_count(2)


def artefact(k, rng):
    """Return spikes near the eyes, blinks, or a loose electrode."""
    every = list(artefacts.SCENARIOS.values())
    scenario, options, truth = every[k % len(every)]
    return prepared(scenario(rng, **options)), is_count(truth)


def repeating(k, rng):
    """Return half of a person's trials, to be scored on the other half."""
    condition, given = k % 5, list(retest.GIVEN)[k // 5 % 3]
    half, other = retest.halves(condition, rng)

    def score(selection, names):
        whitener = selection.whitener
        topographies = whitener.colorer @ fields(selection.sources, whitener.rank)
        return retest.explained(topographies, names, other)

    return prepared(retest.as_given(given, condition, half)), score


def both_sides(k, _):
    """Return a child's response to a sound, which has a source in each hemisphere."""
    children = [r for r in plain_responses() if r.study == "children"]

    def score(selection, _):
        x = [source.position[0] for source in selection.sources]
        return min(x, default=0) < -0.02 and max(x, default=0) > 0.02

    return prepared(children[k].case()), score


def steady(k, _):
    """Return a real response, which should get the same count on a coarser grid."""
    response = plain_responses()[3 * k % len(plain_responses())]
    detect, gain, limit, _ = prepared(response.case(spacing=COARSE))

    def score(selection, _):
        gain.cache.pop("leadfield", None)
        twin = select(detect(), gain, THRESHOLD, limit, limit)
        return len(twin.sources) == len(selection.sources)

    return prepared(response.case()), score


def alpha(k, _):
    """Return 20 s with closed eyes, whose alpha has a few sources, the first at the back."""
    person, start = PERSONS[k % 3], 20 * (k // 3 % 3)
    closed, opened = (rhythms.rest(person, eyes) for eyes in ("closed", "open"))
    case = scenarios.Case(closed, rhythms.rest_forward(), None, start, start + 20)

    def score(selection, _):
        y = [source.position[1] for source in selection.sources]
        return 0 < len(y) <= FEW and y[0] < 0

    return prepared(case, fmin=8, fmax=13, noise=None if k // 9 else opened), score


# Each score's cases, and how many of them the rules and the constants get.
SCORES = {
    "Planted responses": (planted, 48, 16),
    "Phantom and wrong heads": (wrong_head, 24, 9),
    "Rhythms": (rhythm, 30, 10),
    "Groups": (group, 24, 12),
    "Real noise": (noise, 180, 42),
    "Short baselines": (short_baseline, 180, 36),
    "MEG noise": (meg_noise, 24, 0),
    "Real noise in a band": (no_rhythm, 60, 16),
    "Auditory peak": (auditory, 8, 0),
    "Artefacts": (artefact, 40, 10),
    "Real trials, explained": (repeating, 45, 15),
    "Children, both sides": (both_sides, 16, 0),
    "Real people, steady": (steady, 18, 0),
    "Real alpha": (alpha, 18, 6),
}


@contextmanager
def applied(variant):
    """Change a variant's constants, and replace its functions, whose names have dots."""
    with ExitStack() as stack:
        stack.enter_context(changed({k: v for k, v in variant.items() if "." not in k}))
        for name in filter(lambda name: "." in name, variant):
            stack.enter_context(mock.patch(f"mne_nsources.{name}", variant[name]))
        yield


@contextmanager
def traced(functions):
    """Yield a set that collects the constants that are read and the functions that run."""
    used = set()

    class Traced(ModuleType):
        def __getattribute__(self, name):
            used.add(name)
            return super().__getattribute__(name)

    def spy(name):
        getter = mock.patch(f"mne_nsources.{name}")
        real = getattr(getter.getter(), getter.attribute)
        return lambda *args, **options: used.add(name) or real(*args, **options)

    with applied({name: spy(name) for name in functions}):
        _constants.__class__ = Traced
        try:
            yield used
        finally:
            _constants.__class__ = ModuleType


def scores_of(draw, k, variants):
    """Return a case's usual score, and then that under each variant."""
    (detect, gain, limit, names), score = draw(k, np.random.default_rng([SEED, k]))
    functions = {name for variant in variants for name in variant if "." in name}

    def selected(detection):
        return float(score(select(detection, gain, THRESHOLD, limit, limit), names))

    with traced(functions) as in_detectors:
        detection = detect()
    with traced(functions) as in_selector:
        found = [selected(detection)]
    for variant in variants:
        with applied(variant):
            if variant.keys() & in_detectors:
                gain.cache.pop("leadfield", None)
                found.append(selected(detect()))
                gain.cache.pop("leadfield", None)
            else:
                found.append(
                    selected(detection) if variant.keys() & in_selector else found[0]
                )
    return found


def table(variants, size):
    """Return the scores' headers, and each variant's changes in points with their errors."""
    header, columns = [], []
    # These workers keep the forwards that they have made.
    with Parallel(n_jobs=-1, backend="multiprocessing") as parallel:
        for name, (draw, *sizes) in SCORES.items():
            if not sizes[size]:
                continue
            jobs = (delayed(scores_of)(draw, k, variants) for k in range(sizes[size]))
            scores = 100 * np.array(parallel(jobs))
            header.append(f"{name}: {scores[:, 0].mean():.0f}% of {len(scores)}")
            changes = scores[:, 1:] - scores[:, :1]
            errors = changes.std(axis=0) / np.sqrt(len(scores))
            columns.append(list(zip(changes.mean(axis=0), errors, strict=True)))
            print(header[-1], flush=True)
    return header, list(zip(*columns, strict=True))


def points(change):
    """Return a change as text."""
    return f"{round(change):+d}" if round(change) else "0"


def rules():
    """Switch each rule off."""
    header, changes = table(list(RULES.values()), 0)
    rows = [
        [
            name,
            *(
                f"{points(x)} ± {error:.0f}" if error >= 0.5 else points(x)
                for x, error in row
            ),
        ]
        for name, row in zip(RULES, changes, strict=True)
    ]
    report("default_rules", ["Without this rule", *header], rows)


def constants():
    """Halve and double each constant."""
    values = [getattr(_constants, name) for name in NAMES]
    variants = [
        {name: type(value)(value * factor)}
        for name, value in zip(NAMES, values, strict=True)
        for factor in (0.5, 2)
    ]
    header, changes = table(variants, 1)
    rows = [
        [f"``{name}``", f"{value:g}"]
        + [
            f"{points(a)} / {points(b)}"
            for (a, _), (b, _) in zip(low, high, strict=True)
        ]
        for name, value, low, high in zip(
            NAMES, values, changes[::2], changes[1::2], strict=True
        )
    ]
    report("default_constants", ["Halved / doubled", "Value", *header], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("rules", "constants"):
        {"rules": rules, "constants": constants}[part]()
