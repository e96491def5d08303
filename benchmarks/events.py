"""Single events in real EEG, and their foci."""

import numpy as np

from mne_nsources import estimate_epochs

from .common import SEED, each, percent, report, with_error
from .scenarios import events

N_RUNS, N_EVENTS = 10, 40
N_DRAWS, FOCI_APART = 30, 0.04
# Events that are too weak to count alone, and how near their one focus has to be found.
N_WEAK, WEAK_SIZE, WEAK_RUNS, NEAR = 10, 4, 30, 0.03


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


def _counted(case):
    return estimate_epochs(case.inst, case.forward, verbose="error")


def _outcome(name, run):
    """Return the right foci, the right counts, their probability, and the foci that overlap."""
    rng = np.random.default_rng([SEED, run])
    firing = rng.permutation(FIRING[name])
    found = _counted(events(firing, rng, jitter=0.02, spread=2.0))
    together = np.mean(found.in_focus.sum(axis=0) > 1)
    right = np.mean(found.counts == firing.sum(axis=1))
    return found.n_foci == firing.shape[1], right, found.probabilities.mean(), together


def _foci_outcome(run):
    """Tell whether the number of foci is right, and whether the commonest has one."""
    rng, count = np.random.default_rng([SEED, run]), 1 + run % 3
    firing = rng.choice([-1, 0, *range(count)], N_EVENTS)[:, None] == np.arange(count)
    found = _counted(events(firing, rng, apart=FOCI_APART))
    commonest = firing[:, firing.sum(axis=0).argmax()]
    own = (found.in_focus & commonest).sum(axis=1) > found.in_focus.sum(axis=1) / 2
    return found.n_foci == count, own.any()


def _burst_outcome(burst, run):
    """Tell whether just the focus of weak events is found, if one has a ``burst`` elsewhere."""
    firing = np.c_[np.ones(N_WEAK, bool), np.arange(N_WEAK) == 0]
    case = events(firing, np.random.default_rng([SEED, run]), size=(WEAK_SIZE, burst))
    foci = _counted(case).foci
    return len(foci) == 1 and np.linalg.norm(foci - case.positions[0]) < NEAR


def main():
    """Score estimate_epochs."""
    rows = []
    for name in FIRING:
        foci, right, *others = np.transpose(
            each(_outcome, [(name, k) for k in range(N_RUNS)])
        )
        rows.append([name, int(foci.sum()), with_error(right), *map(percent, others)])
    header = ["True foci", f"Runs of {N_RUNS} with the right number of foci"]
    header += ["Events counted right (%)", "Mean stated probability (%)"]
    report("events", [*header, "Events given to several foci (%)"], rows)
    right, found = np.transpose(each(_foci_outcome, [(k,) for k in range(N_DRAWS)]))
    header = [
        "Draws",
        "With the right number of foci",
        "With the commonest focus missing",
    ]
    report("events_foci", header, [[N_DRAWS, right.sum(), np.sum(~found)]])
    rows = [
        [
            burst,
            with_error(each(_burst_outcome, [(burst, k) for k in range(WEAK_RUNS)])),
        ]
        for burst in (0, 30)
    ]
    report("events_bursts", ["Size of the burst (times the noise)", "Right (%)"], rows)
