"""Single events are counted one by one, and their dipoles grouped into foci."""

import json
from dataclasses import fields
from pathlib import Path

import mne
import numpy as np
import pandas
import pytest
from helpers import POSITIONS, position_errors

from mne_nsources import SourceCountWarning, _foci, estimate_epochs, read_source_count
from mne_nsources._foci import STRAY, Fields, group_dipoles
from mne_nsources.commands._main import main

TIMES = np.arange(-100, 60) / 1e3
PEAKS = 0.02, 0.04, 0.03
WEAK = 0.15  # Of the usual moment: too little to count in one event.


def firing(*sizes, empty=4):
    """Return which focus fires in which event, where only one does at a time."""
    foci = np.repeat(np.arange(-1, len(sizes)), [empty, *sizes])
    return np.random.default_rng(0).permutation(foci)[:, None] == np.arange(len(sizes))


def events(head, fires, jitter=0.0, **options):
    rng, trials = np.random.default_rng(1), []
    for k, row in enumerate(fires):
        peaks = np.array(PEAKS[: len(row)]) + rng.uniform(-jitter, jitter, len(row))
        courses = np.exp(-(((TIMES - peaks[:, None]) / 0.005) ** 2) / 2)
        sizes = 2 * head.moment * row * 2 ** rng.uniform(-0.5, 0.5, len(row))
        signal = head.fields[:, : len(row)] * sizes @ courses
        trials.append(signal + head.noise(len(TIMES), k))
    return mne.EpochsArray(trials, head.info, tmin=TIMES[0], **options)


def without_metadata(epochs):
    """Return a copy that MNE reads from a file without a warning from pandas."""
    return mne.EpochsArray(epochs.get_data(), epochs.info, tmin=epochs.tmin)


def count(head, epochs, **options):
    return estimate_epochs(epochs, head.forward, verbose="error", **options)


@pytest.fixture(scope="module")
def two(eeg):
    """Two foci at three to one, as Epochs with metadata, and their result."""
    fires = firing(12, 4)
    metadata = pandas.DataFrame({"note": "<b>=1", "x": np.arange(len(fires)) / 2})
    metadata["n"] = pandas.Series(list(np.arange(len(fires))), dtype=object)
    epochs = events(eeg, fires, event_id={"spike": 1}, metadata=metadata)
    return fires, epochs, count(eeg, epochs)


def test_counts_latencies_and_foci(two):
    fires, _, found = two
    np.testing.assert_array_equal(found.counts, fires.sum(axis=1))
    np.testing.assert_array_equal(found.in_focus, fires.T)
    np.testing.assert_allclose(found.shares, [0.6, 0.2])
    np.testing.assert_allclose(found.foci, POSITIONS[:2], atol=0.004)
    peaks = np.take(PEAKS, np.nonzero(fires)[1])
    np.testing.assert_allclose(np.hstack(found.latencies), peaks, atol=0.004)
    assert found.probabilities.min() > 0.5 and not found.warnings
    assert list(map(len, found.dipoles)) == list(found.counts)
    common, rare = np.trace(found.focus_covariances, axis1=1, axis2=2) ** 0.5
    assert 0 < common < rare < 0.005
    assert repr(found).startswith(
        "<EpochSourceCounts | 2 foci in 20 epochs, which have 0 to 1"
    )


def test_a_focus_is_the_fit_to_its_own_epochs(two):
    fires, epochs, found = two
    own, result = found.select(epochs, 1), found.focus_results[1]
    np.testing.assert_array_equal(own.selection, np.flatnonzero(fires[:, 1]))
    assert (result.n_sources, result.nave) == (1, 4)
    average = own.average().crop(0).data
    both = result.fitted.data + result.residual.data
    np.testing.assert_allclose(
        both - both.mean(0), average - average.mean(0), atol=1e-12
    )
    with pytest.raises(ValueError, match="focus must be from 0 to the limit of 1"):
        found.select(epochs, 2)


@pytest.mark.parametrize("sizes", [(), (8,), (5, 5, 5)])
def test_number_of_foci_with_jitter(eeg, sizes):
    found = count(eeg, events(eeg, firing(*sizes, empty=12), jitter=0.01))
    assert found.n_foci == len(sizes)
    if sizes:
        assert position_errors(found.foci, POSITIONS[: len(sizes)]).max() < 0.007
    assert len(found.plot().axes) == 4 + 2 * len(sizes)
    assert len(found.to_data_frame()) == found.counts.sum()


