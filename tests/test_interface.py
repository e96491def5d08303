"""A user's script is checked by mypy, and nothing loads before it is needed."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import mne_nsources

SCRIPT = """
import mne
from mne_nsources import compare, estimate, estimate_epochs, estimate_windows, fit_dipoles

evoked = mne.read_evokeds("x-ave.fif", 0)
count: int = estimate(evoked).n_sources + estimate([evoked])[0].n_sources
dipoles, residual = fit_dipoles(evoked, None, None, 2, return_residual=True)
estimate(evoked).n_sorces
estimate([evoked, evoked])[0].latences
estimate_windows(evoked, duration=1).cuonts
compare(evoked).erors
estimate_epochs(evoked).focii
"""


def test_mypy_catches_a_misspelt_attribute(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "script.py").write_text(SCRIPT)
    options = [
        "--ignore-missing-imports",
        "--follow-imports=silent",
        "--no-site-packages",
    ]
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *options, "script.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(Path(mne_nsources.__file__).parents[1])},
        capture_output=True,
        text=True,
    )
    assert re.findall(r'error: "(\w+)" has no attribute "(\w+)"', done.stdout) == [
        ("SourceCountResult", "n_sorces"),
        ("SourceCountResult", "latences"),
        ("SourceCountSeries", "cuonts"),
        ("MethodComparison", "erors"),
        ("EpochSourceCounts", "focii"),
    ]
    assert "Found 5 errors" in done.stdout


@pytest.mark.parametrize(("arguments", "loads"), [([], False), (["estimate"], True)])
def test_help_loads_only_what_it_shows(arguments, loads):
    command = [sys.executable, "-X", "importtime", "-m", "mne_nsources"]
    done = subprocess.run(
        [*command, *arguments, "--help"], capture_output=True, text=True, check=True
    )
    assert (" numpy\n" in done.stderr) == ("wax_kailath" in done.stdout) == loads
