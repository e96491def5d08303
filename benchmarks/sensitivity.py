"""Move each constant of the default down and up, in about 20 minutes on two cores."""

from functools import partial

import numpy as np
from common import report
from replay import results_of
from suites import SEED, SUITES, each_case

from mne_nsources import _constants

SHARE = 0.2  # The first fifth of the cases of score.py.
GROUPS = {
    "people": "People",
    "phantom": "Phantom",
    "wrong_head": "Wrong heads",
    "noise": "Noise alone",
}
FACTOR = 1.5
# Shares whose effect goes with their distance from 1, or with their order of magnitude.
OWN_STEPS = {
    "DIPOLAR_SHARE": (0.97, 0.997),
    "CAUTION": (0.99, 0.9999),
    "SPECTRUM_FLOOR": (3e-5, 3e-4),
    "NOISE_SHARE": (0.35, 0.65),
}


def steps(name):
    """Return a lower and a higher value of a constant, of its own type."""
    value = getattr(_constants, name)
    both = OWN_STEPS.get(name, (value / FACTOR, value * FACTOR))
    return [round(v) if isinstance(value, int) else float(f"{v:.4g}") for v in both]


def counts(case, variants):
    """Return the usual count of a case, and that under each variant."""
    return [result.n_sources for result in results_of(case, variants)]


def accuracies(group, variants):
    """Return the number of cases, and the percentage right as usual and in each variant."""
    names = [name for name, suite in SUITES.items() if suite.group == group]
    runs = each_case(partial(counts, variants=variants), names, SEED, SHARE)
    right = np.vstack([found == truths[:, None] for _, truths, found in runs])
    return len(right), 100 * right.mean(axis=0)


def main():
    """Write the change in accuracy, in points, for each constant and group."""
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
    report("default_sensitivity", header, rows)


if __name__ == "__main__":
    main()
