"""Counts over time, and methods side by side."""

import mne
import numpy as np
import pytest
from helpers import FRATIO

from mne_nsources import (
    InformationCriterion,
    SourceCountWarning,
    compare,
    estimate,
    estimate_windows,
)
from mne_nsources.simulation import simulate_evoked


@pytest.fixture(scope="module")
def stepping(opm, tmp_path_factory):
    """A file whose count steps 1, 3, 2 every two seconds."""
    signal = np.hstack(
        [opm.signal(np.arange(2000) / 1e3, count) for count in (1, 3, 2)]
    )
    path = tmp_path_factory.mktemp("raw") / "steps_raw.fif"
    mne.io.RawArray(signal + opm.noise(6000), opm.info, first_samp=500).save(path)
    return path


@pytest.mark.parametrize("method", ["dipoles", FRATIO, "rmt", "spe", "mdl"])
def test_follows_the_steps(opm, stepping, method):
    raw = mne.io.read_raw_fif(stepping)
    series = estimate_windows(raw, opm.forward, opm.cov, duration=1, method=method)
    assert list(series.counts) == [1, 1, 3, 3, 2, 2]
    np.testing.assert_allclose(series.times, np.arange(6) + 0.5)
    assert not raw.preload


def test_overlap_bad_spans_and_workers(opm, stepping):
    raw = mne.io.read_raw_fif(stepping).set_annotations(
        mne.Annotations([2.5], [0.1], ["BAD_blink"])
    )
    serial, parallel = (
        estimate_windows(raw, opm.forward, opm.cov, duration=1, step=0.6, n_jobs=n)
        for n in (1, 2)
    )
    np.testing.assert_allclose(serial.times - 0.5, [0, 0.6, 1.2, 3.0, 3.6, 4.2, 4.8])
    assert serial.n_skipped == 2
    assert (
        list(parallel.to_data_frame().n_sources)
        == list(serial.counts)
        == [1, 1, 3, 3, 3, 2, 2]
    )


def test_warnings_are_gathered_and_bad_durations_refused(opm, stepping):
    raw = mne.io.read_raw_fif(stepping)
    with pytest.warns(
        SourceCountWarning, match="In 2 of 3 windows: The count reached its limit"
    ):
        series = estimate_windows(raw, None, opm.cov, duration=2, max_sources=2)
    assert list(series.at_limit) == list(series.doubtful) == [False, True, True]
    with pytest.raises(ValueError, match="not milliseconds"):
        estimate_windows(raw, duration=2000)
    with pytest.raises(ValueError, match="step"):
        estimate_windows(raw, duration=1, step=0)


def test_compare_equals_single_calls(opm):
    methods = ["auto", "wax_kailath", InformationCriterion(penalty="C3")]
    table = compare(opm.evoked(), opm.forward, opm.cov, methods=methods)
    assert table.counts == {"dipoles": 2, "wax_kailath": 2, "wax_kailath (2)": 2}
    np.testing.assert_allclose(
        table["dipoles"].statistic,
        estimate(opm.evoked(), opm.forward, opm.cov).statistic,
    )


def test_a_method_that_cannot_run_gives_its_reason(opm):
    table = compare(opm.evoked(), None, opm.cov)
    frame = table.to_data_frame().set_index("method")
    assert list(frame.index[frame.n_sources.isna()]) == ["dipoles", "fratio"]
    assert frame.n_sources["rmt"] == 2
    for text in (frame.note["fratio"], repr(table), table._repr_html_()):
        assert "needs a forward" in text
    with pytest.raises(ValueError, match="Unknown method"):
        compare(opm.evoked(), None, opm.cov, ["rmt", "nope"])


def test_a_count_of_noise_is_marked_as_doubtful(eeg):
    table = compare(eeg.evoked(0), None, eeg.cov, ["rmt", "pca"], verbose="error")
    assert table.counts["rmt"] == 0 < table.counts["pca"]
    assert table.doubtful == {"rmt": False, "pca": True}
    assert f"{table.counts['pca']} (doubtful)" in repr(table)


def test_the_mean_that_a_window_loses_adds_no_source(opm):
    options = {"snr_db": -8, "n_times": 2000, "n_baseline": 0, "min_distance": 0.04}
    made = simulate_evoked(opm.forward, opm.info, 2, rng=2, **options)
    raw = mne.io.RawArray(made.evoked.data, opm.info)
    series = estimate_windows(
        raw, opm.forward, made.noise_cov, duration=2, verbose="error"
    )
    assert series.counts.tolist() == [2]
