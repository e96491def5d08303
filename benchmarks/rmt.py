"""False alarms of the Tracy-Widom test on 60 channels of noise."""

import mne
import numpy as np
from scipy.signal import butter, sosfilt

from mne_nsources import RandomMatrix, estimate

from .common import report

RUNS, INFO = 300, mne.create_info(60, 1000.0, "mag")
NOISES = {
    "White": (None, 0),
    "Low-passed at 40 Hz": (40, 0),
    "Covariance from 300 samples": (None, 300),
}


def alarms(low_pass, n_cov, alpha):
    """Return the percentage of runs with a count above 0."""
    rng, total = np.random.default_rng(2029), 0
    for _ in range(RUNS):
        noise = rng.standard_normal((60, 500))
        if low_pass:
            noise = sosfilt(butter(4, low_pass, fs=1000, output="sos"), noise)
        cov = None
        if n_cov:
            cov = mne.Covariance(
                np.cov(rng.standard_normal((60, n_cov))),
                INFO.ch_names,
                [],
                [],
                n_cov - 1,
            )
        total += (
            estimate(
                mne.EvokedArray(noise[:, 300:], INFO),
                None,
                cov,
                method=RandomMatrix(alpha),
            ).n_sources
            > 0
        )
    return f"{100 * total / RUNS:.1f}"


def main():
    """Count the false alarms of the Tracy-Widom test."""
    rows = [
        [name, *(alarms(*noise, alpha) for alpha in (0.01, 0.05))]
        for name, noise in NOISES.items()
    ]
    columns = [f"False alarms at an alpha of {k}% (%)" for k in (1, 5)]
    report("rmt", ["Kind of noise", *columns], rows)
