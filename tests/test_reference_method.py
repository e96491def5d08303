"""The manual says enough to rebuild the default."""

from functools import cache

import mne
import numpy as np
from helpers import point_fields, quietly
from reference_method import count_sources
from scipy.signal import lfilter

from mne_nsources.simulation import make_info, make_sphere_forward

TIMES = np.arange(-30, 32) / 80
N_TRIALS = 24


@cache
def head(sensors):
    """Return an info, a coarse forward, and the fields and places of dipoles off its grid."""
    info = make_info("eeg" if sensors == "eeg" else "neuromag")
    probe = mne.EvokedArray(np.zeros((info["nchan"], 100)), info).resample(80)
    info = probe.pick(slice(0, None, 2 if sensors == "eeg" else 6)).info
    rng = np.random.default_rng(0)
    places, moments = rng.standard_normal((2, 300, 3))
    places[:, 2] = np.abs(places[:, 2])
    places *= (
        rng.uniform(0.04, 0.065, (300, 1)) / np.linalg.norm(places, axis=1)[:, None]
    )
    moments /= np.linalg.norm(moments, axis=1)[:, None]
    fields = point_fields(info, places + np.array([0, 0, 0.04]), moments)
    return info, make_sphere_forward(info, spacing=14), fields / fields.std(axis=0)


def planted(seed):
    """Return 0 to 3 peaks, from faint to plain, in slow brain noise and with wrong gains."""
    rng = np.random.default_rng(seed)
    info, forward, fields = head("eeg" if seed % 5 < 3 else "meg")
    count = seed // 2 % 4
    drive = rng.standard_normal((N_TRIALS, fields.shape[1], len(TIMES) + 20))
    trials = fields @ lfilter([0.04], [1, -0.7], drive)[..., 20:]
    trials += 0.3 * rng.standard_normal(trials.shape)
    gains = rng.normal(1, 0.03, len(fields))
    for field in rng.choice(fields.T, count, replace=False):
        course = np.exp(-0.5 * ((TIMES - rng.uniform(0.1, 0.3)) / 0.025) ** 2)
        trials += np.exp(rng.uniform(-1.2, 0.7)) * np.outer(gains * field, course)
    size = 1e-5 if "eeg" in info.get_channel_types() else 1e-12
    epochs = mne.EpochsArray(size * trials, info, tmin=TIMES[0], baseline=(None, 0))
    baselines = np.hstack(epochs.get_data(tmax=0))
    cov = mne.Covariance(np.cov(baselines), info.ch_names, [], [], baselines.shape[1])
    return count, (epochs if seed % 2 else epochs.average(), forward, cov)


def test_a_version_written_from_the_manual_gives_the_same_counts():
    rows = [
        (truth, quietly(*case).n_sources, count_sources(*case))
        for truth, case in map(planted, range(50))
    ]
    truths, ours, reference = np.transpose(rows)
    assert np.sum(ours == reference) >= 45
    # The cases are hard enough that knowing the truth would not pass.
    assert 25 < np.sum(ours == truths) < 45
