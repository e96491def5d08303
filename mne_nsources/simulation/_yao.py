"""The simulations of Yao et al. (2018)."""

from collections.abc import Sequence
from functools import cache

import mne
import numpy as np

from .._typing import Array, Seed
from .._utils import check_between, check_choice, check_integer, make_rng
from ..methods.eigenvalues._spike_groups import DISTRIBUTIONS
from ._evoked import Simulation
from ._heads import magnetometer_info

# The paper's Table 2 has a dipole at the centre and two without strength. These can
# be seen, and their strengths differ, since the method counts equal ones once.
_POSITIONS = np.array([[40, 10, 50], [-45, 15, 45], [5, -45, 45], [0, 50, 40]]) / 1e3
_ORIENTATIONS = np.array([[0, 1, 0], [0, 1, 0], [1, 0, 0], [1, 0, 0]], float)
_MOMENTS = np.array([60, 25, 18, 12]) * 1e-9
_N_TRIALS = 5


def simulate_spiked(
    spikes: Sequence[float] = (20, 17, 10, 7),
    multiplicities: Sequence[int] = (20, 10, 40, 30),
    *,
    n_channels: int = 300,
    n_times: int = 6000,
    distribution: str = "gaussian",
    rng: Seed = None,
) -> mne.io.RawArray:
    """Draw samples whose covariance is diagonal, with spikes above a unit bulk.

    The defaults are equation 16 of :footcite:t:`YaoEtAl2018`.

    Parameters
    ----------
    spikes : sequence of float
        The population eigenvalues above 1.
    multiplicities : sequence of int
        How often each occurs.
    n_channels : int
        The rows of the data.
    n_times : int
        Their columns.
    distribution : str
        ``"gaussian"``, ``"uniform"`` or ``"t"``.
    rng : int | numpy.random.Generator | None
        The seed; ``None`` is seed 0.

    Returns
    -------
    raw : mne.io.RawArray
        Magnetometer channels without positions, in which unit variance is 1 fT².

    References
    ----------
    .. footbibliography::
    """
    check_choice("distribution", distribution, DISTRIBUTIONS)
    if len(spikes) != len(multiplicities):
        raise ValueError("spikes and multiplicities must be equally long.")
    check_integer("n_channels", n_channels, max(sum(multiplicities), 1))
    variances = np.r_[
        np.repeat(spikes, np.array(multiplicities, int)),
        np.ones(n_channels - sum(multiplicities)),
    ]
    data = np.sqrt(variances)[:, None] * DISTRIBUTIONS[distribution](
        make_rng(rng), (n_channels, n_times)
    )
    return mne.io.RawArray(
        1e-15 * data, mne.create_info(n_channels, 1000.0, "mag"), verbose="error"
    )


@cache
def _four_fields() -> tuple[mne.Info, Array]:
    """Return 128 magnetometers strewn over the upper sphere, and the dipoles' fields."""
    normals = np.random.default_rng(0).standard_normal((128, 3))
    normals[:, 2] = np.abs(normals[:, 2])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    info = magnetometer_info(0.1 * normals, normals, 1000.0)
    with mne.use_log_level("error"):
        src = mne.setup_volume_source_space(pos={"rr": _POSITIONS, "nn": _ORIENTATIONS})
        forward = mne.make_forward_solution(
            info, None, src, mne.make_sphere_model((0, 0, 0), None)
        )
    return info, np.einsum(
        "cki,ki->ck", forward["sol"]["data"].reshape(128, 4, 3), _ORIENTATIONS
    )


def simulate_yao(snr: float = 1.0, *, rng: Seed = None) -> Simulation:
    """Simulate the four oscillating dipoles of Yao et al., section 3.1.

    The paper is :footcite:t:`YaoEtAl2018`.

    They oscillate at 10, 15, 20 and 30 Hz for 1 s under 128 magnetometers, and five
    trials are averaged.

    Parameters
    ----------
    snr : float
        Signal variance over noise variance, at each sensor in one trial. Infinity
        gives no noise, and 0 the noise of an SNR of 1 with no signal.
    rng : int | numpy.random.Generator | None
        The seed; ``None`` is seed 0.

    Returns
    -------
    simulation : Simulation
        The data and the truth. The paper counts without the covariance.

    References
    ----------
    .. footbibliography::
    """
    if snr not in (0, np.inf):
        check_between("snr", snr, 0, np.inf)
    info, fields = _four_fields()
    phases = np.array([[-np.pi / 2], [0], [-3 * np.pi / 4], [-np.pi / 4]])
    waves = np.cos(
        2 * np.pi * np.outer([10, 15, 20, 30], np.arange(1000) / 1000) + phases
    )
    amplitudes = _MOMENTS[:, None] * waves
    signal = fields @ amplitudes
    variances = signal.var(axis=1) / (snr if 0 < snr < np.inf else 1)
    noise = np.sqrt(variances / _N_TRIALS)[:, None] * make_rng(rng).standard_normal(
        signal.shape
    )
    data = signal * (snr > 0) + noise * (snr < np.inf)
    evoked = mne.EvokedArray(data, info, nave=_N_TRIALS, verbose="error")
    cov = mne.Covariance(variances, info["ch_names"], [], [], 1, verbose="error")
    present = slice(4 if snr else 0)
    return Simulation(
        evoked,
        cov,
        _POSITIONS[present].copy(),
        _ORIENTATIONS[present].copy(),
        amplitudes[present],
    )
