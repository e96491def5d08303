"""The default method."""

import re
from dataclasses import replace

import mne
import numpy as np
import pytest
from helpers import (
    ORIENTATIONS,
    POSITIONS,
    Head,
    courses,
    point_fields,
    position_errors,
    quietly,
    sample_cov,
)

from mne_nsources import DipoleTest, estimate
from mne_nsources.simulation import make_sphere_forward


@pytest.mark.parametrize("array", ["neuromag", "ctf", "eeg", "opm"])
def test_counts_and_places_on_any_array(array):
    head = Head.of(array)
    results = quietly(
        [head.evoked(count, seed=count) for count in range(4)], head.forward, head.cov
    )
    assert not any(result.warnings for result in results)
    assert [result.n_sources for result in results] == [0, 1, 2, 3]
    assert position_errors(results[3].positions, POSITIONS).max() < 0.005
    for result in results:
        assert result.method == "dipoles"
        assert list(result.statistic > result.threshold) == [
            True
        ] * result.n_sources + [False]
        assert (
            result.n_sources_range[0] <= result.n_sources <= result.n_sources_range[1]
        )
        assert len(result.evidence) == len(result.dipoles) == result.n_sources


@pytest.mark.parametrize(("alpha", "most"), [(0.01, 3), (0.45, 27)])
def test_false_alarms_stay_under_alpha(opm, alpha, most):
    evokeds = [opm.evoked(0, seed).crop(0, 0.02) for seed in range(60)]
    results = quietly(evokeds, opm.forward, opm.cov, method=DipoleTest(alpha))
    assert sum(result.n_sources > 0 for result in results) <= most


def test_a_larger_alpha_finds_weaker_sources(opm):
    evokeds = [opm.evoked(0, seed) for seed in range(16)]
    for evoked, size in zip(evokeds, np.linspace(0.06, 0.16, 16), strict=True):
        evoked.data += size * opm.signal(evoked.times, 1)
    strict, lenient = (
        sum(r.n_sources for r in quietly(evokeds, opm.forward, opm.cov, method=method))
        for method in (DipoleTest(1e-4), DipoleTest(0.3))
    )
    assert strict + 2 <= lenient <= 16


@pytest.mark.parametrize("average", [True, False])
def test_filtered_noise_with_a_short_covariance(meg, average):
    found = []
    for seed in range(3):
        raw = meg.noise_raw(9000, seed).filter(1, 35, method="iir")
        trials = raw.get_data()[:, 500:8500].reshape(306, 20, 400).transpose(1, 0, 2)
        epochs = mne.EpochsArray(trials, raw.info, tmin=-0.2, baseline=(None, 0))
        cov = mne.compute_covariance(epochs, tmax=0, verbose="error")
        found.append(
            quietly(epochs.average() if average else epochs, meg.forward, cov).n_sources
        )
    assert found == [0] * 3


@pytest.mark.parametrize("seed", range(3))
def test_coherent_sources_are_separated(meg, seed):
    evoked = meg.evoked(0, seed=seed)
    evoked.data += (
        meg.moment * meg.fields.sum(axis=1, keepdims=True) * courses(evoked.times, 1)
    )
    result = quietly(evoked, meg.forward, meg.cov)
    assert result.n_sources == 3
    assert position_errors(result.positions, POSITIONS).max() < 0.007
    assert estimate(evoked, None, meg.cov).n_sources == 1


def test_single_sample(meg):
    evoked = meg.evoked(noise=0.3)
    evoked.nave = 11
    for inst in (evoked, evoked.copy().crop(0.02, 0.02)):
        assert estimate(inst, meg.forward, meg.cov, tmin=0.02, tmax=0.02).n_sources == 2


def test_a_strong_patch_in_a_wrong_head_is_one_source(meg):
    places = POSITIONS[0] + np.random.default_rng(0).uniform(-0.008, 0.008, (30, 3))
    field = point_fields(meg.info, places, np.tile(ORIENTATIONS[0], (30, 1))).mean(
        axis=1, keepdims=True
    )
    evoked = meg.evoked(0)
    evoked.data += 5 * meg.moment * field * courses(evoked.times, 1)
    wrong = make_sphere_forward(meg.info, spacing=10, origin=(0.004, -0.004, 0.045))
    assert quietly(evoked, wrong, meg.cov).n_sources == 1


@pytest.mark.parametrize("count", [0, 2])
def test_one_faulty_sensor_is_named(meg, count):
    evoked = meg.evoked(count)
    evoked.data[:, 300:] += 50 * meg.mixing[:, [50]] * np.sin(np.arange(200) / 3.3)
    result = quietly(evoked, meg.forward, meg.cov)
    assert result.n_sources == count and evoked.ch_names[50] in result.warnings[0]


@pytest.mark.parametrize("count", [0, 2])
def test_interference_is_unexplained(meg, count):
    evoked = meg.evoked(count)
    evoked.data[:, 300:] += 3 * meg.noise(1, seed=7) * np.sin(np.arange(200) / 3.3)
    result = quietly(evoked, meg.forward, meg.cov)
    assert "Poor fit" in result.warnings[0] and result.n_sources_range[1] > count
    assert (result.n_sources, result.n_unexplained) == (count, 1)
    assert result.unexplained > 0.5


