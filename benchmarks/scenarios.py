"""Recordings with a known count. Each scenario maps (count, rng) to one case."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import cortex
import mne
import numpy as np
from scipy.signal import butter, lfilter, sosfilt

from mne_nsources.simulation import (
    cosine_sources,
    make_info,
    make_sphere_forward,
    simulate_evoked,
)


@dataclass
class Case:
    """The arguments of one call of estimate, and the true positions where they are known."""

    inst: object
    forward: object
    noise_cov: object
    tmin: float | None = None
    tmax: float | None = None
    positions: object = None


def data_folder():
    """Return the folder of real recordings."""
    if "MNE_NSOURCES_TEST_DATA" not in os.environ:
        raise SystemExit("Set MNE_NSOURCES_TEST_DATA to the folder of real recordings.")
    return Path(os.environ["MNE_NSOURCES_TEST_DATA"])


@cache
def sphere(array, spacing):
    """Return an array and its sphere forward."""
    info = make_info(array)
    return info, make_sphere_forward(info, spacing=spacing)


@cache
def recorded(name):
    """Return the averages and the covariance of "phantom" or "auditory"."""
    folder = data_folder() / name
    return mne.read_evokeds(folder / f"{name}-ave.fif"), mne.read_cov(
        folder / f"{name}-cov.fif"
    )


@cache
def phantom_forward(spacing, shift_mm):
    """Return the phantom's forward, optionally for a wrong head position."""
    info = recorded("phantom")[0][0].info.copy()
    info["dev_head_t"]["trans"][:3, 3] += shift_mm * 1e-3 * np.array([2, -2, 1]) / 3
    return make_sphere_forward(info, spacing=spacing, origin=(0, 0, 0))


def phantom(count, rng, window=(0.0, 0.16), spacing=5.0, shift_mm=0.0):
    """Add real single-dipole averages with delays of up to 50 ms, after Giri et al."""
    averages, cov = recorded("phantom")
    parts = [
        averages[k]
        for k in rng.permutation(len(averages))[: count or rng.integers(1, 6)]
    ]
    if count:
        starts = 50 - np.r_[0, rng.integers(0, 51, count - 1)]
        data = sum(
            part.data[:, k : k + 341] for part, k in zip(parts, starts, strict=True)
        )
    else:
        data, window = sum(part.data[:, :81] for part in parts), (0.0, 0.04)
    evoked = mne.EvokedArray(data, parts[0].info, tmin=-0.04)
    evoked.nave = 1 / sum(1 / part.nave for part in parts)
    numbers = [int(part.comment) - 1 for part in parts[:count]]
    positions = mne.dipole.get_phantom_dipoles("vectorview")[0][numbers]
    return Case(evoked, phantom_forward(spacing, shift_mm), cov, *window, positions)


def covariance_misfits(count, rng, change):
    """Give a phantom mixture a covariance that does not describe its noise."""
    case = phantom(count, rng)
    if change == "low-pass":
        case.inst.filter(None, 40)
    elif change == "diagonal":
        case.noise_cov = case.noise_cov.copy().as_diag()
    else:
        case.noise_cov = mne.make_ad_hoc_cov(case.inst.info)
    return case


@cache
def auditory_forward(spacing):
    """Return a sphere forward for the auditory recording."""
    return make_sphere_forward(
        recorded("auditory")[0][0].info, spacing=spacing, radius=0.075
    )


def auditory(count, rng):
    """Take the auditory peak (2) or baseline (0), varying the window and the grid."""
    (evoked,), cov = recorded("auditory")
    start = 0.1 if count else rng.uniform(-0.18, -0.04)
    window = start + np.array([0, 0.03]) + rng.integers(-5, 6, 2) / 1e3
    return Case(evoked, auditory_forward(float(rng.integers(5, 9))), cov, *window)


def separated(count, rng, array, **options):
    """Simulate sources 40 mm apart at 5 dB, between the points of the fitting grid."""
    info, forward = sphere(array, 7.0)
    options = {"snr_db": 5.0, "min_distance": 0.04} | options
    made = simulate_evoked(sphere(array, 9.3)[1], info, count, rng=rng, **options)
    return Case(made.evoked, forward, made.noise_cov, positions=made.positions)


def paper(count, rng, snr_db=None, correlation=None, head="fsaverage", shift=(1, 0, 0)):
    """Simulate as Giri et al. do: a cortex, fixed dipoles, another grid 1 mm off."""
    made = simulate_evoked(
        cortex.forward(head=head),
        cortex.sensors("neuromag"),
        count,
        snr_db=rng.choice([-8, -4, 0, 4, 8]) if snr_db is None else snr_db,
        correlation=rng.choice([0.1, 0.5, 0.9]) if correlation is None else correlation,
        rng=rng,
    )
    fitting = cortex.forward(head=head, shift=shift, centroids=True)
    return Case(made.evoked, fitting, made.noise_cov)


@cache
def _whitened_cortex(array):
    """Return the cortex's gain in units of sensor noise, those units, and its points."""
    scale = np.sqrt(mne.make_ad_hoc_cov(cortex.sensors(array)).data)[:, None]
    gain = cortex.forward(array)["sol"]["data"] / scale
    return (
        gain - gain.mean(0) * (array == "eeg"),
        scale,
        cortex.forward(array)["source_rr"],
    )


