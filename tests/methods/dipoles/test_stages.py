"""Each stage of the default gives a number that is known without it."""

import numpy as np
import pytest
from helpers import POSITIONS, position_errors
from scipy.fft import dct

from mne_nsources.detect._base import Detection, Geometry
from mne_nsources.detect._levels import Segment
from mne_nsources.detect._waveforms import Response, fields_along
from mne_nsources.dipoles._scan import positions_of
from mne_nsources.methods._dipole_test import detect
from mne_nsources.noise._tiles import Tile, tiling_of
from mne_nsources.prepare._recording import Recording, Setup, window_span
from mne_nsources.selection._nested import FLOORS, Columns, NestedFits, inputs_of


def problem_of(head, evoked):
    setup = Setup(head.forward, head.cov)
    span = window_span(evoked, setup, None, None)
    return Recording(evoked, setup, span).problem(span)


def nested_fits(head, sizes, noise=1.0, extra=0.0):
    """Fit exact fields, one to a column, whose norms are ``sizes`` times the noise."""
    problem = problem_of(head, head.evoked(0))
    whitener, count = problem.whitener, len(sizes)
    fields = whitener.matrix @ head.fields[:, :count]
    fields = fields * sizes / np.linalg.norm(fields, axis=0) + extra
    ones, bands = np.ones(count), np.full((count, 2), np.nan)
    error = noise * np.eye(whitener.rank)
    found = Detection(whitener, fields, 9 * ones, ones, bands, error, whitener.rank)
    return NestedFits(Columns.of(found, problem.gain, 2.0), 4), fields


def test_a_detected_field_has_the_power_that_was_planted(opm):
    evoked = opm.evoked(0)
    peak = np.exp(-0.5 * ((evoked.times - 0.1) / 0.01) ** 2)
    signal = np.outer(opm.fields[:, 0], peak)
    evoked.data += 30 * signal / np.linalg.norm(np.linalg.solve(opm.mixing, signal))
    found = detect([problem_of(opm, evoked)], 2.0)[0].detection
    (field,) = found.fields[:, found.evidence > 2].T
    assert field @ field == pytest.approx(30**2 + 100, rel=0.2)
    assert found.noise_power == pytest.approx(100, rel=0.1)


def test_the_null_distribution_is_that_of_the_best_dipole_in_noise(opm):
    columns = nested_fits(opm, [10])[0].columns
    noise = np.random.default_rng(0).standard_normal((100, 2000))
    best = np.sum(columns.leadfield.project(noise) ** 2, axis=1)
    best = np.max(np.reshape(best, (2000, -1)), axis=1)
    # The formula is for dipoles anywhere, so the grid's best stays a little under it.
    assert 1 < (1 + columns.margin) / np.percentile(best, 99) < 1.25


@pytest.mark.parametrize("noise", [0.5, 2.0])
def test_each_step_gains_the_power_of_its_source(opm, noise):
    nested, fields = nested_fits(opm, [12, 8], noise)
    steps, significant = list(nested.steps()), 2 + nested.columns.margin
    gains = [step["gain_over_noise"] * significant * noise**2 for step in steps]
    assert sum(gains[:2]) == pytest.approx(12**2 + 8**2, rel=0.01)
    assert gains[0] >= 0.99 * np.sum((fields[:, 0] / 12 @ fields) ** 2)
    assert position_errors(positions_of(nested.fits[2]), POSITIONS[:2]).max() < 0.002
    assert (8 / 12) ** 2 * 0.9 < steps[1]["weakest"] < 1  # Model error evens them out.
    assert [step["first"] for step in steps[:2]] == [True, False]
    assert set(steps[0]) == set(FLOORS) and np.isfinite(inputs_of(steps[-1])).all()


def test_a_weak_source_gains_as_much_beside_any_strong_one(opm):
    gains = [
        list(nested_fits(opm, [size, 8])[0].steps())[1]["gain"] for size in (100, 1000)
    ]
    assert gains[0] > 1 and gains[1] == pytest.approx(gains[0], rel=0.1)


def test_what_no_dipole_could_give_is_unexplained(opm):
    axis = nested_fits(opm, [40])[0].columns.geometry.axes[:1].T
    nested = nested_fits(opm, [40], extra=30 * axis)[0]
    step = next(nested.steps())
    # Fifty directions share its power, and a field's noise of 100 is no signal.
    assert step["off_dipoles"] == pytest.approx(30**2 / 50, rel=0.05)
    share = (30**2 - 100) / (40**2 + 30**2 - 100)
    assert nested.columns.unexplained(nested.fits[1])[0] == pytest.approx(
        share, rel=0.05
    )


@pytest.mark.parametrize("seconds", [0.25, 1.0])
def test_the_noise_is_that_near_the_responses_frequencies_in_any_window(seconds):
    hertz = np.arange(round(200 * seconds)) / (2 * seconds)
    ones, n_slow = np.ones(len(hertz)), np.sum(hertz < 20)
    modes = np.array([hertz < 40, hertz >= 40], float)  # One pattern for each band.
    segment = Segment(modes, modes, ones, ones, ones, 0.0, None)
    response = Response(Tile((0, n_slow), 0, 1, 1.0), np.eye(len(hertz))[0], 9.0)
    geometry = Geometry(np.full(2, 0.5), np.eye(2), np.eye(2), 4)
    beside = fields_along(segment, [response], [], None, geometry, 2.0).noise
    np.testing.assert_allclose(beside @ beside.T, np.diag([1, 0]), atol=1e-12)


def test_a_denoised_time_course_does_not_jump_between_tiles():
    times, tiling = np.arange(64), tiling_of(64)
    peaks = [6 * np.exp(-0.5 * ((times - t) / 3) ** 2) for t in np.arange(20, 40, 0.05)]
    modes = dct(peaks, norm="ortho")
    found = np.array([tiling.denoised(course) for course in modes])
    assert len({tiling.best(course) for course in modes}) > 2
    size = np.linalg.norm(modes[0])
    assert np.linalg.norm(np.diff(found, axis=0), axis=1).max() < 0.05 * size
    assert np.linalg.norm(found - modes, axis=1).max() < 0.4 * size
