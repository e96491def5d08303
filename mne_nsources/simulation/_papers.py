"""The simulations of Bai and He (2006) and of Yao et al. (2018)."""

from collections.abc import Sequence
from functools import cache

import mne
import numpy as np
from scipy.spatial import Delaunay

from .._utils import Array, Seed, check_between, check_choice, check_integer, make_rng
from ..methods._spiked import DISTRIBUTIONS
from ._evoked import (
    Simulation,
    draw_apart,
    electrode_info,
    hemisphere,
    magnetometer_info,
    orthonormal_rows,
)

_SFREQ = 1000.0
_N_TIMES = 100
_RADII = (0.87, 0.92, 1.0)
_CONDUCTIVITIES = (0.33, 0.0165, 0.33)
_HEAD_RADIUS = 0.1
_SOURCE_RADIUS = 0.08
_MOMENT = 2e-8
# The paper gives case A only as a picture of damped sinusoids.
_FREQUENCIES = {
    "A": (10, 15, 20, 25, 30),
    "B": (9.9, 10, 10.1),
    "C": (9.9, 10, 39.9, 40),
}
_DAMPING = 0.04
_CORRELATIONS = {"A": (0.62,) * 4, "B": (0.5, 0.6), "C": (0.6, 0.02, 0.6)}

# The paper's Table 2 has a dipole at the centre and two without strength. These can
# be seen, and their strengths differ, since the method counts equal ones once.
_POSITIONS = np.array([[40, 10, 50], [-45, 15, 45], [5, -45, 45], [0, 50, 40]]) / 1e3
_ORIENTATIONS = np.array([[0, 1, 0], [0, 1, 0], [1, 0, 0], [1, 0, 0]], float)
_MOMENTS = np.array([60, 25, 18, 12]) * 1e-9
_N_TRIALS = 5


@cache
def _head() -> tuple[mne.Info, Array, Array]:
    """Return the electrodes, 2000 random places, and their gain (places, 3, channels)."""
    info = electrode_info(_HEAD_RADIUS * hemisphere(64), _SFREQ)
    rng = np.random.default_rng(0)
    places = rng.standard_normal((2000, 3))
    places *= (
        _SOURCE_RADIUS
        * rng.random((2000, 1)) ** (1 / 3)
        / np.linalg.norm(places, axis=1, keepdims=True)
    )
    with mne.use_log_level("error"):
        sphere = mne.make_sphere_model(
            (0, 0, 0), _HEAD_RADIUS, relative_radii=_RADII, sigmas=_CONDUCTIVITIES
        )
        src = mne.setup_volume_source_space(
            pos={"rr": places, "nn": np.tile([0.0, 0, 1], (2000, 1))}
        )
        forward = mne.make_forward_solution(info, None, src, sphere)
    return info, forward["source_rr"], forward["sol"]["data"].T.reshape(-1, 3, 64)


@cache
def neighbour_mixing() -> Array:
    """Return the paper's T: 1 on the diagonal, and 0.5 between adjacent electrodes."""
    units = hemisphere(64)
    mixing = np.zeros((64, 64))
    for triangle in Delaunay(units[:, :2] / (1 + units[:, 2:])).simplices:
        mixing[np.ix_(triangle, triangle)] = 0.5
    # The triangulation also joins far-apart electrodes along the rim.
    mixing[units @ units.T < np.cos(0.5)] = 0
    np.fill_diagonal(mixing, 1)
    return mixing


def chain_waveforms(
    case: str, n_sources: int, correlations: Sequence[float], times: Array
) -> Array:
    """Return independent waves in the case's bands, with the neighbours' correlations."""
    envelope = np.exp(-times / _DAMPING) if case == "A" else 1.0
    frequencies = np.array(_FREQUENCIES[case][:n_sources])[:, None]
    phases = np.arange(n_sources)[:, None] * np.pi / 3
    units = orthonormal_rows(
        envelope * np.sin(2 * np.pi * frequencies * times + phases)
    )
    for k in range(1, n_sources):
        units[k] = (
            correlations[k - 1] * units[k - 1]
            + np.sqrt(1 - correlations[k - 1] ** 2) * units[k]
        )
    return units * np.sqrt(len(times))