def test_foci_that_fire_together_share_their_events(eeg):
    fires = np.repeat(firing(10), 2, axis=1)
    found = count(eeg, events(eeg, fires))
    np.testing.assert_array_equal(found.counts, fires.sum(axis=1))
    np.testing.assert_array_equal(found.in_focus, fires.T)
    assert position_errors(found.foci).max() < 0.004


def test_one_source_that_some_fits_split_is_one_focus(eeg, monkeypatch):
    """A group of some events' second dipoles has the data of the first group."""
    groups = _foci.group_dipoles

    def split(*args):
        labels = groups(*args)
        return np.where((labels == 0) & (np.arange(len(labels)) % 3 == 0), 1, labels)

    monkeypatch.setattr(_foci, "group_dipoles", split)
    found = count(eeg, events(eeg, firing(12)))
    assert found.n_foci == 1 and found.shares == 12 / 16


def test_a_cluster_whose_average_has_other_dipoles_is_still_a_focus(
    eeg, two, monkeypatch
):
    fields_of = _foci._fields_of

    def elsewhere(result, whitener):
        found = fields_of(result, whitener)
        return Fields(
            np.roll(found.units, int(result.nave == 12), axis=1), found.variances
        )

    monkeypatch.setattr(_foci, "_fields_of", elsewhere)
    found = count(eeg, two[1])
    assert (
        found.shares.tolist() == [0.6, 0.2]
        and "focus 1 puts it elsewhere" in found.warnings[0]
    )


def test_a_lone_dipole_is_a_stray(eeg):
    fires = firing(12, 1)
    found = count(eeg, events(eeg, fires))
    assert found.n_foci == 1
    frame = found.to_data_frame()
    assert list(frame.epoch[frame.focus == -1]) == list(np.flatnonzero(fires[:, 1]))


def test_thousands_of_fields_are_grouped():
    rng = np.random.default_rng(0)
    true = np.repeat([0, 1, STRAY], [2400, 560, 40])
    maps = np.linalg.qr(rng.standard_normal((30, 7)))[0].T
    noisy = maps[true] + 0.07 * rng.standard_normal((3000, 5)) @ maps[2:]
    noisy[true == STRAY] = rng.standard_normal((40, 30))
    noisy *= rng.choice([-1, 1], (3000, 1))
    placed = np.ones(3000, bool)
    labels = group_dipoles(Fields.of(noisy, 200.0), placed, np.arange(3000), 3000)
    np.testing.assert_array_equal(labels, true)


def test_jobs_and_preloading_change_nothing(eeg, two, tmp_path):
    _, epochs, found = two
    without_metadata(epochs).save(tmp_path / "x-epo.fif", fmt="double")
    lazy = mne.read_epochs(tmp_path / "x-epo.fif", preload=False)
    again = count(eeg, lazy, n_jobs=2)
    assert not lazy.preload
    for name, values in found.sources.items():
        np.testing.assert_allclose(again.sources[name], values, rtol=1e-5, err_msg=name)


def test_rejected_epochs_are_left_out_and_the_callers_are_not_changed(eeg, two):
    fires, epochs, _ = two
    data = epochs.get_data()
    data[3, 0, 50] = 1e-3
    raw = mne.io.RawArray(np.hstack(data), eeg.info)
    onsets = 100 + len(TIMES) * np.arange(len(data))
    marks = np.c_[onsets, 0 * onsets, 0 * onsets + 1]
    lazy = mne.Epochs(raw, marks, None, *TIMES[[0, -1]], None, reject={"eeg": 1e-4})
    found = count(eeg, lazy)
    assert len(lazy.events) == 20 and not any(lazy.drop_log)
    np.testing.assert_array_equal(found.counts, np.delete(fires.sum(axis=1), 3))
    table, shown = found.to_data_frame(), sorted(set(np.nonzero(fires)[0]) - {3})
    assert list(table.epoch) == list(table.selection) == shown
    assert set(found.select(lazy, 0).selection) == set(np.flatnonzero(fires[:, 0])) - {
        3
    }


def test_noise_from_another_recording(eeg, two):
    fires, epochs, _ = two
    found = count(eeg, epochs.copy().crop(0), noise=eeg.noise_raw(4000))
    np.testing.assert_array_equal(found.in_focus, fires.T)


