"""Rhythms are counted by their power in a band, and a long Raw finds its own bands."""

import json
import tracemalloc

import mne
import numpy as np
import pytest
from helpers import POSITIONS, Head, position_errors, quietly
from hypothesis import given
from hypothesis import strategies as st
from test_people import sphere_forward

from mne_nsources import (
    compare,
    estimate,
    estimate_windows,
    fit_dipoles,
    read_source_count,
)
from mne_nsources.commands._main import main

SFREQ, ALPHA = 125, {"fmin": 8, "fmax": 13}


@pytest.fixture(scope="module")
def head(eeg):
    info = mne.EvokedArray(np.zeros((64, 80)), eeg.info).resample(SFREQ).info
    return Head(info, eeg.forward)


def rhythm(n_times, hertz, seed):
    """Return a complex rhythm of unit power in each part, whose phase wanders."""
    frequencies = np.fft.fftfreq(n_times, 1 / SFREQ)
    white = np.fft.fft(np.random.default_rng(seed).standard_normal(n_times))
    wave = np.fft.ifft(white * (np.abs(frequencies - hertz) <= 1))
    return wave / wave.real.std()


def signal(head, n_times, hertz=(10, 11)):
    waves = [rhythm(n_times, f, k).real for k, f in enumerate(hertz)]
    return (
        0.1
        * head.moment
        * head.fields[:, : len(hertz)]
        @ np.reshape(waves, (-1, n_times))
    )


def raw_of(head, hertz=(10, 11), seconds=30, seed=0):
    n_times = seconds * SFREQ
    return mne.io.RawArray(
        head.noise(n_times, seed) + signal(head, n_times, hertz), head.info
    )


def epochs_of(head, falls):
    times = np.arange(-SFREQ, SFREQ) / SFREQ
    gate = np.tile((times >= 0) != falls, 40)
    data = head.noise(len(gate)) + gate * signal(head, len(gate))
    return mne.EpochsArray(data.reshape(64, 40, -1).swapaxes(0, 1), head.info, tmin=-1)


@pytest.fixture(scope="module")
def rest(head):
    return raw_of(head, (), seed=1)


@pytest.fixture(scope="module")
def counted(head, rest):
    return estimate(raw_of(head), head.forward, noise=rest, **ALPHA)


def by_place(result):
    return np.argsort(result.positions[:, 0])


def test_each_rhythm_has_its_place_frequency_power_and_moment(head, counted):
    assert (counted.band, counted.noise_origin) == ((8, 13), "recording")
    assert counted.n_sources == 2 and position_errors(counted.positions).max() < 0.01
    order = by_place(counted)
    np.testing.assert_allclose(counted.frequencies[order], [10, 11], atol=0.5)
    np.testing.assert_allclose(
        counted.time_courses.std(axis=1), 0.1 * head.moment, rtol=0.2
    )
    # The best filters pass this much noise, of which six bins of 62.5 lie in the band.
    fields = np.linalg.solve(head.mixing, head.fields[:, :2])
    noise = np.diag(np.linalg.inv(fields.T @ fields)) * 6 / 62.5
    expected = 1 + (0.1 * head.moment) ** 2 / noise
    np.testing.assert_allclose(counted.power_ratios[order], expected, rtol=0.3)
    assert list(counted.to_data_frame()["power_ratio"]) == list(counted.power_ratios)


@pytest.mark.parametrize("falls", [False, True])
def test_single_trials_are_compared_with_their_baseline(head, falls):
    epochs = epochs_of(head, falls)
    result = estimate(epochs, head.forward, head.cov, **ALPHA)
    assert (result.n_sources, result.noise_origin) == (2, "baseline")
    assert np.all((result.power_ratios < 1) == falls)
    assert result.residual.data.shape == result.fitted.data.shape == (64, SFREQ)
    if not falls:
        np.testing.assert_allclose(
            result.time_courses.mean(axis=1), 0.1 * head.moment, rtol=0.2
        )
    assert quietly(epochs, head.forward, head.cov).n_sources == 0


@pytest.mark.parametrize("own_covariance", [False, True])
def test_with_no_noise_the_sidebands_serve(head, own_covariance):
    raw = raw_of(head)
    cov = mne.compute_raw_covariance(raw) if own_covariance else None
    result = estimate(raw, head.forward, cov, **ALPHA)
    assert (result.n_sources, result.noise_origin) == (2, "sidebands")
    assert estimate(raw, head.forward, cov, fmin=20, fmax=26).n_sources == 0


