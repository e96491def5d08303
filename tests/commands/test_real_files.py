"""The commands on other programs' files, odd names, odd consoles and full disks."""

import json
import os
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import mne
import numpy as np
import pytest
from scipy.io import savemat
from studies import write_session
from test_estimate_group import TIMES, cap, mni_errors, person

from mne_nsources import estimate_bids, read_source_count
from mne_nsources.commands._group import name_files
from mne_nsources.commands._main import main
from mne_nsources.prepare._conditions import read_people
from mne_nsources.study import _run as _workers
from mne_nsources.study._load import read_montage, read_recordings

posix = pytest.mark.skipif(
    sys.platform != "linux", reason="It needs Linux's processes."
)


def trials(seed=0):
    noise = 1e-6 * np.random.default_rng(seed).standard_normal((20, 32, 60))
    events = np.c_[100 * np.arange(1, 21), np.zeros(20, int), 1 + np.arange(20) % 2]
    names = {"tone/left": 1, "tone/right": 2}
    return mne.EpochsArray(noise + person(seed)[0].data, cap(), events, TIMES[0], names)


def counted(capsys, *arguments):
    assert main(["estimate", *map(str, arguments), "--fwd", "template", "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Three people, of whom one has a file name that is not UTF-8 where that can be."""
    folder = tmp_path_factory.mktemp("study")
    for k, name in enumerate(["a", "b", "c\udcf6" if sys.platform == "linux" else "c"]):
        evoked = person(k, sizes=(1, 0, 0))[0].crop(0, 0.2)
        evoked.comment = "Hör"
        evoked.save(folder / f"sub-{name}-ave.fif")
    return folder


def test_other_programs_files_give_the_count_of_the_fif(tmp_path, capsys):
    epochs, ft = trials(), {"label": np.array(cap().ch_names, object)}
    epochs.save(tmp_path / "x-epo.fif")
    epochs.export(tmp_path / "x.set")
    cells = {
        "trial": np.empty(20, object),
        "time": np.empty(20, object),
        "fsample": 100.0,
    }
    cells["trial"][:], cells["time"][:] = list(1e6 * epochs.get_data()), [TIMES] * 20
    savemat(tmp_path / "trials.mat", {"data_clean": ft | cells})
    average = {
        "avg": 1e6 * epochs.average().data,
        "time": TIMES,
        "dof": np.full((32, 60), 20),
    }
    savemat(tmp_path / "average.mat", {"tone": ft | average})
    fif = counted(capsys, tmp_path / "*-epo.fif")
    assert fif["n_sources"] == 2
    for name, *flags in (
        ["x.set"],
        ["trials.mat", "--montage", "biosemi32"],
        ["average.mat", "--montage", "biosemi32"],
    ):
        found = counted(capsys, tmp_path / name, *flags)
        np.testing.assert_allclose(found["positions"], fif["positions"], atol=0.004)
        assert (found["tmin"], found["warnings"]) == (0, [])


def test_a_missing_package_is_named(tmp_path, monkeypatch, capsys):
    (tmp_path / "x.mat").touch()
    monkeypatch.setitem(sys.modules, "pymatreader", None)
    assert main(["estimate", str(tmp_path / "x.mat")]) == 1
    assert capsys.readouterr().err.endswith("need a package: pip install pymatreader\n")


def test_a_spreadsheet_of_positions_as_users_save_it(tmp_path):
    montage, path = cap().get_montage(), tmp_path / "cap.csv"
    places = montage.get_positions()["ch_pos"]
    rows = [
        f"{name.upper()};5;"
        + ";".join(f"{1e3 * x:.3f}".replace(".", ",") for x in place)
        for name, place in places.items()
    ]
    path.write_text(
        "\r\n".join(["My cap", "Name;Ohm;X;Y;Z", *rows[1:], ";;;;"]), "utf-8-sig"
    )
    person(0)[0].set_montage(None).save(tmp_path / "x-ave.fif")
    with pytest.warns(UserWarning, match="The montage lacks Fp1"):
        (evoked,) = read_recordings(tmp_path / "x-ave.fif", montage=read_montage(path))
    np.testing.assert_allclose(
        evoked.info["chs"][5]["loc"][:3], places[evoked.ch_names[5]], atol=1e-6
    )
    assert evoked.info["bads"] == ["Fp1"]
    path.write_text("name,x,y,z\nCz,0,0,9 cm")
    with pytest.raises(ValueError, match="Line 2 has '9 cm'"):
        read_montage(path)


def test_patterns_are_expanded_and_one_person_s_two_files_are_one(tmp_path):
    for name in "sub-01-ave.fif", "sub-01-epo.fif", "sub-02-epo.fif", "other-ave.fif":
        (tmp_path / name).touch()
    for in_band, first in (False, "sub-01-ave.fif"), (True, "sub-01-epo.fif"):
        found = name_files([tmp_path / "sub-*.fif"], in_band)
        assert {k: p.name for k, p in found.items()} == {
            "sub-01": first,
            "sub-02": "sub-02-epo.fif",
        }
    with pytest.raises(FileNotFoundError, match="No file matches"):
        name_files([tmp_path / "x*.fif"], False)


def test_sub_events_are_matched_as_mne_matches_them():
    epochs, turned = trials(), trials(1)
    turned.event_id = {"left/tone": 1, "right/tone": 2}
    people = read_people({"a": epochs, "b": turned}, False)[0]
    assert list(people["a"]) == list(people["b"]) == ["tone/left", "tone/right"]
    for whole in "tone", "0.50 × tone/left + 0.50 × tone/right":
        people, _, warnings = read_people(
            {"a": epochs.average(by_event_type=True), "b": {whole: epochs}}, False
        )
        assert list(people["a"]) == [whole] and not warnings
        np.testing.assert_allclose(
            people["a"][whole].data, epochs["tone"].average().data
        )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--tmin 0.3 --tmax 0.1", "--tmin is 0.3, which is above --tmax"),
        ("--n-jobs 0", "cannot be 0"),
        ("--reg -1", "reg"),
        ("--montage nowhere", "is no file, and none of MNE's"),
        ("--out broken-ave.fif/out", "is a file, and no folder"),
    ],
)
@pytest.mark.parametrize("command", ["group", "bids"])
def test_wrong_arguments_are_refused_before_any_file_is_read(
    command, flags, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sub-1/eeg").mkdir(parents=True)
    for name in "broken-ave.fif", "sub-1/eeg/sub-1_ave.fif":
        Path(name).touch()
    assert main([command, ".", "--out", "out", *flags.split()]) == 1
    assert message in capsys.readouterr().err and not Path("out").exists()


def contents(folder):
    """Return the files; the report, which has a time and random names, only by its being whole."""
    return {
        p.name: p.read_text().rstrip().endswith("</html>")
        if p.suffix == ".html"
        else p.read_bytes()
        for p in folder.iterdir()
        if p.suffix != ".h5" and p.is_file()
    } | {"times": len(read_source_count(folder / "group-nsources.h5").times)}


def in_child(arguments, prepare):
    """Run a command in a forked process, and return its status."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    status = 99
    try:
        prepare()
        status = main(arguments)
    finally:
        os._exit(status)


@pytest.fixture(scope="module")
def old_and_new(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    for name, tmax in ("old", "0.2"), ("new", "0.15"):
        assert (
            main(["group", str(study), "--out", str(folder / name), "--tmax", tmax])
            == 0
        )
        (folder / name / "notes.txt").write_text("mine")
    return folder / "old", folder / "new"


@posix
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_kill_leaves_the_old_folder_or_the_new_one(study, old_and_new, tmp_path):
    old, new = map(contents, old_and_new)
    out = shutil.copytree(old_and_new[0], tmp_path / "out")
    arguments = [
        "group",
        str(study),
        "--out",
        str(out),
        "--tmax",
        "0.15",
        "--overwrite",
    ]
    # At the first file, and once the old ones are aside and the first new one is in.
    for owner, name, expected in (os, "fsync", old), (Path, "replace", new):
        real = getattr(owner, name)

        def dying(path, *args, real=real, name=name):
            if name == "fsync" or path.match(".nsources-new/counts.tsv"):
                os.kill(os.getpid(), signal.SIGKILL)
            return real(path, *args)

        status = in_child(arguments, partial(setattr, owner, name, dying))
        for path in out.glob(
            ".nsources-partial-*"
        ):  # What a kill leaves is told by its age.
            os.utime(path, (0, 0))
        read_source_count(out / "group-nsources.h5")
        assert status == -signal.SIGKILL and contents(out) == expected
    assert not list(out.glob(".*"))
    assert list(tmp_path.iterdir()) == [out]


@posix
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("limit", [5_000, 100_000])
def test_a_limit_on_file_size_gives_one_line(study, old_and_new, limit, tmp_path):
    import resource

    out = shutil.copytree(old_and_new[0], tmp_path / "out")
    reader, writer = os.pipe()

    def prepare():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
        sys.stderr = os.fdopen(writer, "w")

    assert (
        in_child(["group", str(study), "--out", str(out), "--overwrite"], prepare) == 1
    )
    os.close(writer)
    with os.fdopen(reader) as pipe:
        said = pipe.read()
    assert "Traceback" not in said and f"too large, so {out} was left as it was" in said
    assert contents(out) == contents(old_and_new[0]) and list(tmp_path.iterdir()) == [
        out
    ]


def test_a_narrow_console_and_an_odd_name_cost_nothing(study, tmp_path):
    (tmp_path / "data").mkdir()  # A folder inside is no reason to refuse, and stays.
    command = [
        sys.executable,
        "-m",
        "mne_nsources",
        "group",
        f"{study}/sub-*-ave.fif",
        "--out",
        ".",
    ]
    environment = os.environ | {"PYTHONIOENCODING": "cp1251"}
    done = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, check=True
    )
    group = read_source_count(tmp_path / "group-nsources.h5")
    assert (
        rb"H\xf6r" in done.stdout
        and len(group.subjects) == 3
        and (tmp_path / "data").is_dir()
    )
    assert mni_errors(group, [[-45, -22.5, 15]]) < 5


def test_the_study_s_model_is_redone_if_damaged_and_moved_if_stale(
    eeg, tmp_path, monkeypatch
):
    for name in "update_subject_report", "update_study_report":
        monkeypatch.setattr(f"mne_nsources.study._run.{name}", lambda *_: None)
    evoked = write_session(eeg, tmp_path / "in", "01", "a", conditions={"left": 1})
    run = partial(
        estimate_bids, tmp_path / "in", tmp_path / "out", reg=0.1, verbose="error"
    )
    run(group=True)
    folder = tmp_path / "out/group/ses-a_task-t"
    own = read_source_count(folder / "group-nsources.h5").results["sub-01"]["left"]
    assert (own.rank, own.settings["reg"]) == (60, 0.1)
    whole = (folder / "sources.tsv").read_text()
    (folder / "sources.tsv").write_text(whole[:50])
    run(group=True)
    run()
    assert (folder / "sources.tsv").read_text() == whole
    os.utime(evoked, (0, 0))
    run()
    assert not list(folder.iterdir())


def test_workers_draw_without_a_display(monkeypatch):
    distributed, backends = pytest.importorskip("distributed"), []
    monkeypatch.setattr("matplotlib.use", backends.append)
    options = {
        "processes": False,
        "n_workers": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
        "protocol": "tcp://",
    }
    with distributed.Client(**options) as client:
        assert list(_workers._on_dask(client, [dict])) == [""]
    assert backends == ["agg"]
