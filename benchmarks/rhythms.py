"""Rhythms: planted in a person's real noise, in real people, and what counting them costs.

``python rhythms.py [accuracy] [people] [cost]`` runs some parts, and by default all.
"""

import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import mne
import numpy as np
import people
from common import count_columns, percent, report
from joblib import Parallel, delayed
from mne.beamformer import apply_dics_csd, make_dics
from mne.time_frequency import csd_multitaper
from scenarios import data_folder
from scipy.signal import hilbert
from scipy.spatial.distance import cdist
from speed import megabytes, seconds
from studies import sphere_forward
from suites import SEED

from mne_nsources import estimate
from mne_nsources.simulation import make_info, make_sphere_forward

TRUTHS, REPEATS = range(5), {"eeg": 20, "meg": 10}
WIDTH, LOWEST, RATIOS = 4, (8, 27), (2, 8)  # Hz, Hz, and times the noise's power.
N_TRIALS, PIECE, N_PIECES = 60, 4, 15  # Trials of 2 s, and pieces of 4 s.
ALPHA = 8, 13
N_SPIKES, SPIKE_SIZE, SPIKE_WIDTH = 10, 500e-6, 0.015
DESIGNS = {
    "EEG epochs, a rise": ("rise", "eeg"),
    "EEG epochs, a fall": ("fall", "eeg"),
    "EEG, a minute against rest": ("raw", "eeg"),
    "The same, with no band given": ("bare", "eeg"),
    "MEG epochs, a rise": ("rise", "meg"),
    "MEG, a minute against rest": ("raw", "meg"),
}
count = partial(estimate, verbose="error")


def planted(sensors, truth, band, n_times, rng):
    """Return rhythms at the sensors, and their places. A third have a lagged pair."""
    info, noise = people.noise(sensors)
    narrow = partial(mne.filter.filter_data, sfreq=info["sfreq"], method="iir")
    waves = hilbert(
        narrow(rng.standard_normal((5, n_times)), l_freq=band[0], h_freq=band[1])
    )
    if rng.random() < 1 / 3:
        waves[1] = 2 * waves[0] * np.exp(1j * rng.uniform(0.5, 2.5)) + waves[1]
    vertices, signal = people.draw_vertices(truth, False, sensors, rng), 0
    for vertex, wave in zip(vertices, waves.real, strict=False):
        field = people.patch(sensors, vertex, rng)
        weights = people.precision(sensors)[0] @ field
        level = narrow(weights @ noise, l_freq=band[0], h_freq=band[1]).std() / (
            weights @ field
        )
        ratio = np.exp(rng.uniform(*np.log(RATIOS)))
        signal += np.outer(field, wave / wave.std()) * level * np.sqrt(ratio)
    return signal + np.zeros((len(noise), n_times)), people.true_head(sensors)[1][
        vertices
    ]


def draw(design, sensors, truth, rng):
    """Return a recording, the options of the call, and the true places."""
    (info, noise), low = people.noise(sensors), rng.integers(*LOWEST)
    second, band = round(info["sfreq"]), (low, low + WIDTH)
    options = {} if design == "bare" else {"fmin": band[0], "fmax": band[1]}
    if design in ("rise", "fall"):
        slots = noise[:, : noise.shape[1] // (2 * second) * 2 * second].reshape(
            len(noise), -1, 2 * second
        )
        trials = slots[:, rng.choice(slots.shape[1], N_TRIALS, replace=False)]
        signal, places = planted(sensors, truth, band, trials[0].size, rng)
        gate = (np.arange(2 * second) >= second) == (design == "rise")
        trials = (trials + signal.reshape(trials.shape) * gate).swapaxes(0, 1)
        return (
            mne.EpochsArray(trials, info, tmin=-1, baseline=(None, 0)),
            options,
            places,
        )
    n_times = N_PIECES * PIECE * second
    start = rng.integers(noise.shape[1] - 2 * n_times)
    task, rest = alternate(noise[:, start : start + 2 * n_times], PIECE * second)
    signal, places = planted(sensors, truth, band, n_times, rng)
    options["noise"] = mne.io.RawArray(rest, info)
    return mne.io.RawArray(task + signal, info), options, places


