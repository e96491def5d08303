"""Recordings with two known sources, made without the package's own preparation."""

import re
import textwrap
import warnings
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import mne
import numpy as np

from mne_nsources import FRatio, SourceCountWarning, estimate
from mne_nsources.simulation import make_info, make_sphere_forward

# Off every grid, and far apart.
POSITIONS = np.array(
    [[-0.043, 0.011, 0.063], [0.039, -0.017, 0.072], [0.003, 0.046, 0.069]]
)
ORIENTATIONS = np.array([[0, 0.9, -0.436], [0.4, 0.917, 0], [1.0, 0, 0]])
ORIENTATIONS /= np.linalg.norm(ORIENTATIONS, axis=1, keepdims=True)
N_BASELINE, N_TIMES = 300, 200
# One number suits these simulations on any array, and spares each call its calibration.
FRATIO = FRatio(thresholds=1.05)
# Methods that allow for real noise, and those that assume it white once whitened.
ROBUST = ("dipoles", FRATIO, "rmt")
EVERY = (*ROBUST, "wax_kailath", "knosche", "spe", "aic", "mdl")
# Filters and SSS leave fewer independent values, which raises the F-ratios of noise.
FOR_FEWER_VALUES = ("dipoles", FRatio(thresholds=1.4), *EVERY[2:])


def method_id(method):
    return getattr(method, "name", method)


def point_fields(info, positions=POSITIONS, orientations=ORIENTATIONS):
    """Return the fields of 1 Am dipoles in the standard sphere, and their channels."""
    scalp = 0.09 if "eeg" in info.get_channel_types() else None
    sphere = mne.make_sphere_model((0, 0, 0.04), scalp)
    src = mne.setup_volume_source_space(pos={"rr": positions, "nn": orientations})
    forward = mne.make_forward_solution(info, None, src, sphere)
    gain = forward["sol"]["data"].reshape(len(forward.ch_names), -1, 3)
    return np.einsum("cki,ki->ck", gain, orientations)


def courses(times, count=2):
    """Return unequal bursts that start at time zero."""
    waves = [
        size * np.sin(2 * np.pi * hertz * times)
        for size, hertz in [(1, 10), (0.6, 15), (0.4, 25)]
    ]
    return np.reshape(waves[:count], (count, len(times))) * (times >= 0)


@dataclass
class Head:
    """An array, its forward, and noise that is correlated between channels."""

    info: mne.Info
    forward: mne.Forward

    @staticmethod
    @cache
    def of(array):
        return Head.around(make_info(array))

    @staticmethod
    def around(info):
        return Head(info, make_sphere_forward(info, spacing=12))

    @cached_property
    def fields(self):
        return point_fields(self.info)

    @cached_property
    def mixing(self):
        size = self.info["nchan"]
        shared = np.random.default_rng(1).standard_normal((size, size)) / np.sqrt(size)
        return np.sqrt(mne.make_ad_hoc_cov(self.info).data)[:, None] * (
            np.eye(size) + 0.1 * shared
        )

    @property
    def cov(self):
        return mne.Covariance(
            self.mixing @ self.mixing.T, self.info["ch_names"], [], [], 10**6
        )

    @cached_property
    def moment(self):
        """The first source's peak in Am, for an SNR of about 0 dB."""
        return 1.2 / np.sqrt(np.mean(np.linalg.solve(self.mixing, self.fields) ** 2))

    def noise(self, n_times, seed=0):
        return self.mixing @ np.random.default_rng(seed).standard_normal(
            (len(self.mixing), n_times)
        )

    def signal(self, times, count=2):
        return self.moment * self.fields[:, :count] @ courses(times, count)

    def evoked(self, count=2, seed=0, noise=1.0):
        times = np.arange(-N_BASELINE, N_TIMES) / 1e3
        data = self.signal(times, count) + noise * self.noise(len(times), seed)
        return mne.EvokedArray(data, self.info, times[0], comment="two")

    def noise_raw(self, n_times=12000, seed=99):
        return mne.io.RawArray(self.noise(n_times, seed), self.info)

    def raw(self, n_trials=10, first_samp=0):
        """Return trials one after another, and their events."""
        times = np.arange(-N_BASELINE - 50, N_TIMES + 50) / 1e3
        signal = np.tile(
            self.signal(times) * (times < N_TIMES / 1e3), n_trials
        ) / np.sqrt(n_trials)
        raw = mne.io.RawArray(
            signal + self.noise(signal.shape[1]), self.info, first_samp
        )
        onsets = first_samp + N_BASELINE + 50 + len(times) * np.arange(n_trials)
        return raw, np.c_[onsets, 0 * onsets, 0 * onsets + 1]

    def epochs(self, **options):
        options = {"baseline": None, "preload": True} | options
        return mne.Epochs(*self.raw(), tmin=-0.3, tmax=0.199, **options)


def quietly(*args, **options):
    """Count without raising the warnings that the result keeps."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SourceCountWarning)
        return estimate(*args, **options)


def counts(inst, forward, cov, methods=EVERY, **options):
    """Return each method's count."""
    return {
        method_id(m): quietly(inst, forward, cov, method=m, **options).n_sources
        for m in methods
    }


def assert_two(inst, forward, cov, methods=EVERY, **options):
    assert counts(inst, forward, cov, methods, **options) == {
        method_id(m): 2 for m in methods
    }


def position_errors(found, true=POSITIONS[:2]):
    """Return each true position's distance to the nearest found one, in metres."""
    return np.linalg.norm(np.asarray(found)[:, None] - true, axis=2).min(axis=0)


def sample_cov(raw):
    """Return the empirical covariance, with the recording's projectors and bads."""
    info = raw.info
    return mne.Covariance(
        np.cov(raw.get_data()),
        info["ch_names"],
        info["bads"],
        info["projs"],
        raw.n_times - 1,
    )


def run_readme_example(index):
    """Run one of the README's Python examples, and return its variables."""
    text = (Path(__file__).parents[1] / "README.rst").read_text(encoding="utf-8")
    code = re.findall(r"code-block:: python\n\n((?:   .*\n|\n)+)", text)[index]
    scope = {}
    exec(textwrap.dedent(code), scope)
    return scope
