"""Accuracy and false alarms of the default method. Name parts to run only those."""

import sys
from functools import partial

import numpy as np
import scenarios as s
from common import count, percent, report

SEED = 2026  # Not one that the method was developed with.
PARTS = {
    "phantom": (
        range(6),
        50,
        {
            "0-160 ms": s.phantom,
            "54-94 ms": partial(s.phantom, window=(0.054, 0.094)),
            "0-160 ms, 7 mm grid, head 3 mm off": partial(
                s.phantom, spacing=7.0, shift_mm=3.0
            ),
        },
    ),
    "simulated": (
        range(4),
        25,
        {
            "64 electrodes, 5 dB": partial(s.separated, array="eeg"),
            "CTF-275, 5 dB": partial(s.separated, array="ctf"),
            "100 OPMs, 5 dB": partial(s.separated, array="opm"),
            "Neuromag, one sample, 10 dB": partial(
                s.separated, array="neuromag", n_times=1, snr_db=10
            ),
            "Wrong head, MEG, points": s.wrong_head,
            "Wrong head, MEG, 20 mm patches": partial(s.wrong_head, radius=0.01),
            "Wrong head, MEG, coherent 10 mm patches": partial(
                s.wrong_head, radius=0.005, correlation=1
            ),
            "Wrong head, EEG, 10 mm patches": partial(
                s.wrong_head, array="eeg", radius=0.005
            ),
            "Wrong head, EEG, coherent 10 mm patches": partial(
                s.wrong_head, array="eeg", radius=0.005, correlation=1
            ),
        },
    ),
}
NOISES = {
    "White, free dipoles": (partial(s.separated, array="neuromag"), 200),
    "White, fixed dipoles on a cortex": (s.paper, 100),
    "1-35 Hz, covariance from 20 baselines": (s.filtered, 60),
    "The same, as Epochs": (partial(s.filtered, epochs=True), 20),
    "The same with brain noise, as Evoked": (partial(s.filtered, brain=True), 40),
    "Brain noise, empty-room covariance": (
        partial(s.filtered, brain=True, cov="empty room"),
        20,
    ),
    "Real EEG at random times, as Evoked": (s.random_eeg, 200),
    "Real EEG at random times, as Epochs": (partial(s.random_eeg, epochs=True), 100),
    "Real EEG, 1-35 Hz, as Evoked": (partial(s.random_eeg, band=(1, 35)), 100),
}


def hits(scenario, truth, repeats):
    """Return whether each of so many cases was counted right."""
    return [
        count(scenario(truth, np.random.default_rng([SEED, truth, k]))) == truth
        for k in range(repeats)
    ]


def accuracy_table(part):
    """Report the percentage right for each true count."""
    truths, repeats, cases = PARTS[part]
    rows = []
    for name, scenario in cases.items():
        cells = [percent(hits(scenario, truth, repeats)) for truth in truths]
        rows.append([name, *cells, f"{np.mean(cells):.1f}"])
    report(f"default_{part}", ["True count", *truths, "Mean"], rows)


def false_alarm_table():
    """Report how often noise alone is given a source."""
    rows = [
        [name, hits(noise, 0, runs).count(False), runs]
        for name, (noise, runs) in NOISES.items()
    ]
    report("default_noise", ["Noise", "False alarms", "Runs"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or [*PARTS, "noise"]:
        false_alarm_table() if part == "noise" else accuracy_table(part)
