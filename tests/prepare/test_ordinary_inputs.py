"""Recordings as users bring them give the clean count, or a message with the real cause."""

import json

import h5py
import mne
import numpy as np
import pytest
from helpers import (
    FRATIO,
    POSITIONS,
    ROBUST,
    Head,
    assert_two,
    counts,
    position_errors,
    quietly,
    sample_cov,
)
from joblib import parallel_config
from mne.io.constants import FIFF

from mne_nsources import (
    compare,
    estimate,
    estimate_epochs,
    estimate_windows,
    fit_dipoles,
    read_source_count,
)
from mne_nsources.commands._main import main
from mne_nsources.prepare._channels import find_channels
from mne_nsources.simulation import make_info, make_sphere_forward


def said(*args, **options):
    return " ".join(quietly(*args, **options).warnings)


def bipolar(inst):
    """Return a chain through all electrodes, with one more link that closes a loop."""
    names = inst.ch_names
    return mne.set_bipolar_reference(
        inst, [*names[:-1], names[0]], [*names[1:], names[5]]
    )


def test_bipolar_channels_with_the_electrodes_forward(eeg):
    evoked, cov = bipolar(eeg.evoked()), sample_cov(bipolar(eeg.noise_raw()))
    result = estimate(evoked, eeg.forward, cov)
    clean = estimate(eeg.evoked(), eeg.forward, sample_cov(eeg.noise_raw()))
    assert result.rank == clean.rank
    np.testing.assert_allclose(result.positions, clean.positions, atol=1e-3)
    assert_two(evoked, eeg.forward, cov)
    assert len(result.plot_overview().axes) == 4  # Three curves, and the warnings.


@pytest.mark.parametrize("marked", [True, False])
def test_bipolar_channels_with_a_forward_of_their_own_are_refused(marked):
    montage = mne.channels.make_standard_montage("biosemi32")
    head = Head.around(
        mne.create_info(montage.ch_names, 1e3, "eeg").set_montage(montage)
    )
    evoked, cov = bipolar(head.evoked()), sample_cov(bipolar(head.noise_raw()))
    for channel in evoked.info["chs"] * (not marked):  # As read from a clinical file.
        channel["coil_type"] = FIFF.FIFFV_COIL_EEG
    forward = make_sphere_forward(evoked.info, spacing=20)
    for method in ("dipoles", FRATIO):
        with pytest.raises(ValueError, match="bipolar channels .Fp1-AF3.*referential"):
            estimate(evoked, forward, cov, method=method)
    assert estimate(evoked, forward, cov, method="rmt").n_sources == 2
    assert estimate(evoked, head.forward, cov).n_sources == 2


def test_channels_named_after_one_reference_are_not_bipolar(eeg):
    def against_first(inst):
        return mne.set_bipolar_reference(
            inst, inst.ch_names[1:], inst.ch_names[:1] * 63
        )

    evoked, cov = (
        against_first(eeg.evoked()),
        sample_cov(against_first(eeg.noise_raw())),
    )
    result = estimate(evoked, make_sphere_forward(evoked.info, spacing=12), cov)
    assert position_errors(result.positions).max() < 0.005


