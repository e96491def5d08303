"""What trials share, and weak activity that is spread over the window."""

import mne
import numpy as np
import pytest
from helpers import POSITIONS, position_errors, quietly
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import orth
from test_people import sphere_forward

from mne_nsources.detect._replicates import shared_components


def replicates(seed, sizes=(), count=30):
    """Return heavy-tailed noise, with shared components of some sizes."""
    rng = np.random.default_rng(seed)
    noise = rng.standard_t(4, (count, 10, 20)) * rng.lognormal(0, 0.5, (count, 1, 1))
    fields, courses = (orth(rng.standard_normal((n, 3))) for n in (10, 20))
    return noise + (fields[:, : len(sizes)] * sizes) @ courses[:, : len(sizes)].T


def n_significant(modes):
    return sum(one.evidence > 2 for one in shared_components(modes, 2.0))


def test_the_p_values_of_sign_flips_are_uniform():
    chances = [
        10 ** -shared_components(replicates(k), 8)[0].evidence for k in range(400)
    ]
    for level, low, high in (0.01, 0, 0.02), (0.1, 0.06, 0.14), (0.5, 0.42, 0.58):
        assert low <= np.mean(np.less(chances, level)) <= high


@pytest.mark.parametrize("sizes", [(9,), (9, 7), (12, 9, 7)])
def test_each_shared_component_is_found_once(sizes):
    assert [n_significant(replicates(k, sizes)) for k in range(5)] == [len(sizes)] * 5


def test_no_p_value_is_below_that_of_one_pattern_of_signs():
    (first, *_) = shared_components(replicates(0, (1e3,), count=9), 2.0)
    assert first.evidence == pytest.approx(np.log10(2**8))


@given(st.floats(-15, 15), st.integers(0, 99))
def test_units_and_a_rotation_of_the_sensors_change_nothing(decades, seed):
    modes, rotation = replicates(seed, (9,)), orth(replicates(seed)[0, :, :10])
    first, other = (
        shared_components(x, 2.0)[0] for x in (modes, 10**decades * rotation @ modes)
    )
    assert other.evidence == pytest.approx(first.evidence, rel=0.01)


def test_trials_show_sources_that_no_tile_does(eeg):
    """Each time course is spread evenly over the slow modes of the window."""
    rng, times = np.random.default_rng(0), np.arange(-100, 1000) / 1e3
    slow = np.cos(np.pi * np.outer(np.arange(1, 36), times)) * (times > 0)
    signal = eeg.fields[:, :2] @ rng.choice([-1, 1], (2, 35)) @ slow
    trials = np.array([eeg.noise(len(times), seed) for seed in range(40)])
    found = [
        quietly(mne.EpochsArray(trials + x, eeg.info, tmin=-0.1), eeg.forward, eeg.cov)
        for x in (0, 2.6e-3 * eeg.moment * signal)
    ]
    assert [result.n_sources for result in found] == [0, 2]
    assert position_errors(found[1].positions, POSITIONS[:2]).max() < 0.025


@pytest.mark.parametrize(("given_as", "least"), [("epochs", 0.65), ("average", 0.45)])
def test_half_of_a_persons_trials_explain_the_other_half(data_folder, given_as, least):
    shares = []
    for name, condition in ("priming", "unrelated"), ("targets", "target"):
        epochs = mne.read_epochs(data_folder / f"trials/{name}-epo.fif")[condition]
        half, cov = (
            epochs[::2],
            mne.compute_covariance(epochs[::2], tmax=0, verbose="error"),
        )
        inst = half if given_as == "epochs" else half.average()
        result = quietly(inst, sphere_forward(epochs.info), cov)
        one, other = (
            epochs[k::4].get_data(result.ch_names, tmin=0).mean(0) for k in (1, 3)
        )
        basis = orth(result.topographies - result.topographies.mean(axis=0))
        repeating = np.vdot(one - one.mean(axis=0), other)
        shares.append(np.vdot(basis.T @ one, basis.T @ other) / repeating)
    assert np.mean(shares) > least


def test_no_source_after_a_short_baseline_is_not_a_sure_zero(eeg):
    short, long = eeg.evoked(0).crop(-0.02), eeg.evoked(0)
    result = quietly(short, eeg.forward)
    assert (result.n_sources, result.n_sources_range) == (0, (0, 1))
    assert "no covariance" in result.warnings[0]
    assert not quietly(long, eeg.forward).warnings
    assert not quietly(short, eeg.forward, eeg.cov).warnings


@pytest.mark.parametrize("hertz", [50, 60])
def test_mains_hum_that_beats_is_no_source(eeg, hertz):
    times = np.arange(-200, 1000) / 1e3
    hum = np.sin(2 * np.pi * hertz * times) * np.sin(np.pi * np.maximum(times, 0)) ** 2
    data = eeg.noise(len(times)) + 0.3 * eeg.moment * np.outer(eeg.fields[:, 0], hum)
    evoked = mne.EvokedArray(data, eeg.info, times[0])
    assert quietly(evoked, eeg.forward, eeg.cov).n_sources == 0
