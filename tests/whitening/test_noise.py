"""Any covariance, filter and container gives the same count."""

import mne
import numpy as np
import pytest
from helpers import (
    EVERY,
    FOR_FEWER_VALUES,
    FRATIO,
    ROBUST,
    assert_two,
    counts,
    quietly,
    sample_cov,
)
from scipy.signal import lfilter

from mne_nsources import SourceCountWarning, estimate
from mne_nsources.methods._fratio import apply_lpc, fit_lpc
from mne_nsources.noise._autoregressive import TemporalWhitener, fit_ar_model


@pytest.mark.parametrize(
    "kind", ["empirical", "shrunk", "diagonal", "ad hoc", "empty room", "absent"]
)
def test_covariances(opm, kind):
    epochs = opm.epochs()
    make = {
        "empirical": lambda: mne.compute_covariance(epochs, tmax=0, verbose="error"),
        "shrunk": lambda: mne.compute_covariance(
            epochs, tmax=0, method="shrunk", verbose="error"
        ),
        "diagonal": lambda: opm.cov.as_diag(),
        "ad hoc": lambda: mne.make_ad_hoc_cov(opm.info, 1e-15),
        "empty room": lambda: mne.compute_raw_covariance(opm.noise_raw()),
        "absent": lambda: None,
    }
    cov = make[kind]()
    assert_two(epochs.average(), opm.forward, cov)
    assert_two(epochs, opm.forward, cov)


@pytest.mark.parametrize("count", [0, 2])
def test_brain_noise_that_the_covariance_lacks(opm, count):
    rng, evoked = np.random.default_rng(0), opm.evoked(count)
    gain = opm.forward["sol"]["data"]
    brain = gain[:, rng.choice(gain.shape[1], 40)] @ rng.standard_normal((40, 500))
    evoked.data += brain / brain.std() * 1.5 * opm.noise(100).std()
    result = quietly(evoked, opm.forward, opm.cov)
    # Such noise has the fields of dipoles, so one more may count, but never as sure.
    assert result.n_sources_range[0] == count and result.n_sources <= 1.5 * count
    assert "far from white" in result.warnings[0]


@pytest.mark.parametrize("decim", [1, 5])
@pytest.mark.parametrize("same_cov", [True, False])
def test_filtered_and_decimated(opm, same_cov, decim):
    raw, events = opm.raw()
    noise = opm.noise_raw(40000)
    for inst in (raw, noise) if same_cov else (raw,):
        inst.filter(None, 40)
    evoked = mne.Epochs(raw, events, tmin=-0.3, tmax=0.199, decim=decim).average()
    assert_two(evoked, opm.forward, sample_cov(noise), FOR_FEWER_VALUES)


@pytest.mark.parametrize("count", [0, 2])
def test_a_short_baseline_correction_is_no_source(opm, count):
    evoked = opm.evoked(count).crop(-0.02).apply_baseline()
    unlabelled = mne.EvokedArray(evoked.data, evoked.info, evoked.tmin)
    for inst in (evoked, unlabelled):
        assert set(
            counts(
                inst, opm.forward, opm.cov, ("dipoles", "rmt", "mdl", "spe")
            ).values()
        ) == {count}


def test_contrast_with_fractional_nave(opm):
    contrast = mne.combine_evoked([opm.evoked(), opm.evoked(0, seed=1)], [1, -1])
    result = estimate(contrast, opm.forward, opm.cov)
    assert result.nave == result.fitted.nave == 0.5
    assert np.median(result.residual_power[2]) / result.rank == pytest.approx(
        1, abs=0.05
    )
    assert_two(contrast, opm.forward, opm.cov)


@pytest.mark.parametrize("nave", [0.02, 50])
def test_wrong_nave(opm, nave):
    evoked = opm.evoked()
    evoked.nave = nave
    with pytest.warns(SourceCountWarning, match="far from white.*nave"):
        estimate(evoked, opm.forward, opm.cov)
    assert_two(evoked, opm.forward, opm.cov)


