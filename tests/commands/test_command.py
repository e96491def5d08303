"""The command for one file."""

import json
import subprocess
import sys

import mne
import pytest

import mne_nsources
from mne_nsources.commands._main import main


@pytest.fixture(scope="module")
def files(eeg, tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    one = eeg.evoked(1)
    one.comment = "one"
    mne.write_evokeds(folder / "x-ave.fif", [one, eeg.evoked()])
    eeg.epochs(event_id={"tone/left": 1}).save(folder / "x-epo.fif")
    eeg.noise_raw(500).save(folder / "x_raw.fif")
    mne.write_forward_solution(folder / "x-fwd.fif", eeg.forward)
    eeg.cov.save(folder / "x-cov.fif")
    (folder / "broken-ave.fif").write_bytes((folder / "x-ave.fif").read_bytes()[:3000])
    return folder


def test_demo_finds_the_true_counts():
    done = subprocess.run(
        [sys.executable, "-m", "mne_nsources", "demo"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.startswith("Simulated")
    assert [line[17:].split()[:2] for line in done.stdout.splitlines()[2:]] == [
        [k, k] for k in "0123"
    ]


@pytest.mark.parametrize(
    ("arguments", "count"),
    [
        ("x-ave.fif --condition one", 1),
        ("x-ave.fif --condition 1", 2),
        ("x-epo.fif --condition tone", 2),
        ("x_raw.fif", 0),
    ],
)
def test_estimate_reads_every_kind(files, arguments, count, monkeypatch, capsys):
    monkeypatch.chdir(files)
    assert (
        main(f"estimate {arguments} --fwd x-fwd.fif --cov x-cov.fif --json".split())
        == 0
    )
    assert json.loads(capsys.readouterr().out)["n_sources"] == count


def test_estimate_writes_files_once(files, tmp_path, capsys):
    out, report = tmp_path / "x-nsources.h5", tmp_path / "x.html"
    arguments = [
        "estimate",
        str(files / "x-ave.fif"),
        "--condition",
        "two",
        "--out",
        str(out),
        "--report",
        str(report),
    ]
    assert main(arguments) == 0
    assert "2 sources" in capsys.readouterr().out and "2 sources" in report.read_text(
        encoding="utf-8"
    )
    assert mne_nsources.read_source_count(out).method == "rmt"
    assert main(arguments) == 1
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing-ave.fif", "no file missing-ave.fif"),
        ("broken-ave.fif", "Cannot read broken-ave.fif"),
        ("x-cov.fif", "Cannot read x-cov.fif"),
        ("x-ave.fif --fwd x-cov.fif", "as a forward"),
        ("x-ave.fif --condition three", "It has 'one', 'two'"),
        ("x-ave.fif --out y-nsources.h5", "with --condition"),
        ("x-ave.fif --tmin 50 --tmax 100", "milliseconds"),
    ],
)
def test_errors_are_one_line(files, arguments, message, monkeypatch, capsys):
    monkeypatch.chdir(files)
    assert main(["estimate", *arguments.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_information_commands(capsys):
    assert main(["sys-info"]) == 0
    assert mne.__version__ in capsys.readouterr().out
    for arguments, status, text in [
        ("--version", 0, mne_nsources.__version__),
        ("--help", 0, "examples:"),
        ("bids", 2, "required"),
    ]:
        with pytest.raises(SystemExit) as stop:
            main([arguments])
        assert stop.value.code == status
        assert text in "".join(capsys.readouterr())