def test_without_a_forward_there_are_counts_and_no_foci(two):
    fires, epochs, _ = two
    found = estimate_epochs(epochs, verbose="error")
    np.testing.assert_array_equal(found.counts, fires.sum(axis=1))
    assert (found.method, found.n_foci, found.foci.shape) == ("rmt", 0, (0, 3))
    assert len(found.plot().axes) == 1 and "focus" not in found.to_data_frame()
    with pytest.raises(ValueError, match="fits no dipoles"):
        found.select(epochs, 0)


def test_events_too_weak_alone_give_the_focus_of_their_average(eeg):
    epochs = events(eeg, 0.07 * firing(40, empty=0))
    epochs.get_data(copy=False)[7, :, 140:150] += 20 * eeg.moment * eeg.fields[:, [1]]
    with pytest.warns(SourceCountWarning) as said:
        found = estimate_epochs(epochs, eeg.forward)
    text = " ".join(str(warning.message) for warning in said)
    assert "No focus shows in single events" in text and "with index 7," in text
    assert (
        found.n_foci == 1 and found.shares < 0.1 and found.focus_results[0].nave == 39
    )
    assert position_errors(found.foci, POSITIONS[:1]) < 0.02


def test_table(two):
    fires, _, found = two
    frame, (rows, foci) = found.to_data_frame(), np.nonzero(fires)
    assert (list(frame.epoch), list(frame.focus)) == (list(rows), list(foci + 1))
    assert set(frame.event) == {"spike"} and set(frame.note) == {"<b>=1"}
    np.testing.assert_array_equal(frame.metadata_x, rows / 2)
    assert list(frame.n) == list(rows)
    np.testing.assert_allclose(frame[["x", "y", "z"]], POSITIONS[foci], atol=0.015)


def test_file_and_report(two, tmp_path):
    found = two[2]
    found.save(tmp_path / "x-nsources.h5")
    read = read_source_count(tmp_path / "x-nsources.h5")
    for item in fields(found):
        if item.name != "focus_results":
            np.testing.assert_equal(getattr(read, item.name), getattr(found, item.name))
    np.testing.assert_array_equal(read.foci, found.foci)
    report = mne.Report()
    read.add_to_report(report, title="<i>spikes")
    report.save(tmp_path / "x.html", open_browser=False)
    html = (tmp_path / "x.html").read_text(encoding="utf-8")
    assert (
        "2 foci" in html and "not a medical device" in html and "<i>spikes" not in html
    )


def test_version_2_file_opens():
    read = read_source_count(Path(__file__).parent / "data" / "epochs-v2-nsources.h5")
    assert (list(read.counts), read.n_foci) == ([1, 1, 0, 1], 1)
    assert read.focus_results[0].nave == 3 and len(read.to_data_frame()) == 3


def test_command(eeg, two, tmp_path, monkeypatch, capsys):
    fires, epochs, _ = two
    monkeypatch.chdir(tmp_path)
    without_metadata(epochs).save("x-epo.fif")
    epochs.average().save("x-ave.fif")
    mne.write_forward_solution("x-fwd.fif", eeg.forward)
    command = ["estimate", "x-epo.fif", "--each", "--fwd", "x-fwd.fif"]
    assert main([*command, "--json", "--out", "x-nsources.h5"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["focus_epochs"] == [list(np.flatnonzero(row)) for row in fires.T]
    assert read_source_count("x-nsources.h5").n_foci == 2
    assert main(command) == 0
    assert "4 epochs with 0, 16 epochs with 1" in capsys.readouterr().out
    assert main(["estimate", "x-ave.fif", "--each"]) == 1
    assert "--each needs epochs" in capsys.readouterr().err
    with pytest.raises(TypeError, match="needs Epochs"):
        estimate_epochs(epochs.average())


def test_a_lone_burst_is_left_out_of_the_average_of_weak_events(eeg):
    course = eeg.moment * np.exp(-(((TIMES - PEAKS[0]) / 0.005) ** 2) / 2)
    focus, burst = (np.outer(field, course) for field in eeg.fields.T[:2])
    trials = np.array([WEAK * focus + eeg.noise(len(TIMES), k) for k in range(20)])
    trials[3] += 4 * burst
    found = count(eeg, mne.EpochsArray(trials, eeg.info, tmin=TIMES[0]))
    np.testing.assert_allclose(found.foci, POSITIONS[:1], atol=0.015)
    assert found.focus_results[0].nave == 19
    assert "leaves out the epochs with index 3" in " ".join(found.warnings)
