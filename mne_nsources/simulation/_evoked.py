"""Evoked responses with a known number of dipoles, in heads that need no download."""

from dataclasses import dataclass

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.linalg import polar

from .._utils import (
    HEAD_CENTRE,
    Array,
    Seed,
    check_between,
    check_choice,
    check_integer,
    make_rng,
)
from ..prepare._recording import Recording, Setup, window_span
from ..prepare._whitener import Whitener

_SCALP_RADIUS = 0.09

# Sources this much weaker than the median cannot be made equally strong with a
# plausible moment.
_TOO_FAINT = 0.1


def hemisphere(n_points: int, lowest: float = 0.0) -> Array:
    """Return unit vectors spread evenly above the height ``lowest``, on a spiral."""
    heights = 1 - (1 - lowest) * (np.arange(n_points) + 0.5) / n_points
    angles = np.pi * (3 - np.sqrt(5)) * np.arange(n_points)
    radii = np.sqrt(1 - heights**2)
    return np.c_[radii * np.cos(angles), radii * np.sin(angles), heights]


def electrode_info(
    positions: Array, sfreq: float, names: list[str] | None = None
) -> mne.Info:
    """Return EEG channels at these positions, in head coordinates."""
    names = names or [f"EEG {k + 1:03d}" for k in range(len(positions))]
    places = dict(zip(names, positions, strict=True))
    montage = mne.channels.make_dig_montage(places, coord_frame="head")
    return mne.create_info(names, sfreq, "eeg").set_montage(montage, verbose="error")


