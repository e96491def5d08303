"""The step on a tree of derivatives."""

import json
import shutil
import subprocess
import sys
import time

import pytest
from studies import CONDITIONS, table, write_session

from mne_nsources import SourceCountWarning, estimate_bids, read_source_count
from mne_nsources.commands._main import main
from mne_nsources.study._discover import find_inputs
from mne_nsources.study._recording import file_labels


@pytest.fixture(scope="module")
def study(eeg, tmp_path_factory):
    """A study with one corrupt file, and the output of a serial run."""
    root, out = tmp_path_factory.mktemp("pipeline"), tmp_path_factory.mktemp("out")
    write_session(eeg, root, "01", "a")
    write_session(eeg, root, "02", "a").write_bytes(b"corrupt")
    write_session(eeg, root, "02", "b", old_names=True, conditions={"rest": 0})
    write_session(eeg, root, "average", "a")
    with pytest.warns(
        SourceCountWarning, match="sub-02 failed on sub-02_ses-a_task-t_ave.fif"
    ):
        estimate_bids(root, out)
    return root, out


def stamps(out):
    return {
        path.relative_to(out): path.stat().st_mtime_ns
        for path in out.rglob("*")
        if path.is_file()
    }


def test_table_results_and_reports(study):
    _, out = study
    rows = table(out)
    assert [
        [row[key] for key in ("subject", "session", "condition", "n_sources", "rank")]
        for row in rows
    ] == [
        ["01", "a", "<b>a/b</b>", "1", "60"],
        ["01", "a", "'=1+1", "2", "60"],
        ["02", "a", "n/a", "n/a", "n/a"],
        ["02", "b", "rest", "0", "63"],
    ]
    assert "Cannot read" in rows[2]["error"]
    assert [read_source_count(out / row["result"]).comment for row in rows[:2]] == list(
        CONDITIONS
    )
    assert not set("<>=+ ") & set("".join(map(str, stamps(out))))
    html = (out / "sub-01" / "sub-01_report.html").read_text(encoding="utf-8")
    assert "<b>a/b" not in html and "&lt;b&gt;a/b" in html
    assert (
        json.loads((out / "dataset_description.json").read_text())["DatasetType"]
        == "derivative"
    )


def test_a_rerun_redoes_only_what_changed(study, tmp_path, capsys):
    root, out = (shutil.copytree(path, tmp_path / path.name) for path in study)
    before = stamps(out)
    assert main(["bids", str(root), "--out", str(out)]) == 1
    assert "sub-02 failed" in capsys.readouterr().err.splitlines()[-1]
    assert stamps(out) == before
    next(root.glob("sub-02/ses-b/eeg/*_cov.fif")).touch()
    main(["bids", str(root), "--out", str(out), "--subject", "02"])
    assert {
        path.parts[0] for path, stamp in stamps(out).items() if stamp != before[path]
    } == {"sub-02", "nsources_report.html", "nsources_report.json"}
    assert table(out) == table(study[1])


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("mne_nsources.viz._report.add_section", lambda *args: None)


def test_kill_and_resume(study, tmp_path, no_figures):
    root, finished = study
    arguments = ["bids", str(root), "--out", str(tmp_path)]
    with subprocess.Popen(
        [sys.executable, "-m", "mne_nsources", *arguments], stderr=subprocess.DEVNULL
    ) as process:
        while not list(tmp_path.rglob("*.h5")) and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert not (tmp_path / "nsources.tsv").exists()
    assert all(read_source_count(path).n_sources for path in tmp_path.rglob("*.h5"))
    main(arguments)
    assert table(tmp_path) == table(finished)
    current = {path for path in stamps(tmp_path) if path.parts[0] != "superseded"}
    assert current == set(stamps(finished))


def test_dask_gives_the_serial_table(study, tmp_path, no_figures):
    from distributed import LocalCluster

    root, finished = study
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "protocol": "tcp://",
        "processes": False,
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        main(
            [
                "bids",
                str(root),
                "--out",
                str(tmp_path),
                "--dask-scheduler",
                cluster.scheduler_address,
            ]
        )
    assert table(tmp_path) == table(finished)


def test_matching_and_ambiguity(tmp_path):
    names = "task-t_acq-x_ave task-t_acq-x_fwd task-u_acq-x_fwd acq-y_fwd "
    names += "acq-x_proc-clean_cov task-noise_acq-x_proc-clean_cov"
    evoked, forward, *_, room = paths = [
        tmp_path / f"sub-1_{name}.fif" for name in names.split()
    ]
    for path in paths:
        path.touch()
    with pytest.raises(
        ValueError, match="sub-1_acq-x_proc-clean_cov.fif, sub-1_task-noise.*--cov"
    ):
        find_inputs(evoked, "auto", True)
    found = find_inputs(evoked, "emptyroom", True)
    assert (found.forward, found.cov) == (forward, room)
    with pytest.raises(FileNotFoundError, match="No custom covariance"):
        find_inputs(evoked, "custom", True)


def test_labels_never_collide():
    labels = file_labels(["a/b", "a-b", "ab", "AB", "x", "x", "", "../..", "left"])
    assert len({label.lower() for label in labels}) == 9
    assert all(label.isalnum() for label in labels) and labels[-1] == "left"


def test_refusals(study, tmp_path):
    with pytest.raises(FileNotFoundError, match="No evokeds"):
        estimate_bids(tmp_path, tmp_path / "out")
    with pytest.raises(ValueError, match="subjects 07. There are 01, 02"):
        estimate_bids(study[0], tmp_path, subjects="sub-07")
    (tmp_path / "dataset_description.json").write_text("{}")
    with pytest.raises(FileExistsError, match="another dataset"):
        estimate_bids(study[0], tmp_path)
