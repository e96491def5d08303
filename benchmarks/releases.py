"""The time of a call, over that of another commit in the same run.

OMP_NUM_THREADS=1 python releases.py aab97fc    # version 0.3.0
"""

import os
import pickle
import subprocess
import sys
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
# The first call of each job fills the caches, and is not timed.
TIMER = """
import pickle, sys, time
import mne_nsources
for name, arguments, options in pickle.load(open(sys.argv[1], "rb")):
    for _ in range(2):
        start = time.process_time()
        getattr(mne_nsources, name)(*arguments, verbose="error", **options)
    print(time.process_time() - start)
"""


def jobs():
    """Return for each kind of call the function's name, its arguments and its options."""
    rng = np.random.default_rng(SEED)

    def of(case, **options):
        return "estimate", (case.inst, case.forward, case.noise_cov), options

    closed, opened = (rhythms.rest("02", eyes) for eyes in ("closed", "open"))
    at_rest = "estimate", (closed, rhythms.rest_forward())
    return {
        "The sample's four MEG averages": ("estimate", people.sample_meg(), {}),
        "Two phantom dipoles": of(phantom(2, rng), tmin=0.054, tmax=0.094),
        "An EEG average": of(people.person(2, rng)),
        "60 EEG trials": of(people.person(2, rng, epochs=True)),
        "A minute of alpha": (*at_rest, {"noise": opened, "fmin": 8, "fmax": 13}),
        "The same with no band": (*at_rest, {"noise": opened}),
        "A group of 16": ("estimate_group", (people.group(2, rng)[0],), {}),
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
