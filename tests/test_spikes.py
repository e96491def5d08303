"""From a raw recording to its spikes, their foci, and which one leads."""

import json

import mne
import numpy as np
import pytest
from helpers import POSITIONS, Head, position_errors, quietly
from test_people import sphere_forward

from mne_nsources import estimate_epochs, find_spike_events
from mne_nsources.commands._main import main
from mne_nsources.prepare._forward import eye_potentials

SFREQ = 200
TIMES = np.arange(30 * SFREQ) / SFREQ
PEAKS = np.arange(1.5, 29, 2.3)


@pytest.fixture(scope="module")
def head(eeg):
    return Head(eeg.evoked(0).resample(SFREQ).info, eeg.forward)


def peaks_at(times, width=0.01):
    return np.exp(-0.5 * ((TIMES - np.reshape(times, (-1, 1))) / width) ** 2).sum(
        axis=0
    )


def recording(head, *parts, first_samp=0):
    """Add to noise some pairs of a field and a time course, at eight times a usual response."""
    size = 8 * head.moment * np.linalg.norm(head.fields[:, 0])
    signal = sum(np.outer(f / np.linalg.norm(f), size * course) for f, course in parts)
    return mne.io.RawArray(signal + head.noise(len(TIMES)), head.info, first_samp)


def test_spikes_are_found_at_their_peaks_and_artefacts_are_not(head, tmp_path):
    places = np.array([channel["loc"][:3] for channel in head.info["chs"]])
    blink = eye_potentials(head.info, head.info.ch_names) @ [0, 0.6, 0.8]
    burst = np.sin(2 * np.pi * 11 * TIMES) * (np.abs(TIMES - 25.6) < 0.9)
    raw = recording(
        head,
        (head.fields[:, 0], peaks_at(PEAKS[:10])),
        (blink, 3 * peaks_at([2.5, 9.5], 0.06)),
        (np.eye(64)[30], peaks_at([5, 12])),
        (places[:, 0], peaks_at([7, 14.2])),  # An even gradient, as the heart has.
        (head.fields[:, 1], burst),
        first_samp=1234,
    )
    raw.set_annotations(mne.Annotations(PEAKS[3] - 0.3, 0.6, "BAD_movement"))
    raw.save(tmp_path / "x_raw.fif")
    lazy = mne.io.read_raw_fif(tmp_path / "x_raw.fif")
    events = find_spike_events(lazy, head.forward, event_id=7)
    expected = 1234 + SFREQ * np.delete(PEAKS[:10], 3)
    np.testing.assert_allclose(events[:, 0], expected, atol=1.01)
    assert set(events[:, 2]) == {7} and not lazy.preload


@pytest.mark.parametrize(
    "times",
    [PEAKS[:3], np.random.default_rng(0).uniform(0.3, 0.9, 45).cumsum()],
    ids=["few", "many"],
)
def test_a_raw_with_no_other_noise_counts_its_spikes(head, times):
    result = quietly(
        recording(head, (head.fields[:, 0], peaks_at(times))), head.forward
    )
    assert result.n_sources == 1 and np.isnan(result.frequencies[0])
    assert position_errors(result.positions, POSITIONS[:1]) < 0.005
    assert result.peak_detection_limit is None


def test_the_table_says_when_each_focus_fires_and_which_leads(head):
    parts = [(head.fields[:, k], peaks_at(PEAKS + 0.02 * k, 0.007)) for k in (0, 1)]
    raw = recording(head, *parts)
    events = find_spike_events(raw, head.forward)
    epochs = mne.Epochs(raw, events, tmin=-0.5, tmax=0.1, baseline=(None, -0.1))
    found = estimate_epochs(
        epochs, head.forward, tmin=-0.05, tmax=0.05, verbose="error"
    )
    first = int(found.foci[:, 0].argmin())
    assert found.leads[first, 1 - first] == pytest.approx(0.02, abs=0.005)
    text = f"Focus {first + 1} leads focus {2 - first} by 20 ms"
    assert text in found._repr_html_() and text in found.plot().axes[0].get_title()
    table = found.to_data_frame()
    np.testing.assert_allclose(table.time[table.focus == first + 1], PEAKS, atol=0.006)
    assert table.conf_volume.min() > 0 and set(table.conf_excludes) == {
        "head model error"
    }


def test_the_command_finds_the_foci_of_raw_data(head, tmp_path, capsys):
    recording(head, (head.fields[:, 0], peaks_at(PEAKS))).save(tmp_path / "x_raw.fif")
    head.forward.save(tmp_path / "x-fwd.fif")
    files = str(tmp_path / "x_raw.fif"), "--fwd", str(tmp_path / "x-fwd.fif")
    assert main(["estimate", *files, "--each", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["n_foci"] == 1 and len(printed["counts"]) == len(PEAKS)


def test_a_result_that_is_too_long_to_hold_is_thinned(head, monkeypatch):
    monkeypatch.setattr("mne_nsources.prepare._reader.MAX_VALUES", 64 * 2000)
    raw = recording(head, (head.fields[:, 0], peaks_at(PEAKS) * (1 + TIMES / 30)))
    result = quietly(raw, head.forward, head.cov)
    (row,) = result.to_data_frame().itertuples()
    assert (
        result.decim == 3 and result.times[-1] > 29.9 and result.fitted.times[-1] > 29.9
    )
    assert row.onset < PEAKS[0] and PEAKS[-3] < row.peak_time <= row.offset
    assert row.peak_amplitude == result.time_courses.max()


def test_a_real_sharp_wave_is_found(data_folder):
    spikes = mne.read_epochs(data_folder / "people/spikes-epo.fif")
    raw = mne.io.RawArray(spikes.get_data()[0], spikes.info)
    (event,) = find_spike_events(raw, sphere_forward(spikes.info), verbose="error")
    assert abs(spikes.times[event[0]]) < 0.05


@pytest.mark.parametrize("start", [0, 200])
def test_blinks_and_twitches_of_real_eeg_do_not_hide_its_spikes(ongoing_eeg, start):
    raw = ongoing_eeg.copy().crop(start, start + 30).resample(SFREQ).crop(0, TIMES[-1])
    forward = sphere_forward(raw.info)
    place = np.linalg.norm(forward["source_rr"] - POSITIONS[0], axis=1).argmin()
    field = forward["sol"]["data"][:, 3 * place + 1]
    field = field * 120e-6 / np.abs(field - field.mean()).max()
    spiky = mne.io.RawArray(raw.get_data() + np.outer(field, peaks_at(PEAKS)), raw.info)
    result = quietly(spiky, forward)
    (found,) = result.positions[np.isnan(result.frequencies)]
    assert np.linalg.norm(found - forward["source_rr"][place]) < 0.01
