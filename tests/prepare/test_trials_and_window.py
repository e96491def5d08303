"""Trials as they come, the stimulus among them, and where the window starts."""

import mne
import numpy as np
import pytest
from helpers import position_errors, quietly

from mne_nsources.simulation import simulate_bai_he, simulate_evoked

TIMES = np.arange(-200, 200) / 1e3


def peak(latency):
    return np.exp(-0.5 * ((TIMES - latency) / 0.012) ** 2)


def trials(head, latencies=(0.07, 0.14), extra=0.0, baseline=(None, 0)):
    data = np.array(np.split(head.noise(20 * len(TIMES)), 20, axis=1)) + extra
    for field, latency in zip(head.fields.T, latencies, strict=False):
        data += 0.5 * head.moment * np.outer(field, peak(latency))
    return mne.EpochsArray(data, head.info, tmin=TIMES[0], baseline=baseline)


def pulse(head):
    decay = np.exp(-np.abs(TIMES) / 0.002) * (TIMES >= 0)
    return 60 * head.moment * np.outer(head.fields[:, 2], decay)


@pytest.mark.parametrize(("lowpass", "tmin"), [(None, None), (40, None), (None, 0.02)])
def test_a_stimulus_artefact_is_no_source(eeg, lowpass, tmin):
    epochs = trials(eeg, extra=pulse(eeg))
    if lowpass:
        epochs.filter(None, lowpass)
    result = quietly(epochs, eeg.forward, tmin=tmin)
    assert result.n_sources == 2 and position_errors(result.positions).max() < 0.01
    assert "stimulus artefact" in " ".join(result.warnings)


@pytest.mark.parametrize("phase", [0, 0.7, 1.4, 2.1])
def test_a_response_that_sets_in_at_once_is_no_pulse(eeg, phase):
    wave = np.cos(2 * np.pi * 25 * TIMES + phase) * (TIMES > -1e-6)
    epochs = trials(eeg, (), 20 * eeg.moment * np.outer(eeg.fields[:, 0], wave), None)
    result = quietly(epochs, eeg.forward)
    assert result.n_sources == 1 and "stimulus" not in " ".join(result.warnings)


@pytest.mark.parametrize("seed", [3, 19, 23, 29])
def test_fast_sources_that_set_in_together_are_no_pulse(eeg, seed):
    made = simulate_evoked(
        eeg.forward, eeg.info, 4 + seed % 2, snr_db=20, correlation=0.1, rng=seed
    )
    result = quietly(made.evoked, None, made.noise_cov)
    assert (result.n_sources, result.warnings) == (len(made.positions), [])


@pytest.mark.parametrize("seed", range(4))
def test_a_steep_start_with_no_baseline_is_no_pulse(seed):
    made = simulate_bai_he("A", 5, noise_level=0.05, rng=seed)
    result = quietly(made.evoked, None, made.noise_cov, method="wax_kailath")
    assert (result.n_sources, result.warnings) == (5, [])


def test_a_stimulus_artefact_is_no_source_with_no_baseline(eeg):
    result = quietly(trials(eeg, extra=pulse(eeg)).crop(0), eeg.forward)
    assert result.n_sources == 2 and "stimulus artefact" in " ".join(result.warnings)


@pytest.mark.parametrize("sfreq", [100, 128, 160, 256])
def test_a_sharp_spike_at_a_low_sampling_rate_is_no_pulse(eeg, sfreq):
    times = np.arange(-60, 30) / sfreq
    spike = np.outer(eeg.fields[:, 0], np.exp(-0.5 * (times / 0.005) ** 2))
    info = mne.Info({**eeg.info, "sfreq": float(sfreq), "lowpass": sfreq / 2})
    evoked = mne.EvokedArray(10 * eeg.moment * spike + eeg.noise(90), info, times[0])
    result = quietly(evoked, eeg.forward, eeg.cov, tmin=-0.04, tmax=0.04)
    assert (result.n_sources, result.warnings) == (1, [])


def test_a_window_that_holds_only_the_pulse_counts_it(eeg):
    epochs = trials(eeg, extra=pulse(eeg), baseline=(None, -0.01))
    assert quietly(epochs, eeg.forward, tmin=-0.002, tmax=0.006).n_sources == 1


def test_neither_the_order_of_the_trials_nor_copies_change_the_result(eeg):
    epochs = trials(eeg)
    order = np.random.default_rng(0).permutation(np.tile(np.arange(20), 2))
    twice = mne.EpochsArray(
        epochs.get_data()[order], eeg.info, tmin=TIMES[0], baseline=(None, 0)
    )
    usual, result = (quietly(one, eeg.forward) for one in (epochs, twice))
    np.testing.assert_allclose(result.positions, usual.positions, atol=1e-6)
    assert result.nave == 20 and "20 of the 40 trials are copies" in result.warnings[0]


def test_trials_that_start_at_time_zero_are_their_own_noise(eeg):
    result = quietly(trials(eeg, baseline=None).crop(0), eeg.forward)
    assert result.n_sources == 2 and position_errors(result.positions).max() < 0.01


def test_a_response_between_the_baseline_and_time_zero_counts(eeg):
    result = quietly(trials(eeg, (-0.04, 0.1), baseline=(None, -0.1)), eeg.forward)
    assert np.sort(result.latencies) == pytest.approx([-0.04, 0.1], abs=0.01)


def test_a_response_in_the_baseline_is_pointed_to(eeg):
    early = 2 * eeg.moment * np.outer(eeg.fields[:, 2], peak(-0.12))
    said = " ".join(quietly(trials(eeg, extra=early), eeg.forward).warnings)
    assert "clear response at -0.12" in said or "clear response at -0.11" in said
