"""Real recordings with known answers."""

from functools import cache

import mne
import numpy as np
import pytest
from helpers import Head, assert_two, point_fields, quietly

from mne_nsources import FRatio, estimate
from mne_nsources.simulation import make_sphere_forward


@cache
def grid(folder, name, spacing):
    info = read(folder, name)[0][0].info
    if name == "phantom":
        return make_sphere_forward(info, spacing=spacing, origin=(0, 0, 0))
    return make_sphere_forward(info, spacing=spacing, radius=0.075)


def read(folder, name):
    return mne.read_evokeds(folder / name / f"{name}-ave.fif"), mne.read_cov(
        folder / name / f"{name}-cov.fif"
    )


@pytest.mark.parametrize(
    ("delays", "expected"),
    [
        ({"1": 0}, [22.0777, 1.1917, 1.0114, 1.0099]),
        ({"2": 0, "21": 29}, [2.7326, 3.6495, 1.0274, 1.0487]),
        ({"5": 0, "18": 12, "3": 37}, [1.9068, 3.3042, 1.2963, 1.0377]),
    ],
)
def test_f_ratios_of_the_authors_program(data_folder, delays, expected):
    evokeds, cov = read(data_folder, "phantom")
    data = sum(
        e.data[:, 50 - delays[e.comment] :][:, :300]
        for e in evokeds
        if e.comment in delays
    )
    forward = grid(data_folder, "phantom", 10)
    mixture = mne.EvokedArray(data, evokeds[0].info, -0.04)
    found = quietly(
        mixture,
        forward,
        cov,
        method=FRatio(0, 0.1),
        tmin=0.054,
        tmax=0.094,
        max_sources=4,
    ).statistic
    np.testing.assert_allclose(
        found[: len(delays)], expected[: len(delays)], rtol=0.003
    )
    np.testing.assert_allclose(found, expected, rtol=0.02)


@pytest.mark.parametrize("method", ["dipoles", "fratio"])
def test_each_phantom_dipole(data_folder, method):
    evokeds, cov = read(data_folder, "phantom")
    forward = grid(data_folder, "phantom", 7)
    positions, _ = mne.dipole.get_phantom_dipoles("vectorview")
    results = quietly(
        evokeds[1::2], forward, cov, method=method, tmin=0.054, tmax=0.094
    )
    assert sum(result.n_sources != 1 for result in results) <= (method == "dipoles")
    for result in results:
        assert (result.n_sources_range or (1, 1))[0] == 1
        assert (
            np.linalg.norm(result.positions[0] - positions[int(result.comment) - 1])
            < 0.005
        )
        # These averages were filtered, which took most of the 200 nAm.
        assert 1e-10 < np.abs(result.dipoles[0].amplitude).max() < 2e-7


@pytest.mark.parametrize(
    ("method", "spacing", "tmin", "tmax"),
    [
        ("fratio", 7, 0.1, 0.13),
        (FRatio(0, "neuromag"), 7, 0.1, 0.13),
        ("auto", 7, 0.1, 0.13),
        ("auto", 7, 0.096, 0.127),
        ("auto", 8, 0.104, 0.134),
    ],
)
def test_auditory_response_is_in_both_temporal_lobes(
    data_folder, method, spacing, tmin, tmax
):
    (evoked,), cov = read(data_folder, "auditory")
    forward = grid(data_folder, "auditory", spacing)
    result = quietly(evoked, forward, cov, method=method, tmin=tmin, tmax=tmax)
    assert result.n_sources == 2 and "Poor fit" not in " ".join(result.warnings)
    assert method != "auto" or result.n_sources_range[0] == 2
    left, right = np.sort(result.positions[:, 0])
    assert left < -0.035 and right > 0.035
    if method == FRatio(0, "neuromag"):
        assert result.snr == pytest.approx(5.78, abs=0.5)
    if method == "auto":
        assert estimate(evoked, forward, cov, tmin=-0.06, tmax=-0.03).n_sources == 0


@pytest.fixture(scope="module")
def real_eeg(data_folder):
    raw = mne.io.read_raw_fif(data_folder / "eeg" / "visual_raw.fif", preload=True)
    sphere = mne.make_sphere_model("auto", "auto", raw.info)
    src = mne.setup_volume_source_space(pos=10.0, sphere=sphere)
    return raw, mne.make_forward_solution(raw.info, None, src, sphere)


@pytest.mark.parametrize("average", [False, True])
def test_real_eeg_under_three_references(real_eeg, average):
    raw, forward = real_eeg
    events, _ = mne.events_from_annotations(raw, {"square": 1})
    results = []
    for reference in ([], "average", ["Cz"]):
        epochs = mne.Epochs(
            raw.copy().set_eeg_reference(reference), events, preload=True
        )
        cov = mne.compute_covariance(epochs, tmax=0, verbose="error")
        results.append(quietly(epochs.average() if average else epochs, forward, cov))
    assert len({result.n_sources for result in results}) == 1
    assert results[0].n_sources > 0 and not results[0].at_limit


@pytest.mark.parametrize("average", [False, True])
def test_real_eeg_at_random_times(real_eeg, average):
    raw, forward = real_eeg
    alarms = 0
    for seed in range(20):
        onsets = (
            np.sort(np.random.default_rng(seed).choice(30000, 80, replace=False)) + 100
        )
        epochs = mne.Epochs(
            raw, np.c_[onsets, 0 * onsets, 0 * onsets + 1], preload=True
        )
        cov = mne.compute_covariance(epochs, tmax=0, verbose="error")
        alarms += (
            quietly(epochs.average() if average else epochs, forward, cov).n_sources > 0
        )
    assert alarms <= 1


