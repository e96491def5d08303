"""A study never loses a result, and never forgets a failure."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import mne
import psutil
import pytest
from helpers import Head
from joblib import parallel_config
from studies import table, write_session

from mne_nsources import (
    RandomMatrix,
    SourceCountWarning,
    estimate_bids,
    read_source_count,
)
from mne_nsources.commands._main import main
from mne_nsources.study._recording import shared_labels

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(autouse=True)
def _empty_reports(monkeypatch, request):
    """Leave the reports without figures, for speed, unless those are tested."""
    monkeypatch.setattr("mne_nsources.viz._report.add_section", lambda *args: None)
    if request.node.name != "test_the_studys_report":
        monkeypatch.setattr("mne_nsources.viz._report.add_figure", lambda *args: None)


@pytest.fixture
def root(eeg, tmp_path):
    """Two subjects with one and two sources."""
    write_session(eeg, tmp_path / "root", "01", "a", conditions={"left": 1})
    write_session(eeg, tmp_path / "root", "02", "a", conditions={"left": 2})
    return tmp_path / "root"


def run(root, *more):
    return main(["bids", str(root), "--out", str(root.with_name("out")), *more])


def column(out, name):
    return [row[name] for row in table(out)]


def results(out):
    """Return the bytes of a folder's current results, which its table must list."""
    found = {
        p.relative_to(out).as_posix(): p.read_bytes() for p in out.glob("sub-*/**/*.h5")
    }
    assert set(found) <= set(column(out, "result"))
    return found


def evoked_file(root, subject):
    return next(root.glob(f"sub-{subject}/*/*/*task-t_ave.fif"))


