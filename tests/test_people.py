"""The bare call on people's recordings, against what the literature expects."""

import warnings

import mne
import numpy as np
import pytest
from helpers import quietly, run_readme_example

from mne_nsources import SourceCountWarning, estimate_epochs

FORWARDS = {}


def sphere_forward(info):
    key = tuple(info["ch_names"])
    if key not in FORWARDS:
        FORWARDS[key] = new_forward(info)
    return FORWARDS[key]


def new_forward(info):
    sphere = mne.make_sphere_model("auto", "auto", info, verbose="error")
    mm = 7.5 if info["nchan"] < 60 else 11.0  # MNE takes long over many electrodes.
    src = mne.setup_volume_source_space(pos=mm, sphere=sphere, mindist=3, exclude=5)
    return mne.make_forward_solution(info, None, src, sphere)


def read_evoked(data_folder, name):
    (evoked,) = mne.read_evokeds(data_folder / "people" / f"{name}-ave.fif")
    return evoked, sphere_forward(evoked.info)


def test_the_readmes_first_example_and_the_visual_conditions(
    sample_folder, monkeypatch
):
    monkeypatch.setattr(mne.datasets.sample, "data_path", lambda: sample_folder)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SourceCountWarning)
        readme = run_readme_example(0)
    names, auditory = ["Left visual", "Right visual"], readme["result"]
    evokeds = mne.read_evokeds(f"{readme['stem']}-ave.fif", names, baseline=(None, 0))
    visual = quietly(evokeds, readme["fwd"], readme["cov"])
    # The whole dataset may show later sources too, which the excerpt is too noisy for.
    x = auditory.positions[np.abs(auditory.latencies - 0.09) < 0.015, 0]
    assert x.min() < -0.04 and x.max() > 0.04
    assert len(x) == 2
    for result, side in zip(visual, (1, -1), strict=True):
        x, y, _ = result.positions.T
        assert np.any((side * x > 0.005) & (y < -0.04))


def test_ongoing_eeg_at_random_times_has_no_source(ongoing_eeg):
    raw = ongoing_eeg.copy().filter(0.5, 40)
    forward, alarms = sphere_forward(raw.info), 0
    for seed in range(20):
        seconds = np.random.default_rng(seed).choice(np.arange(1, 700), 60, False)
        onsets = raw.first_samp + raw.time_as_index(np.sort(seconds))
        epochs = mne.Epochs(
            raw, np.c_[onsets, 0 * onsets, 0 * onsets + 1], preload=True
        )
        cov = mne.compute_covariance(epochs, tmax=0, verbose="error")
        alarms += quietly(epochs.average(), forward, cov).n_sources > 0
    assert alarms <= 2


def test_median_nerve_has_a_deep_and_a_left_sensory_source(data_folder):
    result = quietly(*read_evoked(data_folder, "median_nerve"))
    (x, _, z), times = result.positions.T, result.times
    # Both sources peak again later and about as high, so a latency can be either peak.
    gains = np.linalg.norm(result.topographies, axis=0)
    fields = gains[:, None] * np.abs(result.time_courses)
    first = (times > 0.006) & (times < 0.018)
    deep = fields[(np.abs(x) < 0.02) & (z < 0.045)].max(axis=0)[first]
    assert times[first][deep.argmax()] == pytest.approx(0.014, abs=0.002)
    assert deep.max() > 0.5 * fields[:, first].max()
    strongest = fields[:, (times > 0.018) & (times < 0.036)].max(axis=1).argmax()
    assert x[strongest] < -0.02 and z[strongest] > 0.07


def test_median_nerves_stimulus_artefact_is_no_source(data_folder):
    result = quietly(*read_evoked(data_folder, "median_nerve"), tmax=0.04)
    assert "stimulus artefact" in " ".join(result.warnings)
    assert result.latencies.min() > 0.01


