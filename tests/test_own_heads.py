"""Groups whose people have their own heads, several runs, or a wrong gain."""

import mne
import nibabel
import numpy as np
import pytest
from helpers import ORIENTATIONS, POSITIONS, point_fields
from mne.transforms import apply_trans, translation
from test_estimate_group import count, person

from mne_nsources import read_source_count
from mne_nsources.commands._main import main
from mne_nsources.simulation import make_info

TIMES = np.arange(-10, 15) / 100
CENTRE = np.array([0, 0, 0.04])


@pytest.fixture(scope="module")
def study():
    """Five people's averages and forwards, and the places and the peaks of their two sources."""
    info = mne.EvokedArray(np.zeros((100, 20)), make_info("opm")).resample(100).info
    rng, found = np.random.default_rng(0), []
    waves = np.exp(-0.5 * ((TIMES - np.c_[[0.05, 0.1]]) / 0.015) ** 2)
    for k in range(5):
        centre, size = CENTRE + rng.normal(0, 0.004, 3), rng.uniform(0.88, 1)
        sphere = mne.make_sphere_model(centre, None)
        places = centre + size * (POSITIONS[:2] - CENTRE)
        moments = np.cross(places - centre, [0, 0, 1] + rng.normal(0, 0.15, (2, 3)))
        moments /= np.linalg.norm(moments, axis=1, keepdims=True)
        true, grid = (
            mne.make_forward_solution(
                info, None, mne.setup_volume_source_space(**where), sphere
            )
            for where in (
                {"pos": {"rr": places, "nn": moments}},
                {"pos": 12.0, "sphere": (*centre, 0.075 * size), "exclude": 10},
            )
        )
        grid["src"][0]["subject_his_id"] = f"sub-{k}"
        peaks = rng.uniform(20e-9, 50e-9, 2)
        fields = np.einsum("csi,si->cs", true["sol"]["data"].reshape(-1, 2, 3), moments)
        data = fields * peaks @ waves + rng.normal(0, 5e-15, (100, len(TIMES)))
        evoked = mne.EvokedArray(data, info, TIMES[0], "tone", 50, baseline=(None, 0))
        found.append((evoked, grid, places, peaks, centre, size))
    evokeds, forwards, *truth = zip(*found, strict=True)
    names = [f"sub-{k}" for k in range(5)]
    by_name = (dict(zip(names, some, strict=True)) for some in (evokeds, forwards))
    return *by_name, *map(np.array, truth)


@pytest.fixture(scope="module")
def group(study):
    return count(*study[:2])


def test_each_person_gets_their_own_places_and_amplitudes(study, group, tmp_path):
    evokeds, _, places, peaks, *_ = study
    order = group.positions[:, 0].argsort()
    assert (
        np.linalg.norm(group.subject_positions[:, order] - places, axis=2).max() < 0.003
    )
    np.testing.assert_allclose(
        group.time_courses[:, 0, order].max(axis=2), peaks, rtol=0.12
    )
    assert len(set(group.evidence)) == 2 and "mni_x" not in group.to_data_frame()
    group.save(tmp_path / "x-nsources.h5")
    read, own = read_source_count(tmp_path / "x-nsources.h5"), evokeds["sub-3"]
    for sources in read.get_sources(own), read.get_sources(own.copy().crop(0), "sub-3"):
        np.testing.assert_allclose(
            sources.crop(0).data, group.time_courses[3, 0], atol=1e-13
        )


def test_how_people_differ_adds_no_source_in_meg(opm):
    info = mne.EvokedArray(np.zeros((100, 20)), opm.info).resample(100).info
    rng, people = np.random.default_rng(0), {}
    waves = np.exp(-0.5 * ((TIMES - np.c_[[0.05, 0.1]]) / 0.015) ** 2)
    for k in range(10):
        moments = ORIENTATIONS[:2] + rng.normal(0, 0.25, (2, 3))
        moments /= np.linalg.norm(moments, axis=1, keepdims=True)
        places = POSITIONS[:2] + rng.normal(0, 0.004, (2, 3))
        data = opm.moment * point_fields(opm.info, places, moments) @ waves
        people[str(k)] = mne.EvokedArray(data + opm.noise(len(TIMES), k), info)
    assert count(people, opm.forward).n_sources == 2


def test_neither_the_order_nor_the_names_of_the_people_matter(study, group):
    evokeds, forwards = (
        dict(zip("edcba", list(x.values())[::-1], strict=True)) for x in study[:2]
    )
    other = count(evokeds, forwards)
    np.testing.assert_allclose(other.positions, group.positions, atol=1e-4)
    np.testing.assert_allclose(other.time_courses[::-1], group.time_courses, atol=2e-10)


