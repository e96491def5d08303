"""What is no data is skipped, and what is no brain is named and not counted."""

import logging

import mne
import numpy as np
import pytest
from helpers import position_errors, quietly
from test_people import sphere_forward

from mne_nsources import DipoleTest, estimate, estimate_epochs


@pytest.mark.parametrize("kind", ["zeroed", "line", "padded", "baseline"])
def test_a_levelled_stretch_is_neither_data_nor_noise(eeg, kind):
    evoked = eeg.evoked()
    gap = {"padded": slice(-60, None), "baseline": slice(120)}.get(
        kind, slice(340, 360)
    )
    ends = evoked.data[:, gap][:, [0, -1]].T
    evoked.data[:, gap] = np.linspace(*ends, 20).T if kind == "line" else 0
    result = quietly(evoked, eeg.forward, eeg.cov)
    assert result.n_sources == 2 and position_errors(result.positions).max() < 0.007
    assert result.skipped == pytest.approx(
        {"padded": 0.06, "baseline": 0}.get(kind, 0.02)
    )
    assert any("gap" in text for text in result.warnings) == (kind != "baseline")
    assert not any("covariance" in text for text in result.warnings)
    assert result.snr == pytest.approx(
        estimate(eeg.evoked(), eeg.forward, eeg.cov).snr, abs=0.6
    )


def test_nan_is_refused_only_where_it_is_needed(eeg):
    epochs = eeg.epochs()
    clean = quietly(epochs.copy().crop(None, 0.15), eeg.forward, eeg.cov)
    epochs.get_data(copy=False)[3, :, -30:] = np.nan
    for inst in epochs, epochs.average():
        result = quietly(inst, eeg.forward, eeg.cov, tmax=0.15)
        np.testing.assert_allclose(result.positions, clean.positions, atol=0.002)
        with pytest.raises(ValueError, match="NaN"):
            estimate(inst, eeg.forward, eeg.cov)


def test_annotations_cost_a_channel_or_a_span_and_say_which(eeg):
    evoked = eeg.evoked().crop(0)
    raw, name = mne.io.RawArray(evoked.data, eeg.info), eeg.info.ch_names[0]
    raw.set_annotations(mne.Annotations(0.05, 0.12, "BAD_x", ch_names=[[name]]))
    result = estimate(raw, eeg.forward, eeg.cov)
    assert (result.n_sources, result.skipped) == (2, 0) and name not in result.ch_names
    raw.set_annotations(mne.Annotations(0.05, 0.12, "BAD_x"))
    result = quietly(raw, eeg.forward, eeg.cov)
    assert "less 0.12 s skipped" in repr(result) and "annotated" in result.warnings[0]


@pytest.mark.parametrize("array", ["opm", "meg"])
def test_a_field_from_the_chest_is_named_and_not_counted(request, array):
    head = request.getfixturevalue(array)
    locs = np.array([channel["loc"] for channel in head.info["chs"]])

    def read(places):
        away = places - [0.03, 0.05, -0.35]
        return (
            np.sum(np.cross([1, 0.5, -1], away) * locs[:, 9:], 1)
            / np.linalg.norm(away, axis=1) ** 3
        )

    field, step = read(locs[:, :3]), 0.008 * locs[:, 3:6]
    slope = (read(locs[:, :3] + step) - read(locs[:, :3] - step)) / 0.016
    field = (
        np.where(np.array(head.info.get_channel_types()) == "grad", slope, field)
        / abs(field).max()
    )
    evoked = head.evoked()
    evoked.data += 1e-12 * np.outer(
        field, np.exp(-0.5 * ((evoked.times - 0.13) / 0.01) ** 2)
    )
    result = quietly(evoked, head.forward, head.cov)
    assert result.n_sources == 2 and position_errors(result.positions).max() < 0.005
    assert "outside the head" in result.warnings[0]


def test_a_real_blink_is_named_and_not_counted(ongoing_eeg):
    raw = ongoing_eeg.copy().crop(0, 240).filter(0.5, 30)
    blinks = mne.preprocessing.find_eog_events(raw, ch_name="Fpz", verbose="error")
    epochs = mne.Epochs(
        raw, blinks[:40], tmin=-0.7, tmax=0.1, baseline=(None, -0.4), preload=True
    )
    evoked, forward = epochs.average().shift_time(0.3), sphere_forward(raw.info)
    at = np.linalg.norm(forward["source_rr"] - [-0.04, -0.02, 0.09], axis=1).argmin()
    wave = 150e-9 * np.exp(-0.5 * ((evoked.times - 0.08) / 0.02) ** 2)
    evoked.data += np.outer(forward["sol"]["data"][:, 3 * at + 1], wave)
    result = quietly(evoked, forward, noise=(-0.4, -0.1))
    assert "blink" in result.warnings[0]
    # A real blink has a second, weak field, which may get a dipole at the eyes.
    behind = result.positions[result.positions[:, 1] < 0.07]
    assert len(behind) == 1 and result.n_sources <= 2
    assert position_errors(behind, forward["source_rr"][[at]]) < 0.015


def test_a_response_that_began_before_time_zero_is_not_its_own_noise(eeg):
    evoked = eeg.evoked(0)
    wave = np.cos(2 * np.pi * 20 * evoked.times) * (np.abs(evoked.times) < 0.06)
    evoked.data += 2 * eeg.moment * np.outer(eeg.fields[:, 0], wave)
    result = estimate(evoked, eeg.forward, eeg.cov, tmin=-0.02, tmax=0.02)
    early = estimate(
        evoked, eeg.forward, eeg.cov, tmin=-0.02, tmax=0.02, noise=(None, -0.07)
    )
    assert result.n_sources == 1
    assert result.evidence == pytest.approx(early.evidence, rel=0.1)


def test_an_error_leaves_the_log_level_as_it_was(eeg):
    class Failing(DipoleTest):
        def _count(self, *args):
            raise RuntimeError("mine")

    with pytest.raises(RuntimeError, match="mine") as kept:
        estimate_epochs(
            eeg.epochs(preload=False), eeg.forward, eeg.cov, method=Failing()
        )
    assert kept.traceback and logging.getLogger("mne").level == logging.WARNING
