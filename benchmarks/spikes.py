"""Unmarked spikes in continuous recordings: how many are found, and their foci."""

import tempfile
import time
from functools import partial
from pathlib import Path

import mne
import numpy as np

from mne_nsources import estimate, estimate_epochs, find_spike_events

from . import recordings
from .common import SEED, each, percent, report, with_error
from .heads import head, sphere_forward
from .scenarios import SFREQ, draw_vertices, patch_field
from .speed import megabytes

# A spike is plain to the eye at so many times the RMS of the channels, in its best channel.
PLAIN = 5.0, 8.0
NEAR = 0.05  # Seconds.
N_RUNS, N_DRAWS = 3, 10


def _spike(times):
    """Return a peak of 25 ms at half its height, and its slow wave."""
    return np.exp(-0.5 * (times / 0.0105) ** 2) - 0.35 * np.exp(
        -0.5 * ((times - 0.09) / 0.035) ** 2
    )


def planted(array, minutes, rng, shares=(1,), lead=None, slower=1):
    """Return a Raw with a spike every four seconds, its forward and the peaks' times.

    The foci take the ``shares`` of the spikes, or with a ``lead`` in seconds both fire in each.
    A sharp wave is so many times ``slower`` than a spike.
    """
    model = head(array)
    n_times = round(60 * minutes * SFREQ)
    # A record that is too short runs back again, which leaves no step.
    data = model.trials(1, min(n_times, model.noise.shape[1] - 1), rng)[0]
    data = np.pad(data, ((0, 0), (0, n_times - data.shape[1])), "reflect")
    times = np.arange(data.shape[1]) / SFREQ
    peaks = np.arange(3, times[-1] - 3, 4)
    peaks += rng.uniform(-1, 1, len(peaks))
    foci = rng.permutation(
        np.searchsorted(np.cumsum(shares), np.linspace(0, 0.999, len(peaks)))
    )
    kinds = np.array(model.info.get_channel_types())
    rows = (kinds == kinds[0]) & ~np.isin(model.info.ch_names, model.info["bads"])
    usual = np.median((data[rows] - data[rows].mean(axis=0)).std(axis=1))
    vertices = draw_vertices(model, len(shares), 0, rng, 0.05)
    for k, vertex in enumerate(vertices):
        field = patch_field(model, vertex, rng)
        field *= usual / np.abs(field[rows] - field[rows].mean()).max()
        own = peaks[foci == k] if lead is None else peaks + k * lead
        course = sum(
            rng.uniform(*PLAIN) * _spike((times - peak) / slower) for peak in own
        )
        data += np.outer(field, course)
    return mne.io.RawArray(data, model.info), model.forward(), peaks


def _found(array, slower, run):
    rng = np.random.default_rng([SEED, run])
    raw, forward, peaks = planted(array, 10, rng, slower=slower)
    offsets = np.abs(find_spike_events(raw, forward)[:, :1] / SFREQ - peaks)
    hits, false = offsets.min(axis=0, initial=1) < NEAR, offsets.min(axis=1) >= NEAR
    return hits.mean(), false.sum() / 10


def _foci(array, run, lead=None):
    rng = np.random.default_rng([SEED, run])
    raw, forward, _ = planted(array, 2, rng, (2 / 3, 1 / 3), lead)
    if not len(events := find_spike_events(raw, forward)):
        return 0, np.nan
    epochs = mne.Epochs(raw, events, tmin=-0.5, tmax=0.1, baseline=(None, -0.1))
    found = estimate_epochs(epochs, forward, tmin=-0.05, tmax=0.05, verbose="error")
    return found.n_foci, abs(found.leads[0, 1]) if found.n_foci > 1 else np.nan


def _counted_directly(array, run):
    """Tell whether a minute with one or two foci, and no rest, has as many brief sources."""
    shares = [(1,), (2 / 3, 1 / 3)][run % 2]
    raw, forward, _ = planted(array, 1, np.random.default_rng([SEED, run]), shares)
    result = estimate(raw, forward, verbose="error")
    return np.isnan(result.frequencies).sum() == len(shares)


def _false_row(person):
    raw = recordings.rest(person, "open")
    found = len(
        find_spike_events(raw, sphere_forward("rest", raw.info), verbose="error")
    )
    return [
        f"Person {int(person)}, eyes open",
        "n/a",
        f"{60 * found / raw.times[-1]:.1f}",
    ]


def _real_row():
    spikes = mne.read_epochs(recordings.path_of("people/spikes-epo.fif"))
    forward, zero = sphere_forward("spikes", spikes.info), spikes.time_as_index(0)
    found = [
        find_spike_events(mne.io.RawArray(x, spikes.info), forward) for x in spikes
    ]
    hits = (
        np.any(np.abs(one[:, 0] - zero) < NEAR * spikes.info["sfreq"]) for one in found
    )
    return ["Five real spikes, each in its own trace", percent(hits), "n/a"]


def main():
    """Score find_spike_events, and the foci of what it finds."""
    rows, foci = [], []
    for name, *kind in (
        ("Spikes planted in ten minutes of EEG", "eeg", 1),
        ("The same in MEG", "neuromag", 1),
        ("Sharp waves, three times as slow, in EEG", "eeg", 3),
    ):
        hits, false = np.transpose(each(_found, [(*kind, k) for k in range(N_RUNS)]))
        rows.append([name, with_error(hits), f"{false.mean():.1f}"])
    for array, name in ("eeg", "EEG"), ("neuromag", "MEG"):
        draws = [(array, k) for k in range(N_DRAWS)]
        counts = np.transpose(each(_foci, draws))[0]
        leads = np.transpose(each(_foci, [(array, k, 0.02) for k in range(N_RUNS)]))[1]
        leads = ", ".join(f"{1e3 * x:.0f}" for x in leads)
        direct = with_error(each(_counted_directly, draws))
        foci.append([name, with_error(counts == 2), leads, direct])
    rows += [
        *each(_false_row, [(person,) for person in ("02", "03", "26")]),
        _real_row(),
    ]
    report("spikes", ["Recording", "Spikes found (%)", "False events a minute"], rows)
    header = ["Sensors", "Two foci, at two to one, found as two (%)"]
    header += ["A lead of 20 ms is reported as (ms)"]
    report(
        "spike_foci",
        [*header, "One or two foci, counted in the Raw itself (% right)"],
        foci,
    )


def cost():
    """Time find_spike_events on up to an hour of 306 channels that are not preloaded."""
    raw, forward, _ = planted("neuromag", 2, np.random.default_rng(SEED))
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        raw.resample(500).save(path := Path(folder, "spikes_raw.fif"))
        for minutes in 6, 60:
            long = mne.concatenate_raws(
                [mne.io.read_raw_fif(path) for _ in range(minutes // 2)]
            )
            start = time.process_time()
            memory = megabytes(partial(find_spike_events, long, forward))
            rows.append([minutes, f"{time.process_time() - start:.0f}", memory])
    report("spikes_cost", ["Minutes at 500 Hz", "Time (s)", "Memory (MB)"], rows)
