"""The methods that need no forward."""

import mne
import numpy as np
import pytest
from helpers import EVERY, counts, quietly
from scipy.signal import butter, sosfilt

from mne_nsources import (
    ClassicCriterion,
    ExplainedVariance,
    InformationCriterion,
    RandomMatrix,
    SpikedEigenvalues,
    choose_penalty,
    estimate,
)
from mne_nsources.methods._criteria import PENALTIES, knosche, wax_kailath
from mne_nsources.methods._eigenvalues import ESTIMATORS, Spectrum
from mne_nsources.noise._modes import largest_noise_power, tracy_widom_quantile
from mne_nsources.simulation import simulate_bai_he, simulate_spiked, simulate_yao


def test_criteria_against_a_calculation_by_hand():
    spectrum = Spectrum(np.array([9.0, 2, 1]), 50)
    likelihood = 2 * np.log(1.5) - np.log(2)
    assert wax_kailath(spectrum, PENALTIES["C1"])[1] == pytest.approx(
        50 * likelihood + 3 * 2
    )
    samples = 50 - 1 - 1 - 12 / 12 + 1.5**2 / 7.5**2
    assert knosche(spectrum, PENALTIES["C4"])[1] == pytest.approx(
        samples * likelihood - 2 * 2 * np.log(49)
    )


@pytest.mark.parametrize(
    ("method", "inaccuracy"), [("wax_kailath", 0), ("knosche", 0.07)]
)
@pytest.mark.parametrize(("case", "count"), [("A", 3), ("B", 2), ("C", 4)])
def test_cells_that_bai_and_he_put_at_99_percent(method, inaccuracy, case, count):
    made = [
        simulate_bai_he(case, count, inaccuracy=inaccuracy, rng=seed)
        for seed in range(20)
    ]
    assert (
        sum(
            quietly(m.evoked, None, m.noise_cov, method=method).n_sources == count
            for m in made
        )
        >= 19
    )


def test_heavier_penalties_miss_a_weak_source_sooner(opm):
    evoked = opm.evoked(1)
    evoked.data += 0.22 * opm.signal(evoked.times) - 0.22 * opm.signal(evoked.times, 1)
    found = [
        estimate(
            evoked, None, opm.cov, method=InformationCriterion(penalty=p)
        ).n_sources
        for p in PENALTIES
    ]
    assert found == sorted(found, reverse=True)
    assert (found[0], found[-1]) == (2, 1)


def test_choose_penalty_prefers_heavier_ones_for_a_wrong_whitener(eeg):
    exact, scores = choose_penalty(eeg.forward, eeg.info, n_repeats=5)
    wrong, _ = choose_penalty(eeg.forward, eeg.info, n_repeats=5, inaccuracy=0.5)
    assert scores[exact.penalty] == max(scores.values()) > 0.95
    assert wrong.penalty > exact.penalty


def test_spe_on_equation_16():
    results = [estimate(simulate_spiked(rng=seed), method="spe") for seed in range(5)]
    right = [
        r
        for r in results
        if r.n_sources == 4 and np.allclose(r.spikes, [20, 17, 10, 7], rtol=0.05)
    ]
    assert len(right) >= 4
    np.testing.assert_allclose(right[0].multiplicities, [20, 10, 40, 30], atol=1)


@pytest.mark.parametrize("distribution", ["gaussian", "uniform", "t"])
def test_spe_corrects_the_bias_of_sample_eigenvalues(distribution):
    raw = simulate_spiked(
        [4], [6], n_channels=200, n_times=800, distribution=distribution
    )
    result = estimate(raw, method=SpikedEigenvalues(distribution=distribution))
    assert (result.n_sources, list(result.multiplicities)) == (1, [6])
    assert result.spikes[0] == pytest.approx(4, abs=0.15)
    assert result.eigenvalues[:6].mean() > 4.2


def test_spe_options():
    raw = simulate_spiked([30, 20, 5], [1, 1, 1], n_channels=40, n_times=2000)
    found = [
        estimate(raw, method=SpikedEigenvalues(epsilon)).n_sources
        for epsilon in (0.05, 0.4, 0.99)
    ]
    assert found == [3, 2, 1]
    assert estimate(raw, method=SpikedEigenvalues("printed")).n_sources in (2, 3)
    scaled = estimate(raw, method=SpikedEigenvalues(normalize=True))
    assert (scaled.n_sources, scaled.eigenvalues[0]) == (3, pytest.approx(40))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_noise_estimates_see_through_sources(name):
    made = simulate_yao(1.0)
    variances = np.diag(ESTIMATORS[name](made.evoked.data, np.random.default_rng(0)))
    assert np.median(variances / (made.noise_cov.data / 5)) == pytest.approx(1, abs=0.2)
    for kind in (SpikedEigenvalues, ClassicCriterion):
        assert quietly(made.evoked, method=kind(noise_estimate=name)).n_sources == 4
        assert (
            quietly(simulate_yao(0).evoked, method=kind(noise_estimate=name)).n_sources
            == 0
        )


def test_uneven_noise_counted_blind_is_doubted():
    assert "not those of a few sources" in quietly(simulate_yao(0).evoked).warnings[0]


def test_fewer_samples_than_channels(meg):
    methods = (*EVERY[2:], "eif")
    for count in (0, 2):
        assert set(
            counts(meg.evoked(count), None, meg.cov, methods, tmax=0.09).values()
        ) == {count}
    assert quietly(meg.evoked(0), None, meg.cov, method="pca", tmax=0.04).n_sources < 41


def test_pca_share():
    raw = simulate_spiked([600, 300], [1, 1], n_channels=102, n_times=4000)
    assert [
        quietly(raw, method=ExplainedVariance(share)).n_sources for share in (0.5, 0.85)
    ] == [1, 2]


def test_tracy_widom_against_published_quantiles_and_simulation():
    assert [tracy_widom_quantile(a) for a in (0.05, 0.01)] == pytest.approx(
        [0.9793, 2.0234], abs=0.01
    )
    tops = (
        np.linalg.norm(
            np.random.default_rng(0).normal(size=(2000, 20, 50)), 2, axis=(1, 2)
        )
        ** 2
    )
    assert np.mean(tops > largest_noise_power(20, 50, 0.1)) == pytest.approx(
        0.1, abs=0.025
    )


@pytest.mark.parametrize(("low_pass", "n_cov"), [(None, None), (40, None), (None, 150)])
def test_rmt_holds_its_false_alarm_rate(low_pass, n_cov):
    rng, info, alarms = np.random.default_rng(0), mne.create_info(30, 1000.0, "mag"), 0
    for _ in range(100):
        noise = rng.standard_normal((30, 350))
        noise = (
            sosfilt(butter(4, low_pass, fs=1000, output="sos"), noise)
            if low_pass
            else noise
        )
        cov = n_cov and mne.Covariance(
            np.cov(rng.standard_normal((30, n_cov))), info.ch_names, [], [], n_cov - 1
        )
        alarms += (
            quietly(
                mne.EvokedArray(noise[:, 200:], info),
                None,
                cov,
                method=RandomMatrix(0.05),
            ).n_sources
            > 0
        )
    assert alarms <= 9  # The 97th percentile of a rate of 5%.
