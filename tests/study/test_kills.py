"""A run that is killed at any write loses no result."""

import os
import shutil
import signal
import stat
from fnmatch import fnmatch
from itertools import count
from pathlib import Path

import pytest
from studies import table, write_session

from mne_nsources import SourceCountWarning, estimate_bids, read_source_count
from mne_nsources._files import (
    finish_replacement,
    remove_partial_files,
    settled,
    whole_file,
    whole_folder,
    write_text,
)


@pytest.fixture
def done(eeg, tmp_path, monkeypatch):
    """A finished study of one subject, without the reports, which take long."""
    for name in "update_subject_report", "update_study_report":
        monkeypatch.setattr(f"mne_nsources.study._run.{name}", lambda *_: None)
    write_session(eeg, tmp_path / "root", "01", "a", conditions={"left": 1})
    run(tmp_path, tmp_path / "done")
    return tmp_path


def run(folder, out, **options):
    estimate_bids(
        folder / "root", out, method="rmt", picks="eeg", verbose="error", **options
    )


def windows(out):
    return {(r.comment, r.window) for r in map(read_source_count, out.rglob("*.h5"))}


def killed_at(step, job):
    """Run a job in a child that is killed before its n-th change to a file; tell if it was."""
    if child := os.fork():
        return os.WIFSIGNALED(os.waitpid(child, 0)[1])
    steps = count()

    def dying(change):
        def changed(*args, **options):
            if next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)
            return change(*args, **options)

        return changed

    for name in "replace", "unlink", "rmdir":
        setattr(Path, name, dying(getattr(Path, name)))
    try:
        job()
    finally:
        os._exit(0)


def grow_old(folder):
    """What a killed writer has left is told by its age."""
    for path in folder.rglob(".nsources-partial-*"):
        os.utime(path, (0, 0))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="It needs fork.")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("options", [{"overwrite": True}, {"tmax": 0.15}])
def test_a_kill_at_every_write_and_a_rerun(done, options):
    before = windows(done / "done")
    for step in count():
        out = shutil.copytree(done / "done", done / str(step))
        if not killed_at(step, lambda out=out: run(done, out, **options)):
            break
        grow_old(out)
        run(done, out, tmax=0.1)
        assert before < windows(out) and {row["tmax"] for row in table(out)} == {"0.1"}
        assert not list(out.rglob(".nsources-partial-*"))
    assert step > 3


def test_a_damaged_sidecar_loses_nothing(done):
    before = windows(done / "done")
    next(done.glob("done/sub-01/**/*_nsources.json")).write_text("{")
    run(done, done / "done", tmax=0.1)
    assert before < windows(done / "done")


def test_another_job_spares_a_file_that_is_being_written(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: remove_partial_files(tmp_path))
    with whole_file(tmp_path / "x.txt", False) as scratch:
        scratch.write_text("whole")
    assert (tmp_path / "x.txt").read_text() == "whole"


NAMES = "a.tsv", "b.tsv", "c.h5"


def write_set(folder, text):
    with whole_folder(folder) as staged:
        for name in NAMES:
            (staged / name).write_text(text)


def texts(folder):
    return {(folder / name).read_text() for name in NAMES}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="It needs fork.")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_kill_at_every_step_of_a_replacement_leaves_a_whole_set(tmp_path):
    found = []
    for step in count():
        write_set(out := tmp_path / str(step), "old")
        if not killed_at(step, lambda out=out: write_set(out, "new")):
            break
        assert len({path.read_text() for path in out.glob("[!.]*")}) <= 1
        # The run that takes it up may be killed too.
        killed_at(1, lambda out=out: finish_replacement(out))
        found.append(settled(out / "c.h5").read_text())
        assert texts(out) == {found[-1]}
        grow_old(out)
        write_set(out, "newer")
        assert texts(out) == {"newer"} and not list(out.glob(".*"))
    assert found == ["old"] + ["new"] * (3 * len(NAMES) + 2)


def test_a_file_that_cannot_be_moved_leaves_the_old_set(tmp_path, monkeypatch):
    write_set(tmp_path, "old")
    move = Path.replace

    def locked(path, target):
        if path == tmp_path / "b.tsv":
            raise PermissionError("It is open in a spreadsheet.")
        return move(path, target)

    monkeypatch.setattr(Path, "replace", locked)
    with pytest.raises(PermissionError):
        write_set(tmp_path, "new")
    assert texts(tmp_path) == {"old"} and not list(tmp_path.glob(".*"))


@pytest.mark.skipif(os.name != "posix", reason="It needs POSIX permissions.")
def test_the_folder_stays_and_replaced_files_keep_their_permissions(tmp_path):
    write_set(out := tmp_path / "out", "old")
    for name in NAMES:
        (out / name).chmod(0o640)
    before = out.stat().st_ino  # What a mount, or a shell in it, holds on to.
    write_set(out, "new")
    write_text(out / "a.tsv", "new", overwrite=True)
    assert texts(out) == {"new"} and out.stat().st_ino == before
    assert {stat.S_IMODE((out / name).stat().st_mode) for name in NAMES} == {0o640}


def test_an_edited_table_is_kept(done):
    run(done, out := done / "done")
    assert not (out / "superseded").exists()
    edited = (out / "nsources.tsv").read_text().replace("left", "left, to exclude")
    (out / "nsources.tsv").write_text(edited)
    with pytest.warns(SourceCountWarning, match="superseded"):
        estimate_bids(done / "root", out, method="rmt", picks="eeg")
    assert [p.read_text() for p in out.glob("superseded/*/nsources.tsv")] == [edited]
    assert table(out)[0]["condition"] == "left"


def test_the_validator_is_told_of_every_file_that_bids_lacks(done):
    patterns = (done / "done" / ".bidsignore").read_text().split()
    files = [path.name for path in done.glob("done/**/*.*")]
    left = {name for name in files if not any(fnmatch(name, p) for p in patterns)}
    assert left == {"dataset_description.json", ".bidsignore"}