def test_tones_give_both_sides_or_say_so(data_folder):
    result = quietly(*read_evoked(data_folder, "tones"), tmin=0.07, tmax=0.13)
    x = result.positions[:, 0]
    flagged = len(x) == 1 and "bilateral pair" in " ".join(result.warnings)
    assert flagged or (len(x) == 2 and x.min() < -0.02 and x.max() > 0.02)
    assert result.n_sources_range[1] >= 2


@pytest.mark.parametrize("average", [False, True])
def test_spikes_are_never_zero(data_folder, average):
    epochs = mne.read_epochs(data_folder / "people" / "spikes-epo.fif")
    inst, forward = epochs.average() if average else epochs, sphere_forward(epochs.info)
    for tmin, tmax in [(None, None), (-0.05, 0.05), (-0.1, 0.3), (-0.2, 0.5), (0, 0)]:
        assert quietly(inst, forward, tmin=tmin, tmax=tmax).n_sources > 0
    rise = quietly(inst, forward, tmin=-0.03, tmax=0)
    ((x, y, z),) = rise.positions
    assert x < -0.02 and y > -0.005
    if average:  # It shows too little of the noise to fix the height, and must say so.
        assert rise.reliability[0] < 0.5
    else:
        assert z < 0.045


@pytest.mark.parametrize(
    "window", [(None, None), (-0.03, 0), (-0.05, 0.05), (-0.1, 0.3)]
)
def test_the_spikes_main_focus_is_on_the_left(data_folder, window):
    epochs = mne.read_epochs(data_folder / "people" / "spikes-epo.fif")
    options = {"tmin": window[0], "tmax": window[1], "verbose": "error"}
    found = estimate_epochs(epochs, sphere_forward(epochs.info), **options)
    assert found.foci[0, 0] < -0.02


@pytest.mark.parametrize("seed", [0])
def test_spikes_from_two_places_in_another_persons_noise(ongoing_eeg, seed):
    """The rules for foci were designed on the five real spikes, so those cannot test them."""
    raw, rng = (
        ongoing_eeg.copy().crop(0, 200).filter(0.5, 40),
        np.random.default_rng(seed),
    )
    forward, times = sphere_forward(raw.info), np.arange(-96, 17) / 160
    places = np.array([[-0.055, 0.01, 0.04], [0.03, -0.03, 0.09]]) + rng.normal(
        0, 0.005, (2, 3)
    )
    at = np.linalg.norm(forward["source_rr"] - places[:, None], axis=2).argmin(axis=1)
    fields, kinds = (
        forward["sol"]["data"][:, 3 * at + 1],
        rng.permutation([0] * 11 + [1] * 5),
    )
    noise = raw.get_data()[:, : 250 * 113].reshape(64, 250, 113)[
        :, rng.choice(250, 16, False)
    ]
    trials = noise + 6e-7 * fields[:, kinds, None] * np.exp(-0.5 * (times / 0.015) ** 2)
    epochs = mne.EpochsArray(
        trials.swapaxes(0, 1), raw.info, tmin=times[0], baseline=(None, -0.2)
    )
    found = estimate_epochs(epochs, forward, tmin=-0.05, tmax=0.05, verbose="error")
    np.testing.assert_allclose(found.foci, forward["source_rr"][at], atol=0.01)
    assert np.mean(found.in_focus == (kinds == [[0], [1]])) > 0.75


@pytest.mark.parametrize("tmax", [0.5, 0.8])
def test_a_p300_is_at_least_one(data_folder, tmax):
    raw = mne.io.read_raw_fif(data_folder / "eeg" / "visual_raw.fif", preload=True)
    events, _ = mne.events_from_annotations(raw, {"square": 1})
    epochs = mne.Epochs(raw.pick("eeg"), events, tmax=tmax, preload=True)
    cov = mne.compute_covariance(epochs, tmax=0, verbose="error")
    for inst in (epochs, epochs.average()):
        assert quietly(inst, sphere_forward(raw.info), cov).n_sources > 0
