"""The cases that the default method is scored on, and how to run them."""

from dataclasses import dataclass
from functools import partial

import mne
import numpy as np
import scenarios as s
from common import changed, run
from joblib import Parallel, delayed
from people import lasting, person

SEED = 2026  # Not one that the method was developed or calibrated with.


@dataclass(frozen=True)
class Suite:
    """A ``scenario`` of one ``group``, with so many ``repeats`` for each true count."""

    group: str
    scenario: object
    truths: range
    repeats: int


def _group(group, truths, repeats, scenarios):
    return {name: Suite(group, s, truths, repeats) for name, s in scenarios.items()}


def _noise(scenario, runs, **options):
    return Suite("noise", partial(scenario, **options), range(1), runs)


PEOPLE = {
    "EEG, peaks": person,
    "EEG, peaks, as Epochs": partial(person, epochs=True),
    "EEG, other shapes": partial(person, shapes="varied"),
    "MEG, peaks": partial(person, sensors="meg"),
    "MEG, other shapes": partial(person, sensors="meg", shapes="varied"),
}
LASTING = {
    "EEG, real time courses": partial(lasting, with_cov=True),
    "EEG, real time courses, no covariance": partial(lasting, with_cov=False),
}
PHANTOM = {
    "0-160 ms": s.phantom,
    "54-94 ms": partial(s.phantom, window=(0.054, 0.094)),
    "0-160 ms, 7 mm grid, head 3 mm off": partial(s.phantom, spacing=7.0, shift_mm=3.0),
}
COVARIANCE = {
    "Low-passed after the covariance was made": partial(
        s.covariance_misfits, change="low-pass"
    ),
    "Diagonal covariance": partial(s.covariance_misfits, change="diagonal"),
    "Ad hoc covariance": partial(s.covariance_misfits, change="ad hoc"),
}
WRONG_HEAD = {
    "MEG, points": s.wrong_head,
    "MEG, 20 mm patches": partial(s.wrong_head, radius=0.01),
    "MEG, coherent 10 mm patches": partial(s.wrong_head, radius=0.005, correlation=1),
    "EEG, 10 mm patches": partial(s.wrong_head, array="eeg", radius=0.005),
    "EEG, coherent 10 mm patches": partial(
        s.wrong_head, array="eeg", radius=0.005, correlation=1
    ),
}
ARRAYS = {
    "64 electrodes, 5 dB": partial(s.separated, array="eeg"),
    "CTF-275, 5 dB": partial(s.separated, array="ctf"),
    "100 OPMs, 5 dB": partial(s.separated, array="opm"),
    "Neuromag, one sample, 10 dB": partial(
        s.separated, array="neuromag", n_times=1, snr_db=10
    ),
    "Neuromag, brain noise, 20 trials": partial(s.filtered, brain=True),
}
NOISE = {
    "White, free dipoles": _noise(s.separated, 100, array="neuromag"),
    "White, fixed dipoles on a cortex": _noise(s.paper, 60),
    "1-35 Hz, covariance from 20 baselines": _noise(s.filtered, 40),
    "The same, as Epochs": _noise(s.filtered, 20, epochs=True),
    "The same with brain noise, as Evoked": _noise(s.filtered, 70, brain=True),
    "Brain noise, empty-room covariance": _noise(
        s.filtered, 20, brain=True, cov="empty room"
    ),
    "Real EEG at random times, 0.5 s": _noise(s.random_eeg, 200),
    "The same, as Epochs of 0.5 s": _noise(s.random_eeg, 100, epochs=True),
    "The same, as Evoked of 2 s": _noise(s.random_eeg, 200, tmax=2.0),
    "The same, 1-35 Hz, as Evoked of 0.5 s": _noise(s.random_eeg, 200, band=(1, 35)),
    "Real EEG with no covariance, 0.5 s": _noise(s.random_eeg, 200, with_cov=False),
    "Real EEG with no covariance, 2 s": _noise(
        s.random_eeg, 200, tmax=2.0, with_cov=False
    ),
    "Another real EEG with no covariance, 64 electrodes": _noise(
        lasting, 200, with_cov=False
    ),
}
SUITES = (
    _group("people", range(5), 30, PEOPLE)
    | _group("lasting", range(5), 30, LASTING)
    | _group("phantom", range(6), 50, PHANTOM)
    | _group("covariance", range(1, 4), 15, COVARIANCE)
    | _group("wrong_head", range(4), 25, WRONG_HEAD)
    | _group("arrays", range(4), 15, ARRAYS)
    | NOISE
    | _group("auditory", range(2, 3), 20, {"Auditory peak": s.auditory})
    | _group("auditory", range(1), 20, {"Auditory baseline": s.auditory})
)


def draw(name, truth, repeat, seed):
    """Return one case of a suite."""
    return SUITES[name].scenario(truth, np.random.default_rng([seed, truth, repeat]))


def outcome(case, constants):
    """Return the count, its range and its probability, with some constants changed."""
    with changed(constants):
        result = run(case)
    count = result.n_sources
    return count, *result.n_sources_range, result.count_probabilities[count]


def _job(measure, name, truth, repeat, seed):
    mne.set_log_level("ERROR")
    return measure(draw(name, truth, repeat, seed))


def each_case(measure, names, seed, share=1.0):
    """Yield each suite's name, true counts and measurements, for a share of its cases."""
    with Parallel(n_jobs=-1, backend="multiprocessing") as parallel:
        for name in names:
            suite = SUITES[name]
            repeats = range(max(round(share * suite.repeats), 1))
            cases = [(truth, k) for truth in suite.truths for k in repeats]
            found = parallel(
                delayed(_job)(measure, name, *case, seed) for case in cases
            )
            yield name, np.array([truth for truth, _ in cases]), found
