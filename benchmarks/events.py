"""Score and time estimate_epochs on events in real EEG, in about 10 minutes."""

import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import mne
import numpy as np
from common import percent, report
from joblib import Parallel, delayed
from people import events, weak_events
from speed import megabytes, seconds

from mne_nsources import estimate, estimate_epochs
from mne_nsources.counting import _foci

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
# Events that are too weak to count alone, and how near their one focus has to be found.
N_DRAWS, FOCI_APART = 100, 0.04
N_WEAK, WEAK_SIZE, WEAK_RUNS, NEAR = 10, 4, 60, 0.03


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


def foci_outcome(run):
    """Tell whether the number of foci is right, and whether the commonest has one."""
    rng, count = np.random.default_rng([SEED, run]), 1 + run % 3
    firing = rng.choice([-1, 0, *range(count)], N_EVENTS)[:, None] == np.arange(count)
    case = events(firing, rng, apart=FOCI_APART)
    found = estimate_epochs(case.inst, case.forward, verbose="error")
    commonest = firing[:, firing.sum(axis=0).argmax()]
    own = (found.in_focus & commonest).sum(axis=1) > found.in_focus.sum(axis=1) / 2
    return found.n_foci == count, own.any()


def burst_outcome(burst, run):
    """Tell whether just the true focus is found, with lone bursts left out and without."""
    case = weak_events(np.random.default_rng([SEED, run]), N_WEAK, WEAK_SIZE, burst)

    def is_right():
        foci = estimate_epochs(case.inst, case.forward, verbose="error").foci
        return len(foci) == 1 and np.linalg.norm(foci - case.positions) < NEAR

    with mock.patch.object(_foci, "_lone_bursts", return_value=[]):
        without = is_right()
    return is_right(), without


def burst_rows():
    """Yield a row for weak events without a burst, and with one."""
    for burst in 0, 30:
        jobs = (delayed(burst_outcome)(burst, run) for run in range(WEAK_RUNS))
        yield [burst, *map(percent, np.transpose(Parallel(n_jobs=-1)(jobs)))]


def repeated(epochs, n_events, folder):
    """Return so many copies of the epochs, from a file that is not preloaded."""
    data = np.resize(epochs.get_data(), (n_events, *epochs.get_data().shape[1:]))
    path = Path(folder) / f"{n_events}-epo.fif"
    mne.EpochsArray(data, epochs.info, tmin=epochs.tmin, baseline=(None, 0)).save(path)
    return mne.read_epochs(path, preload=False)


def many_events(sensors):
    """Return 200 events of two foci."""
    firing = np.tile(FIRING["Two, at three to one"], (5, 1))
    rng = np.random.default_rng(SEED)
    return events(rng.permutation(firing), rng, sensors=sensors)


def cost_row(sensors):
    """Time each further event against three ways to call estimate."""
    case = many_events(sensors)
    some, noise = case.inst[:N_EVENTS], case.inst[:N_EVENTS].crop(tmax=0)
    options = {"forward": case.forward, "verbose": "error"}
    few, many = (
        seconds(partial(estimate_epochs, epochs, **options), 2)
        for epochs in (some, case.inst)
    )
    further = (many - few) / (len(case.inst) - N_EVENTS)

    def one_by_one(**more):
        for k in range(N_EVENTS):
            estimate(some[k], **options, **more)

    calls = [
        seconds(partial(estimate, some, **options)),
        seconds(partial(one_by_one, noise=noise), 1) / N_EVENTS,
        seconds(partial(one_by_one, noise_cov=case.noise_cov), 1) / N_EVENTS,
    ]
    return [sensors.upper(), *(f"{further / call:.2f}" for call in calls)]


def growth_rows():
    """Time 200 and 2,000 events of EEG, and measure their memory."""
    case, first = many_events("eeg"), None
    with tempfile.TemporaryDirectory() as folder:
        for n_events in (200, 2000):
            epochs = repeated(case.inst, n_events, folder)
            job = partial(estimate_epochs, epochs, case.forward, verbose="error")
            taken = seconds(job, 1)
            first = first or taken
            yield [f"{n_events:,}", f"{taken / first:.1f}", megabytes(job)]


if __name__ == "__main__":
    parts = sys.argv[1:] or ("accuracy", "foci", "bursts", "cost")
    if "foci" in parts:
        right, found = np.transpose(
            Parallel(n_jobs=-1)(map(delayed(foci_outcome), range(N_DRAWS)))
        )
        header = [
            "Draws",
            "With the right number of foci",
            "With the commonest focus missing",
        ]
        report("events_foci", header, [[N_DRAWS, right.sum(), np.sum(~found)]])
    if "bursts" in parts:
        header = ["Size of the burst (times the noise)"]
        header += ["Right with the rule (%)", "Right without it (%)"]
        report("events_bursts", header, list(burst_rows()))
    if "accuracy" in parts:
        header = [
            "True foci",
            "Jitter and unequal sizes",
            f"Runs of {N_RUNS} with the right number of foci",
            "Events counted right (%)",
            "Mean stated probability (%)",
            "Events given to several foci (%)",
        ]
        report("events", header, list(accuracy_rows()))
    if "cost" in parts:
        header = [
            "Sensors",
            f"Share of a call on {N_EVENTS} epochs",
            "Share of a call on one epoch, with all baselines as noise",
            "Share of a call on one epoch, with a ready covariance",
        ]
        report("events_cost", header, list(map(cost_row, ("eeg", "meg"))))
        header = ["Events", "Relative time", "Peak memory (MB)"]
        report("events_growth", header, list(growth_rows()))
