"""The bare call on the averaged EEG of real people, whose plain responses have sources."""

from functools import cache

import mne
import numpy as np
import pytest
from helpers import quietly
from scipy.spatial.distance import cdist
from test_people import sphere_forward

PEOPLE = [("adults", 1), ("adults", 9), ("children", 1), ("children", 13), ("words", 3)]


@cache
def read(folder, study, number):
    name = sorted((folder / "groups" / study).glob("*-ave.fif"))[number - 1]
    evoked = mne.read_evokeds(name, 0)
    return evoked, sphere_forward(evoked.info)


@pytest.mark.parametrize(("study", "number"), PEOPLE)
def test_a_plain_response_has_plausible_sources(data_folder, study, number):
    evoked, forward = read(data_folder, study, number)
    result = quietly(evoked, forward)
    assert 1 <= result.n_sources <= 4
    assert cdist(result.positions, forward["source_rr"]).min(axis=1).max() < 0.0075
    assert np.abs(result.time_courses).max() < 500e-9


@pytest.mark.parametrize(("study", "number"), PEOPLE[::2])
def test_the_same_data_give_the_same_count(data_folder, study, number, tmp_path):
    evoked, forward = read(data_folder, study, number)
    forward.save(tmp_path / "x-fwd.fif")
    backwards = evoked.copy().reorder_channels(evoked.ch_names[::-1])
    first, *others = (
        quietly(evoked, forward),
        quietly(evoked, forward, rng=5),
        quietly(backwards, forward),
        quietly(evoked, mne.read_forward_solution(tmp_path / "x-fwd.fif")),
    )
    for other in others:
        assert other.n_sources == first.n_sources
        assert cdist(other.positions, first.positions).min(axis=1).max() < 1e-5
        np.testing.assert_allclose(other.statistic, first.statistic, atol=1e-3)


@pytest.mark.parametrize(("study", "number"), [("children", 8), ("words", 3)])
def test_another_grid_gives_the_same_sources_or_a_warning(data_folder, study, number):
    evoked, forward = read(data_folder, study, number)
    sphere = mne.make_sphere_model("auto", "auto", evoked.info)
    coarse = mne.setup_volume_source_space(pos=9, sphere=sphere, mindist=3, exclude=5)
    other = quietly(
        evoked, mne.make_forward_solution(evoked.info, None, coarse, sphere)
    )
    first = quietly(evoked, forward)
    if other.n_sources == first.n_sources:
        assert cdist(other.positions, first.positions).min(axis=1).max() < 0.0075
    else:  # Then the less likely count says that it is in doubt, and the ranges overlap.
        unsure, sure = sorted(
            (first, other), key=lambda r: r.count_probabilities[r.n_sources]
        )
        assert unsure.warnings and unsure.count_probabilities[unsure.n_sources] < 0.8
        assert abs(unsure.n_sources - sure.n_sources) == 1
        lows, highs = zip(unsure.n_sources_range, sure.n_sources_range, strict=True)
        assert max(lows) <= min(highs)


def test_a_grand_average_has_no_dipoles_that_cancel(data_folder):
    names = sorted((data_folder / "groups" / "children").glob("*-ave.fif"))
    average = mne.grand_average([mne.read_evokeds(name, "standard") for name in names])
    result = quietly(average, sphere_forward(average.info))
    assert result.n_sources > 1
    assert np.abs(result.time_courses).max() < 500e-9


@pytest.mark.parametrize("shift", [-0.002, 0.002])
def test_a_pair_does_not_need_the_midline_at_zero(data_folder, shift):
    (evoked,) = mne.read_evokeds(data_folder / "people" / "tones-ave.fif")
    for channel in evoked.info["chs"]:
        channel["loc"][0] += shift
    for point in evoked.info["dig"]:
        point["r"][0] += shift
    x = quietly(evoked, sphere_forward(evoked.info), tmin=0.07, tmax=0.13).positions[
        :, 0
    ]
    assert len(x) == 2 and x.min() < -0.02 and x.max() > 0.02


def test_a_little_noise_does_not_hide_an_interpolated_channel(data_folder):
    evoked, forward = read(data_folder, "children", 8)
    noisy, size = evoked.copy(), 0.01 * evoked.data[:, evoked.times <= 0].std()
    noisy.data += np.random.default_rng(0).normal(0, size, noisy.data.shape)
    ranks = [quietly(one, forward, method="rmt").rank for one in (evoked, noisy)]
    assert ranks == [25, 25]
