"""Artefacts compete with dipoles, and each type of sensor keeps its own error."""

import re

import mne
import numpy as np
import pytest
from helpers import POSITIONS, Head, courses, point_fields, position_errors, quietly
from test_people import sphere_forward

from mne_nsources.prepare._forward import eye_potentials

TEN_TWENTY = re.findall(
    r"\w+", "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
)


def evoked_with(head, field, count=0, strength=3):
    evoked = head.evoked(count)
    size = strength * head.moment * np.linalg.norm(head.fields[:, 0])
    peak = np.exp(-0.5 * ((evoked.times - 0.1) / 0.02) ** 2)
    evoked.data += size * np.outer(field / np.linalg.norm(field), peak)
    return evoked


def with_field(head, field, count=0):
    return quietly(evoked_with(head, field, count), head.forward, head.cov)


def test_between_the_eyes_and_the_brain_the_count_is_in_doubt(eeg):
    """A blink's field turns, step by step, into that of the dipole which is most like it."""
    blink = eye_potentials(eeg.info, eeg.info.ch_names) @ [0, 0.6, 0.8]
    blink -= blink.mean()
    gain = eeg.forward["sol"]["data"] - eeg.forward["sol"]["data"].mean(axis=0)
    bases = np.linalg.qr(gain.reshape(64, -1, 3).swapaxes(0, 1))[0]
    best = bases[np.linalg.norm(blink @ bases, axis=1).argmax()]
    dipole, seen = best @ (blink @ best), []
    for share in np.linspace(0, 1.5, 10):
        result = with_field(eeg, blink + share * (dipole - blink))
        if "cannot tell" in " ".join(result.warnings):
            assert result.n_sources > 0 and result.n_sources_range[0] == 0
            assert result.count_probabilities[result.n_sources] <= 0.5
        seen.append(min(result.n_sources_range[0], 1) + min(result.n_sources, 1))
    # First none, then a doubtful source, and never a sure one.
    assert seen == sorted(seen) and set(seen) == {0, 1}


def test_a_faint_field_of_the_eyes_does_not_make_a_count_of_none_sure(eeg):
    """It is just too faint to be named, and a source behind the eyes looks alike."""
    blink = eye_potentials(eeg.info, eeg.info.ch_names) @ [0, 0.6, 0.8]
    evoked = evoked_with(eeg, blink - blink.mean(), strength=1.9)
    result = quietly(evoked, eeg.forward)
    assert (result.n_sources, result.warnings) == (0, [])
    assert result.n_sources_range == (0, 1) and result.count_probabilities[0] < 0.9


def test_the_eyes_are_named_and_the_sources_beside_them_count(eeg):
    blink = eye_potentials(eeg.info, eeg.info.ch_names) @ [0, 0.6, 0.8]
    result = with_field(eeg, blink - blink.mean(), count=2)
    assert result.n_sources == 2 and position_errors(result.positions).max() < 0.007
    assert "blink" in result.warnings[0] and result.rank == 62


@pytest.mark.parametrize("count", [0, 2])
def test_a_loose_electrode_is_named_and_not_counted(eeg, count):
    result = with_field(eeg, np.eye(64)[30], count)
    assert result.n_sources == count and eeg.info.ch_names[30] in result.warnings[0]


def test_a_current_between_two_electrodes_is_no_source(eeg):
    result = with_field(eeg, np.eye(64)[12] - np.eye(64)[13], count=2)
    assert result.n_sources == 2 and position_errors(result.positions).max() < 0.007
    assert all(name in result.warnings[0] for name in eeg.info.ch_names[12:14])


@pytest.mark.parametrize("picks", [TEN_TWENTY, None], ids=["19", "64"])
@pytest.mark.parametrize("person", ["02", "26"])
def test_real_blinks_are_never_a_sure_source(data_folder, person, picks):
    path = data_folder / f"groups/eyes_open/sub-{person}_raw.fif.gz"
    raw = mne.io.read_raw_fif(path, preload=True).filter(0.5, 30)
    events = mne.preprocessing.find_eog_events(raw, ch_name="Fpz", verbose="error")
    epochs = mne.Epochs(raw, events, None, -0.8, 0.1, (None, -0.5))
    forward = sphere_forward(raw.info)
    result = quietly(epochs.average(), forward, tmin=-0.05, tmax=0.05, picks=picks)
    assert result.n_sources == 0 and "blink" in result.warnings[0]
    assert result.n_sources_range == (0, 1)  # A source behind the eyes looks alike.


