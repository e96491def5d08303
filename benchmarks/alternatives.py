"""The default beside SESAME and RAP-MUSIC, on planted responses.

SESAME needs ``pip install sesameeg==0.0.3``.
"""

import contextlib
import io
import sys
from functools import partial
from unittest import mock

import mne
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from .common import SEED, each, percent, report, with_error
from .scenarios import planted

SUITES = {"EEG": "eeg", "MEG": "neuromag"}
COUNTS, REPEATS = range(5), 5
# The others are told where the responses are. Every peak lies in 70-350 ms.
WINDOW = 0.05, 0.4
# SESAME takes samples for independent, which every third nearly is at 160 Hz.
SUBSAMPLE = 3
# Its default of 10 mm leaves the edge of an 8 mm grid too few neighbours.
RADIUS = 0.0115
# In units of the whitened noise. Of the levels from 1 to 2 that were tried on other cases,
# these counted best.
NOISE_STD = {"eeg": 1.25, "mag": 2.0}


def default(case):
    """Return the positions from the bare call."""
    return case.run().positions


def sesame(case, tuned):
    """Return SESAME's positions, with its default noise level or with a tuned one."""
    np.in1d = np.isin  # noqa: NPY201, since it uses this name, which NumPy has dropped.
    sys.modules["sesameeg.viz"] = mock.Mock()  # Its figures need Qt.
    from sesameeg.mne import prepare_sesame

    np.random.seed(SEED)  # noqa: NPY002, since it draws from the global generator.
    with contextlib.redirect_stdout(io.StringIO()):
        sampler = prepare_sesame(
            case.forward,
            case.inst,
            top_min=WINDOW[0],
            top_max=WINDOW[1],
            subsample=SUBSAMPLE,
            noise_cov=case.noise_cov,
            noise_std=NOISE_STD["eeg" if "eeg" in case.inst else "mag"]
            if tuned
            else None,
            radius=RADIUS,
        )
        sampler.apply_sesame(estimate_dip_mom=False)
    return sampler.source_space[np.array(sampler.est_locs[-1], int)]


def rap_music(case):
    """Return RAP-MUSIC's positions, given the true count."""
    if not len(case.positions):
        return case.positions
    dipoles = mne.beamformer.rap_music(
        case.inst.copy().crop(*WINDOW),
        case.forward,
        case.noise_cov,
        n_dipoles=len(case.positions),
    )
    return np.array([dipole.pos[0] for dipole in dipoles])


SOLVERS = {
    "Our default": default,
    "SESAME, its default noise level": partial(sesame, tuned=False),
    "SESAME, a tuned noise level": partial(sesame, tuned=True),
    "``rap_music``, given the true count": rap_music,
}


def measure(suite, solver, count, repeat):
    """Return the count, and each source's error if the count is right."""
    rng = np.random.default_rng([SEED, count, repeat])
    case = planted(count, rng, SUITES[suite], (64,), sizes="weak", given="cov")
    positions = SOLVERS[solver](case)
    if len(positions) != len(case.positions):
        return len(positions), []
    distances = cdist(positions, case.positions)
    return len(positions), distances[linear_sum_assignment(distances)]


def rows(suite):
    """Yield a row for each solver."""
    for name, solver in SOLVERS.items():
        jobs = [(suite, name, n, k) for n in COUNTS for k in range(REPEATS)]
        truths, found = np.repeat(COUNTS, REPEATS), each(measure, jobs)
        counts, errors = zip(*found, strict=True)
        shares = [with_error(counts == truths), percent(counts < truths)]
        shares += [percent(counts > truths)]
        yield [
            suite,
            name,
            *(["n/a"] * len(shares) if solver is rap_music else shares),
            f"{1e3 * np.median(np.concatenate(errors)):.1f}",
        ]


def main():
    """Compare the default with SESAME and RAP-MUSIC."""
    header = ["Sensors", "Tool", "Count right (%)", "Too low (%)", "Too high (%)"]
    header += [
        "Median error when the count is right (mm)",
    ]
    report("alternatives", header, [row for suite in SUITES for row in rows(suite)])