def magnetometer_info(positions: Array, normals: Array, sfreq: float) -> mne.Info:
    """Return point magnetometers at these positions, in head coordinates."""
    info = mne.create_info(
        [f"OPM {k + 1:03d}" for k in range(len(positions))], sfreq, "mag"
    )
    info["dev_head_t"] = mne.Transform("meg", "head")
    for ch, position, normal in zip(info["chs"], positions, normals, strict=True):
        tangents = np.linalg.svd(normal[None])[2][1:]
        ch["loc"] = np.r_[position, tangents.ravel(), normal]
        ch["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    return info


def make_info(array: str = "neuromag") -> mne.Info:
    """Make a sensor array, sampled at 1 kHz, around a head centred at (0, 0, 40) mm.

    Parameters
    ----------
    array : str
        ``"neuromag"`` (306 channels) or ``"ctf"`` (CTF-275) as MNE ships them,
        ``"eeg"`` (64 electrodes) or ``"opm"`` (100 radial magnetometers 6 mm above
        the scalp).

    Returns
    -------
    info : mne.Info
        The channels, with their positions.
    """
    check_choice("array", array, ("neuromag", "ctf", "eeg", "opm"))
    if array == "eeg":
        return electrode_info(
            HEAD_CENTRE + _SCALP_RADIUS * hemisphere(64, -0.4), 1000.0
        )
    if array == "opm":
        normals = hemisphere(100, -0.4)
        return magnetometer_info(
            HEAD_CENTRE + (_SCALP_RADIUS + 0.006) * normals, normals, 1000.0
        )
    system = "ctf275" if array == "ctf" else array
    info = mne.channels.read_meg_canonical_info(system, verbose="error")
    info["dev_head_t"]["trans"][:3, 3] = HEAD_CENTRE
    return info


def make_sphere_forward(
    info: mne.Info,
    *,
    spacing: float = 8.0,
    origin: tuple[float, float, float] = HEAD_CENTRE,
    radius: float = 0.07,
) -> mne.Forward:
    """Compute a free-orientation forward on a grid in a spherical head.

    Parameters
    ----------
    info : mne.Info
        The sensors. For EEG, the scalp lies 20 mm above the sources' sphere.
    spacing : float
        Of the grid, in millimetres as in :func:`mne.setup_volume_source_space`.
    origin : tuple of float
        The head's centre, in metres and head coordinates.
    radius : float
        Of the sphere that the grid fills, in metres.

    Returns
    -------
    forward : mne.Forward
        For all MEG and EEG channels of ``info``.
    """
    check_between("spacing (in mm)", spacing, 1, 100)
    check_between("radius (in m)", radius, 0, 1)
    scalp = radius + 0.02 if "eeg" in info.get_channel_types() else None
    sphere = mne.make_sphere_model(origin, scalp, verbose="error")
    src = mne.setup_volume_source_space(
        pos=float(spacing),
        sphere=(*origin, radius),
        mindist=0,
        exclude=5.0,
        verbose="error",
    )
    return mne.make_forward_solution(info, None, src, sphere, verbose="error")


def cosine_sources(
    n_sources: int, times: Array, *, correlation: float = 0.5, rng: Seed = None
) -> Array:
    r"""Make time courses with a given correlation, as Giri et al. (2023) do.

    Cosines :math:`C` of random phase and 10 to 30 Hz are mixed as :math:`S = L C`,
    where :math:`L L^T` is the wanted correlation matrix. They are orthonormalised
    first, since over a short window they are far from uncorrelated.

    Parameters
    ----------
    n_sources : int
        How many.
    times : array, shape (n_times,)
        In seconds.
    correlation : float
        Pearson's correlation of every pair, from 0 to 1. It is exact when there
        are more samples than sources.
    rng : int | numpy.random.Generator | None
        The seed; ``None`` is seed 0.

    Returns
    -------
    sources : array, shape (n_sources, n_times)
        Each has a mean square of 1.
    """
    check_integer("n_sources", n_sources, 0)
    if correlation not in (0, 1):
        check_between("correlation", correlation, 0, 1)
    generator = make_rng(rng)
    frequencies = generator.uniform(10, 30, (n_sources, 1))
    phases = generator.uniform(0, 2 * np.pi, (n_sources, 1))
    waves = np.cos(2 * np.pi * frequencies * np.asarray(times) + phases)
    if len(times) > n_sources:
        waves = orthonormal_rows(waves - waves.mean(axis=1, keepdims=True))
    if correlation == 1:
        mixed = waves[:1].repeat(n_sources, axis=0)
    else:
        target = correlation + (1 - correlation) * np.eye(n_sources)
        mixed = np.linalg.cholesky(target) @ waves
    return np.asarray(mixed / np.sqrt(np.mean(mixed**2, axis=1, keepdims=True)))


def orthonormal_rows(waves: Array) -> Array:
    """Orthonormalise rows in their order, keeping each one's sign."""
    basis, triangle = np.linalg.qr(waves.T)
    return np.asarray((basis * np.where(np.diag(triangle) < 0, -1, 1)).T)


def draw_apart(
    positions: Array, count: int, distance: float, rng: np.random.Generator
) -> Array:
    """Return the indices of random positions, all more than ``distance`` apart."""
    chosen = []
    free = np.ones(len(positions), bool)
    for _ in range(count):
        if not free.any():
            raise ValueError(
                f"No room for {count} sources {1e3 * distance:g} mm apart. Ask for "
                "fewer, or lower min_distance."
            )
        chosen.append(rng.choice(np.flatnonzero(free)))
        free &= np.linalg.norm(positions - positions[chosen[-1]], axis=1) > distance
    return np.array(chosen, int)


def equal_strengths(fields: Array, courses: Array, snr_db: float) -> Array:
    """Scale time courses so that all sources look equally strong, at a total SNR.

    ``fields`` (rank, n_sources) are whitened, and the noise has unit variance.
    """
    if not len(courses):
        return courses
    courses = courses / np.linalg.norm(fields, axis=0)[:, None]
    return np.asarray(
        courses * np.sqrt(10 ** (snr_db / 10) / np.mean((fields @ courses) ** 2))
    )


@dataclass(frozen=True)
class Simulation:
    """Simulated data, and the truth behind them.

    Attributes
    ----------
    evoked : mne.Evoked
        The data.
    noise_cov : mne.Covariance
        The covariance to count with.
    positions : array, shape (n_sources, 3)
        In head coordinates and metres.
    orientations : array, shape (n_sources, 3)
        Unit vectors.
    amplitudes : array, shape (n_sources, n_times)
        In Am, from time zero on.
    """

    evoked: mne.Evoked
    noise_cov: mne.Covariance
    positions: Array
    orientations: Array
    amplitudes: Array


def empty_recording(
    forward: mne.Forward, info: mne.Info, noise_cov: mne.Covariance | None
) -> Recording:
    """Prepare an array that has recorded nothing, for its whitener and gain."""
    if not isinstance(info, mne.Info) or not isinstance(forward, mne.Forward):
        raise TypeError(
            "The first arguments are a Forward and an Info (such as evoked.info), got "
            f"{type(forward).__name__} and {type(info).__name__}."
        )
    if noise_cov is None:
        noise_cov = mne.make_ad_hoc_cov(info, verbose="error")
    evoked = mne.EvokedArray(np.zeros((info["nchan"], 1)), info, verbose="error")
    setup = Setup(forward, noise_cov, noise=None)
    return Recording(evoked, setup, window_span(evoked, setup, None, None))


def simulate_evoked(
    forward: mne.Forward,
    info: mne.Info,
    n_sources: int,
    *,
    snr_db: float = 0.0,
    correlation: float = 0.5,
    n_times: int = 50,
    n_baseline: int = 200,
    noise_cov: mne.Covariance | None = None,
    min_distance: float = 0.0,
    rng: Seed = None,
) -> Simulation:
    r"""Simulate dipoles at random locations, as Giri et al. (2023) do.

    The data are :math:`Y = A S + N`, with :math:`S` from :func:`cosine_sources` and
    Gaussian noise that is white in time. All sources are equally strong after
    whitening, and the SNR is :math:`20 \log_{10}(\|W A S\|_F / \|W N\|_F)`.

    Parameters
    ----------
    forward : mne.Forward
        Where the sources may lie. Count with another grid, to avoid the inverse crime.
    info : mne.Info
        The sensors. Only good channels that the forward has are simulated.
    n_sources : int
        How many dipoles.
    snr_db : float
        The SNR from time zero on.
    correlation : float
        Of every pair of time courses.
    n_times : int
        The samples from time zero on.
    n_baseline : int
        The samples of noise before it.
    noise_cov : mne.Covariance | None
        The noise's covariance; by default MNE's ad hoc one.
    min_distance : float
        Between any two sources, in metres.
    rng : int | numpy.random.Generator | None
        The seed; ``None`` is seed 0.

    Returns
    -------
    simulation : Simulation
        The data and the truth.

    See Also
    --------
    make_info : Make a sensor array.
    make_sphere_forward : Make a forward in a sphere.
    cosine_sources : Make correlated time courses.
    """
    check_integer("n_times", n_times, 1)
    check_integer("n_baseline", n_baseline, 0)
    check_between("snr_db", snr_db, -200, 200)
    generator = make_rng(rng)
    recording = empty_recording(forward, info, noise_cov)
    if noise_cov is None:
        noise_cov = mne.make_ad_hoc_cov(info, verbose="error")
    times = np.arange(n_times) / info["sfreq"]
    courses = cosine_sources(n_sources, times, correlation=correlation, rng=generator)
    positions, orientations, fields = draw_dipoles(
        recording, n_sources, min_distance, generator
    )
    whitener = recording.whitener
    amplitudes = equal_strengths(whitener.matrix @ fields, courses, snr_db)
    data = _draw_noise(whitener, n_baseline + n_times, generator)
    data[:, n_baseline:] += whitener.colorer @ (whitener.matrix @ fields) @ amplitudes
    tmin = -n_baseline / info["sfreq"]
    evoked = mne.EvokedArray(data, recording.info, tmin, "simulated", verbose="error")
    return Simulation(evoked, noise_cov, positions, orientations, amplitudes)


def _draw_noise(whitener: Whitener, n_times: int, rng: np.random.Generator) -> Array:
    """Return noise of the whitener's covariance, shape (n_channels, n_times).

    Rounding chooses a whitener's axes among equal eigenvalues, so they differ between
    processors. The polar factor turns with them, so a seed gives the same noise on all.
    """
    norms = np.linalg.norm(whitener.matrix, axis=0)
    rotation, _ = polar(whitener.matrix / np.where(norms > 0, norms, 1))
    white = rotation @ rng.standard_normal((len(norms), n_times))
    return np.asarray(whitener.colorer @ white)


def draw_dipoles(
    recording: Recording, count: int, distance: float, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return positions, orientations and sensor fields of random dipoles."""
    gain = recording.gain
    assert gain is not None
    n_locations, n_columns, _ = gain.directions.shape
    pool = rng.choice(n_locations, min(n_locations, 200 + 20 * count), replace=False)
    columns = (pool[:, None] * n_columns + np.arange(n_columns)).ravel()
    rows, channels = gain.on_rows(np.eye(len(gain.rows)))
    sensors = channels @ np.nan_to_num(gain.matrix[:, columns][rows].astype(float))
    sensors = sensors.T.reshape(len(pool), n_columns, -1)
    whitened = sensors @ recording.whitener.matrix.T
    powers, axes = np.linalg.eigh(whitened @ whitened.transpose(0, 2, 1))
    # Random within the moments that the sensors see well, so never radial for MEG.
    draws = rng.standard_normal(powers.shape) * (powers > 0.04 * powers[:, -1:])
    moments = (
        np.einsum("lij,lj->li", axes, draws) if n_columns > 1 else np.ones_like(draws)
    )
    seen = np.flatnonzero(powers[:, -1] > _TOO_FAINT**2 * np.median(powers[:, -1]))
    chosen = seen[draw_apart(gain.positions[pool[seen]], count, distance, rng)]
    moments = moments[chosen] / np.linalg.norm(moments[chosen], axis=1, keepdims=True)
    return (
        gain.positions[pool[chosen]],
        np.einsum("li,lij->lj", moments, gain.directions[pool[chosen]]),
        np.einsum("li,lic->cl", moments, sensors[chosen]),
    )