@pytest.fixture(scope="module")
def many_blinks(data_folder):
    """Averages of 46 of one person's blinks, and a forward."""
    path = data_folder / "groups/fist/sub-26_raw.fif.gz"
    raw = mne.io.read_raw_fif(path, preload=True, verbose="error")
    raw.filter(0.5, 30, verbose="error")
    events = mne.preprocessing.find_eog_events(raw, ch_name="Fpz", verbose="error")
    epochs = mne.Epochs(raw, events, None, -0.8, 0.1, (None, -0.5), preload=True)
    largest = np.argsort(-epochs.get_data("Fpz", tmin=0)[:, 0, 0])[:70]
    draws = (np.random.default_rng(k).choice(largest, 46, False) for k in range(6))
    return [epochs[np.sort(some)].average() for some in draws], sphere_forward(raw.info)


@pytest.mark.parametrize("window", [(-0.05, 0.05), (-0.25, 0.1)])
def test_what_real_blinks_leave_is_no_source(many_blinks, window):
    results = quietly(*many_blinks, tmin=window[0], tmax=window[1])
    assert [result.n_sources for result in results] == [0] * 6


def test_a_response_among_real_blinks_keeps_its_place(many_blinks):
    evoked, forward = many_blinks[0][0].copy(), many_blinks[1]
    at = np.linalg.norm(forward["source_rr"] - [0.04, -0.02, 0.08], axis=1).argmin()
    field = forward["sol"]["data"][:, 3 * at + 2]
    peak = 4e-6 * np.exp(-0.5 * ((evoked.times + 0.15) / 0.02) ** 2)
    evoked.data += np.outer(field / np.ptp(field), 2 * peak)
    result = quietly(evoked, forward, tmin=-0.25, tmax=0.1)
    assert result.n_sources == 1 and "blink" in result.warnings[0]
    assert np.linalg.norm(result.positions[0] - forward["source_rr"][at]) < 0.015


@pytest.fixture(scope="module")
def both(opm, eeg):
    """A hundred magnetometers and seven electrodes."""
    meg, few = opm.evoked(), eeg.evoked().pick(slice(0, 64, 10))
    meg.add_channels([few], force_update_info=True)
    return Head.around(meg.info)


def test_a_few_electrodes_do_not_impose_their_spacing_on_meg(both):
    places = POSITIONS[0] + np.array([[0, 0, 0], [0, 0.015, 0]])
    fields = point_fields(both.info, places, np.array([[0, 1.0, 0], [0.6, 0, 0.8]]))
    evoked = both.evoked(0)
    evoked.data += 4 * both.moment * fields @ courses(evoked.times)
    for picks in "meg", None:
        result = quietly(evoked, both.forward, both.cov, picks=picks)
        assert result.n_sources == 2
        assert position_errors(result.positions, places).max() < 0.002


def test_meg_keeps_a_source_whose_potentials_are_like_the_eyes(both):
    place, moment = np.array([[0.02, 0.06, 0.03]]), np.array([[0, 0.3, 0.954]])
    result = with_field(both, point_fields(both.info, place, moment)[:, 0])
    assert (result.n_sources, result.warnings) == (1, [])


def test_a_faint_blink_that_overlaps_a_response_is_still_left_out(ongoing_eeg):
    raw = ongoing_eeg.copy().crop(0, 240).filter(0.5, 30)
    events = mne.preprocessing.find_eog_events(raw, ch_name="Fpz", verbose="error")
    blinks = mne.Epochs(raw, events, None, -0.5, 0, (None, -0.3)).average()
    head = Head.around(mne.EvokedArray(blinks.data, blinks.info).resample(1000).info)
    evoked = evoked_with(
        head, blinks.data[:, -1] - blinks.data[:, -1].mean(), strength=6
    )
    later = np.exp(-0.5 * ((evoked.times - 0.125) / 0.02) ** 2)
    evoked.data += 6 * head.moment * np.outer(head.fields[:, 0], later)
    result = quietly(evoked, head.forward, head.cov)
    assert result.n_sources == 1 and "blink" in result.warnings[0]
    assert position_errors(result.positions, POSITIONS[:1]).max() < 0.007


def test_a_muscle_that_reaches_many_electrodes_is_no_source(eeg):
    places = np.array([channel["loc"][:3] for channel in eeg.info["chs"]])
    neighbour = places[np.linalg.norm(places - places[14], axis=1).argsort()[1]]
    offsets = places - (0.6 * places[14] + 0.4 * neighbour)
    field = offsets[:, 1] / np.hypot(np.linalg.norm(offsets, axis=1), 0.01) ** 2.8
    result = with_field(eeg, field, count=2)
    assert result.n_sources == 2 and "Single channels" in result.warnings[0]
