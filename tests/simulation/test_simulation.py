"""The simulations are what they say."""

import mne
import numpy as np
import pytest
from helpers import point_fields

from mne_nsources.simulation import (
    cosine_sources,
    simulate_bai_he,
    simulate_evoked,
    simulate_spiked,
    simulate_yao,
)


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9, 1])
def test_cosines_have_their_correlation(correlation):
    found = np.corrcoef(cosine_sources(5, np.arange(50) / 1e3, correlation=correlation))
    np.testing.assert_allclose(found[np.triu_indices(5, 1)], correlation, atol=1e-9)


def test_evoked_is_its_dipoles_plus_noise_at_the_snr(opm):
    made = simulate_evoked(
        opm.forward, opm.info, 3, snr_db=6, noise_cov=opm.cov, min_distance=0.05
    )
    signal = point_fields(opm.info, made.positions, made.orientations) @ made.amplitudes
    signal, data = (
        np.linalg.solve(opm.mixing, x) for x in (signal, made.evoked.data[:, 200:])
    )
    assert 10 * np.log10(np.mean(signal**2)) == pytest.approx(6, abs=0.01)
    assert np.std(data - signal) == pytest.approx(1, abs=0.03)
    assert (
        np.linalg.norm(
            made.positions - np.roll(made.positions, 1, axis=0), axis=1
        ).min()
        > 0.05
    )


def test_a_seed_gives_the_same_evoked_whatever_the_rounding(eeg):
    cov = mne.make_ad_hoc_cov(eeg.info)
    first = simulate_evoked(eeg.forward, eeg.info, 2, noise_cov=cov).evoked.data
    cov["data"] *= 1 + 1e-12 * np.random.default_rng(0).standard_normal(cov["dim"])
    second = simulate_evoked(eeg.forward, eeg.info, 2, noise_cov=cov).evoked.data
    np.testing.assert_allclose(second, first, atol=1e-6 * np.abs(first).max())


def test_bai_he_correlations_and_noise_level():
    made = simulate_bai_he("C", 4, correlations=(0.7, 0.02, 0.4), noise_level=0.2)
    units = made.amplitudes / np.linalg.norm(made.amplitudes, axis=1, keepdims=True)
    np.testing.assert_allclose(
        np.sum(units[1:] * units[:-1], axis=1), [0.7, 0.02, 0.4], atol=1e-9
    )
    clean = simulate_bai_he(
        "C", 4, correlations=(0.7, 0.02, 0.4), noise_level=1e-12
    ).evoked.data
    assert np.linalg.norm(made.evoked.data - clean) / np.linalg.norm(
        clean
    ) == pytest.approx(0.2)


def test_yao_snr_and_spikes():
    clean, noisy = simulate_yao(np.inf).evoked.data, simulate_yao(0.1).evoked.data
    assert np.mean(np.var(noisy - clean, axis=1) / clean.var(axis=1)) == pytest.approx(
        10 / 5, rel=0.02
    )
    variances = simulate_spiked([9], [2], n_channels=4).get_data().var(axis=1)
    np.testing.assert_allclose(variances / 1e-30, [9, 9, 1, 1], rtol=0.06)
