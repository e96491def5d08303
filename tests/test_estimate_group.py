"""A template head for EEG, and the sources that people share."""

import shutil
from functools import cache

import mne
import numpy as np
import pandas as pd
import pytest
from helpers import POSITIONS, Head, quietly
from scipy.spatial.distance import cdist

from mne_nsources import (
    SourceCountWarning,
    estimate,
    estimate_bids,
    estimate_group,
    make_template_forward,
    read_source_count,
)
from mne_nsources.commands._main import main

TIMES = np.arange(-20, 40) / 100
MNI = np.array([[-45, -22.5, 15], [30, -75, 22.5], [7.5, 45, 30]])


def cap(montage="biosemi32"):
    montage = mne.channels.make_standard_montage(montage)
    return mne.create_info(montage.ch_names, 100.0, "eeg").set_montage(montage)


@cache
def fields(montage):
    """Return the fields of 1 Am at the three places."""
    forward = make_template_forward(cap(montage))
    to_mni = mne.transforms.invert_transform(forward["mri_head_t"])
    at = cdist(
        MNI, 1e3 * mne.transforms.apply_trans(to_mni, forward["source_rr"])
    ).argmin(axis=1)
    return forward["sol"]["data"].reshape(forward["nchan"], -1, 3)[:, at] @ [
        0,
        0.6,
        0.8,
    ]


def person(seed, sizes=(1, 1, 0), montage="biosemi32", naves=(100, 100)):
    """Return two conditions; in the second, the first source is 30% stronger."""
    rng, info = np.random.default_rng(seed), cap(montage)
    waves = (
        30e-9
        * np.exp(-0.5 * ((TIMES - np.c_[[0.1, 0.2, 0.3]]) / 0.025) ** 2)
        * np.c_[list(sizes)]
    )
    return [
        mne.EvokedArray(
            fields(montage) @ (waves * np.c_[[gain, 1, 1]])
            + 2e-7 * rng.standard_normal((info["nchan"], 60)),
            info,
            TIMES[0],
            name,
            nave,
            baseline=(None, 0),
        )
        for name, gain, nave in zip(("a", "<b>$x$"), (1, 1.3), naves, strict=True)
    ]


def count(people, *args, **options):
    return estimate_group(people, *args, verbose="error", **options)


def mni_errors(result, true=MNI[:2]):
    return cdist(true, result.to_data_frame().filter(like="mni_")).min(axis=1)


@pytest.fixture(scope="module")
def group():
    """Eight people who differ in every way that they may; the first has a source of their own."""
    people = {f"p{k}": person(k, (1, 1, 4 * (k == 0))) for k in range(7)}
    people["p1"].pop(0)
    people["p7"] = person(7, montage="biosemi16", naves=(1, 1))
    for one, other in zip(people["p2"], people["p3"], strict=True):
        one.info["bads"], one.data[one.ch_names.index("Cz")] = ["Cz"], 1.0
        other.reorder_channels(other.ch_names[::-1]).info["bads"] = ["T7"]
        other.interpolate_bads(origin=(0, 0, 0.04))
    return count(people)


def test_a_template_result_has_mni_coordinates_with_no_argument(tmp_path):
    evoked = person(0)[0]
    make_template_forward(evoked.info).save(tmp_path / "x-fwd.fif")
    result = estimate(evoked, mne.read_forward_solution(tmp_path / "x-fwd.fif"))
    assert result.n_sources == 2 and mni_errors(result).max() < 8
    assert (
        "MNI x, y, z" in result._repr_html_() and len(result.plot_dipoles().axes) == 3
    )


@pytest.mark.parametrize("unit", [1, 1e3])
def test_a_cap_lands_where_the_10_20_system_puts_it(unit):
    info = cap("biosemi16")
    for channel in info["chs"]:
        channel["loc"][:3] *= unit
    forward = make_template_forward(info)
    to_mni = mne.transforms.invert_transform(forward["mri_head_t"])
    found = {
        c["ch_name"]: mne.transforms.apply_trans(to_mni, c["loc"][:3])
        for c in forward["info"]["chs"]
    }
    # From MNE's montage fsaverage_1020.
    known = {"T7": (-84, -20, -2), "Cz": (0, -22, 105), "Oz": (3, -122, 0)}
    assert (
        max(np.linalg.norm(1e3 * found[name] - place) for name, place in known.items())
        < 20
    )
    forward["sol"]["data"][:] = 0
    assert make_template_forward(info)["sol"]["data"].any()


