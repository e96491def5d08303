"""Run a benchmark quietly, and keep its table where the docs include it."""

import os
import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import mne

import mne_nsources
from mne_nsources import _constants

RESULTS = Path(__file__).parents[1] / "doc" / "results"
mne.set_log_level("ERROR")
os.environ["MNE_LOGGING_LEVEL"] = "ERROR"  # For parallel workers.
warnings.simplefilter("ignore", mne_nsources.SourceCountWarning)


def run(case, method="auto"):
    """Return the result of one scenario's case."""
    return mne_nsources.estimate(
        case.inst,
        case.forward,
        case.noise_cov,
        method=method,
        tmin=case.tmin,
        tmax=case.tmax,
        verbose="error",
    )


def count(case, method="auto"):
    """Return the count of one scenario's case."""
    return run(case, method).n_sources


def changed(constants):
    """Give some of the default's constants other values for a while."""
    return mock.patch.multiple(_constants, **constants) if constants else nullcontext()


def show(name, header, rows):
    """Print a table."""
    lines = [" | ".join(map(str, row)) for row in (header, *rows)]
    print("", name, *lines, sep="\n", flush=True)


def report(name, header, rows):
    """Print a table, and write it for the docs."""
    lines = [";".join(map(str, row)) for row in (header, *rows)]
    RESULTS.mkdir(exist_ok=True, parents=True)
    (RESULTS / f"{name}.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
    show(name, header, rows)


def percent(hits):
    """Return the share of true values as a whole percentage."""
    hits = list(hits)
    return round(100 * sum(hits) / len(hits))


def count_columns(truths):
    """Return the headers of columns that hold the percentage right for each true count."""
    return [f"{k} source{'s' * (k != 1)} (% right)" for k in truths]
