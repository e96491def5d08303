"""Evoked responses with a known number of dipoles."""

from dataclasses import dataclass

import mne
import numpy as np
from scipy.linalg import polar

from .._typing import Array, Seed
from .._utils import check_between, check_integer, make_rng
from ..prepare._recording import Recording
from ..prepare._setup import Setup, window_span
from ..prepare.covariance._whitener import Whitener
from ._sources import cosine_sources, draw_apart, equal_strengths

# Sources this much weaker than the median cannot be made equally strong with a
# plausible moment.
_TOO_FAINT = 0.1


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