def test_the_template_refuses_meg_and_missing_positions(meg):
    with pytest.raises(ValueError, match="MEG needs the head's real position"):
        make_template_forward(meg.info)
    with pytest.raises(ValueError, match="no position: Cz, Pz. Call set_montage"):
        make_template_forward(mne.create_info(["Cz", "Pz"], 100.0, "eeg"))
    with mne.utils.catch_logging("info") as log:
        quietly(person(0)[0])
    assert "make_template_forward" in log.getvalue()


def test_what_people_share_counts_and_what_one_has_does_not(group):
    assert group.n_sources == 2 and mni_errors(group).max() < 11
    assert group.time_courses.shape == (8, 2, 2, 40)
    assert group.counts[[1, 4]].tolist() == [[-1, 2], [2, 2]]
    assert (
        np.isnan(group.time_courses[1, 0]).all()
        and np.isfinite(group.time_courses[2:]).all()
    )
    first = group.positions[:, 0].argmin()
    peaks = group.time_courses[2:, :, first, 9:12].mean(axis=2)
    np.testing.assert_allclose(peaks[:, 0], 28.4e-9, rtol=0.25)
    assert peaks[:, 1].mean() / peaks[:, 0].mean() == pytest.approx(1.3, abs=0.1)


def test_a_group_saves_tabulates_draws_and_reports(group, tmp_path):
    group.save(tmp_path / "x-nsources.h5")
    read = read_source_count(tmp_path / "x-nsources.h5")
    for kind, n_rows in ("sources", 2), ("counts", 15), ("time_courses", 15 * 2 * 40):
        pd.testing.assert_frame_equal(
            read.to_data_frame(kind), group.to_data_frame(kind)
        )
        assert read.to_data_frame(kind)["peak_detection_limit"].count() == n_rows
    line = read.plot().axes[4].lines[2]
    np.testing.assert_allclose(
        line.get_ydata()[20:], 1e9 * group.time_courses[:, 1, 0].mean(axis=0)
    )
    read.add_to_report(report := mne.Report())
    html = "".join(report.html)
    assert (
        "&lt;b&gt;$x$" in html
        and "<b>$x$" not in html
        and "could not be drawn" not in html
    )


def test_opposite_signs_share_nothing():
    people = {k: person(k, np.array([1, 1, 0]) * (-1) ** k)[0] for k in range(8)}
    group = count(people)
    assert (group.n_sources, group.n_sources_range, group.failures) == (0, (0, 1), {})
    assert "too small to tell" in group.warnings[0] and group.plot()


def test_one_person_gets_one_model_and_unequal_trials_a_warning():
    conditions = person(0, (1, 0, 0))[0], person(1, (0, 1, 0), naves=(50, 50))[1]
    with pytest.warns(
        SourceCountWarning, match=r"detection limits.*100 trials.*50 trials"
    ):
        one = estimate_group({"only": list(conditions)})
    assert (one.n_sources, one.counts.tolist()) == (2, [[1, 1]]) and mni_errors(
        one
    ).max() < 8


def test_meg_with_each_head_elsewhere_in_the_helmet(opm):
    heads = [opm]
    for shift in -0.01, 0.01:
        info = opm.info.copy()
        info["dev_head_t"] = mne.transforms.Transform(
            "meg", "head", mne.transforms.translation(y=shift)
        )
        heads.append(Head.around(info))
    people = {k: head.evoked(seed=k).crop(-0.05, 0.1) for k, head in enumerate(heads)}
    found = count(people, {k: head.forward for k, head in enumerate(heads)})
    assert (
        found.n_sources == 2
        and cdist(POSITIONS[:2], found.positions).min(axis=1).max() < 0.012
    )
    assert "only 3 people" in found.warnings[0]
    with pytest.raises(ValueError, match="Nobody could be counted.*for EEG only"):
        count(people)


