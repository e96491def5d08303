"""Moments, confidence limits and anatomy, against the truth and against MNE."""

import json
import shutil

import mne
import numpy as np
import pytest
from helpers import (
    FRATIO,
    ORIENTATIONS,
    POSITIONS,
    courses,
    method_id,
    point_fields,
    quietly,
)
from matplotlib.figure import Figure
from scipy.stats import chi2

from mne_nsources import (
    DipoleTest,
    SourceCountResult,
    SourceCountWarning,
    estimate,
    fit_dipoles,
)
from mne_nsources.commands._main import main
from mne_nsources.viz import _report as _study


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_volume_holds_the_truth(opm, count):
    seeds = range(30 // count)  # So that each count gives 30 dipoles.
    evokeds = [opm.evoked(count, seed, noise=2).crop(0, 0.1) for seed in seeds]
    cov, distances = opm.cov, []
    cov["data"] *= 4
    for result in quietly(evokeds, opm.forward, cov):
        for true in POSITIONS[:count]:
            k = np.linalg.norm(result.positions - true, axis=1).argmin()
            offset = result.positions[k] - true
            distance = offset @ np.linalg.solve(result.position_covariances[k], offset)
            distances.append(distance)
    assert np.mean(np.less(distances, chi2.ppf(0.95, 3))) >= 0.85
    # Nor are the volumes too large: the mean of a chi-square is 3, less what the count adds.
    assert np.mean(distances) > 1.8


@pytest.mark.parametrize("array", ["opm", "eeg"])
@pytest.mark.parametrize("by_default", [True, False])
def test_limits_agree_with_fit_dipole(request, array, by_default):
    head = request.getfixturevalue(array)
    # MNE's limits ignore the residual. The default's grow with a large one, and those
    # of fit_dipoles follow it both ways.
    evoked = head.evoked(0, noise=0.7 if by_default else 1).crop(0, 0)
    evoked.data += 4 * head.moment * head.fields[:, :1]
    if array == "eeg":
        evoked.set_eeg_reference(projection=True)
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.09)
    theirs, _ = mne.fit_dipole(evoked, head.cov, sphere, verbose="error")
    if by_default:
        (ours,) = quietly(evoked, head.forward, head.cov).dipoles
    else:
        (ours,) = fit_dipoles(evoked, head.forward, head.cov, 1, refine=True)
    assert ours.conf.keys() == theirs.conf.keys()
    for key, value in theirs.conf.items():
        within = (0.15 if key == "vol" else 0.07) + 0.05 * by_default  # For the count.
        assert ours.conf[key][0] == pytest.approx(value[0], rel=within), key
    assert ours.nfree == theirs.nfree
    assert ours.khi2 == pytest.approx(theirs.khi2, rel=0.05)


@pytest.mark.parametrize("array", ["opm", "eeg"])
def test_the_limits_do_not_depend_on_the_extent_of_the_source_space(request, array):
    head = request.getfixturevalue(array)
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.09)
    points = head.forward["source_rr"][head.forward["source_rr"] @ [1, 0, -1] < -0.06]
    src = mne.setup_volume_source_space(
        pos={"rr": points, "nn": 0 * points + [0, 0, 1]}
    )
    corner = mne.make_forward_solution(head.info, None, src, sphere)
    whole, part = (
        fit_dipoles(head.evoked(1), f, head.cov, 1, refine=True)[0].conf
        for f in (head.forward, corner)
    )
    for key, value in whole.items():
        np.testing.assert_allclose(part[key], value, rtol=0.03, err_msg=key)


def test_a_forward_without_coregistration_gives_no_anatomy(
    opm, tmp_path, capsys, monkeypatch
):
    with pytest.raises(ValueError, match="trans=None.*Give trans"):
        estimate(opm.evoked(), opm.forward, opm.cov).to_data_frame(None, "x", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        DipoleTest, "_count", lambda *_: pytest.fail("It counted first.")
    )
    opm.evoked().save("x-ave.fif"), opm.forward.save("x-fwd.fif")
    mne.transforms.Transform("head", "mri").save("x-trans.fif")
    command = "estimate x-ave.fif --fwd x-fwd.fif --trans x-trans.fif"
    command += " --subjects-dir . --subject typo"
    assert main(command.split()) == 1 and "typo" in capsys.readouterr().err