@pytest.mark.parametrize("types", [["seeg"], ["ecog"], ["seeg", "dbs"]])
def test_an_intracranial_reference_is_no_source(eeg, types):
    clean = eeg.evoked()
    info = mne.create_info(64, 1e3, np.repeat(types, 64 // len(types)).tolist())
    reference = 5 * clean.data.std() * np.sin(90 * clean.times) * (clean.times > 0)
    evoked = mne.EvokedArray(clean.data - reference, info, clean.tmin)
    methods = "rmt", "mdl", "wax_kailath"
    assert counts(evoked, None, None, methods) == dict.fromkeys(methods, 2)


@pytest.mark.parametrize("applied", [False, True])
def test_a_reference_that_was_added_back_and_projected(eeg, applied):
    def restored(inst):
        inst.set_eeg_reference(["EEG 001"]).drop_channels("EEG 001")
        with pytest.warns(RuntimeWarning, match="(?i)locations?"):
            inst = mne.add_reference_channels(inst, "EEG 001")
        inst.set_eeg_reference(projection=True)
        return inst.apply_proj() if applied else inst

    evoked, cov = restored(eeg.evoked()), sample_cov(restored(eeg.noise_raw()))
    result = estimate(evoked, eeg.forward, cov)
    assert (result.n_sources, result.rank, len(result.ch_names)) == (2, 63, 64)
    assert_two(evoked, eeg.forward, cov)


def test_standard_errors_are_refused_everywhere(eeg):
    errors = eeg.epochs().standard_error()
    for call in (
        lambda: estimate([eeg.evoked(), errors]),
        lambda: estimate(eeg.evoked(), noise=errors),
        lambda: compare(errors),
        lambda: estimate_windows(errors, duration=0.1),
        lambda: fit_dipoles(errors, eeg.forward, eeg.cov, 1),
    ):
        with pytest.raises(ValueError, match="Evoked of standard errors"):
            call()


def test_active_shielding_is_named_and_its_file_is_read(data_folder, tmp_path, capsys):
    folder = data_folder / "empty_room"
    raw = mne.io.read_raw_fif(folder / "erm_raw.fif", allow_maxshield="yes").pick("mag")
    assert "active shielding" in said(raw)
    assert "shielding" not in said(mne.io.read_raw_fif(folder / "erm_raw_sss.fif"))
    raw.save(tmp_path / "x_raw.fif")
    evoked = mne.EvokedArray(raw.get_data()[:, :300], raw.info)
    evoked.save(tmp_path / "x-ave.fif")
    for name in ("x_raw.fif", "x-ave.fif"):
        assert main(["estimate", str(tmp_path / name)]) == 0
        assert "maxwell_filter" in capsys.readouterr().out


def test_letter_case_is_ignored_unless_it_tells_channels_apart(eeg):
    evoked = eeg.evoked().rename_channels(str.lower)
    result = estimate(evoked, eeg.forward, eeg.cov, noise=eeg.noise_raw(2000))
    assert (result.n_sources, result.ch_names) == (2, evoked.ch_names)
    assert list(find_channels(["A1", "a1", "B"], ["b", "a1"])) == [-1, 1, 0]
    assert list(find_channels(["AB"], ["ab", "Ab"])) == [-1]


@pytest.mark.parametrize("what", ["forward", "covariance", "noise recording"])
def test_a_sizeable_loss_of_channels_is_named(eeg, what):
    def warnings(n_lost):
        kept = eeg.info["ch_names"][n_lost:]
        given = {"forward": eeg.forward, "covariance": eeg.cov}
        given["noise recording"] = eeg.noise_raw(2000)
        given[what] = (
            given[what].pick(kept)
            if what == "noise recording"
            else given[what].copy().pick_channels(kept)
        )
        forward, cov, noise = given.values()
        return said(eeg.evoked(), forward, cov, noise=noise)

    assert warnings(3) == ""
    assert f"9 of the 64 eeg channels were left out, because the {what}" in warnings(9)


def test_a_forward_chooses_the_types_and_a_covariance_does_not(meg):
    magnetometers = meg.evoked().pick("mag").ch_names
    forward = meg.forward.copy().pick_channels(magnetometers)
    assert said(meg.evoked(), forward, meg.cov) == ""
    cov = meg.cov.pick_channels(magnetometers)
    assert "204 of the 204 grad" in said(meg.evoked(), meg.forward, cov)


def moved(inst, change):
    places = change(np.array([ch["loc"][:3] for ch in inst.info["chs"]]))
    for channel, place in zip(inst.info["chs"], places, strict=True):
        channel["loc"][:3] = place
    return inst


@pytest.mark.parametrize(
    "change",
    [lambda p: p[::-1], lambda p: p * [-1, 1, 1], lambda p: p[np.r_[9, 1:9, 0, 10:64]]],
)
def test_a_forward_for_another_cap(eeg, change):
    assert "another cap" in said(moved(eeg.evoked(), change), eeg.forward, eeg.cov)


def test_a_forward_for_another_sensor_layout(opm):
    evoked = moved(opm.evoked(), lambda places: np.roll(places, 1, axis=0))
    assert "another cap or sensor layout" in said(evoked, opm.forward, opm.cov)


def test_the_same_cap_on_another_head_is_no_other_cap(eeg):
    errors = np.random.default_rng(0).normal(0, 0.004, (64, 3))
    for change in (
        lambda p: 0.9 * p + errors + 0.03,
        lambda p: 1e3 * p,
        lambda p: np.nan * p,
    ):
        assert said(moved(eeg.evoked(), change), eeg.forward, eeg.cov) == ""


@pytest.mark.parametrize("factor", [10, 100, 1000])
def test_positions_in_other_units(eeg, factor):
    evoked = moved(eeg.evoked(), lambda places: factor * places)
    src = mne.setup_volume_source_space(pos=20.0, sphere=(0, 0, 0.04, 0.07), exclude=5)
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.09)
    forward = mne.make_forward_solution(evoked.info, None, src, sphere)
    assert "another unit than metres" in said(evoked, forward, eeg.cov)


@pytest.mark.parametrize("method", ROBUST[:2], ids=["dipoles", "fratio"])
def test_a_map_whose_nave_was_left_at_one(eeg, method):
    data = eeg.evoked(1).data[:, [325]] / np.sqrt(60)
    wrong, right = (mne.EvokedArray(data, eeg.info, nave=nave) for nave in (1, 60))
    assert "Set nave" in said(wrong, eeg.forward, eeg.cov, method=method)
    assert "nave" not in said(right, eeg.forward, eeg.cov, method=method)


def test_a_window_needs_no_right_nave(eeg):
    evoked = eeg.evoked().crop(0)
    evoked.nave = 100
    assert_two(evoked, eeg.forward, eeg.cov)


def test_a_source_that_could_be_the_covariances_noise_may_hide_with_a_warning(eeg):
    evoked = eeg.evoked().crop(0)
    evoked.nave = 0.01
    result = quietly(evoked, eeg.forward, eeg.cov)
    assert result.n_sources in (1, 2) and result.n_sources_range[1] >= 2
    assert any("can pass for noise" in text for text in result.warnings)


def test_a_covariance_that_no_noise_can_check(eeg):
    single = mne.EvokedArray(eeg.evoked(1).data[:, [325]], eeg.info, nave=100)
    assert "check the covariance or nave" in said(single, eeg.forward, eeg.cov)
    white = eeg.evoked().crop(0)
    assert said(white, eeg.forward, eeg.cov.as_diag()) == ""
    filtered = eeg.evoked().filter(None, 100).crop(0)
    assert "no baseline to check it" in said(filtered, eeg.forward, eeg.cov.as_diag())


@pytest.mark.parametrize("size", [1, 1000])
def test_offsets_give_the_count_after_baseline_correction(eeg, size):
    offsets = size * eeg.noise(1, seed=3)
    evoked = eeg.evoked()
    evoked.data += offsets
    before, noise = evoked.data.copy(), eeg.evoked(0, seed=5)
    noise.data -= offsets
    corrected = evoked.copy().apply_baseline((None, -0.001))
    clean = estimate(corrected, eeg.forward, eeg.cov)
    np.testing.assert_allclose(
        estimate(evoked, eeg.forward, eeg.cov).eigenvalues, clean.eigenvalues, rtol=1e-6
    )
    for source in ("auto", (None, -0.1), noise, None):
        assert_two(evoked, eeg.forward, eeg.cov, ROBUST, noise=source)
    np.testing.assert_array_equal(evoked.data, before)
    epochs = eeg.epochs()
    epochs.get_data(copy=False)[:] += size * eeg.noise(10, seed=3).T[:, :, None]
    assert_two(epochs, eeg.forward, eeg.cov, ROBUST)
    alone = estimate_epochs(epochs, eeg.forward, eeg.cov, verbose="error")
    assert (
        alone.n_foci == 2 and position_errors(alone.foci, POSITIONS[:2]).max() < 0.005
    )


def test_offsets_without_a_baseline_are_named(eeg):
    evoked = eeg.evoked().crop(0)
    evoked.data += 100 * eeg.noise(1, seed=3)
    assert "constant offsets" in said(evoked, eeg.forward, eeg.cov)


@pytest.fixture(scope="module", params=[2, 3])
def many_axes(request):
    """OPMs with a radial axis, and one or two tangential ones before it."""
    radial = mne.pick_info(make_info("opm"), range(0, 100, 2))
    info = mne.create_info(request.param * 50, 1e3, "mag")
    info["dev_head_t"] = radial["dev_head_t"]
    for k, channel in enumerate(info["chs"]):
        like, turns = radial["chs"][k // request.param], (k + 1) % request.param
        channel["coil_type"] = like["coil_type"]
        channel["loc"] = np.r_[like["loc"][:3], np.roll(like["loc"][3:], 3 * turns)]
    return Head.around(info), request.param


def test_opms_with_several_axes_map_the_radial_one(many_axes, monkeypatch):
    (head, n_axes), drawn, draw = many_axes, [], mne.viz.plot_topomap

    def spy(field, info, **options):
        drawn.append(info["ch_names"])
        return draw(field, info, **options)

    result = estimate(head.evoked(), head.forward, head.cov)
    monkeypatch.setattr(mne.viz, "plot_topomap", spy)
    result.plot_topomap()
    assert drawn == [head.info["ch_names"][n_axes - 1 :: n_axes]] * 3


def test_a_figure_that_fails_loses_no_other(eeg, monkeypatch, tmp_path):
    def fail(*args, **options):
        raise RuntimeError("<no map>")

    monkeypatch.setattr(mne.viz, "plot_topomap", fail)
    report = mne.Report()
    estimate(eeg.evoked(), eeg.forward, eeg.cov).add_to_report(report)
    html = "".join(report.html)
    assert html.count("could not be drawn: &lt;no map&gt;") == 2
    assert html.count("<img") == 5 and "2 sources" in html


def test_times_off_the_sample_grid(eeg):
    result = estimate(eeg.evoked().shift_time(0.0004), eeg.forward, eeg.cov)
    for evoked in (result.residual, result.fitted):
        np.testing.assert_allclose(evoked.times, result.times, atol=1e-9)


def test_saved_json_is_strict(eeg, tmp_path):
    def refuse(constant):
        raise AssertionError(constant)

    path = tmp_path / "x-nsources.h5"
    estimate(eeg.evoked(), noise=None).save(path)
    with h5py.File(path) as file:
        json.loads(file["mne_nsources/key_plain"][()].tobytes(), parse_constant=refuse)
    assert np.isnan(read_source_count(path).snr)


def test_windows_under_the_multiprocessing_backend(eeg):
    with parallel_config("multiprocessing"):
        series = estimate_windows(eeg.evoked(), None, eeg.cov, duration=0.1, n_jobs=2)
    assert list(series.counts) == [2, 2]
