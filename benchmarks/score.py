"""Score the default method on every scenario, in a quarter of an hour on two cores.

python score.py                      # everything; rewrites the manual's tables
python score.py phantom noise        # some groups; rewrites their tables
python score.py EEG_ERROR_FACTOR=4 people    # with a constant changed; only prints
"""

import sys
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from common import RESULTS, count_columns, percent, report, show
from suites import SEED, SUITES, each_case, outcome

GROUPS = "people", "lasting", "phantom", "covariance", "wrong_head", "arrays", "noise"
POOLS = {
    "People, EEG": ("people", "EEG"),
    "People, MEG": ("people", "MEG"),
    "Real time courses": ("lasting", ""),
    "Phantom": ("phantom", ""),
    "Wrong heads": ("wrong_head", ""),
}
CONFIDENT = 0.9
BINS, FEWEST_IN_BIN = (0.4, 0.55, 0.7, 0.8, 0.9, 0.95), 15


def accuracy_table(scores):
    """Return the header, and rows with the percentage right for each true count."""
    rows = []
    for name, (truth, found, *_) in scores.items():
        cells = [percent(found[truth == k] == k) for k in SUITES[name].truths]
        rows.append([name, *cells, f"{100 * np.mean(found == truth):.1f}"])
    return ["Scenario", *count_columns(SUITES[name].truths), "Mean (% right)"], rows


def false_alarm_table(scores):
    """Return the header, and rows with how often noise alone is given a source."""
    rows = [[name, np.count_nonzero(s[1]), len(s[1])] for name, s in scores.items()]
    return ["Kind of noise", "Runs that counted a source", "Runs in all"], rows


def pooled(scores):
    """Return the scores of all scenarios of each kind, side by side."""
    return {
        pool: np.hstack(
            [
                s
                for n, s in scores.items()
                if SUITES[n].group == group and n.startswith(start)
            ]
        )
        for pool, (group, start) in POOLS.items()
    }


def calibration_table(pools):
    """Return the header, and rows that compare stated probabilities with what is right."""
    header = ["Scenarios", "Counts that are right (%)", "Mean stated probability (%)"]
    header += ["Counts stated at 0.9 or more (%)", "Of those, right (%)"]
    header += ["Ranges that hold the truth (%)", "Mean width of the range (sources)"]
    rows, pools = [], pools | {"All": np.hstack(list(pools.values()))}
    for name, (truth, found, low, high, stated) in pools.items():
        right, confident = found == truth, stated >= CONFIDENT
        rows.append(
            [name, percent(right), percent(stated), percent(confident)]
            + [percent(right[confident]), percent((low <= truth) & (truth <= high))]
            + [f"{np.mean(high - low):.2f}"]
        )
    return header, rows


def draw_reliability(pools):
    """Draw the share of right counts against the probability that was stated."""
    figure, axes = plt.subplots(figsize=(5, 4.4), layout="constrained")
    axes.plot([0.2, 1], [0.2, 1], "--", color="0.6", label="Perfect")
    for name, (truth, found, _, _, stated) in pools.items():
        bins = np.digitize(stated, BINS)
        masks = [
            bins == k for k in np.unique(bins) if np.sum(bins == k) >= FEWEST_IN_BIN
        ]
        points = [(stated[m].mean(), np.mean((found == truth)[m])) for m in masks]
        axes.plot(*zip(*points, strict=True), "o-", label=name)
    axes.set(xlabel="Stated probability of the count", ylabel="Share that is right")
    axes.legend(frameon=False)
    figure.savefig(RESULTS / "reliability.png", dpi=90)


def main(arguments):
    """Score the named groups, with the named constants changed."""
    changes = [argument.split("=") for argument in arguments if "=" in argument]
    constants = {
        name: int(text) if text.isdigit() else float(text) for name, text in changes
    }
    write, scores = show if constants else report, {}
    groups = [argument for argument in arguments if "=" not in argument] or GROUPS
    if not set(groups) <= set(GROUPS):
        raise SystemExit(f"The groups are {', '.join(GROUPS)}.")
    for group in groups:
        names = [name for name, suite in SUITES.items() if suite.group == group]
        runs = each_case(partial(outcome, constants=constants), names, SEED)
        found = {name: np.c_[truths, rows].T for name, truths, rows in runs}
        table = false_alarm_table if group == "noise" else accuracy_table
        write(f"default_{group}", *table(found))
        scores |= found
    if {group for group, _ in POOLS.values()} <= set(groups):
        write("default_calibration", *calibration_table(pooled(scores)))
        if not constants:
            draw_reliability(pooled(scores))


if __name__ == "__main__":
    main(sys.argv[1:])
