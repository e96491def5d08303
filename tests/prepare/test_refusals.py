"""Bad input gets an error with a remedy, and doubtful input a warning that is kept."""

import mne
import numpy as np
import pytest

from mne_nsources import (
    DipoleTest,
    FRatio,
    SourceCountWarning,
    SpikedEigenvalues,
    estimate,
)


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"tmin": 50, "tmax": 150}, ValueError, "look like milliseconds"),
        ({"tmin": 0.1, "tmax": 0.5}, ValueError, "outside the data.*within the data"),
        ({"tmin": 0.1, "tmax": 0.05}, ValueError, "window is empty"),
        ({"tmin": np.nan}, ValueError, "times in seconds"),
        ({"method": "music"}, ValueError, "Unknown method.*'dipoles', 'fratio', 'rmt'"),
        ({"method": DipoleTest}, TypeError, "Pass an instance"),
        ({"max_sources": 30}, ValueError, "rank of 63 allows at most 21"),
        ({"max_sources": 70, "method": "mdl"}, ValueError, "allows at most 61"),
        ({"max_sources": 0}, ValueError, "at least 1"),
        ({"max_sources": 2.5}, TypeError, "whole number"),
        (
            {"method": "rmt", "tmin": 0.1, "tmax": 0.1},
            ValueError,
            "Too few samples.*'dipoles'",
        ),
        ({"picks": [0, 1, 2, 3]}, ValueError, "Too few channels.*'rmt'"),
        ({"picks": [0, 1]}, ValueError, "Too few channels"),
        ({"noise": "baseline"}, TypeError, "noise must be"),
        ({"noise": (0.05, 0.1)}, ValueError, "Too few samples of noise"),
        ({"rank": "low"}, ValueError, "Unknown rank"),
        ({"reg": -1}, ValueError, "reg must lie"),
        (
            {"method": SpikedEigenvalues(noise_estimate="residual"), "tmax": 0.05},
            ValueError,
            "'fourier'",
        ),
    ],
)
def test_wrong_options(eeg, options, error, match):
    with pytest.raises(error, match=match):
        estimate(eeg.evoked(), eeg.forward, eeg.cov, **options)


@pytest.mark.parametrize(
    "make", [lambda: DipoleTest(5), lambda: FRatio(-1), lambda: FRatio(thresholds=0)]
)
def test_wrong_method_options(make):
    with pytest.raises(ValueError, match="must"):
        make()


def test_wrong_objects(eeg, meg):
    evoked = eeg.evoked()
    for args in [
        (evoked, eeg.cov, eeg.forward),
        (eeg.forward, evoked),
        (evoked, eeg.cov),
    ]:
        with pytest.raises(TypeError, match="look swapped"):
            estimate(*args)
    with pytest.raises(TypeError, match="mne.read_evokeds"):
        estimate("x-ave.fif")
    with pytest.raises(ValueError, match="forward.*no good channels in common"):
        estimate(evoked, meg.forward, eeg.cov)
    with pytest.raises(ValueError, match="needs a forward"):
        estimate(evoked, None, eeg.cov, method="fratio")
    with pytest.raises(ValueError, match="needs to know the noise"):
        estimate(evoked, eeg.forward, noise=None)
    with pytest.raises(ValueError, match="Filter and resample"):
        estimate(evoked, noise=eeg.noise_raw(1000).resample(500))
    with pytest.raises(ValueError, match="CSD"):
        estimate(
            mne.preprocessing.compute_current_source_density(
                evoked, sphere=(0, 0, 0.04, 0.09)
            )
        )


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_non_finite_values(eeg, value):
    evoked, cov = eeg.evoked(), eeg.cov
    evoked.data[4, 400] = cov.data[6, 6] = value
    with pytest.raises(ValueError, match="NaN or infinity in EEG 005.*bads"):
        estimate(evoked, eeg.forward, eeg.cov)
    with pytest.raises(ValueError, match="covariance has NaN or infinity in EEG 007"):
        estimate(eeg.evoked(), eeg.forward, cov)


def test_size_limits(eeg, monkeypatch):
    with pytest.raises(ValueError, match="past the limit of 2048"):
        estimate(mne.EvokedArray(np.ones((2049, 3)), mne.create_info(2049, 1e3, "mag")))
    monkeypatch.setattr("mne_nsources.prepare._forward.MAX_LOCATIONS", 100)
    with pytest.raises(ValueError, match="past the limit of 100"):
        estimate(eeg.evoked(), eeg.forward, eeg.cov)


def warned(match, *args, **options):
    with pytest.warns(SourceCountWarning) as record:
        result = estimate(*args, **options)
    assert [str(item.message) for item in record] == result.warnings
    assert any(match in message for message in result.warnings), result.warnings
    return result


def test_flat_and_noisy_channels(opm):
    evoked = opm.evoked()
    evoked.data[7] = 0
    result = warned(
        "Flat channels not marked as bad were left out: OPM 008",
        evoked,
        opm.forward,
        opm.cov,
    )
    assert (result.n_sources, result.rank) == (2, 99)
    evoked = opm.evoked()
    evoked.data[7] += 30 * opm.noise(500, seed=5)[7]
    assert (
        warned(
            "noisy channels are not marked as bad: OPM 008",
            evoked,
            opm.forward,
            opm.cov,
        ).n_sources
        == 2
    )


@pytest.mark.parametrize(
    "method", ["dipoles", FRatio(thresholds=1.05), "rmt", "mdl", "spe", "pca"]
)
def test_count_at_its_limit(opm, method):
    result = warned(
        "reached its limit of 2",
        opm.evoked(3),
        opm.forward,
        opm.cov,
        method=method,
        max_sources=2,
    )
    assert (result.n_sources, result.at_limit) == (2, True)


@pytest.mark.parametrize("method", ["dipoles", FRatio(thresholds=1.3)])
def test_poor_fit(opm, method):
    evoked = opm.evoked(0)
    evoked.data[:, 300:] += 3 * opm.noise(1, seed=4) * np.sin(np.arange(200) / 9)
    warned("Poor fit", evoked, opm.forward, opm.cov, method=method)


def test_another_head_position(opm):
    evoked = opm.evoked()
    evoked.info["dev_head_t"]["trans"][2, 3] += 0.012
    warned("another head position, 12 mm", evoked, opm.forward, opm.cov)
    assert estimate(evoked, opm.forward, opm.cov, verbose="error").warnings
