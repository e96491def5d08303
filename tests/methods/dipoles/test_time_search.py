"""The default method finds a response wherever it is in time, and says when."""

import mne
import numpy as np
import pytest
from helpers import POSITIONS, point_fields, position_errors, quietly
from scipy.signal import lfilter

from mne_nsources import SourceCountWarning, estimate
from mne_nsources.detect._waveforms import _Background
from mne_nsources.noise._tiles import Tile


def peak(times, at, width=0.02):
    return np.exp(-0.5 * ((times - at) / width) ** 2)


def recording(head, waves, span=(-0.3, 0.5), sfreq=250, fields=None, seed=0):
    """Return an Evoked with noise of 20 ms memory; waves(times) are in head.moment."""
    times = np.arange(round(span[0] * sfreq), round(span[1] * sfreq) + 1) / sfreq
    memory = np.exp(-1 / (0.02 * sfreq))
    white = head.noise(len(times) + sfreq, seed)
    noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], white)[:, sfreq:]
    courses = np.reshape(waves(times), (-1, len(times)))
    fields = head.fields[:, : len(courses)] if fields is None else fields
    info = mne.EvokedArray(noise[:, :8], head.info).resample(sfreq).info
    return mne.EvokedArray(noise + head.moment * fields @ courses, info, times[0])


def two_peaks(times):
    return [3 * peak(times, 0.1), 3 * peak(times, 0.3)]


@pytest.mark.parametrize(("tmax", "sfreq"), [(0.5, 250), (8, 250), (0.5, 2000)])
def test_a_wide_window_or_a_high_rate_loses_nothing(eeg, tmax, sfreq):
    evoked = recording(eeg, two_peaks, (-0.3, tmax), sfreq)
    result = quietly(evoked, eeg.forward, eeg.cov)
    assert result.n_sources == 2
    assert position_errors(result.positions).max() < 0.015
    np.testing.assert_allclose(np.sort(result.latencies), [0.1, 0.3], atol=0.015)


@pytest.mark.parametrize(
    "wave",
    [
        lambda t: 4 * peak(t, 0.7, 0.003),
        lambda t: 0.8 * (t > 0.2),
        lambda t: 0.25 * np.sin(2 * np.pi * 40 * t) * (t > 0),
        lambda t: 0.7 * np.sin(2 * np.pi * 20 * t) * peak(t, 1, 0.1),
    ],
    ids=["spike", "plateau", "steady oscillation", "burst"],
)
def test_any_shape_is_one_source(eeg, wave):
    result = quietly(recording(eeg, wave, (-0.3, 2)), eeg.forward, eeg.cov)
    assert result.n_sources == 1
    assert position_errors(result.positions, POSITIONS[:1]).max() < 0.025


@pytest.mark.parametrize("method", ["dipoles", "rmt"])
def test_activity_follows_each_source(eeg, method):
    evoked = recording(eeg, lambda t: [6 * peak(t, 0.1), 3 * peak(t, 0.3)])
    result = estimate(evoked, eeg.forward, eeg.cov, method=method)
    at = [np.abs(result.times - time).argmin() for time in (0.1, 0.2, 0.3, 0.45)]
    assert result.active[0, at[0]] and result.active[1, at[2]]
    assert list(result.n_active[at[1::2]]) == [0, 0]
    table = result.to_data_frame()
    np.testing.assert_allclose(table.peak_time, [0.1, 0.3], atol=0.01)
    if method == "dipoles":
        assert list(result.n_active[at]) == [1, 0, 1, 0]
        np.testing.assert_allclose(table.onset, [0.06, 0.26], atol=0.03)
        np.testing.assert_allclose(table.offset, [0.14, 0.34], atol=0.03)


def test_a_peak_of_a_thinned_window_has_its_latency(eeg, monkeypatch):
    monkeypatch.setattr("mne_nsources.prepare._reader.MAX_VALUES", 64 * 300)
    evoked = recording(eeg, lambda t: 3 * peak(t, 3), (-0.3, 4))
    result = estimate(evoked, eeg.forward, eeg.cov)
    assert result.decim > 1 and result.times[-1] > 3.9
    assert result.times[result.active[0]] == pytest.approx(3, abs=0.1)
    assert list(result.latencies) == pytest.approx([3], abs=0.01)
    amplitude = result.to_data_frame().peak_amplitude[0]
    assert amplitude == pytest.approx(3 * eeg.moment, rel=0.3)
    assert "nan" not in result._repr_html_()


