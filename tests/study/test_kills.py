"""A run that is killed at any write loses no result."""

import os
import shutil
import signal
from itertools import count
from pathlib import Path

import pytest
from studies import table, write_session

from mne_nsources import estimate_bids, read_source_count
from mne_nsources._files import remove_partial_files, whole_file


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

    Path.replace, Path.unlink = dying(Path.replace), dying(Path.unlink)
    try:
        job()
    finally:
        os._exit(0)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="It needs fork.")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("options", [{"overwrite": True}, {"tmax": 0.15}])
def test_a_kill_at_every_write_and_a_rerun(done, options):
    before = windows(done / "done")
    for step in count():
        out = shutil.copytree(done / "done", done / str(step))
        if not killed_at(step, lambda out=out: run(done, out, **options)):
            break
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
