"""The error model measures what was put into the data."""

import numpy as np
import pytest
from mne_nsources.selection._error import ErrorModel
from mne_nsources.selection._sensors import Sensors
from scipy.fft import dct

from mne_nsources.detection._detection import Detection
from mne_nsources.detection._geometry import Geometry
from mne_nsources.detection.waveforms._fields import fields_along
from mne_nsources.detection.waveforms._levels import Segment
from mne_nsources.detection.waveforms._responses import Response
from mne_nsources.fitting._dipole import Source
from mne_nsources.whitening._tiles import Tile, tiling_of

RANK, N_DIPOLAR = 200, 50
AXES = np.eye(RANK)


def model(responses, variances):
    """Return the model for dipoles that fill the last axes evenly."""
    shares = (np.arange(RANK) >= RANK - N_DIPOLAR) / N_DIPOLAR
    ones, beside = np.ones(responses.shape[1]), np.diag(np.sqrt(variances))
    bands = np.full((len(ones), 2), np.nan)
    detection = Detection(None, responses, 9 * ones, ones, bands, beside, RANK)
    return ErrorModel(detection, Geometry(shares, AXES, AXES, 4), Sensors(0.0), 2.0)


def dipole(axis):
    return Source(0, np.zeros(3), np.eye(3)[0], AXES[axis])


@pytest.mark.parametrize("along", [0.3, 2.0])
def test_the_noise_is_that_along_dipoles_and_hides_some_model_error(along):
    variances = np.where(np.arange(RANK) >= RANK - N_DIPOLAR, along, 1.0)
    error = model(100 * AXES[:, -1:], variances).measure([dipole(-1)])
    assert error.noise == pytest.approx(along)
    # The deviation of a chi-square, over the response's power.
    assert error.share == pytest.approx(along * np.sqrt(2 * N_DIPOLAR) / 1e4, rel=0.1)


@pytest.mark.parametrize("artefact", [0, 300])
def test_one_columns_artefact_does_not_hide_anothers_model_error(artefact):
    first = 1000 * AXES[-1] + artefact * AXES[0]
    second = 1000 * AXES[-2] + 300 * AXES[-3]
    error = model(np.c_[first, second], np.ones(RANK))
    # It is 9% in one of two columns, less a little for the error's own power.
    assert 0.04 < error.measure([dipole(-1), dipole(-2)]).share < 0.05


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
