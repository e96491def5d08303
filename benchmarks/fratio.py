"""The F-ratio with no option set: its counts, its time, and what LPC changes."""

import time

import numpy as np

from mne_nsources import FRatio, estimate, prewhiten

from . import heads
from .common import SEED, count_columns, each, percent, report
from .scenarios import phantom, planted

N_COUNTS, N_REPEATS = 3, 20


def _phantom(count, rng):
    return phantom(count, rng, window=(0.054, 0.094), spacing=7.0)


def _eeg(count, rng, given="cov"):
    case = planted(count, rng, caps=(64,), sizes="weak", given=given)
    case.options.update(tmin=0.05, tmax=0.4)
    return case


def _trials(count, rng):
    return _eeg(count, rng, "epochs")


CASES = {
    "Phantom, 54-94 ms": _phantom,
    "Weak peaks in EEG, 50-400 ms": _eeg,
    "The same as Epochs": _trials,
}


def _is_right(name, count, repeat):
    case = CASES[name](count, np.random.default_rng([SEED, count, repeat]))
    return [case.run(method=FRatio(order)).n_sources == count for order in (6, 0)]


def _memory(data):
    """Return the correlation of successive samples."""
    data = data - data.mean(axis=1, keepdims=True)
    return f"{np.vdot(data[:, 1:], data[:, :-1]) / np.vdot(data, data):.2f}"


def _seconds(case, n_conditions):
    """Time some conditions, each with another baseline."""
    insts = [case.inst.copy().crop(case.inst.times[k]) for k in range(n_conditions)]
    start = time.process_time()
    estimate(insts, case.forward, case.noise_cov, method="fratio", **case.options)
    return time.process_time() - start


def main():
    """Score and time the F-ratio at its defaults, with LPC and without."""
    rows = []
    for name in CASES:
        keys = [(name, count, k) for count in range(N_COUNTS) for k in range(N_REPEATS)]
        right = np.reshape(each(_is_right, keys), (N_COUNTS, N_REPEATS, 2))
        for k, order in enumerate((6, 0)):
            rows.append([name, order, *map(percent, right[..., k])])
    report(
        "fratio_counts", ["Cases", "LPC order", *count_columns(range(N_COUNTS))], rows
    )
    rng = np.random.default_rng(SEED)
    cases = {
        "Auditory peak, 306 channels": heads.auditory_peak(),
        "Three phantom dipoles, 7 mm grid": _phantom(3, rng),
        "Three peaks, 64 electrodes": _trials(3, rng),
    }
    rows = []
    for name, case in cases.items():
        first, three = _seconds(case, 1), _seconds(case, 3)
        before = case.inst.copy().crop(None, 0).get_data()
        before = before.mean(axis=0) if before.ndim == 3 else before
        after = prewhiten(case.inst).crop(None, 0).data[:, 6:]
        seconds = f"{first:.1f}", f"{(three - first) / 2:.1f}"
        rows.append([name, *seconds, _memory(before), _memory(after)])
    header = ["Recording", "First call (s)", "Each further condition (s)"]
    header += ["Correlation of successive baseline samples", "The same after LPC"]
    report("fratio_time", header, rows)
