"""The time of a call, over that of another commit in the same run.

OMP_NUM_THREADS=1 python releases.py aab97fc    # version 0.3.0
"""

import os
import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import people
import rhythms
from common import report
from scenarios import phantom
from suites import SEED

ROOT = Path(__file__).parents[1]
N_ROUNDS = 2
N_CASES = 3
# The first run of each job fills the caches, and is not timed.
TIMER = """
import pickle, sys, time
import mne_nsources
for calls in pickle.load(open(sys.argv[1], "rb")):
    for _ in range(2):
        start = time.process_time()
        for name, arguments, options, *methods in calls:
            result = getattr(mne_nsources, name)(*arguments, verbose="error", **options)
            for method in methods:
                getattr(result, method)()
    print(time.process_time() - start)
"""


def jobs():
    """Return the calls of each kind.

    Each is a function's name, its arguments, its options, and any methods of the result to call.
    """
    rng = np.random.default_rng(SEED)

    def planted(draw, **options):
        cases = [draw(2, rng) for _ in range(N_CASES)]
        return [("estimate", (c.inst, c.forward, c.noise_cov), options) for c in cases]

    def eyes_closed(**band):
        return [
            (
                "estimate",
                (rhythms.rest(person, "closed"), rhythms.rest_forward()),
                {"noise": rhythms.rest(person, "open"), **band},
            )
            for person in ("02", "03", "26")
        ]

    named = {
        "The sample's four MEG averages": [("estimate", people.sample_meg(), {})],
        "Two phantom dipoles": planted(phantom, tmin=0.054, tmax=0.094),
        "An EEG average": planted(people.person),
        "60 EEG trials": planted(partial(people.person, epochs=True)),
        "A minute of real alpha": eyes_closed(fmin=8, fmax=13),
        "The same with no band": eyes_closed(),
    }
    group = "estimate_group", (people.group(2, rng)[0],), {}
    return named | {
        "A group of 16": [group],
        "The same with each person's own counts": [(*group, "to_data_frame")],
    }


def seconds_in(checkout, folder):
    """Return the time of each job with the package of one checkout."""
    command = [sys.executable, "-c", TIMER, folder / "jobs.pkl"]
    env = os.environ | {"PYTHONPATH": str(checkout)}
    output = subprocess.check_output(command, env=env, cwd=folder)
    return np.array(output.split(), float)


def ratios(commit, folder):
    """Time this checkout and a commit in turn, and return each job's ratio."""
    named = jobs()
    (folder / "jobs.pkl").write_bytes(pickle.dumps(list(named.values())))
    subprocess.run(["git", "clone", "-q", ROOT, folder / "other"], check=True)
    subprocess.run(["git", "checkout", "-q", commit], cwd=folder / "other", check=True)
    rounds = [
        [seconds_in(checkout, folder) for checkout in (ROOT, folder / "other")]
        for _ in range(N_ROUNDS)
    ]
    ours, theirs = np.min(rounds, axis=0)
    return [[name, f"{x:.2f}"] for name, x in zip(named, ours / theirs, strict=True)]


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        rows = ratios(sys.argv[1], Path(scratch))
    report("speed_release", ["Call", "Time over that of the other version"], rows)
