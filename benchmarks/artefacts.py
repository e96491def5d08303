"""Scenarios in which a source and an artefact compete.

``python artefacts.py`` scores them.
"""

from functools import cache

import mne
import numpy as np
import people
from common import percent, report, run
from joblib import Parallel, delayed
from scenarios import Case, data_folder
from studies import sphere_forward
from suites import SEED

TEN_TWENTY = [
    "Fp1",
    "Fp2",
    "F7",
    "F3",
    "Fz",
    "F4",
    "F8",
    "T7",
    "C3",
    "Cz",
    "C4",
    "T8",
    "P7",
    "P3",
    "Pz",
    "P4",
    "P8",
    "O1",
    "O2",
]
SPIKE_SIZE, SPIKE_WIDTH, SPIKE_RADIUS, N_SPIKES = 60e-6, 0.015, 0.015, 20
BLINKERS = "eyes_open/sub-02", "eyes_open/sub-03", "eyes_open/sub-26", "fist/sub-26"
N_RUNS = 40


def pole_spikes(rng, picks=None):
    """Return an average of spikes at the temporal or the frontal pole; the count is 1."""
    gain, _, mni = people.true_head("eeg")
    x, y, z = mni.T
    poles = (np.abs(x) > 0.025) & (y > 0) & (z < -0.02), (y > 0.035) & (z < 0.01)
    centre = mni[rng.choice(np.flatnonzero(poles[rng.integers(2)]))]
    field = gain[:, np.linalg.norm(mni - centre, axis=1) < SPIKE_RADIUS].sum(axis=1)
    field = SPIKE_SIZE * (field - field.mean()) / np.abs(field - field.mean()).max()
    times, trials = people.noise_trials("eeg", N_SPIKES, rng)
    trials += np.outer(field, np.exp(-0.5 * ((times - 0.2) / SPIKE_WIDTH) ** 2))
    info = people.noise("eeg")[0]
    evoked = mne.EpochsArray(trials, info, tmin=times[0], baseline=(None, 0)).average()
    return Case(evoked.pick(picks), people.users_forward("eeg"), None, 0.17, 0.23)


@cache
def _blinker(name):
    raw = mne.io.read_raw_fif(data_folder() / f"groups/{name}_raw.fif.gz", preload=True)
    events = mne.preprocessing.find_eog_events(raw.filter(0.5, 30), ch_name="Fpz")
    epochs = mne.Epochs(raw, events, None, -0.8, 0.1, (None, -0.5), preload=True)
    at_peak = epochs.get_data("Fpz", tmin=0)[:, 0, 0]
    return epochs[at_peak > np.median(at_peak)], sphere_forward(raw.info)


def blinks(rng, picks=None):
    """Return an average of a person's real blinks; the count is 0."""
    epochs, forward = _blinker(rng.choice(BLINKERS))
    some = np.sort(rng.permutation(len(epochs))[: len(epochs) * 2 // 3 + 1])
    return Case(epochs[some].average().pick(picks), forward, None, -0.05, 0.05)


def loose_electrode(rng):
    """Return one response, and a step of 30 uV in the average at one electrode."""
    case = people.person(1, rng)
    after = case.inst.times - rng.uniform(0.1, 0.4)
    case.inst.data[rng.integers(64)] += (
        30e-6 * np.exp(-np.abs(after) / 0.1) * (after > 0)
    )
    return case


SCENARIOS = {
    "Spikes at the poles, 19 electrodes": (pole_spikes, {"picks": TEN_TWENTY}, 1),
    "Spikes at the poles, 64 electrodes": (pole_spikes, {}, 1),
    "Real blinks, 19 electrodes": (blinks, {"picks": TEN_TWENTY}, 0),
    "Real blinks, 64 electrodes": (blinks, {}, 0),
    "A response and a loose electrode": (loose_electrode, {}, 1),
}


def outcome(name, repeat):
    """Return whether the count is right or 0, an artefact is named, and the range is right."""
    scenario, options, truth = SCENARIOS[name]
    result = run(scenario(np.random.default_rng([SEED, repeat]), **options))
    named = any("blink" in text or "electrode" in text for text in result.warnings)
    low, high = result.n_sources_range
    return result.n_sources == truth, result.n_sources == 0, named, low <= truth <= high


if __name__ == "__main__":
    rows = []
    for name, (_, _, truth) in SCENARIOS.items():
        found = Parallel(n_jobs=-1, backend="multiprocessing")(
            delayed(outcome)(name, k) for k in range(N_RUNS)
        )
        rows.append([name, truth, *map(percent, np.transpose(found))])
    header = ["Scenario", "True count", "Right (%)", "Counted as none (%)"]
    header += ["An artefact is named (%)", "The range holds the truth (%)"]
    report("artefacts", header, rows)