def test_the_command_names_bad_files_and_keeps_the_rest(tmp_path, capsys):
    for k in range(3):
        mne.write_evokeds(tmp_path / f"s{k}-ave.fif", person(k))
    conditions = person(3)
    noise = 1e-6 * np.random.default_rng(0).standard_normal((40, 32, 60))
    events = np.c_[np.arange(40), np.zeros(40, int), np.arange(40) % 2]
    trials = noise + [conditions[code].data for code in events[:, 2]]
    names = {c.comment: k for k, c in enumerate(conditions)}
    mne.EpochsArray(trials, cap(), events, TIMES[0], names).save(
        tmp_path / "s3-epo.fif"
    )
    person(4)[0].resample(200).save(tmp_path / "fast-ave.fif")
    (tmp_path / "broken-ave.fif").write_text("no")
    arguments = ["group", str(tmp_path), "--out", str(tmp_path / "out")]
    assert main(arguments) == 1
    said = capsys.readouterr().err
    assert (
        "broken-ave.fif was left out" in said
        and "fast-ave.fif was left out: It is sampled at 200" in said
    )
    table = pd.read_csv(tmp_path / "out/sources.tsv", sep="\t")
    assert (
        len(table) == 2
        and cdist(MNI[:2], table.filter(like="mni_")).min(axis=1).max() < 11
    )
    assert read_source_count(tmp_path / "out/group-nsources.h5").counts.shape == (4, 2)
    assert main([*arguments, "--overwrite", "--contrast", "a", "c"]) == 1
    assert "no condition 'c'" in capsys.readouterr().err
    assert (tmp_path / "out/group.png").exists() and (
        tmp_path / "out/group_report.html"
    ).exists()
    assert main(arguments) == 1 and "exists" in capsys.readouterr().err
    assert (
        main(["estimate", str(tmp_path / "s0-ave.fif"), "--forward", "template"]) == 0
    )
    assert "MNI x, y, z" in capsys.readouterr().out


def test_the_study_step_offers_the_template_and_the_model(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "mne_nsources.study._run.update_subject_report", lambda *_: None
    )
    for k in range(3):
        (folder := tmp_path / f"in/sub-{k}/eeg").mkdir(parents=True)
        person(k)[0].save(folder / f"sub-{k}_task-t_ave.fif")
    options = {"forward": "template", "group": True, "verbose": "error"}
    estimate_bids(tmp_path / "in", tmp_path / "out", **options)
    path = tmp_path / "out/group/task-t/group-nsources.h5"
    written = path.stat().st_mtime_ns
    assert mni_errors(read_source_count(path)).max() < 11
    assert (
        pd.read_csv(tmp_path / "out/nsources.tsv", sep="\t").peak_detection_limit.min()
        > 0
    )
    estimate_bids(tmp_path / "in", tmp_path / "out", **options)
    assert path.stat().st_mtime_ns == written
    shutil.rmtree(tmp_path / "in/sub-2")
    estimate_bids(tmp_path / "in", tmp_path / "out", **options)
    (old,) = tmp_path.glob("out/superseded/*/group/task-t/group-nsources.h5")
    assert [len(read_source_count(p).subjects) for p in (old, path)] == [3, 2]


def test_children_share_a_source_in_each_temporal_lobe(data_folder):
    names = sorted((data_folder / "groups/children").glob("*-ave.fif"))[::2]
    group = count({name.name: mne.read_evokeds(name) for name in names})
    # The table has these too, but would count each child alone as well.
    to_mni = mne.transforms.invert_transform(make_template_forward(cap())["mri_head_t"])
    places = 1e3 * mne.transforms.apply_trans(to_mni, group.positions)
    assert cdist([[-48, -20, 8], [48, -20, 8]], places).min(axis=1).max() < 20
    assert len(group.contrast("novel", "standard")) and not group.failures