@pytest.mark.parametrize(("factor", "expected"), [(0.4, 0), (1.8, 1)])
def test_peak_detection_limit_is_where_brief_sources_appear(eeg, factor, expected):
    limit = estimate(recording(eeg, lambda t: 0 * t), eeg.forward, eeg.cov)
    gain = np.nan_to_num(eeg.forward["sol"]["data"])
    strengths = np.linalg.norm(np.linalg.solve(eeg.mixing, gain - gain.mean(0)), axis=0)
    typical = gain[:, np.argsort(strengths)[[len(strengths) // 2]]]
    size = factor * limit.peak_detection_limit / eeg.moment
    evoked = recording(eeg, lambda t: size * peak(t, 0.25), fields=typical)
    assert quietly(evoked, eeg.forward, eeg.cov).n_sources == expected
    assert "at the peak of a brief source" in limit._repr_html_()


def test_a_spike_at_time_zero(eeg):
    evoked = recording(eeg, lambda t: 6 * peak(t, 0), (-0.5, 0.3))
    with pytest.warns(SourceCountWarning, match="already under way.*tmin"):
        assert estimate(evoked, eeg.forward, eeg.cov).n_sources == 1
    whole = estimate(evoked.copy().apply_baseline((None, -0.2)), eeg.forward, eeg.cov)
    assert whole.n_sources == 1 and whole.window[0] < -0.19
    assert estimate(evoked, eeg.forward, eeg.cov, tmin=-0.1).n_sources == 1


def test_an_epoch_that_ends_at_zero(eeg):
    evoked = recording(eeg, lambda t: 3 * peak(t, -0.1), (-0.6, 0))
    result = estimate(evoked.apply_baseline((None, -0.4)), eeg.forward, eeg.cov)
    assert result.window == pytest.approx((-0.396, 0))
    assert list(result.latencies) == pytest.approx([-0.1], abs=0.012)


def test_a_stimulus_artefact_is_no_noise(eeg):
    evoked = recording(eeg, two_peaks)
    evoked.data[:, 73:75] += 100 * eeg.noise(2, seed=5)
    result = estimate(evoked, eeg.forward, eeg.cov, tmin=0.01)
    assert (result.n_sources, result.warnings) == (2, [])


@pytest.mark.parametrize(("x", "is_clear"), [(0.023, False), (0.045, True)])
def test_a_bilateral_pair_is_split_or_flagged(eeg, x, is_clear):
    places = np.array([[-x, 0, 0.05], [x, 0, 0.05]])
    pair = point_fields(eeg.info, places, np.tile([0, 0.3, 0.954], (2, 1)))
    field = pair.sum(axis=1, keepdims=True)
    evoked = recording(eeg, lambda t: 8 * peak(t, 0.1), fields=field)
    result = quietly(evoked, eeg.forward, eeg.cov)
    assert result.n_sources_range[0] <= 2 <= result.n_sources_range[1]
    if is_clear:
        assert result.n_sources == 2
        assert position_errors(result.positions, places).max() < 0.007
    else:
        assert result.n_sources in (1, 2) and "bilateral pair" in result.warnings[0]


def test_noise_without_a_baseline_is_no_poor_fit(eeg):
    for seed in range(4):
        evoked = recording(eeg, lambda t: 0 * t, (0, 0.5), seed=seed)
        result = quietly(evoked, eeg.forward, eeg.cov)
        assert (result.n_sources, result.unexplained) == (0, 0)


@pytest.mark.parametrize(("variance", "level"), [(0.5, 1), (1, 1), (1.7, 1.7), (9, 2)])
def test_a_long_window_shows_a_noisy_field_that_the_baseline_missed(variance, level):
    cells = np.sqrt(variance) * np.random.default_rng(0).standard_normal(4000)
    cells[:80] += 50  # Another response, which is no noise.
    baseline = _Background(np.ones((1, 10)), np.arange(10.0))
    found = baseline.level(np.ones(1), Tile((0, 4001), 0, 1, 1), cells)
    assert found == pytest.approx(level, rel=0.1)


def test_slow_brain_noise_in_fast_sensor_noise_is_no_silent_source(opm):
    gain, results = opm.forward["sol"]["data"], []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        brain = gain[:, rng.choice(gain.shape[1], 200)] @ lfilter(
            [1], [1, -0.98], rng.standard_normal((200, 5000))
        )
        sensors = opm.noise(5000, seed)
        raw = mne.io.RawArray(sensors + brain * sensors.std() / brain.std(), opm.info)
        data = raw.filter(1, 35, method="iir").get_data()[:, 500:4500]
        trials = data.reshape(100, 10, 400).transpose(1, 0, 2)
        epochs = mne.EpochsArray(trials, raw.info, tmin=-0.2, baseline=(None, 0))
        cov = mne.compute_covariance(epochs, tmax=0, verbose="error")
        results.append(quietly(epochs.average(), opm.forward, cov))
    # Ten baselines are too few to show the slow noise of a hundred channels.
    alarms = [result for result in results if result.n_sources]
    assert len(alarms) <= 2
    assert all(one.count_probabilities.max() < 0.9 for one in alarms)