def test_the_forwards_types_are_the_default_for_every_method(
    opm, eeg, tmp_path, capsys
):
    both = Head.around(
        opm.evoked().add_channels([eeg.evoked()], force_update_info=True).info
    )
    root, out = tmp_path / "root", tmp_path / "out"
    path = write_session(both, root, "01", "a", old_names=True, conditions={"left": 1})
    (evoked,) = mne.read_evokeds(path)
    evoked.data[100:] = eeg.evoked(3).data
    evoked.save(path, overwrite=True)
    mne.write_forward_solution(
        next(root.rglob("*_fwd.fif")), opm.forward, overwrite=True
    )
    for picks, expected in [(None, (1, ["mag"])), ("eeg", (3, ["eeg"]))]:
        (row,) = estimate_bids(root, out, method="rmt", picks=picks, verbose="error")
        assert (row["n_sources"], row["channel_types"]) == expected
    assert run(root, "--method", "rmt", "--picks", "mag", "eeg") == 0
    assert column(out, "channel_types") == ["mag eeg"]
    capsys.readouterr()
    assert main(["estimate", str(path), "--picks", "meg", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["n_sources"] == 1


def test_a_failure_is_remembered_until_it_is_mended(root, capsys):
    out, path = root.with_name("out"), evoked_file(root, "02")
    assert run(root) == 0
    before, sound = results(out), path.read_bytes()
    path.write_bytes(b"corrupt")
    for more in ((), ("--subject", "01")):
        assert run(root, *more) == 1
        assert "sub-02 failed" in capsys.readouterr().err
        assert column(out, "n_sources") == ["1", "n/a"]
    (archive,) = (out / "superseded").iterdir()
    assert results(out) | results(archive) == before
    path.write_bytes(sound)
    assert run(root, "--subject", "02") == 0 and column(out, "n_sources") == ["1", "2"]


def test_other_settings_move_the_earlier_analysis_aside(root, capsys):
    out = root.with_name("out")
    run(root)
    rows, before = table(out), results(out)
    assert run(root, "--tmax", "40") == 1
    (archive,) = (out / "superseded").iterdir()
    assert f"moved to {archive}" in capsys.readouterr().err
    assert (table(archive), results(archive), results(out)) == (rows, before, {})
    assert len(list(archive.rglob("*.html"))) == 3
    assert run(root) == run(root, "--overwrite") == 0 and table(out) == rows
    assert list((out / "superseded").iterdir()) == [archive]


def test_mixed_settings_are_announced_until_they_are_alike(root):
    out = root.with_name("out")
    run(root)
    with pytest.warns(SourceCountWarning) as said:
        estimate_bids(root, out, tmax=0.1, subjects="01")
    assert "mixes settings (sub-01: method=dipoles tmax=0.1" in str(said[0].message)
    assert "moved to" in str(said[1].message)
    assert (
        column(out, "tmax") == ["0.1", "0.199"]
        and len(set(column(out, "settings"))) == 2
    )
    assert "mixes settings" in (out / "nsources_report.html").read_text(
        encoding="utf-8"
    )
    with pytest.warns(SourceCountWarning, match="^Earlier results were superseded"):
        estimate_bids(root, out, tmax=0.1)
    assert len(set(column(out, "settings"))) == 1


def test_results_of_what_has_gone_do_not_linger(root):
    out, path = root.with_name("out"), evoked_file(root, "01")
    run(root)
    before = results(out)
    (evoked,) = mne.read_evokeds(path)
    evoked.comment = "renamed"
    evoked.save(path, overwrite=True)
    shutil.rmtree(root / "sub-02")
    assert run(root) == 0
    (archive,) = (out / "superseded").iterdir()
    assert results(archive) == before and len(results(out)) == 1
    assert not list(out.glob("sub-02/**/*.*"))


@pytest.mark.parametrize("version", [1, 2])
def test_a_saved_folder_is_continued(root, version, capsys):
    out = shutil.copytree(DATA / f"study-v{version}", root.with_name("out"))
    before = {path.read_bytes() for path in out.rglob("*.h5")}
    assert run(root, "--subject", "01") == 1
    assert "sub-02 failed" in capsys.readouterr().err
    assert column(out, "n_sources") == ["1", "n/a"]
    shutil.rmtree(out)
    shutil.copytree(DATA / f"study-v{version}", out)
    assert run(root, "--subject", "02") == 0
    assert "mixes settings" in capsys.readouterr().err
    assert column(out, "n_sources") == ["1", "2"] and len(results(out)) == 2
    assert column(out, "condition_label") == ["left"] * 2
    assert run(root) == 0 and len(set(column(out, "settings"))) == 1
    assert before <= {path.read_bytes() for path in out.glob("superseded/**/*.h5")}
    assert all(read_source_count(path).n_sources for path in out.rglob("*.h5"))


def test_a_folder_of_a_newer_release_is_left_alone(root):
    out = shutil.copytree(DATA / "study-v2", root.with_name("out"))
    next(out.glob("sub-01/**/*_nsources.json")).write_text('{"version": 3}')
    before = results(out)
    with pytest.raises(ValueError, match="version 3, from a newer release"):
        estimate_bids(root, out)
    assert results(out) == before


def test_conditions_get_one_label_in_every_recording():
    comments = [
        ["0.50 × a/l + 0.50 × a/r", "v", "(0.50 × a/l + 0.50 × a/r) - v", "-a/l + v"],
        ["0.53 × a/l + 0.47 × a/r", "v", "(0.53 × a/l + 0.47 × a/r) - v", "-a/l + v"],
        ["a/r", "v", "a/r - v", "-a/l + v"],
        ["a/l", "2 × 2", "0.5 × x - y", "0.2 × x - y", "1.5"],
    ]
    recordings = [[{"task": "t", "condition": c} for c in some] for some in comments]
    shared_labels(recordings)
    *alike, other = ([row["condition_label"] for row in rows] for rows in recordings)
    assert alike == [["a/l + a/r", "v", "(a/l + a/r) - v", "-a/l + v"]] * 3
    assert other == ["a/l", "2 × 2", "x - y", "x - y (2)", "1.5"]


@pytest.mark.parametrize(
    ("whole", "part"),
    [
        ("v - (l + r)", "v - r"),
        ("-(l + r) + v", "-r + v"),
        ("(l + r) - (x (1) + y)", "r - x (1)"),
    ],
)
def test_a_contrast_that_lacks_an_event_keeps_its_label(whole, part):
    recordings = [[{"task": "t", "condition": text}] for text in (whole, part)]
    shared_labels(recordings)
    assert [rows[0]["condition_label"] for rows in recordings] == [whole, whole]


def test_another_trans_renews_the_reports(root, tmp_path):
    trans, stamps = tmp_path / "01-trans.fif", []
    for shift in 0.01, 0.02:
        matrix = mne.transforms.translation(x=shift)
        mne.transforms.Transform("head", "mri", matrix).save(trans, overwrite=True)
        run(root, "--subject", "01", "--trans", str(tmp_path / "{subject}-trans.fif"))
        stamps.append({p.read_text() for p in root.parent.glob("out/**/*report.json")})
    assert len(stamps[0] | stamps[1]) == 4


def test_provenance(root):
    out = root.with_name("out")
    run(root)
    links = json.loads((out / "dataset_description.json").read_text())["DatasetLinks"]
    sidecar = json.loads(next(out.glob("sub-01/**/*_nsources.json")).read_text())
    uris = [uri.split(":") for uri in sidecar["Sources"]]
    assert all((out / links[name] / path).is_file() for _, name, path in uris)
    assert [path[-7:] for *_, path in uris[:3]] == ["ave.fif", "fwd.fif", "cov.fif"]
    described = json.loads((out / "nsources.json").read_text())
    released = list(table(DATA / "study-v1")[0])
    assert list(described) == list(table(out)[0]) and list(described)[:19] == released
    assert described["tmin"]["Units"] == "s"


def test_the_studys_report(root, eeg):
    write_session(eeg, root, "03", "a", conditions={"<i>$\\x$": 3})
    evoked_file(root, "02").write_bytes(b"corrupt")
    run(root, "--max-sources", "2")
    html = (root.with_name("out") / "nsources_report.html").read_text(encoding="utf-8")
    assert "By condition" in html and "All subjects" in html
    assert "t: left" in html and "could not be drawn" not in html
    assert "reached its limit" in html and "sub-02: Cannot read" in html
    assert "t: &lt;i&gt;" in html and "<i>$" not in html


def test_missing_anatomy_costs_no_report(root, tmp_path):
    assert run(root, "--subjects-dir", str(tmp_path)) == 1
    out = root.with_name("out")
    assert column(out, "n_sources") == ["1", "n/a", "2", "n/a"]
    assert (
        "no anatomy" in table(out)[1]["error"] and len(list(out.rglob("*.html"))) == 3
    )


def test_a_worker_that_dies_costs_one_row(root, monkeypatch):
    # New workers would otherwise have to load Matplotlib.
    monkeypatch.setattr(
        "mne_nsources.study._run.update_subject_report", lambda *_: None
    )

    class Fatal(RandomMatrix):
        def _count(self, *args):
            decision = super()._count(*args)
            return os._exit(1) if decision.n_sources == 2 else decision

    out = root.with_name("out")
    with pytest.warns(SourceCountWarning, match="sub-02 failed.*died"):
        estimate_bids(root, out, method=Fatal(), n_jobs=2)
    assert column(out, "n_sources") == ["1", "n/a"]


def test_the_multiprocessing_backend(root):
    with parallel_config("multiprocessing"):
        rows = estimate_bids(root, root.with_name("out"), method="rmt", n_jobs=2)
    assert [row["n_sources"] for row in rows] == [1, 2]


@pytest.mark.skipif(os.name != "posix", reason="Workers are watched on POSIX only.")
def test_workers_end_when_the_command_is_killed(root):
    out = root.with_name("out")
    command = [sys.executable, "-m", "mne_nsources", "bids", root, "--out", out]
    with subprocess.Popen(
        [*command, "--n-jobs", "2"], stderr=subprocess.DEVNULL
    ) as process:
        while not list(out.rglob("*.h5")) and process.poll() is None:
            time.sleep(0.01)
        children = psutil.Process(process.pid).children()
        process.kill()

    def alive(child):
        with suppress(psutil.NoSuchProcess):
            return child.status() != psutil.STATUS_ZOMBIE

    deadline = time.monotonic() + 60  # Left alone, joblib's workers wait for 300 s.
    while any(map(alive, children)) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert len(children) >= 2 and not any(map(alive, children))