def test_a_raw_in_its_own_covariance_says_so(head, rest):
    raw = raw_of(head)
    own, other = map(mne.compute_raw_covariance, (raw, rest))
    assert "this very recording" in quietly(raw, noise_cov=own).warnings[0]
    assert not estimate(raw, noise_cov=other).warnings
    assert quietly(raw, head.forward, own).n_sources == 2


def test_rhythms_without_noise(head):
    raw = mne.io.RawArray(signal(head, 12 * SFREQ), head.info)
    assert quietly(raw, head.forward, head.cov, **ALPHA).n_sources == 2


@pytest.mark.parametrize("noise", ["sidebands", "before", "after"])
@pytest.mark.parametrize("size", [30, 1000])
def test_a_huge_sine_is_not_whitened_away_by_its_own_leakage(opm, noise, size):
    info = mne.EvokedArray(np.zeros((100, 80)), opm.info).resample(SFREQ).info
    times = np.arange(12 * SFREQ) / SFREQ
    waves = np.sin(2 * np.pi * np.outer([10, 11.4], times))
    loud = opm.noise(len(times)) + size * opm.moment * opm.fields[:, :2] @ waves
    loud, quiet = (mne.io.RawArray(x, info) for x in (loud, opm.noise(len(times), 1)))
    designs = {
        "sidebands": (loud, None),
        "before": (loud, quiet),
        "after": (quiet, loud),
    }
    raw, other = designs[noise]
    result = estimate(raw, opm.forward, noise=other, **ALPHA)
    assert result.n_sources == 2 and position_errors(result.positions).max() < 0.003


def test_coherent_sources_with_a_lag_are_two(head, rest):
    wave = rhythm(rest.n_times, 10, 0)
    both = 0.1 * head.moment * head.fields[:, :2] @ np.real([wave, wave * np.exp(1j)])
    raw = mne.io.RawArray(head.noise(rest.n_times) + both, head.info)
    assert estimate(raw, head.forward, noise=rest, **ALPHA).n_sources == 2


def test_the_detection_limit_is_where_a_rhythm_begins_to_show(head, rest):
    noise = raw_of(head, ())
    empty = estimate(noise, head.forward, noise=rest, **ALPHA)
    assert empty.n_sources == 0
    wave = empty.detection_limit * np.outer(
        head.fields[:, 0], rhythm(rest.n_times, 10, 0).real
    )
    raws = (
        mne.io.RawArray(noise.get_data() + size * wave, head.info) for size in (0.4, 2)
    )
    assert [quietly(r, head.forward, noise=rest, **ALPHA).n_sources for r in raws] == [
        0,
        1,
    ]


def pulses(field, n_times, seconds):
    times = np.arange(n_times) / SFREQ
    return np.outer(
        field, np.exp(-0.5 * ((times - np.c_[list(seconds)]) / 0.02) ** 2).sum(0)
    )


def test_the_bare_call_finds_bands_and_spikes_but_not_what_the_rest_has_too(head, rest):
    raw, shared = raw_of(head, (10, 24)), 20 * head.moment * head.fields[:, 2]
    data = raw.get_data() + pulses(shared, raw.n_times, [3, 12, 21])
    result = quietly(mne.io.RawArray(data, head.info), head.forward, noise=rest)
    (spike,) = np.flatnonzero(np.isnan(result.frequencies))
    assert position_errors(result.positions[[spike]], POSITIONS[2:]) < 0.01
    assert np.abs(result.latencies[spike] - [3, 12, 21]).min() < 0.02
    np.testing.assert_allclose(np.sort(result.frequencies)[:2], [10, 24], atol=1)
    assert result.n_sources == 3 and result.band[0] < 10 and result.band[1] > 24
    alike = rest.get_data() + pulses(shared, rest.n_times, [5, 17, 25])
    raw, other = (mne.io.RawArray(x, head.info) for x in (data, alike))
    assert np.sort(
        estimate(raw, head.forward, noise=other).frequencies
    ).round().tolist() == [10, 24]


@pytest.mark.parametrize("second", [12, 14])
def test_the_bare_call_tells_rhythms_in_neighbouring_bands_apart(head, rest, second):
    result = quietly(raw_of(head, (10, second)), head.forward, noise=rest)
    np.testing.assert_allclose(np.sort(result.frequencies), [10, second], atol=1)


def test_huge_spikes_do_not_hide_the_rhythms(head, rest):
    raw, spike = raw_of(head, (10, 24)), 300 * head.moment * head.fields[:, 2]
    data = raw.get_data() + pulses(spike, raw.n_times, [3, 9, 12, 21])
    result = quietly(mne.io.RawArray(data, head.info), head.forward, noise=rest)
    assert result.n_sources == 3
    assert position_errors(result.positions, POSITIONS).max() < 0.01


