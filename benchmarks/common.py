"""The one type of case, and how cases are run and their scores are written."""

import os
import pickle
from dataclasses import dataclass, field, replace
from pathlib import Path

import mne
import numpy as np
from joblib import Parallel, delayed

import mne_nsources

RESULTS = Path(__file__).parents[1] / "doc" / "results"
CACHE = Path(__file__).parent / ".cache"
SEED = 2026


@dataclass(frozen=True)
class Case:
    """One call of the default, and what is known of its answer.

    Attributes
    ----------
    inst : mne.Evoked | mne.Epochs | mne.io.Raw | dict
        The data; a dict holds a group's people.
    forward : mne.Forward
        What the user has.
    noise_cov : mne.Covariance | None
        The same.
    options : dict
        The call's other arguments.
    positions : array, shape (n_sources, 3) | None
        The true places, if they are known.
    folds : frozenset
        The folds of the people or of the phantom's dipoles whose fields it has.
    """

    inst: object
    forward: object
    noise_cov: object = None
    options: dict = field(default_factory=dict)
    positions: object = None
    folds: frozenset = frozenset()

    def as_given(self, given):
        """Keep the "epochs", or only their "average", its "cov" or a "diagonal" one too."""
        if given == "epochs":
            return self
        before = np.hstack(self.inst.get_data(tmax=0))
        names, projs = self.inst.ch_names, self.inst.info["projs"]
        cov = mne.Covariance(np.cov(before), names, [], projs, before.shape[1] - 1)
        covs = {"cov": cov, "diagonal": cov.copy().as_diag(), "average": None}
        return replace(self, inst=self.inst.average(), noise_cov=covs[given])

    def run(self, **options):
        """Return the result, as a user would get it."""
        is_group = isinstance(self.inst, dict)
        count = mne_nsources.estimate_group if is_group else mne_nsources.estimate
        options = self.options | options | {"verbose": "error"}
        return count(self.inst, self.forward, self.noise_cov, **options)


def each(job, arguments):
    """Return a job's outcome for each tuple of arguments, from all cores.

    The workers are forked, so they share what has been read and any changed constants.
    """
    jobs = [delayed(job)(*some) for some in arguments]
    return Parallel(n_jobs=-1, backend="multiprocessing")(jobs)


def on_disk(name, make, write=None, read=None, ending=".pkl"):
    """Return what the cache folder holds under a name, after making it if need be."""
    path = CACHE / f"{name}{ending}"
    if not path.exists():
        path.parent.mkdir(exist_ok=True, parents=True)
        # Under another name first, as a second worker may be making it too.
        scratch = CACHE / f"{os.getpid()}-{path.name}"
        if write:
            write(scratch, make())
        else:
            scratch.write_bytes(pickle.dumps(make()))
        scratch.replace(path)
    return read(path) if read else pickle.loads(path.read_bytes())


def show(name, header, rows):
    """Print a table."""
    lines = [" | ".join(map(str, row)) for row in (header, *rows)]
    print("", name, *lines, sep="\n", flush=True)


def report(name, header, rows):
    """Print a table, and write it for the manual."""
    rows = list(rows)
    lines = [";".join(map(str, row)) for row in (header, *rows)]
    (RESULTS / f"{name}.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
    show(name, header, rows)


def percent(hits):
    """Return the mean of some shares as a whole percentage."""
    return round(100 * float(np.mean(list(hits))))


def with_error(hits):
    """Return the same with its standard error, as text."""
    hits = np.array(list(hits), float)
    return f"{100 * hits.mean():.0f} ± {100 * hits.std() / np.sqrt(len(hits)):.1f}"


def count_columns(truths):
    """Return the headers of columns that hold the percentage right for each true count."""
    return [f"{k} source{'s' * (k != 1)} (% right)" for k in truths]
