"""Results convert to MNE's objects, and survive a file."""

from dataclasses import fields
from pathlib import Path

import h5io
import h5py
import mne
import numpy as np
import pytest
from helpers import EVERY, ORIENTATIONS, method_id, position_errors, quietly

from mne_nsources import estimate, estimate_windows, read_source_count

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def result(opm):
    return estimate(opm.evoked(), opm.forward, opm.cov)


def assert_same(read, saved):
    assert type(read) is type(saved)
    for item in fields(saved):
        ours, theirs = getattr(read, item.name), getattr(saved, item.name)
        if item.name == "info":
            assert (ours["ch_names"], ours["sfreq"]) == (
                theirs["ch_names"],
                theirs["sfreq"],
            )
        else:
            np.testing.assert_equal(ours, theirs, err_msg=item.name)


@pytest.mark.parametrize("count", [0, 2])
@pytest.mark.parametrize("method", [*EVERY[:4], "spe"], ids=method_id)
def test_round_trip(eeg, method, count, tmp_path):
    evoked = eeg.evoked(count)
    evoked.comment = "<b>ä/β</b>\t=1"
    saved = quietly(
        evoked,
        eeg.forward,
        eeg.cov,
        method=method,
        noise=(None, -0.1),
        rank={"eeg": 60},
    )
    saved.save(tmp_path / "x-nsources.h5")
    assert_same(read_source_count(tmp_path / "x-nsources.h5"), saved)
    assert len(saved.to_data_frame()) == count
    assert "<b>" not in saved._repr_html_() and "&lt;b&gt;" in saved._repr_html_()


def test_a_series_keeps_each_windows_range_and_dipoles(opm):
    evoked = opm.evoked(2)
    evoked.data[:, -100:] = opm.evoked(0).data[:, -100:]
    series = estimate_windows(evoked, opm.forward, opm.cov, duration=0.1)
    assert series.ranges[:, 0].tolist() == [len(p) for p in series.positions] == [2, 0]
    assert position_errors(series.positions[0]).max() < 0.005
    assert list(series.to_data_frame().n_sources_high) == list(series.ranges[:, 1])


@pytest.mark.parametrize("method", ["dipoles", "rmt"])
def test_series_round_trip(eeg, method, tmp_path):
    saved = estimate_windows(
        eeg.evoked(), eeg.forward, eeg.cov, duration=0.1, method=method, verbose="error"
    )
    saved.save(tmp_path / "x-nsources.h5")
    assert_same(read_source_count(tmp_path / "x-nsources.h5"), saved)


def test_version_1_files_open():
    count, series = (
        read_source_count(DATA / f"{name}-v1-nsources.h5")
        for name in ("count", "series")
    )
    assert (count.n_sources, count.method, len(count.dipoles)) == (2, "dipoles", 2)
    assert count.window == pytest.approx((0, 0.019))
    newer = (
        "latencies",
        "active",
        "n_active",
        "peak_detection_limit",
        "count_probabilities",
        "position_covariances",
        "noise_edge",
    )
    assert [getattr(count, name) for name in newer] == [None] * len(newer)
    assert len(count.to_data_frame().peak_time) == 2 and "nAm" in count._repr_html_()
    assert len(count.plot().axes) == len(count.plot_time_courses().axes) == 1
    assert count.fitted.data.shape == (32, 20)
    assert (list(series.counts), series.method) == ([2, 2], "rmt")
    assert series.ranges is series.positions is None and not count.dipoles[0].conf
    assert len(count.plot_overview().axes) > 2


def test_version_2_file_opens():
    count = read_source_count(DATA / "count-v2-nsources.h5")
    assert (count.n_sources, count.count_probabilities.argmax()) == (2, 2)
    assert count.active.shape == (2, 20) and count.n_active.max() == 2
    assert set(count.latencies) <= set(count.times) and count.peak_detection_limit > 0
    assert 0 < count.dipoles[0].conf["depth"][0] < 0.01 and count.nfree == 25
    assert count.band is None and np.isnan(count.power_ratios).tolist() == [True] * 2
    series = read_source_count(DATA / "series-v2-nsources.h5")
    assert list(series.counts) == list(map(len, series.positions)) == [2, 2]