def test_a_neighbour_widens_the_limits(opm):
    volumes = []
    for offset in ([0.08, 0, 0], [0.012, 0.02, 0]):
        places = np.array([POSITIONS[0], POSITIONS[0] + offset])
        evoked, times = opm.evoked(0), opm.evoked(0).times
        waves = courses(times)[0] + np.array([[0], [0.3]]) * courses(times)[1]
        fields = point_fields(opm.info, places, ORIENTATIONS[[0, 0]])
        evoked.data += 3 * opm.moment * fields @ waves
        dipoles = fit_dipoles(evoked, opm.forward, opm.cov, 2, refine=True)
        first = min(dipoles, key=lambda d: np.linalg.norm(d.pos[0] - places[0]))
        volumes.append(first.conf["vol"][0])
    assert volumes[1] > 3 * volumes[0]


@pytest.mark.parametrize("suffix", [".dip", ".bdip"])
def test_limits_survive_a_dipole_file(opm, tmp_path, suffix):
    result = estimate(opm.evoked(), opm.forward, opm.cov)
    result.save_dipoles(tmp_path / f"x{suffix}")
    read = mne.read_dipole(tmp_path / f"x{suffix}")
    expected = [dipole.conf["depth"][0] for dipole in result.dipoles]
    np.testing.assert_allclose(read.conf["depth"][[0, -1]], expected, atol=1e-6)


def test_the_table_has_the_fit_at_each_peak(opm):
    evoked = opm.evoked(1, noise=0.002)
    result = estimate(evoked, opm.forward, opm.cov, verbose="error")
    row, (dipole,) = result.to_data_frame().iloc[0], result.dipoles
    assert row.gof == dipole.gof[result.times == row.peak_time] > 99
    assert (row.coord_frame, row.conf_volume) == ("head", dipole.conf["vol"][0])
    assert "over 100" in result._repr_html_() and "head model" in result._repr_html_()


@pytest.fixture(scope="module")
def sample(data_folder):
    folder = data_folder / "MNE-sample-data"
    subjects, files = folder / "subjects", folder / "MEG" / "sample"
    evokeds = mne.read_evokeds(files / "sample_audvis-ave.fif", baseline=(None, 0))
    evokeds = [evoked.pick("meg") for evoked in evokeds]
    bem = mne.make_bem_solution(mne.make_bem_model("sample", 3, [0.3], subjects))
    trans = files / "sample_audvis_raw-trans.fif"
    src = mne.setup_volume_source_space(pos=8.0, bem=bem)
    forward = mne.make_forward_solution(evokeds[0].info, trans, src, bem)
    cov = mne.read_cov(files / "sample_audvis-cov.fif")
    return evokeds, forward, cov, bem, (trans, "sample", subjects)


@pytest.mark.parametrize("window", [(0.07, 0.12), (0.05, 0.15)])
def test_the_samples_moments_are_plausible(sample, window):
    results = quietly(*sample[:3], tmin=window[0], tmax=window[1])
    peaks = np.concatenate([np.abs(r.time_courses).max(axis=1) for r in results])
    assert len(peaks) >= 3 and peaks.max() < 130e-9


@pytest.mark.parametrize("method", ["dipoles", FRATIO], ids=method_id)
def test_a_near_radial_source_keeps_its_visible_moment(sample, method):
    evokeds, forward, _, _, _ = sample
    info = mne.pick_info(evokeds[0].info, mne.pick_types(evokeds[0].info, meg=True))
    cov, rng = mne.make_ad_hoc_cov(info), np.random.default_rng(0)
    whitener = mne.cov.compute_whitener(cov, info, pca=True)[0]
    rows = mne.pick_channels(forward.ch_names, info["ch_names"], ordered=True)
    for place in ([0.05, 0.01, 0.06], [-0.02, -0.045, 0.07], [-0.04, 0.03, 0.08]):
        k = np.linalg.norm(forward["source_rr"] - place, axis=1).argmin()
        gain = forward["sol"]["data"][rows, 3 * k : 3 * k + 3]
        strong, _, radial = np.linalg.svd(whitener @ gain, full_matrices=False)[2]
        wave = np.r_[np.zeros(50), np.hanning(31)]
        data = np.outer(gain @ (30e-9 * strong + 90e-9 * radial), wave)
        data += np.sqrt(cov.data)[:, None] * rng.standard_normal(data.shape)
        evoked = mne.EvokedArray(data, info, -50 / info["sfreq"])
        result = quietly(evoked, forward, cov, method=method)
        assert result.n_sources == 1
        moment = result.time_courses[0] @ wave[50:] / (wave @ wave)
        assert abs(moment) == pytest.approx(30e-9, rel=0.2)
        assert abs(result.orientations[0] @ radial) < 0.2