def _cortical_signal(count, rng, array, radius, correlation, n_times):
    """Return unit-power data of visible patches at least 30 mm apart."""
    gain, _, points = _whitened_cortex(array)
    strengths = np.linalg.norm(gain, axis=0)
    free, fields = strengths > np.median(strengths), np.zeros((len(gain), count))
    for k in range(count):
        distances = np.linalg.norm(
            points - points[rng.choice(np.flatnonzero(free))], axis=1
        )
        field = gain[:, distances <= radius].sum(axis=1)
        fields[:, k] = field / np.linalg.norm(field) * rng.uniform(0.5, 1)
        free &= distances > 0.03
    signal = fields @ cosine_sources(
        count, np.arange(n_times) / 1e3, correlation=correlation, rng=rng
    )
    return signal / (np.sqrt(np.mean(signal**2)) or 1)


def wrong_head(count, rng, array="neuromag", radius=0.0, correlation=0.5):
    """Simulate in a BEM head at 0 to 10 dB, and fit with a sphere."""
    _, scale, _ = _whitened_cortex(array)
    data = rng.standard_normal((len(scale), 250))
    signal = _cortical_signal(count, rng, array, radius, correlation, 50)
    data[:, 200:] += 10 ** (rng.uniform(0, 10) / 20) * signal
    info = cortex.sensors(array)
    evoked = mne.EvokedArray(scale * data, info, tmin=-0.2)
    return Case(evoked, cortex.sphere_forward(array), mne.make_ad_hoc_cov(info))


def _band(noise, sfreq=1000.0):
    return sosfilt(butter(4, (1, 35), "bandpass", fs=sfreq, output="sos"), noise)


def _brain_noise(rng, n_times, brain):
    """Return filtered sensor noise, plus 1/f activity all over the cortex if asked."""
    gain, _, _ = _whitened_cortex("neuromag")
    noise = rng.standard_normal((len(gain), n_times))
    if brain:
        mixing = gain[:, rng.choice(gain.shape[1], 300)]
        background = mixing @ lfilter(
            [1], [1, -0.98], rng.standard_normal((300, n_times))
        )
        noise += 0.8 * background / background.std()
    return _band(noise)


def filtered(count, rng, brain=False, cov="baseline", epochs=False):
    """Simulate 20 trials filtered to 1-35 Hz, with one of several covariances."""
    info, (_, scale, _) = cortex.sensors("neuromag"), _whitened_cortex("neuromag")
    noise = _brain_noise(rng, 11000, brain)[:, 1000:]
    trials = noise.reshape(len(noise), 20, 500).transpose(1, 0, 2)[:, :, :400]
    signal = _cortical_signal(count, rng, "neuromag", 0.0, 0.5, 100) * np.hanning(100)
    trials[:, :, 250:350] += 3 * noise.std() / np.sqrt(20) * signal
    inst = mne.EpochsArray(scale * trials, info, tmin=-0.2, baseline=(None, 0))
    if cov == "empty room":
        room = scale * _brain_noise(rng, 30000, False)
        noise_cov = mne.Covariance(np.cov(room), info["ch_names"], [], [], 30000)
    elif cov == "ad hoc":
        noise_cov = mne.make_ad_hoc_cov(info)
    else:
        before = np.hstack(inst.get_data(tmax=0))
        noise_cov = mne.Covariance(
            np.cov(before), info["ch_names"], [], [], before.shape[1]
        )
        noise_cov = {
            "baseline": noise_cov,
            "diagonal": noise_cov.copy().as_diag(),
            "none": None,
        }[cov]
    return Case(inst if epochs else inst.average(), cortex.forward(), noise_cov)


@cache
def real_eeg():
    """Return the real EEG and a sphere forward for it."""
    raw = mne.io.read_raw_fif(
        data_folder() / "eeg" / "visual_raw.fif", preload=True
    ).pick("eeg")
    model = mne.make_sphere_model("auto", "auto", raw.info)
    src = mne.setup_volume_source_space(pos=8.0, sphere=model, exclude=5.0)
    return raw, mne.make_forward_solution(raw.info, None, src, model)


@cache
def _filtered_eeg(band):
    return real_eeg()[0].copy().filter(*band) if band else real_eeg()[0]


def random_eeg(count, rng, band=None, epochs=False, tmax=0.5, with_cov=True):
    """Average the real EEG at 80 random times; the truth is always no source."""
    raw = _filtered_eeg(band)
    first, last = raw.time_as_index([1, raw.times[-1] - tmax - 1])
    onsets = np.sort(rng.choice(np.arange(first, last), 80, replace=False))
    events = np.c_[onsets, np.zeros(80, int), np.ones(80, int)]
    inst = mne.Epochs(raw, events, tmin=-0.2, tmax=tmax, preload=True)
    cov = mne.compute_covariance(inst, tmax=0) if with_cov else None
    return Case(inst if epochs else inst.average(), real_eeg()[1], cov)
