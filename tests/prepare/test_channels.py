"""Any sensors, in any order and any reference, give the same count."""

import mne
import numpy as np
import pytest
from helpers import Head, assert_two, position_errors, sample_cov
from mne.io.constants import FIFF

from mne_nsources import estimate
from mne_nsources.simulation import make_info

REFERENCES = {
    "projector": lambda inst: inst.set_eeg_reference(projection=True),
    "average": lambda inst: inst.set_eeg_reference("average"),
    "electrode": lambda inst: inst.set_eeg_reference(["EEG 001"]),
    "mastoids": lambda inst: inst.set_eeg_reference(["EEG 060", "EEG 064"]),
}


@pytest.mark.parametrize("cov_reference", ["same", "mastoids"])
@pytest.mark.parametrize("reference", REFERENCES)
def test_eeg_reference_changes_nothing(eeg, reference, cov_reference):
    clean = estimate(eeg.evoked(), eeg.forward, sample_cov(eeg.noise_raw()))
    evoked = REFERENCES[reference](eeg.evoked())
    cov = sample_cov(
        REFERENCES.get(cov_reference, REFERENCES[reference])(eeg.noise_raw())
    )
    result = estimate(evoked, eeg.forward, cov)
    np.testing.assert_allclose(result.eigenvalues, clean.eigenvalues, rtol=1e-6)
    np.testing.assert_allclose(result.positions, clean.positions, atol=1e-4)
    assert_two(evoked, eeg.forward, cov)


def test_meg_with_eeg(meg, eeg):
    both = meg.evoked().add_channels([eeg.evoked()], force_update_info=True)
    head = Head.around(both.info)
    assert estimate(head.evoked(), head.forward, head.cov).rank == 306 + 63
    assert_two(head.evoked(), head.forward, head.cov)


@pytest.mark.parametrize(
    ("picks", "size"), [("mag", 102), ("grad", 204), (range(0, 270, 3), 90)]
)
def test_subsets(meg, picks, size):
    picks = picks if isinstance(picks, str) else list(picks)
    assert estimate(meg.evoked(), meg.forward, meg.cov, picks=picks).rank == size
    assert_two(meg.evoked(), meg.forward, meg.cov, picks=picks)


def test_kit_gradiometers():
    info = mne.pick_info(make_info("ctf"), np.arange(0, 274, 2))
    for ch in info["chs"]:
        ch["coil_type"] = FIFF.FIFFV_COIL_KIT_GRAD
    head = Head.around(info)
    assert_two(head.evoked(), head.forward, head.cov)


def test_order_bads_extra_channels_and_spelling(meg):
    evoked, cov, forward = meg.evoked(), meg.cov, meg.forward.copy()
    names = list(evoked.ch_names)
    evoked.info["bads"], cov["bads"], forward["info"]["bads"] = (
        names[:1],
        names[1:2],
        names[2:3],
    )
    evoked.data[:3] = np.nan
    extra = mne.create_info(["STI", "EOG", "MISC"], 1000.0, ["stim", "eog", "misc"])
    evoked.add_channels(
        [mne.EvokedArray(np.ones((3, 500)), extra, -0.3)], force_update_info=True
    )
    evoked.reorder_channels(evoked.ch_names[::-1]).rename_channels(
        lambda name: name.replace(" ", "")
    )
    result = estimate(evoked, forward, cov)
    assert result.ch_names == [name.replace(" ", "") for name in names[:2:-1]]
    assert position_errors(result.positions).max() < 0.002
    assert_two(evoked, forward, cov)
