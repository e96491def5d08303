"""The F-ratio test and its thresholds."""

import json
from pathlib import Path

import mne
import numpy as np
import pytest
from helpers import quietly
from scipy.signal import lfilter

from mne_nsources import (
    FRatio,
    SourceCountWarning,
    ThresholdTable,
    calibrate_thresholds,
    estimate,
    estimate_windows,
    prewhiten,
    read_thresholds,
)
from mne_nsources.methods._thresholds import Calibration
from mne_nsources.simulation import make_sphere_forward, simulate_evoked
from mne_nsources.simulation._calibrate import best_threshold

VERSION_1 = Path(__file__).parents[2] / "data" / "thresholds-v1.json"


def test_statistic_is_the_papers_formula(opm):
    result = estimate(opm.evoked(), opm.forward, opm.cov, method=FRatio(0, 1.05))
    variances = result.residual_power.sum(axis=1) / (100 * 200 - 204 * np.arange(4))
    np.testing.assert_allclose(
        result.statistic, variances[:-1] / variances[1:], rtol=1e-6
    )
    whitened = np.linalg.solve(opm.mixing, opm.evoked().data) ** 2
    assert result.snr == pytest.approx(
        10 * np.log10(whitened[:, 300:].mean() / whitened[:, :300].mean())
    )


def test_shipped_table_counts_on_its_own_array(meg):
    forward = make_sphere_forward(meg.info, spacing=7)
    evokeds = [meg.evoked(count).crop(None, 0.049) for count in range(3)]
    assert [
        r.n_sources
        for r in estimate(
            evokeds, forward, meg.cov, method=FRatio(thresholds="neuromag")
        )
    ] == [0, 1, 2]


def test_calibrated_table_counts_fresh_simulations(opm):
    options = {"snr_db": [0], "max_sources": 4, "n_repeats": 9, "verbose": False}
    table = calibrate_thresholds(opm.forward, opm.info, None, **options)
    assert table == calibrate_thresholds(
        opm.forward, opm.info, None, n_jobs=2, **options
    )
    truth = make_sphere_forward(opm.info, spacing=9.3)
    for count in range(4):
        made = [
            simulate_evoked(truth, opm.info, count, min_distance=0.03, rng=seed)
            for seed in range(10)
        ]
        results = estimate(
            [m.evoked for m in made],
            opm.forward,
            made[0].noise_cov,
            method=FRatio(thresholds=table),
        )
        assert sum(result.n_sources == count for result in results) >= 9


@pytest.mark.parametrize("count", [0, 1, 2])
def test_own_thresholds_count_in_noise_that_is_white_in_neither_way(eeg, count):
    times = np.arange(-300, 80) / 1e3
    brain = eeg.forward["sol"]["data"][:, ::97]
    rng = np.random.default_rng(count)
    shared = 0.1 * eeg.moment * brain @ rng.standard_normal((brain.shape[1], 500))
    noise = lfilter([0.6], [1, -0.8], eeg.noise(500) + shared)[:, -len(times) :]
    evoked = mne.EvokedArray(noise + 8 * eeg.signal(times, count), eeg.info, times[0])
    alone, _, in_a_list = (
        quietly(evoked, eeg.forward, eeg.cov, method="fratio"),
        *quietly([eeg.evoked(1), evoked], eeg.forward, eeg.cov, method="fratio"),
    )
    assert alone.n_sources == count
    np.testing.assert_array_equal(alone.threshold, in_a_list.threshold)


def test_sliding_windows_share_their_thresholds(opm, monkeypatch):
    made, simulate = [], Calibration._threshold
    monkeypatch.setattr(
        Calibration, "_threshold", lambda *given: made.append(1) or simulate(*given)
    )
    series = estimate_windows(
        opm.evoked(0), opm.forward, opm.cov, duration=0.04, method="fratio"
    )
    assert series.counts.tolist() == [0] * 5
    assert len(made) == 1


def test_each_trial_gets_the_filter_of_its_own_baseline(opm):
    poles = np.array([0.9, -0.5] * 4)
    white = [opm.noise(600, seed) for seed in range(len(poles))]
    trials = [lfilter([1], [1, -a], x) for a, x in zip(poles, white, strict=True)]
    epochs = mne.EpochsArray(trials, opm.info, tmin=-0.4)
    truth = np.mean(white, axis=0)[:, 400:]
    own, pooled = (
        np.linalg.norm(prewhiten(inst).data[:, 400:] - truth) / np.linalg.norm(truth)
        for inst in (epochs, epochs.average())
    )
    assert own < 0.1 < 0.5 < pooled


def test_best_threshold_is_the_middle_of_the_gap():
    assert best_threshold(np.array([1.0, 1.1]), np.array([1.5, 3.0])) == pytest.approx(
        1.3
    )


def test_a_table_far_from_its_use_warns(opm):
    table = ThresholdTable([10, 20], [[1.05], [1.06]], n_channels=306, n_times=50)
    with pytest.warns(
        SourceCountWarning, match="306 channels.*50 samples.*SNR of 10 to 20"
    ):
        estimate(opm.evoked(), opm.forward, opm.cov, method=FRatio(thresholds=table))


def test_lpc_whitens_what_would_pass_for_sources(opm):
    evoked = mne.EvokedArray(
        lfilter([0.3], [1, -0.95], opm.noise(600))[:, 250:], opm.info, -0.3
    )
    assert quietly(evoked, opm.forward, opm.cov, method=FRatio(6, 1.02)).n_sources == 0
    assert quietly(evoked, opm.forward, opm.cov, method=FRatio(0, 1.02)).n_sources > 0
    assert (
        "no baseline to fit"
        in quietly(
            evoked, opm.forward, opm.cov, method=FRatio(6, 1.05), noise=None
        ).warnings[0]
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_reads_however_an_editor_saved_it(encoding, tmp_path):
    (tmp_path / "t.json").write_bytes(
        VERSION_1.read_text().replace("\n", "\r\n").encode(encoding)
    )
    table = read_thresholds(tmp_path / "t.json")
    assert table == ThresholdTable([0, 10], [[1.02, 1.04], [1.1, 1.2]], 64, 50)
    assert table.at(5, step=7) == pytest.approx(1.12)


def test_a_version_in_quotes_is_the_same_version(tmp_path):
    content = json.loads(VERSION_1.read_text()) | {"version": "1"}
    (tmp_path / "t.json").write_text(json.dumps(content))
    assert read_thresholds(tmp_path / "t.json") == read_thresholds(VERSION_1)


def test_saving_and_bad_files(tmp_path):
    table, path = read_thresholds(VERSION_1), tmp_path / "t.json"
    table.save(path)
    assert read_thresholds(path) == table
    with pytest.raises(FileExistsError, match="overwrite"):
        table.save(path)
    content = json.loads(path.read_text())
    for text, match in [
        (path.read_text()[:60], "not a whole JSON"),
        ("[1]", "not written by"),
        (json.dumps(content | {"version": 2}), "Upgrade"),
        (json.dumps(content | {"version": "2"}), "Upgrade"),
        (json.dumps(content | {"version": "one"}), "no valid format version"),
        (json.dumps(content | {"version": None}), "no valid format version"),
        (json.dumps(content | {"snr_db": [1]}), "one row for each"),
    ]:
        path.write_text(text)
        with pytest.raises(ValueError, match=match):
            read_thresholds(path)