def test_lazy_epochs_equal_loaded_ones(opm):
    lazy = opm.epochs(preload=False)
    first, second = (
        estimate(epochs, opm.forward, opm.cov) for epochs in (lazy, opm.epochs())
    )
    np.testing.assert_allclose(first.time_courses, second.time_courses)
    assert (first.n_sources, first.nave, lazy.preload) == (2, 10, False)


@pytest.mark.parametrize("dated", [False, True])
def test_raw_with_first_samp_offsets_and_bad_spans(opm, dated):
    data = opm.signal(np.arange(3000) / 1e3) + opm.noise(3000) + 50 * opm.noise(1)
    data[:, 1000:1200] += 30 * opm.noise(200, seed=3)
    data[5, 1100] = np.nan
    raw = mne.io.RawArray(data, opm.info, first_samp=777).set_meas_date(
        1e9 if dated else None
    )
    raw.set_annotations(mne.Annotations([1.0], [0.2], ["BAD_jump"]))
    assert len(estimate(raw, opm.forward, opm.cov).times) == 2800
    assert_two(raw, opm.forward, opm.cov)


def test_a_long_raw_is_read_in_pieces(eeg, monkeypatch):
    raw = mne.io.RawArray(eeg.signal(np.arange(3000) / 1e3) + eeg.noise(3000), eeg.info)
    whole = quietly(raw, eeg.forward, eeg.cov)
    monkeypatch.setattr("mne_nsources.prepare._reader.MAX_VALUES", 64 * 1000)
    pieces = quietly(raw, eeg.forward, eeg.cov)
    assert len(pieces.times) < 1010 and pieces.window == whole.window
    np.testing.assert_allclose(pieces.eigenvalues, whole.eigenvalues, rtol=0.02)
    assert_two(raw, eeg.forward, eeg.cov)


def test_noise_from_an_interval_or_another_recording(opm):
    after = opm.evoked().crop(0)
    assert_two(after, opm.forward, None, noise=opm.noise_raw(2000))
    assert_two(opm.evoked(), opm.forward, None, ROBUST, noise=(-0.2, -0.05))
    assert_two(after, None, None, EVERY[2:])


@pytest.mark.parametrize("count", [0, 2])
def test_noise_free(opm, count):
    evoked = opm.evoked(count, noise=0)
    found = counts(evoked, opm.forward, opm.cov, (*EVERY[2:], "eif"))
    assert set(found.values()) == {count}, found
    assert quietly(evoked, opm.forward, opm.cov).n_sources == count


def test_noise_free_on_the_grid_by_fratio(opm):
    data = opm.forward["sol"]["data"][:, [900, 1801]] @ np.random.default_rng(0).normal(
        size=(2, 50)
    )
    assert (
        quietly(
            mne.EvokedArray(1e-8 * data, opm.info), opm.forward, opm.cov, method=FRATIO
        ).n_sources
        == 2
    )


def test_lpc_finds_a_known_filter_and_has_no_transient():
    taps = np.array([1, -1.2, 0.5])
    white = np.random.default_rng(0).standard_normal((20, 4000))
    coloured = lfilter([1], taps, white)
    np.testing.assert_allclose(fit_lpc([coloured], 6), [*taps, 0, 0, 0, 0], atol=0.03)
    np.testing.assert_allclose(
        apply_lpc(coloured[:, 98:150], taps), white[:, 100:150], atol=1e-9
    )


@pytest.mark.parametrize("zeroed", [None, (-40, 0)])
def test_temporal_modes_whiten_a_known_process(zeroed):
    noise = lfilter(
        [1], [1, -0.9], np.random.default_rng(0).standard_normal((4000, 300))
    )[:, 200:]
    colour = fit_ar_model([noise])
    np.testing.assert_allclose(
        colour.autocorrelation(10), 0.9 ** np.arange(10), atol=0.02
    )
    window = noise[:, 40:] - (
        noise[:, :40].mean(axis=1, keepdims=True) if zeroed else 0
    )
    columns = TemporalWhitener(colour, 60, zeroed).apply(window) / noise.std()
    np.testing.assert_allclose(np.cov(columns.T), np.eye(columns.shape[1]), atol=0.1)
