"""Move each constant of the default down and up, in about 30 minutes on two cores."""

from functools import partial

import numpy as np
from common import changed, count, show
from suites import SEED, SUITES, each_case

from mne_nsources import _constants

SHARE = 0.1  # The first tenth of the cases of score.py.
GROUPS = {
    "people": "People",
    "lasting": "Real time courses",
    "phantom": "Phantom",
}
FACTOR = 1.5


def steps(name):
    """Return a lower and a higher value of a constant, of its own type."""
    value = getattr(_constants, name)
    both = value / FACTOR, value * FACTOR
    return [round(v) if isinstance(value, int) else float(f"{v:.4g}") for v in both]


def counts(case, variants):
    """Return the usual count of a case, and that under each variant."""
    found = []
    for constants in ({}, *variants):
        with changed(constants):
            found.append(count(case))
    return found


def accuracies(group, variants):
    """Return the number of cases, and the percentage right as usual and in each variant."""
    names = [name for name, suite in SUITES.items() if suite.group == group]
    runs = each_case(partial(counts, variants=variants), names, SEED, SHARE)
    right = np.vstack([found == truths[:, None] for _, truths, found in runs])
    return len(right), 100 * right.mean(axis=0)


def main():
    """Print the change in accuracy, in points, for each constant and group."""
    names = [name for name in vars(_constants) if name.isupper()]
    variants = [{name: value} for name in names for value in steps(name)]
    header, rows = ["Constant", "Value", "Lower / higher value"], []
    for name in names:
        low, high = steps(name)
        rows.append([f"``{name}``", getattr(_constants, name), f"{low:g} / {high:g}"])
    for group, label in GROUPS.items():
        n_cases, (usual, *others) = accuracies(group, variants)
        header.append(f"{label}: change from {usual:.0f}% right of {n_cases} cases")
        changes = np.reshape(others, (-1, 2)) - usual
        for row, pair in zip(rows, changes, strict=True):
            row.append(" / ".join(f"{round(x):+d}" if round(x) else "0" for x in pair))
    show("default_sensitivity", header, rows)


if __name__ == "__main__":
    main()
