"""Score and time estimate_epochs on events in real EEG, in about 10 minutes."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import mne
import numpy as np
from common import percent, report
from joblib import Parallel, delayed
from people import events
from speed import megabytes, seconds

from mne_nsources import estimate, estimate_epochs

SEED, N_RUNS, N_EVENTS = 2026, 20, 40


def apart(*sizes):
    """Return which focus fires in which event, where only one does at a time."""
    foci = np.repeat(np.arange(-1, len(sizes)), [N_EVENTS - sum(sizes), *sizes])
    return foci[:, None] == np.arange(len(sizes))


FIRING = {
    "None": apart(),
    "One": apart(30),
    "Two, at three to one": apart(22, 8),
    "Three": apart(10, 10, 10),
    "Two that always fire together": np.repeat(apart(30), 2, axis=1),
}
VARIED = {"No": {}, "Yes": {"jitter": 0.02, "spread": 2.0}}


def outcome(firing, options, run):
    """Return the right counts, their probability, the right foci, and those that overlap."""
    rng = np.random.default_rng([SEED, run])
    firing = rng.permutation(firing)
    case = events(firing, rng, **options)
    found = estimate_epochs(case.inst, case.forward, verbose="error")
    together = np.mean(found.in_focus.sum(axis=0) > 1)
    right = np.mean(found.counts == firing.sum(axis=1))
    return right, found.probabilities.mean(), found.n_foci == firing.shape[1], together


def accuracy_rows():
    """Yield a row for each pattern of firing, with alike events and with varied ones."""
    for name, firing in FIRING.items():
        for varied, options in VARIED.items():
            jobs = (delayed(outcome)(firing, options, run) for run in range(N_RUNS))
            right, stated, foci, together = np.array(Parallel(n_jobs=-1)(jobs)).T
            shares = percent(right), percent(stated), percent(together)
            yield [name, varied, int(foci.sum()), *shares]


def repeated(epochs, n_events, folder):
    """Return so many copies of the epochs, from a file that is not preloaded."""
    data = np.resize(epochs.get_data(), (n_events, *epochs.get_data().shape[1:]))
    path = Path(folder) / f"{n_events}-epo.fif"
    mne.EpochsArray(data, epochs.info, tmin=epochs.tmin, baseline=(None, 0)).save(path)
    return mne.read_epochs(path, preload=False)


def cost_row(sensors):
    """Time further events against calls of estimate, and 2,000 events against 200."""
    firing = np.tile(FIRING["Two, at three to one"], (5, 1))
    case = events(firing, np.random.default_rng(SEED), sensors=sensors)
    count = partial(estimate, forward=case.forward, verbose="error")
    singles = [case.inst[k] for k in range(N_EVENTS)]
    noise = case.inst.copy().crop(tmax=0)
    calls = [
        seconds(lambda: [count(one, noise=noise) for one in singles], 1) / N_EVENTS,
        seconds(lambda: [count(one, noise_cov=case.noise_cov) for one in singles], 1)
        / N_EVENTS,
    ]
    with tempfile.TemporaryDirectory() as folder:
        jobs = [
            partial(
                estimate_epochs,
                repeated(case.inst, n, folder),
                case.forward,
                verbose="error",
            )
            for n in (200, 2000)
        ]
        (few, many), memory = [seconds(j, 1) for j in jobs], list(map(megabytes, jobs))
    further = (many - few) / 1800
    ratios = [f"{further / call:.2f}" for call in calls]
    return [sensors.upper(), *ratios, f"{many / few:.1f}", "{} and {}".format(*memory)]


if __name__ == "__main__":
    if "cost" not in sys.argv:
        header = [
            "Foci",
            "Jitter and unequal sizes",
            f"Runs of {N_RUNS} with the right number of foci",
        ]
        header += [
            "Events counted right (%)",
            "Mean stated probability (%)",
            "Events given to several foci (%)",
        ]
        report("events", header, list(accuracy_rows()))
    if "accuracy" not in sys.argv:
        header = [
            "Sensors",
            "A further event, over estimate with all baselines as noise",
        ]
        header += [
            "The same, over estimate with a covariance",
            "Time of 2,000 events over 200",
        ]
        report(
            "events_cost",
            [*header, "MB for 200 and 2,000"],
            list(map(cost_row, ("eeg", "meg"))),
        )