def test_version_3_files_open():
    count, series, epochs, group = (
        read_source_count(DATA / f"{kind}-v3-nsources.h5")
        for kind in ("count", "series", "epochs", "group")
    )
    assert (count.n_sources, count.band, count.noise_origin) == (1, (8, 14), "baseline")
    assert abs(count.frequencies[0] - 10) < 1 and count.power_ratios[0] > 2
    assert count.residual.data.shape == count.data.shape and count.plot_overview().axes
    assert series.counts.tolist() == [1, 1] and series.peak_detection_limits.min() > 0
    assert (epochs.n_foci, epochs.indices.tolist()) == (1, [0, 1, 2])
    assert (group.n_sources, group.counts.tolist()) == (1, [[1]])
    assert group.results["p"]["a"].baseline_data.shape == (12, 12)
    assert group.evidence is None and np.isnan(group.gof) and group.plot().axes
    assert (
        len(group.dipoles) == len(group.to_data_frame()) == 1
        and group.fitted.data.any()
    )
    with pytest.raises(ValueError, match="version 3 has no data"):
        group.residual.plot()


def test_version_4_group_opens():
    group = read_source_count(DATA / "group-v4-nsources.h5")
    assert (group.n_sources, group.n_sources_range, group.counts.max()) == (
        2,
        (2, 2),
        -1,
    )
    assert group.gof > 90 and len(group.contrast("b", "a")) == 1


def test_version_4_file_opens():
    result = read_source_count(DATA / "count-v4-nsources.h5")
    (source,) = result.to_data_frame().itertuples()
    assert source.peak_time == pytest.approx(1) and result.times[-1] < 0.5
    assert source.peak_amplitude == pytest.approx(50e-9, rel=0.05)


def test_version_5_file_opens():
    result = read_source_count(DATA / "count-v5-nsources.h5")
    (dipole,) = result.dipoles
    assert result.turn_courses.shape == result.time_courses.shape
    # It points along y at first, and along x in the end.
    assert np.abs(dipole.ori[[4, -5], [1, 0]]).min() > 0.9


def test_nothing_is_overwritten_or_half_written(result, tmp_path, monkeypatch):
    path = tmp_path / "x-nsources.h5"
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite"):
        result.save(path)

    def fail(source, target):
        target.write(source.read(100))
        raise OSError("disk full")

    monkeypatch.setattr("shutil.copyfileobj", fail)
    with pytest.raises(OSError, match="disk full"):
        result.save(path, overwrite=True)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [
        (path.name, "mine")
    ]


def test_truncated_foreign_and_newer_files(result, tmp_path):
    path = tmp_path / "x-nsources.h5"
    result.save(path)
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file["mne_nsources/key_version"][...] = 6
    with pytest.raises(ValueError, match="version 6, from a newer release"):
        read_source_count(path)
    for content in (whole[: len(whole) // 2], b"", b"text"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged or not an HDF5"):
            read_source_count(path)
    h5io.write_hdf5(str(path), {"a": 1}, overwrite=True)
    with pytest.raises(ValueError, match="not a result saved by"):
        read_source_count(path)


def test_fitted_and_residual_add_up(opm, result):
    window = opm.evoked().crop(0)
    np.testing.assert_allclose(
        result.fitted.data + result.residual.data, window.data, atol=1e-20
    )
    np.testing.assert_allclose(result.fitted.times, window.times)
    signal = opm.signal(window.times)
    assert np.linalg.norm(result.fitted.data - signal) < 0.2 * np.linalg.norm(signal)
    stated = f"2 sources (probability {result.count_probabilities[2]:.2f}"
    assert repr(result).startswith(f"<SourceCountResult | {stated}")
    assert repr(result).endswith(") by 'dipoles', 0 to 0.199 s, rank 100>")


def test_dipoles_and_their_file(opm, result, tmp_path):
    assert np.abs(np.sum(result.orientations * ORIENTATIONS[:2], axis=1)).min() > 0.9
    result.save_dipoles(tmp_path / "x.dip")
    read = mne.read_dipole(tmp_path / "x.dip")
    np.testing.assert_allclose(read.pos[[0, -1]], result.positions, atol=1e-5)
    np.testing.assert_allclose(read.amplitude, result.time_courses.ravel(), atol=1e-11)
    with pytest.raises(ValueError, match="fits no dipoles"):
        estimate(opm.evoked(), None, opm.cov).save_dipoles(tmp_path / "y.dip")


def test_source_estimate(opm, result):
    stc = result.to_source_estimate()
    nearest = opm.forward["src"][0]["rr"][stc.vertices[0]]
    order = np.argsort(result.source_indices)
    assert np.linalg.norm(nearest - result.positions[order], axis=1).max() < 0.011
    np.testing.assert_array_equal(stc.data, result.time_courses[order])
    assert estimate(
        opm.evoked(0), opm.forward, opm.cov
    ).to_source_estimate().data.shape == (0, 200)