def test_with_anatomy_people_are_matched_in_mni_space(study, tmp_path):
    evokeds, forwards, _, _, centres, sizes = study
    for name, centre, size in zip(evokeds, centres, sizes, strict=True):
        (folder := tmp_path / name / "mri" / "transforms").mkdir(parents=True)
        image = nibabel.MGHImage(np.zeros((4, 4, 4), np.uint8), None)
        nibabel.MGHImage(image.dataobj, image.header.get_vox2ras_tkr()).to_filename(
            folder.parent / "orig.mgz"
        )
        to_mni = np.diag([1 / size] * 3 + [1]) @ translation(*-1e3 * centre)
        rows = "\n".join(" ".join(map(str, row)) for row in to_mni[:3])
        (folder / "talairach.xfm").write_text(
            f"MNI Transform File\nLinear_Transform =\n{rows};\n"
        )
    table = (
        count(evokeds, forwards, subjects_dir=tmp_path)
        .to_data_frame()
        .sort_values("mni_x")
    )
    np.testing.assert_allclose(
        table.filter(like="mni_"), 1e3 * (POSITIONS[:2] - CENTRE), atol=3
    )


def test_the_command_takes_each_persons_forward(study, group, tmp_path, capsys):
    for name, evoked in study[0].items():
        evoked.save(tmp_path / f"{name}-ave.fif")
        study[1][name].save(tmp_path / f"{name}-fwd.fif")
    study[0]["sub-0"].save(tmp_path / "sub-9-ave.fif")
    options = (
        "--fwd",
        f"{tmp_path}/sub-{{subject}}-fwd.fif",
        "--out",
        str(tmp_path / "out"),
    )
    assert main(["group", str(tmp_path), *options]) == 1
    assert "sub-9-fwd.fif" in capsys.readouterr().err
    read = read_source_count(tmp_path / "out/group-nsources.h5")
    np.testing.assert_allclose(
        read.subject_positions, group.subject_positions, atol=3e-4
    )


def test_runs_and_files_of_single_conditions_are_one_person():
    files = {
        f"sub-{k}_run-{run}_{evoked.comment}": evoked
        for k in range(3)
        for run in range(2)
        for evoked in person(2 * k + run)
    }
    group = count(files)
    assert group.subjects == ["sub-0", "sub-1", "sub-2"] and len(group.conditions) == 2
    assert group.results["sub-1"]["a"].nave == 200


@pytest.mark.parametrize("gain", [10, 0.1])
def test_a_person_with_another_gain_is_left_out(gain):
    people = {str(k): person(k)[0] for k in range(5)}
    people["2"].data *= gain
    group = count(people)
    assert list(group.failures) == ["2"] and "gain" in group.failures["2"]


def test_a_person_whose_task_and_rest_were_swapped_is_left_out():
    task, rest = {}, {}
    for k in range(6):
        evoked, rng = person(k)[0], np.random.default_rng(k)
        noise = 1e-6 * rng.standard_normal((2, 32, 2000))
        wave = np.sin(2 * np.pi * 10 * np.arange(2000) / 100)
        noise[int(k == 4)] += np.outer(evoked.data[:, 30], wave)
        task[k], rest[k] = (mne.io.RawArray(x, evoked.info) for x in noise)
    group = count(task, noise=rest, fmin=8, fmax=12)
    assert list(group.failures) == ["4"] and "swapped" in group.failures["4"]


def test_the_nearest_parcel_of_the_cortex_is_named(study, tmp_path):
    result = count({"one": study[0]["sub-0"]}, study[1]["sub-0"]).results["one"]["tone"]
    (folder := tmp_path / "sub-0" / "mri" / "transforms").mkdir(parents=True)
    (folder / "talairach.xfm").write_text(
        "Linear_Transform =\n1 0 0 0\n0 1 0 0\n0 0 1 0;\n"
    )
    codes = np.zeros((200, 200, 200), np.int16)
    affine = nibabel.MGHImage(codes, None).header.get_vox2ras_tkr()
    places = 1e3 * result.positions + [0, 0, 6]
    voxels = apply_trans(np.linalg.inv(affine), places).round().astype(int)
    codes[tuple(voxels.T)] = np.where(places[:, 0] < 0, 1034, 2030)
    for name in "orig", "aparc+aseg":
        nibabel.MGHImage(codes, affine).to_filename(folder.parent / f"{name}.mgz")
    table = result.to_data_frame(
        mne.Transform("head", "mri"), "sub-0", tmp_path
    ).sort_values("x")
    assert list(table.parcel) == ["transversetemporal-lh", "superiortemporal-rh"]
    np.testing.assert_allclose(table.parcel_distance, 0.006, atol=1e-3)