def simulate_bai_he(
    case: str,
    n_sources: int,
    *,
    noise_level: float = 0.1,
    correlations: Sequence[float] | None = None,
    coloured: bool = True,
    inaccuracy: float = 0.0,
    rng: Seed = None,
) -> Simulation:
    r"""Simulate 100 ms of 64-channel EEG in three spheres, after Bai and He.

    The paper is :footcite:t:`BaiHe2006`.

    Parameters
    ----------
    case : str
        ``"A"``: up to five damped sinusoids. ``"B"``: up to three near 10 Hz.
        ``"C"``: up to four near 10 and 40 Hz.
    n_sources : int
        How many dipoles, at random places at least 10 mm apart.
    noise_level : float
        The RMS of the noise over that of the signal.
    correlations : sequence of float | None
        Between each time course and the next; by default those of their Figure 1.
    coloured : bool
        Whether the noise is mixed between neighbouring electrodes, by a matrix
        :math:`T`.
    inaccuracy : float
        Their :math:`\kappa`. The covariance that is returned is made from
        :math:`T (I + D)`, where the random rows of :math:`D` have this length. The
        paper adds its error to :math:`T`; but :math:`T` is nearly singular, so the
        effect of that would hang on an electrode layout that it does not give.
    rng : int | numpy.random.Generator | None
        The seed; ``None`` is seed 0.

    Returns
    -------
    simulation : Simulation
        The data and the truth.

    Notes
    -----
    The paper prints neither its time courses nor its moments' distribution. Here
    the case's sinusoids are orthonormalised and mixed to the stated correlations,
    so that they are linearly independent as the paper assumes, and the moments are
    uniform between half and all of their maximum.

    References
    ----------
    .. footbibliography::
    """
    check_choice("case", case, _FREQUENCIES)
    check_integer("n_sources", n_sources, 0, len(_FREQUENCIES[case]))
    check_between("noise_level", noise_level, 0, np.inf)
    links = _CORRELATIONS[case] if correlations is None else tuple(correlations)
    if len(links) < n_sources - 1 or not all(0 <= link < 1 for link in links):
        raise ValueError(
            f"correlations needs {n_sources - 1} values from 0 to under 1, got {links}."
        )
    data, root, *truth = draw_case(
        case, n_sources, noise_level, links, coloured, inaccuracy, make_rng(rng)
    )
    info = _head()[0]
    cov = mne.Covariance(root @ root.T, info["ch_names"], [], [], 1, verbose="error")
    return Simulation(mne.EvokedArray(data, info, verbose="error"), cov, *truth)


def draw_case(
    case: str,
    n_sources: int,
    noise_level: float,
    links: Sequence[float],
    coloured: bool,
    inaccuracy: float,
    rng: np.random.Generator,
) -> tuple[Array, ...]:
    """Return the data, the assumed covariance's root, and the dipoles, as arrays."""
    _, places, gain = _head()
    chosen = draw_apart(places, n_sources, 0.01, rng)
    orientations = rng.standard_normal((n_sources, 3))
    orientations /= np.linalg.norm(orientations, axis=1, keepdims=True)
    waves = chain_waveforms(case, n_sources, links, np.arange(_N_TIMES) / _SFREQ)
    amplitudes = _MOMENT * rng.uniform(0.5, 1, (n_sources, 1)) * waves
    signal = np.einsum("ki,kic->ck", orientations, gain[chosen]) @ amplitudes
    mixing = neighbour_mixing() if coloured else np.eye(64)
    noise = mixing @ rng.standard_normal(signal.shape)
    scale = (
        noise_level * (np.sqrt(np.mean(signal**2)) or 1e-6) / np.sqrt(np.mean(noise**2))
    )
    errors = inaccuracy * rng.standard_normal(mixing.shape) / np.sqrt(len(mixing))
    assumed = scale * mixing @ (np.eye(len(mixing)) + errors)
    return signal + scale * noise, assumed, places[chosen], orientations, amplitudes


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