def group(truth, rng, falls, n_people=16, private_changes=False):
    """Return people's trials in which alpha rises or ``falls``, and the shared places.

    Each person has their own peak frequency and places, and one more rhythm, which is steady
    unless ``private_changes``.
    """
    (info, noise), points = people.noise("eeg"), people.true_head("eeg")[1]
    forward, second = people.true_forward("eeg"), round(info["sfreq"])
    gain, src = forward["sol"]["data"].reshape(len(noise), -1, 3), forward["src"][0]
    narrow = partial(mne.filter.filter_data, sfreq=second, method="iir")
    scatter = np.cov(narrow(noise[:, : 120 * second], l_freq=ALPHA[0], h_freq=ALPHA[1]))
    shared, found = people.draw_vertices(truth, False, "eeg", rng), {}
    ratios = np.exp(rng.uniform(*np.log(RATIOS), truth + 1))
    for person in range(n_people):
        # At any times, or the people would share how the recording's odd and even seconds differ.
        starts = rng.integers(noise.shape[1] - 2 * second, size=(N_TRIALS // 2, 1))
        trials = noise[:, starts + np.arange(2 * second)].swapaxes(0, 1)
        peak = rng.uniform(ALPHA[0] + 1, ALPHA[1] - 1)
        private = people.draw_vertices(1, False, "eeg", rng)
        for vertex, ratio in zip([*shared, *private], ratios, strict=True):
            place = points[vertex] + rng.normal(0, people.PLACE_SPREAD / np.sqrt(3), 3)
            own = np.linalg.norm(points - place, axis=1).argmin()
            field = gain[:, own] @ src["nn"][src["vertno"][vertex]]
            weights = people.precision("eeg")[0] @ field
            size = np.sqrt(ratio * weights @ scatter @ weights) / (weights @ field)
            size *= rng.lognormal(0, people.SIZE_SPREAD)
            wave = narrow(
                rng.standard_normal(trials[:, 0].size), l_freq=peak - 1, h_freq=peak + 1
            )
            wave = size * wave.reshape(len(trials), 1, -1) / wave.std()
            on = (np.arange(2 * second) < second) == falls
            changes = private_changes or vertex in shared
            trials = trials + field[:, None] * wave * (on if changes else 1)
        found[f"{person:03d}"] = mne.EpochsArray(
            trials, info, tmin=-1, baseline=(None, 0)
        )
    return found, points[shared]


def with_spikes(raw, rng, size=SPIKE_SIZE):
    """Return an EEG recording with ten spikes of some volts from one patch of cortex."""
    field = people.patch("eeg", people.draw_vertices(1, False, "eeg", rng)[0], rng)
    peaks = rng.uniform(1, raw.times[-1] - 1, (N_SPIKES, 1))
    course = np.exp(-0.5 * ((raw.times - peaks) / SPIKE_WIDTH) ** 2).sum(axis=0)
    spikes = size * np.outer(field / np.abs(field).max(), course)
    return mne.io.RawArray(raw.get_data() + spikes, raw.info)


def alternate(data, length):
    """Return the even and the odd pieces of a recording."""
    pieces = data[:, : data.shape[1] // (2 * length) * 2 * length].reshape(
        len(data), -1, 2, length
    )
    return [pieces[:, :, k].reshape(len(data), -1) for k in (0, 1)]


def outcome(design, sensors, truth, repeat):
    """Return whether the count is right, its probability, and the errors of the places."""
    rng = np.random.default_rng([SEED, truth, repeat])
    inst, options, places = draw(design, sensors, truth, rng)
    result = count(inst, people.users_forward(sensors), **options)
    right = result.n_sources == truth
    errors = cdist(places, result.positions).min(axis=1, initial=1) if right else []
    return right, result.count_probabilities[result.n_sources], errors


def accuracy_rows():
    """Yield a row for each design."""
    for name, (design, sensors) in DESIGNS.items():
        cases = [(truth, k) for truth in TRUTHS for k in range(REPEATS[sensors])]
        found = Parallel(n_jobs=-1)(
            delayed(outcome)(design, sensors, *c) for c in cases
        )
        right, stated, errors = zip(*found, strict=True)
        by_truth = map(percent, np.reshape(right, (len(TRUTHS), -1)))
        error = 1e3 * np.median(np.concatenate(errors))
        yield [name, *by_truth, percent(right), percent(stated), f"{error:.0f}"]


def _row(name, result):
    place = ", ".join(f"{x:.0f}" for x in 1e3 * result.positions[0])
    first = f"({place}) at {result.frequencies[0]:.0f} Hz"
    return [
        name,
        result.n_sources,
        first,
        f"{result.power_ratios[0]:.2g}",
        percent([result.unexplained]),
    ]


def rest(person, eyes):
    """Return a real minute of rest, with the eyes open or closed."""
    path = data_folder() / "groups" / f"eyes_{eyes}" / f"sub-{person}_raw.fif.gz"
    return mne.io.read_raw_fif(path, preload=True)


@cache
def rest_forward():
    """Return the forward of those recordings, which all have one cap."""
    return sphere_forward(rest("02", "open").info)


def people_rows():
    """Yield the strongest source of closing the eyes, and of clenching a fist."""
    forward = rest_forward()
    for person in "02", "26", "03":
        closed, opened = rest(person, "closed"), rest(person, "open")
        for noise, words in (opened, "open"), (None, "the sidebands"):
            result = count(closed, forward, fmin=8, fmax=13, noise=noise)
            yield _row(
                f"Person {int(person)}, eyes closed against {words}, 8-13 Hz", result
            )
    raw = mne.io.read_raw_fif(
        data_folder() / "groups/fist/sub-26_raw.fif.gz"
    ).load_data()
    events, codes = mne.events_from_annotations(raw)
    for hand in "left", "right":
        epochs = mne.Epochs(raw, events, codes[hand], -3, 3.5)
        result = count(epochs, forward, fmin=15, fmax=28, tmin=0.5)
        yield _row(f"Person 26, {hand} fist against the 3 s before, 15-28 Hz", result)


def dics(raw, forward, fmin, fmax):
    """Localise a band's power in one recording, as an MNE user would."""
    epochs = mne.make_fixed_length_epochs(raw, 2.0, preload=True)
    csd = csd_multitaper(epochs, fmin=fmin, fmax=fmax).mean()
    return apply_dics_csd(csd, make_dics(raw.info, forward, csd))


def dics_rows():
    """Time a minute of EEG against rest, with a band and without, for each true count."""
    forward = people.users_forward("eeg")
    for truth in TRUTHS[::2]:
        raw, options, _ = draw(
            "raw", "eeg", truth, np.random.default_rng([SEED, truth])
        )
        peer = seconds(partial(dics, raw, forward, options["fmin"], options["fmax"]))
        calls = options, {"noise": options["noise"]}
        yield [
            truth,
            *(
                f"{seconds(partial(count, raw, forward, **o)) / peer:.1f}"
                for o in calls
            ),
        ]


def long_files(folder):
    """Yield ten minutes of real EEG, and an hour of MEG noise, with two rhythms in each."""
    rng, (info, noise) = np.random.default_rng(SEED), people.noise("eeg")
    data = noise + planted("eeg", 2, (9, 12), noise.shape[1], rng)[0]
    mne.io.RawArray(data, info).save(path := Path(folder, "eeg_raw.fif"))
    yield mne.io.read_raw_fif(path), people.users_forward("eeg"), (1, 10)
    info = mne.io.RawArray(np.zeros((306, 100)), make_info()).resample(125).info
    forward, parts = make_sphere_forward(info, spacing=7.5), []
    fields = forward["sol"]["data"][:, [3000, -3000]]
    deviations = np.sqrt(mne.make_ad_hoc_cov(info).data)[:, None]
    for minute in range(60):
        waves = mne.filter.filter_data(rng.standard_normal((2, 7500)), 125, 9, 12)
        data = deviations * rng.standard_normal((306, 7500)) + 1e-8 * fields @ waves
        mne.io.RawArray(data, info).save(path := Path(folder, f"{minute}_raw.fif"))
        parts.append(mne.io.read_raw_fif(path))
    yield mne.concatenate_raws(parts), forward, (1, 10, 60)


def growth_rows(folder):
    """Time ever longer parts of files that are not preloaded."""
    for raw, forward, lengths in long_files(folder):
        first = None
        for minutes in lengths:
            job = partial(count, raw, forward, tmax=60 * minutes)
            jobs = partial(job, fmin=8, fmax=13), job
            times = np.array([seconds(job, 1) for job in jobs])
            first = times if first is None else first
            yield [
                len(raw.ch_names),
                minutes,
                *(times / first).round(1),
                *map(megabytes, jobs),
            ]


if __name__ == "__main__":
    parts = sys.argv[1:] or ("accuracy", "people", "cost")
    if "accuracy" in parts:
        header = ["Design", *count_columns(TRUTHS), "Mean (% right)"]
        header += ["Mean stated probability (%)", "Median error (mm)"]
        report("rhythms", header, list(accuracy_rows()))
    if "people" in parts:
        header = ["Recording", "Count", "Strongest source (head x, y, z in mm)"]
        header += ["Its power ratio", "Unexplained (%)"]
        report("rhythms_people", header, list(people_rows()))
    if "cost" in parts:
        header = [
            "Sources",
            "Time with a band, over that of DICS",
            "The same with no band",
        ]
        report("rhythms_cost", header, list(dics_rows()))
        header = ["Channels", "Minutes", "Relative time, with a band", "With none"]
        header += ["Memory with a band (MB)", "With none (MB)"]
        with tempfile.TemporaryDirectory() as folder:
            report("rhythms_growth", header, list(growth_rows(folder)))