def test_a_spike_of_a_thinned_window_has_its_amplitude(head, rest, monkeypatch):
    monkeypatch.setattr("mne_nsources.prepare._reader.MAX_VALUES", 2**16)
    raw, moment = raw_of(head, (10,)), 20 * head.moment
    data = raw.get_data() + pulses(moment * head.fields[:, 2], raw.n_times, [16, 24])
    result = quietly(mne.io.RawArray(data, head.info), head.forward, noise=rest)
    table = result.to_data_frame()
    (spike,) = table[table.frequency.isna()].itertuples()
    assert (
        result.decim > 1
        and spike.onset < spike.peak_time < spike.offset
        and spike.gof > 90
    )
    assert spike.peak_amplitude == pytest.approx(moment, rel=0.1)
    assert table.peak_amplitude.notna().all()


@given(st.floats(-3, 3), st.integers(0, 99))
def test_units_offsets_and_channel_order_change_nothing(
    head, rest, counted, decades, seed
):
    rng = np.random.default_rng(seed)
    offsets, order = (
        1e-3 * rng.standard_normal((64, 1)),
        rng.permutation(head.info.ch_names),
    )
    raw, noise = (
        mne.io.RawArray(10**decades * (x.get_data() + offsets), head.info)
        for x in (raw_of(head), rest)
    )
    result = estimate(
        raw.reorder_channels(order.tolist()), head.forward, noise=noise, **ALPHA
    )
    np.testing.assert_allclose(result.positions, counted.positions, atol=1e-3)
    np.testing.assert_allclose(result.power_ratios, counted.power_ratios, rtol=0.05)


def test_a_louder_recording_has_no_sources_but_a_warning(head, rest):
    louder = mne.io.RawArray(3 * raw_of(head, ()).get_data(), head.info)
    result = quietly(louder, head.forward, noise=rest, **ALPHA)
    assert result.n_sources == 0 and "in all directions alike" in result.warnings[0]


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_a_rest_in_another_unit_is_refused(head, rest, factor):
    scaled = mne.io.RawArray(factor * rest.get_data(), head.info)
    with pytest.raises(ValueError, match="another unit"):
        quietly(raw_of(head), head.forward, noise=scaled, **ALPHA)


def test_bad_spans_are_skipped(head, rest):
    data = raw_of(head, ()).get_data()
    data[:, 5 * SFREQ : 22 * SFREQ] += signal(head, 17 * SFREQ)
    raw = mne.io.RawArray(data, head.info)
    assert quietly(raw, head.forward, noise=rest, **ALPHA).n_sources == 2
    raw.set_annotations(mne.Annotations(5, 17, "BAD_x"))
    assert quietly(raw, head.forward, noise=rest, **ALPHA).n_sources == 0


def test_a_long_raw_is_never_held_whole(head, tmp_path):
    raw_of(head, seconds=600).save(tmp_path / "x_raw.fif")
    raw = mne.concatenate_raws(
        [mne.io.read_raw_fif(tmp_path / "x_raw.fif") for _ in range(8)]
    )
    tracemalloc.start()
    count = quietly(raw, head.forward, **ALPHA).n_sources
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 2 and peak < 8 * 64 * raw.n_times and not raw.preload


def test_the_other_functions_and_methods_take_the_band(head, rest):
    raw, options = raw_of(head, (10, 11, 25)), ALPHA | {"noise": rest}
    methods = "dipoles", "rmt", "knosche", "mdl", "spe"
    table = compare(raw, head.forward, methods=methods, **options)
    assert table.counts == dict.fromkeys(methods, 2)
    assert np.all(np.abs(table["rmt"].frequencies - 10.5) < 1.5)
    dipoles = fit_dipoles(raw, head.forward, None, 2, **options)
    assert position_errors([dipole.pos[0] for dipole in dipoles]).max() < 0.012
    series = estimate_windows(raw, head.forward, duration=10, **options)
    assert series.band == (8, 13) and series.counts.tolist() == [2, 2, 2]
    ratios = quietly(raw, head.forward, method="fratio", **options).statistic
    assert min(ratios[:2]) > 1.05 and ratios[2] < 1.02


