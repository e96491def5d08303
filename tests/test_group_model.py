"""What a paper reports of a group: evidence, limits, contrasts and rhythms."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from test_estimate_group import MNI, TIMES, cap, count, fields, mni_errors, person

from mne_nsources import SourceCountWarning, estimate_bids, read_source_count
from mne_nsources.commands._main import main
from mne_nsources.prepare._conditions import read_people

SECOND = "<b>$x$"


def without_baseline(seed, **options):
    """Such people have no counts of their own, which also keeps these tests quick."""
    return [evoked.crop(0, None) for evoked in person(seed, **options)]


def people_of(n_people=9):
    return {f"p{k}": without_baseline(k) for k in range(n_people)}


@pytest.fixture(scope="module")
def group():
    return count(people_of())


def test_a_group_needs_no_baseline(group):
    assert group.n_sources == 2 and mni_errors(group).max() < 3
    assert np.all(group.counts == -1) and not len(group.to_data_frame("counts"))
    assert group.warnings == [] and group.baseline_times is None
    with pytest.raises(ValueError, match="One person's count needs.*more people"):
        count(people_of(1))


def test_a_group_has_the_evidence_of_a_single_count(group):
    assert group.evidence.min() > 10 and group.evidence[0] != group.evidence[1]
    assert group.n_sources_range == (2, 2) and group.unexplained < 0.01
    mean = mne.grand_average([own[0] for own in people_of().values()])
    mean = mean.data - mean.data.mean(axis=0)
    first = group["a"]
    np.testing.assert_allclose(first.fitted.data + first.residual.data, mean, atol=1e-9)
    assert first.residual.data.std() == pytest.approx(2e-7 / 3, rel=0.2)
    assert first.gof == pytest.approx(
        100 * (1 - first.residual.data.var() / mean.var()), abs=1
    )
    dipole = group.dipoles[1]
    np.testing.assert_allclose(
        dipole.amplitude, group.time_courses[:, :, 1].mean(axis=(0, 1))
    )
    assert 0.001 < dipole.conf["depth"][0] < 0.005 and dipole.gof.max() > 99


def test_limits_follow_how_the_people_differ(group):
    people = people_of()
    rng = np.random.default_rng(0)
    for own in people.values():
        for evoked in own:
            evoked.data += 1e-6 * rng.standard_normal(evoked.data.shape)
    noisy = count(people)
    true = group.positions[cdist(noisy.positions, group.positions).argmin(axis=1)]
    for error, covariance in zip(
        noisy.positions - true, noisy.position_covariances, strict=True
    ):
        assert error @ np.linalg.solve(covariance, error) < 7.8
    volumes = [np.sort(one.to_data_frame().conf_volume) for one in (noisy, group)]
    assert np.all(volumes[0] > 2 * volumes[1])


def test_people_who_would_spoil_the_group_are_named(group):
    people = people_of() | {"upside down": without_baseline(9, sizes=(-1, -1, 0))}
    people |= {"deaf": without_baseline(10, sizes=(0, 0, 0)), "again": people["p3"][:1]}
    spoilt = count(people)
    assert spoilt.subjects == [*group.subjects, "deaf"] and mni_errors(spoilt).max() < 3
    assert (
        "opposite" in spoilt.failures["upside down"]
        and "p3" in spoilt.failures["again"]
    )
    assert "The data of deaf show little" in spoilt.warnings[0]


def test_small_groups_of_noise_keep_the_false_alarm_rate():
    groups = (
        {k: without_baseline(9 * draw + k, sizes=(0, 0, 0))[0] for k in range(4)}
        for draw in range(10)
    )
    assert not any(count(people).n_sources for people in groups)


@pytest.mark.parametrize(
    ("names", "conditions", "shown"),
    [
        (["Novel", "novel", "novel "], ["novel "], None),
        (
            ["0.53 × a + 0.47 × b", "0.51 × b + 0.49 × a", "0.50 × a + 0.50 × b"],
            ["a + b"],
            None,
        ),
        (["a - b", "a - b", "b - a"], ["a - b", "b - a"], None),
        (
            ["standard", "standard", "standart"],
            ["standard", "standart"],
            "'standard' (in 2) and 'standart' (in 1)",
        ),
    ],
)
def test_conditions_are_matched_by_their_plain_names(names, conditions, shown):
    people, _, warnings = read_people(
        {k: {name: person(0)[0]} for k, name in enumerate(names)}, False
    )
    found = {name for own in people.values() for name in own}
    assert len(found) == len(conditions) and found <= set(names)
    assert [shown in text for text in warnings] == [True] if shown else not warnings


def test_a_contrast_finds_the_stronger_source_and_no_other(group):
    (row,) = group.contrast(SECOND, "A").itertuples()
    assert row.source == 1 + group.positions[:, 0].argmin() and row.p == 1 / 256
    assert 0.02 < row.tmin < 0.08 and 0.12 < row.tmax < 0.18
    during = (row.tmin - 1e-6 <= TIMES) & (row.tmax + 1e-6 >= TIMES)
    true = 0.3 * 30e-9 * np.exp(-0.5 * ((TIMES[during] - 0.1) / 0.025) ** 2)
    assert row.difference == pytest.approx(true.mean(), rel=0.1)
    bars = [
        [x for x in axes.lines if x.get_linewidth() == 4] for axes in group.plot().axes
    ]
    (bar,) = sum(bars, [])
    np.testing.assert_allclose(
        bar.get_xdata(), [1e3 * row.tmin - 5, 1e3 * row.tmax + 5]
    )


def test_a_contrast_keeps_its_rate_and_refuses_what_it_cannot_test(group):
    rng, found = np.random.default_rng(0), 0
    for _ in range(40):
        noise = rng.standard_normal((8, 2, 2, 40)).cumsum(axis=-1) * [[[1]], [[3]]]
        found += len(replace(group, time_courses=noise).contrast("a", SECOND)) > 0
    assert found <= 5
    with pytest.raises(ValueError, match="no condition 'c'. Choose among 'a'"):
        group.contrast("a", "c")
    with pytest.warns(SourceCountWarning, match="are 5, and a contrast needs 6"):
        assert (
            replace(group, time_courses=group.time_courses[:5])
            .contrast("a", SECOND)
            .empty
        )


def rest(seed, size=0.0):
    """Return 20 s in which the second place has a rhythm at 10 Hz, of this RMS in Am."""
    rng, times = np.random.default_rng(seed), np.arange(2000) / 100
    wave = size * np.sqrt(2) * np.sin(20 * np.pi * times + rng.uniform(0, 6))
    noise = 2e-6 * rng.standard_normal((16, len(times)))
    return mne.io.RawArray(
        noise + np.outer(fields("biosemi16")[:, 1], wave), cap("biosemi16")
    )


def trials(seed, before, after):
    halves = [
        rest(seed + 50 * k, size).get_data() for k, size in enumerate((before, after))
    ]
    data = np.concatenate([half.reshape(16, 20, 100) for half in halves], axis=2)
    return mne.EpochsArray(data.swapaxes(0, 1), cap("biosemi16"), tmin=-1)


def test_a_shared_fall_of_a_rhythm_in_trials(tmp_path):
    group = count({k: trials(k, 30e-9, 10e-9) for k in range(8)}, fmin=8, fmax=12)
    assert (
        group.n_sources == 1
        and mni_errors(group, MNI[1:2]) < 8
        and group.band == (8, 12)
    )
    assert np.median(group.time_courses) == pytest.approx(10e-9, rel=0.3)
    (source,) = group.to_data_frame().itertuples()
    assert 0.08 < source.power_ratio < 0.2 and source.frequency == pytest.approx(
        10, abs=0.2
    )
    group.save(tmp_path / "x-nsources.h5")
    read = read_source_count(tmp_path / "x-nsources.h5")
    np.testing.assert_array_equal(read.residual.data, group.residual.data)
    assert read.plot().axes


def test_one_person_s_rhythms_in_two_conditions():
    conditions = {"rise": trials(0, 0, 30e-9), "none": trials(1, 0, 0)}
    group = count({"only": conditions}, fmin=8, fmax=12, reg=0.1)
    assert group.counts.tolist() == [[1, 0]] and mni_errors(group, MNI[1:2]) < 8
    assert group.power_ratios[0, 0, 0] > 5 > 2 > group.power_ratios[0, 1, 0]
    with pytest.raises(TypeError, match="are continuous.*Give fmin and fmax"):
        count({"only": rest(0)})


def test_the_command_counts_raws_against_each_person_s_rest(tmp_path, capsys):
    for name, size in ("task", 30e-9), ("rest", 0):
        (tmp_path / name).mkdir()
        for k in range(9 if size else 8):
            rest(k + 20 * bool(size), size).save(
                tmp_path / name / f"sub-{k}_task-{name}_raw.fif"
            )
    options = (
        f"--noise {tmp_path}/rest --fmin 8 --fmax 12 --reg 0.1 --out {tmp_path}/out"
    )
    assert main(["group", str(tmp_path / "task"), *options.split()]) == 1
    assert (
        "sub-8_task-task_raw.fif was left out: It needs one noise"
        in capsys.readouterr().err
    )
    group = read_source_count(tmp_path / "out/group-nsources.h5")
    assert group.n_sources == 1 and mni_errors(group, MNI[1:2]) < 8
    np.testing.assert_allclose(
        group.time_courses, np.full((8, 1, 1, 1), 30e-9), rtol=0.2
    )


def test_the_study_step_writes_a_contrast(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "mne_nsources.study._run.update_subject_report", lambda *_: None
    )
    for k in range(6):
        (folder := tmp_path / f"in/sub-{k}/eeg").mkdir(parents=True)
        mne.write_evokeds(folder / f"sub-{k}_ave.fif", person(k))
    options = {"forward": "template", "contrasts": [("a", SECOND)], "verbose": "error"}
    with pytest.raises(ValueError, match="Contrasts need the group's model"):
        estimate_bids(tmp_path / "in", tmp_path / "out", **options)
    estimate_bids(tmp_path / "in", tmp_path / "out", group=True, **options)
    (row,) = pd.read_csv(
        tmp_path / "out/group/all/contrasts.tsv", sep="\t"
    ).itertuples()
    assert (row.first, row.second, row.p) == (
        "a",
        SECOND,
        1 / 32,
    ) and row.difference < 0