def test_anatomy_agrees_with_mne(sample, tmp_path):
    evokeds, forward, cov, _, (trans, subject, subjects) = sample
    result = quietly(evokeds[1], forward, cov)
    frame = result.to_data_frame(trans, subject, subjects)
    mni = mne.head_to_mni(result.positions, subject, mne.read_trans(trans), subjects)
    np.testing.assert_allclose(frame[["mni_x", "mni_y", "mni_z"]], mni, atol=1e-3)
    x, _, z = mne.head_to_mri(
        result.positions, subject, mne.read_trans(trans), subjects, kind="mri"
    )[0]
    coronal = result.plot_dipoles(trans, subject, subjects).axes[0].lines[5]
    np.testing.assert_allclose(coronal.get_xydata(), [[384 + x, 128 + z]], atol=0.01)
    sides = [label.split("-")[0] for label in frame.label]
    assert sides == ["Left" if x < 0 else "Right" for x in frame.mni_x]
    by_forward = result.to_data_frame(subject=subject, subjects_dir=subjects)
    np.testing.assert_allclose(by_forward.mni_x, frame.mni_x, atol=1e-3)
    without = shutil.ignore_patterns("aseg.mgz")
    shutil.copytree(subjects / subject, tmp_path / subject, ignore=without)
    with pytest.warns(
        SourceCountWarning, match=r"mri.aparc\+aseg\.mgz, nor .* aseg.mgz"
    ):
        assert result.to_data_frame(trans, subject, tmp_path).label.isna().all()
    with pytest.raises(FileNotFoundError, match="nobody"):
        result.to_data_frame(trans, "nobody", subjects)


def test_both_commands_take_subjects_dir(sample, tmp_path, capsys, monkeypatch):
    drawn, draw = [], _study.plot_places
    # Which are tested elsewhere.
    for name in (
        "plot",
        "plot_overview",
        "plot_topomap",
    ):
        monkeypatch.setattr(SourceCountResult, name, lambda *_, show: Figure())
    monkeypatch.setattr(
        _study,
        "plot_places",
        lambda *given, show: drawn.append(given) or draw(*given, show),
    )
    evokeds, forward, cov, _, (_, subject, subjects) = sample
    folder = tmp_path / "in" / "sub-sample" / "meg"
    folder.mkdir(parents=True)
    ave, fwd, noise = (
        str(folder / f"sub-sample_{n}.fif") for n in ("ave", "fwd", "cov")
    )
    evokeds[3].save(ave), forward.save(fwd), cov.save(noise)
    anatomy = ["--subjects-dir", str(subjects), "--subject", subject]
    assert (
        main(["estimate", ave, "--fwd", fwd, "--cov", noise, "--json", *anatomy]) == 0
    )
    printed = json.loads(capsys.readouterr().out)
    assert printed["coord_frame"] == "head"
    assert min(y for _, y, _ in printed["mni_positions"]) < -60
    shutil.copytree(subjects / subject, tmp_path / "fs" / "sub-sample")
    arguments = ["bids", str(tmp_path / "in"), "--out", str(tmp_path / "out")]
    assert (
        main([*arguments, "--subject", subject, "--subjects-dir", str(tmp_path / "fs")])
        == 0
    )
    html = (tmp_path / "out/sub-sample/sub-sample_report.html").read_text("utf-8")
    assert "Dipoles on the MRI" in html and printed["labels"][0] in html
    ((places, in_mni),) = drawn
    assert in_mni
    np.testing.assert_allclose(*places.values(), printed["mni_positions"], atol=1e-3)


def test_a_shallow_dipole_on_a_coarse_grid_has_limits(sample):
    """There the gain is too curved to move a dipole on, which must not cost its limits."""
    evokeds, forward, cov, _, _ = sample
    shallow = np.argsort(np.linalg.norm(forward["sol"]["data"], axis=0))[-1]
    evoked = evokeds[0].copy().crop(0, 0)
    evoked.data[:] = 1e-7 * forward["sol"]["data"][:, [shallow]]
    (dipole,) = fit_dipoles(evoked, forward, cov, 1)
    # Without noise, what remains is where in its 8 mm cell it lies.
    assert dipole.conf["depth"] == pytest.approx(1.96 * 0.008 / np.sqrt(12), rel=0.01)