@pytest.mark.parametrize("grade", [0, 3])
def test_ctf_with_reference_channels(data_folder, grade):
    raw = mne.io.read_raw_fif(data_folder / "ctf" / "comp_raw.fif", preload=True).pick(
        ["meg", "ref_meg"]
    )
    raw.apply_gradient_compensation(grade).resample(1000)
    forward = make_sphere_forward(raw.info, spacing=12)
    head = Head(raw.copy().pick(forward.ch_names).info, forward)
    head.fields = point_fields(raw.info)
    data = np.random.default_rng(0).normal(0, 1e-11, (raw.info["nchan"], 500))
    data[mne.pick_channels(raw.ch_names, forward.ch_names, ordered=True)] = (
        head.evoked().data
    )
    evoked = mne.EvokedArray(data, raw.info, -0.3)
    assert_two(evoked, forward, head.cov)
    assert estimate(evoked, forward, head.cov).rank == 274
    with pytest.raises(ValueError, match=f"apply_gradient_compensation\\({grade}\\)"):
        estimate(raw.apply_gradient_compensation(3 - grade), forward, head.cov)


@pytest.mark.parametrize("name", ["erm_raw.fif", "erm_raw_sss.fif"])
def test_empty_room_with_and_without_a_line_source(data_folder, name):
    raw = mne.io.read_raw_fif(
        data_folder / "empty_room" / name, allow_maxshield="yes", preload=True
    ).pick("mag")
    data = raw.get_data()
    # A new pattern, yet one that lies within what SSS keeps.
    field = np.linalg.svd(data, full_matrices=False)[0][:, 30:60].sum(axis=1)
    data += (
        30
        * np.median(np.diff(data).std(axis=1))
        * np.outer(field / field.std(), np.sin(2 * np.pi * 60 * raw.times))
    )
    lined = mne.io.RawArray(data, raw.info)
    filtered = lined.copy().filter(None, 45, h_trans_bandwidth=10)
    for method in ("rmt", "spe", "mdl"):
        before, after = (quietly(inst, method=method) for inst in (lined, filtered))
        assert before.n_sources > after.n_sources
        assert (before.rank <= 80) == ("sss" in name)


@pytest.fixture(scope="module")
def sample(sample_folder):
    subjects, files = sample_folder / "subjects", sample_folder / "MEG" / "sample"
    evoked = mne.read_evokeds(
        files / "sample_audvis-ave.fif", "Right Auditory", baseline=(None, 0)
    )
    bem = mne.make_bem_solution(mne.make_bem_model("sample", 2, subjects_dir=subjects))
    src = mne.setup_volume_source_space(pos=14.0, bem=bem)
    trans = files / "sample_audvis_raw-trans.fif"
    forward = mne.make_forward_solution(evoked.info, trans, src, bem)
    return (
        evoked,
        forward,
        mne.read_cov(files / "sample_audvis-cov.fif"),
        (trans, "sample", subjects),
    )


@pytest.mark.parametrize(("picks", "rank"), [("eeg", 58), (None, 360)])
def test_sample_with_a_bem(sample, picks, rank):
    result = quietly(*sample[:3], tmin=0.07, tmax=0.12, picks=picks)
    assert result.rank == rank and not result.at_limit
    if picks != "eeg":
        assert np.abs(result.positions[:, 0]).max() > 0.035  # A temporal lobe.
        assert len(result.plot_dipoles(*sample[3]).axes) == result.n_sources


@pytest.mark.parametrize("method", ["dipoles", "rmt", "knosche"])
def test_a_short_filtered_baseline_leaves_no_source(data_folder, method):
    evokeds, cov = read(data_folder, "phantom")
    forward, counts = grid(data_folder, "phantom", 10), []
    for first, second in zip(evokeds[:8], evokeds[8:], strict=True):
        quiet = mne.EvokedArray((first.data + second.data)[:, :81], first.info, -0.04)
        quiet.nave = 1 / (1 / first.nave + 1 / second.nave)
        counts.append(quietly(quiet, forward, cov, method=method).n_sources)
    assert np.count_nonzero(counts) <= 1


@pytest.mark.parametrize("change", ["low-pass", "diagonal", "ad hoc"])
def test_phantom_pair_with_a_covariance_that_does_not_fit(data_folder, change):
    evokeds, cov = read(data_folder, "phantom")
    first, second = (e for e in evokeds if e.comment in ("1", "21"))
    mixture = mne.EvokedArray(
        first.data[:, 50:] + second.data[:, 21:-29], first.info, -0.04
    )
    mixture.nave = 1 / (1 / first.nave + 1 / second.nave)
    if change == "low-pass":
        mixture.filter(None, 40, verbose="error")
    else:
        cov = cov.as_diag() if change == "diagonal" else mne.make_ad_hoc_cov(first.info)
    result = quietly(mixture, grid(data_folder, "phantom", 7), cov, tmax=0.16)
    assert result.n_sources == 2
    assert "far from white" in result.warnings[0]


@pytest.mark.parametrize(("one", "other", "start"), [(14, 12, 35), (1, 14, 9)])
def test_interference_in_the_noise_does_not_make_the_sources_interference(
    data_folder, one, other, start
):
    evokeds, _ = read(data_folder, "phantom")
    first, second = evokeds[one], evokeds[other]
    data = first.data[:, 50:391] + second.data[:, start : start + 341]
    mixture = mne.EvokedArray(data, first.info, -0.04)
    cov = mne.make_ad_hoc_cov(first.info)
    result = quietly(mixture, grid(data_folder, "phantom", 7), cov, tmax=0.16)
    assert result.n_sources == 2