def test_the_command_takes_the_band_and_saves_it(head, rest, counted, tmp_path, capsys):
    raw, noise, fwd, out = (
        str(tmp_path / name)
        for name in ("x_raw.fif", "r_raw.fif", "x-fwd.fif", "x-nsources.h5")
    )
    raw_of(head).save(raw), rest.save(noise), head.forward.save(fwd)
    band = ["--fmin", "8", "--fmax", "13", "--noise", noise]
    assert main(["estimate", raw, "--fwd", fwd, *band, "--out", out, "--json"]) == 0
    printed, saved = json.loads(capsys.readouterr().out), read_source_count(out)
    assert (printed["fmin"], printed["fmax"]) == saved.band == (8, 13)
    np.testing.assert_allclose(printed["frequencies"], counted.frequencies, atol=0.01)
    np.testing.assert_allclose(saved.spectra, counted.spectra, rtol=0.02)
    drawn = [
        a for a in saved.plot_overview(show=False).axes if a.get_ylabel() == "nAm²/Hz"
    ]
    np.testing.assert_allclose(
        drawn[1].lines[1].get_ydata(), 1e18 * saved.spectra[1, 0]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fmin": 50, "fmax": 70}, "Nyquist frequency of 62.5 Hz"),
        ({"fmin": 30, "fmax": 45}, "filters, which pass 4 to 40 Hz"),
        ({"fmin": 13, "fmax": 8}, "fmin below fmax"),
        ({"fmin": "8"}, "frequencies in Hz"),
        ({"fmin": 10, "fmax": 11, "tmax": 0.5}, "too narrow for the window"),
        (
            {"fmin": 10, "fmax": 11, "tmin": 1, "noise": (0, 0.5)},
            "too narrow for the noise",
        ),
        ({"fmin": 4, "fmax": 8}, "no noise to compare"),
    ],
)
def test_a_band_that_cannot_be_counted_is_refused(head, rest, options, message):
    with pytest.raises(ValueError, match=message):
        estimate(rest.copy().filter(4, 40), head.forward, **options)


@pytest.mark.parametrize("with_cov", [False, True])
def test_a_steady_state_response_is_named_and_its_remedy_works(head, with_cov):
    times = np.arange(-40, 80) / SFREQ
    wave = 3 * head.moment * np.outer(head.fields[:, 0], np.sin(2 * np.pi * 40 * times))
    trials = head.noise(40 * 120).reshape(64, 40, -1).swapaxes(0, 1) + wave
    epochs = mne.EpochsArray(trials, head.info, tmin=times[0], baseline=(None, 0))
    args = (
        epochs.average(),
        head.forward,
        mne.compute_covariance(epochs, tmax=0) if with_cov else None,
    )
    assert "steady rhythm near 40 Hz" in quietly(*args).warnings[0]
    result = quietly(*args, fmin=37, fmax=43, noise=None)
    assert result.n_sources == 1 and abs(result.frequencies[0] - 40) < 1
    np.testing.assert_allclose(
        result.time_courses.std(), 3 * head.moment / 2**0.5, rtol=0.2
    )


@pytest.mark.parametrize(("band", "named"), [((8, 13), True), ((1, 40), False)])
def test_a_narrow_filter_is_named(head, band, named):
    evoked = epochs_of(head, False).filter(*band, method="iir").average()
    assert named == any(
        "ringing" in text for text in quietly(evoked, head.forward).warnings
    )


@pytest.mark.parametrize("person", ["02", "03", "26"])
def test_closing_the_eyes_raises_alpha_at_the_back(data_folder, person):
    closed, opened = (
        mne.io.read_raw_fif(
            data_folder / f"groups/eyes_{state}/sub-{person}_raw.fif.gz", preload=True
        )
        for state in ("closed", "open")
    )
    forward = sphere_forward(closed.info)
    for noise in opened, None:
        result = quietly(closed, forward, noise=noise, **ALPHA)
        assert (
            result.n_sources < 7
            and result.positions[0, 1] < -0.01
            and result.positions[:, 1].min() < -0.03
            and result.power_ratios[0] > 2
        )
    pieces = closed.get_data()[:, :9600].reshape(64, -1, 2, 480)
    one, other = (
        mne.io.RawArray(pieces[:, :, k].reshape(64, -1), closed.info) for k in (0, 1)
    )
    assert quietly(one, forward, noise=other).n_sources == 0


def test_a_fist_lowers_beta_over_the_opposite_sensorimotor_cortex(data_folder):
    raw = mne.io.read_raw_fif(
        data_folder / "groups/fist/sub-26_raw.fif.gz", preload=True
    )
    (events, codes), forward = (
        mne.events_from_annotations(raw),
        sphere_forward(raw.info),
    )
    for hand, side in ("left", 1), ("right", -1):
        epochs = mne.Epochs(raw, events, codes[hand], -3, 3.5)
        result = quietly(epochs, forward, tmin=0.5, fmin=15, fmax=28)
        near = (
            np.linalg.norm(result.positions - [side * 0.038, 0.012, 0.1], axis=1)
            < 0.025
        )
        assert np.any(near & (result.power_ratios < 0.6))