@pytest.mark.parametrize(("factor", "expected"), [(0.3, 0), (1.5, 1)])
def test_detection_limit_is_where_dipoles_appear(opm, factor, expected):
    evoked = opm.evoked(0, noise=0.5)
    evoked.nave = 4
    limit = estimate(evoked, opm.forward, opm.cov).detection_limit
    # The field of 1 Am in the horizontal, tangential direction of each location.
    tangents = np.cross(opm.forward["source_rr"] - [0, 0, 0.04], [0.01, 0, 1])
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    gain = np.einsum(
        "cli,li->cl", opm.forward["sol"]["data"].reshape(100, -1, 3), tangents
    )
    strengths = np.linalg.norm(np.linalg.solve(opm.mixing, gain), axis=0)
    typical = gain[:, np.argsort(strengths)[len(strengths) // 2]]
    evoked.data[:, 300:] += (
        factor
        * limit
        * typical[:, None]
        * np.random.default_rng(1).standard_normal(200)
    )
    assert estimate(evoked, opm.forward, opm.cov).n_sources == expected


def test_evidence_belongs_to_its_source(opm):
    evoked = opm.evoked(1)
    evoked.data += (
        0.15 * opm.moment * opm.fields[:, 1:2] * courses(evoked.times)[1] / 0.6
    )
    result = estimate(evoked, opm.forward, opm.cov)
    assert result.evidence[0] > 5 * result.evidence[1] > 10


def test_a_list_equals_single_calls_and_builds_the_gain_once(opm, monkeypatch):
    from mne_nsources.dipoles import _leadfield

    calls, build = [], _leadfield._build
    monkeypatch.setattr(
        _leadfield, "_build", lambda *args: calls.append(1) or build(*args)
    )
    evokeds, cov = (
        [opm.evoked(2, seed) for seed in range(3)],
        sample_cov(opm.noise_raw()),
    )
    evokeds[1].nave = 2
    results = estimate(
        evokeds, opm.forward, cov, method=replace(DipoleTest(), alpha=0.02)
    )
    assert len(calls) == 1
    alone = estimate(evokeds[2], opm.forward, cov, method=DipoleTest(0.02))
    np.testing.assert_allclose(results[2].statistic, alone.statistic)


@pytest.mark.parametrize("waves", [[0, 0], [0, 1]], ids=["fixed", "turning"])
def test_a_patch_is_one_source(eeg, waves):
    """Two dipoles 6 mm apart, at right angles, with one time course or with two."""
    places = POSITIONS[0] + np.array([[0, 0, 0.003], [0, 0, -0.003]])
    pair = eeg.moment * point_fields(eeg.info, places, np.eye(3)[[1, 0]])
    evoked = eeg.evoked(0)
    evoked.data += pair @ courses(evoked.times)[waves]
    result = quietly(evoked, eeg.forward, eeg.cov)
    assert result.n_sources == 1 and position_errors(result.positions)[0] < 0.01
    assert (result.turn_courses is None) == (waves == [0, 0])
    # The dipole's moment is the sum of the two, at every time.
    (dipole,) = result.dipoles
    true = eeg.moment * courses(result.times)[waves].T @ np.eye(3)[[1, 0]]
    error = dipole.amplitude[:, None] * dipole.ori - true
    assert np.linalg.norm(error) < 0.3 * np.linalg.norm(true)
    signal = pair @ courses(result.times)[waves]
    signal -= signal.mean(axis=0)
    assert np.linalg.norm(result.fitted.data - signal) < 0.3 * np.linalg.norm(signal)


def test_a_strong_source_does_not_hide_one_at_another_time(eeg):
    evoked = eeg.evoked(0)
    peaks = np.exp(-0.5 * ((evoked.times - [[0.05], [0.15]]) / 0.01) ** 2)
    evoked.data += eeg.moment * eeg.fields[:, :2] * [100, 1] @ peaks
    result = quietly(evoked, eeg.forward, eeg.cov)
    assert result.n_sources == 2 and position_errors(result.positions).max() < 0.01


def test_no_source_reads_as_a_limit(opm):
    result = estimate(opm.evoked(0), opm.forward, opm.cov)
    stated = float(re.search(r"none above ([\d.]+) nAm", repr(result))[1])
    assert stated == pytest.approx(1e9 * result.peak_detection_limit, rel=0.01)
    assert "probability" not in repr(result)


def test_the_window_as_the_only_noise_is_named(eeg):
    evoked = eeg.evoked().filter(None, 60)
    assert not estimate(evoked, eeg.forward, None).warnings
    assert "no baseline" in quietly(evoked.crop(0), eeg.forward, eeg.cov).warnings[-1]


@pytest.mark.parametrize("noise", [0, 1e-4, 0.002])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_simulation_with_next_to_no_noise(opm, eeg, count, noise):
    for head in opm, eeg:
        result = quietly(head.evoked(count, noise=noise), head.forward, head.cov)
        assert result.n_sources == count
