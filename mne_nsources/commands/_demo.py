"""Simulate phantom dipoles from what MNE ships, and count them."""

from argparse import Namespace

import mne
import numpy as np
from scipy.optimize import linear_sum_assignment

from .._estimate import estimate
from .._utils import Array
from ..results._tables import text_table
from ..simulation import cosine_sources, make_sphere_forward

_CASES = ((), (1,), (2, 21), (5, 18, 11))
_SIMULATED = (
    "Simulated data: a phantom's dipoles in white noise. Real recordings are harder."
)
_MOMENT = 50e-9
_N_BASELINE = 100
_N_TIMES = 50
_N_TRIALS = 20


def run_demo() -> str:
    """Return a table of true against found sources."""
    info = mne.channels.read_meg_canonical_info("neuromag")
    positions, fields = _phantom(info)
    cov = mne.make_ad_hoc_cov(info)
    rng = np.random.default_rng(0)
    cases = [np.array(numbers, int) - 1 for numbers in _CASES]
    evokeds = [_simulated(fields[:, dipoles], info, cov, rng) for dipoles in cases]
    results = estimate(evokeds, make_sphere_forward(info, origin=(0, 0, 0)), cov)
    rows = []
    for dipoles, result in zip(cases, results, strict=True):
        numbers = ", ".join(map(str, dipoles + 1)) or "none"
        errors = _errors_text(positions[dipoles], result.positions)
        rows.append((numbers, len(dipoles), result.n_sources, errors))
    header = "Phantom dipoles", "True", "Found", "Position errors (mm)"
    return f"{_SIMULATED}\n{text_table(rows, header)}"


def _phantom(info: mne.Info) -> tuple[Array, Array]:
    """Return the phantom's positions (32, 3), and their fields (n_channels, 32) for 1 Am."""
    positions, orientations = mne.dipole.get_phantom_dipoles("vectorview")
    src = mne.setup_volume_source_space(pos={"rr": positions, "nn": orientations})
    forward = mne.make_forward_solution(
        info, None, src, mne.make_sphere_model((0, 0, 0), None)
    )
    gain = forward["sol"]["data"].reshape(info["nchan"], -1, 3)
    return positions, np.einsum("cki,ki->ck", gain, orientations)


def _simulated(
    fields: Array, info: mne.Info, cov: mne.Covariance, rng: np.random.Generator
) -> mne.Evoked:
    """Return an average of white noise, in which the fields are active after time 0."""
    noise = rng.standard_normal((info["nchan"], _N_BASELINE + _N_TIMES))
    data = np.sqrt(cov.data / _N_TRIALS)[:, None] * noise
    courses = cosine_sources(
        fields.shape[1], np.arange(_N_TIMES) / info["sfreq"], rng=rng
    )
    data[:, _N_BASELINE:] += fields @ courses * _MOMENT
    return mne.EvokedArray(data, info, -_N_BASELINE / info["sfreq"], nave=_N_TRIALS)


def _errors_text(true: Array, found: Array) -> str:
    """Return the millimetres between each true dipole and the one that it is matched with."""
    distances = 1e3 * np.linalg.norm(true[:, None] - found, axis=2)
    return (
        ", ".join(f"{mm:.1f}" for mm in distances[linear_sum_assignment(distances)])
        or "-"
    )


def run(args: Namespace) -> int:
    """Print the demonstration."""
    print(run_demo())
    return 0
