"""Switch off the rules that only weak or widespread responses need, in about 4 minutes."""

from contextlib import nullcontext
from functools import partial
from unittest import mock

import numpy as np
from common import count, percent, report
from joblib import Parallel, delayed
from people import person, uneven_pair, widespread
from replay import changed
from suites import SEED

from mne_nsources.methods.dipoles import _peak, _search, _survey


def one_finalist():
    """Scan only the tile that the probes rank first."""
    return changed({"N_FINALISTS": 1})


def no_mirror():
    """Make a dipole at another's mirror image pay for searching the whole head."""
    return mock.patch.object(_search.DipoleSearch, "_share_searched", return_value=1.0)


def no_peak_test():
    """Search only along whitened fields."""
    return mock.patch.object(_survey, "make_peak_test", return_value=None)


def drift_of_window():
    """Take the drift from the window alone."""
    return mock.patch.object(_peak.PeakTest, "drift", lambda _, time: time.growth)


# Each rule: how to switch it off, its scenario in words and in code, the truth, the runs.
RULES = {
    "Scanning several tiles, not just the best": (
        one_finalist,
        "One MEG source, 7 to 9 times the noise",
        partial(person, 1, sensors="meg", sizes=(7, 9)),
        1,
        400,
    ),
    "The easier test at a mirror image": (
        no_mirror,
        "A bilateral MEG pair, 15 and 5 times the noise",
        partial(uneven_pair, sensors="meg", sizes=(15, 5)),
        2,
        100,
    ),
    "The test of the largest peaks": (
        no_peak_test,
        "A slow, widespread EEG wave, 8 times the scalp's noise",
        partial(widespread, width=0.08, size=8),
        1,
        100,
    ),
    "Using the baseline too for that test's drift": (
        drift_of_window,
        "The same wave, 5 times the scalp's noise",
        partial(widespread, width=0.08, size=5),
        1,
        200,
    ),
}


def counts(switch, scenario, repeat):
    """Return one case's count with the rule and without it."""
    case, found = scenario(rng=np.random.default_rng([SEED, repeat])), []
    for setting in (nullcontext, switch):
        with setting():
            found.append(count(case))
    return found


if __name__ == "__main__":
    rows = []
    for rule, (switch, words, scenario, truth, runs) in RULES.items():
        jobs = (delayed(counts)(switch, scenario, k) for k in range(runs))
        right = np.array(Parallel(n_jobs=-1)(jobs)) == truth
        rows.append([rule, words, runs, *map(percent, right.T)])
    header = ["Rule", "Scenario", "Runs", "Right with it (%)", "Right without it (%)"]
    report("default_rules", header, rows)
