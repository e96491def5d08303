"""Simulate phantom dipoles from what MNE ships, and count them."""

from argparse import Namespace

import mne
import numpy as np
from scipy.optimize import linear_sum_assignment

from .._estimate import estimate
from ..results.summaries._tables import text_table
from ..simulation import cosine_sources, make_sphere_forward

_CASES = ((), (1,), (2, 21), (5, 18, 11))
_SIMULATED = (
    "Simulated data: a phantom's dipoles in white noise. Real recordings are harder."
)
_MOMENT = 50e-9
_N_BASELINE, _N_TIMES, _N_TRIALS = 100, 50, 20


def run_demo() -> str:
    """Return a table of true against found sources."""
    info = mne.channels.read_meg_canonical_info("neuromag")
    positions, orientations = mne.dipole.get_phantom_dipoles("vectorview")
    src = mne.setup_volume_source_space(pos={"rr": positions, "nn": orientations})
    truth = mne.make_forward_solution(
        info, None, src, mne.make_sphere_model((0, 0, 0), None)
    )
    fields = np.einsum(
        "cki,ki->ck", truth["sol"]["data"].reshape(306, -1, 3), orientations
    )
    cov, rng = mne.make_ad_hoc_cov(info), np.random.default_rng(0)
    chosen, evokeds = [np.array(case, int) - 1 for case in _CASES], []
    for dipoles in chosen:
        data = np.sqrt(cov.data / _N_TRIALS)[:, None] * rng.standard_normal(
            (306, _N_BASELINE + _N_TIMES)
        )
        courses = cosine_sources(
            len(dipoles), np.arange(_N_TIMES) / info["sfreq"], rng=rng
        )
        data[:, _N_BASELINE:] += fields[:, dipoles] @ courses * _MOMENT
        evokeds.append(
            mne.EvokedArray(data, info, -_N_BASELINE / info["sfreq"], nave=_N_TRIALS)
        )
    results = estimate(evokeds, make_sphere_forward(info, origin=(0, 0, 0)), cov)
    rows = []
    for dipoles, result in zip(chosen, results, strict=True):
        distances = 1e3 * np.linalg.norm(
            positions[dipoles, None] - result.positions, axis=2
        )
        errors = ", ".join(
            f"{mm:.1f}" for mm in distances[linear_sum_assignment(distances)]
        )
        rows.append(
            (
                ", ".join(map(str, dipoles + 1)) or "none",
                len(dipoles),
                result.n_sources,
                errors or "-",
            )
        )
    header = "Phantom dipoles", "True", "Found", "Position errors (mm)"
    return f"{_SIMULATED}\n{text_table(rows, header)}"


def run(args: Namespace) -> int:
    """Print the demonstration."""
    print(run_demo())
    return 0
