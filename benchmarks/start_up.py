"""How long the package and its command take to start, against MNE in the same run."""

import subprocess
import sys
from functools import partial
from pathlib import Path

from common import report
from speed import seconds

PYTHON, COMMAND = [sys.executable, "-c"], Path(sys.executable).with_name("mne-nsources")
PAIRS = {
    "``mne-nsources --help`` over ``import mne``": (
        [COMMAND, "--help"],
        [*PYTHON, "import mne"],
    ),
    "``import mne_nsources`` over ``import mne``": (
        [*PYTHON, "import mne_nsources"],
        [*PYTHON, "import mne"],
    ),
    "Loading ``estimate`` over loading ``mne.Evoked``": (
        [*PYTHON, "from mne_nsources import estimate"],
        [*PYTHON, "from mne import Evoked"],
    ),
}

if __name__ == "__main__":
    rows = []
    for name, commands in PAIRS.items():
        ours, theirs = (
            seconds(partial(subprocess.run, c, check=True, capture_output=True))
            for c in commands
        )
        rows.append([name, f"{ours / theirs:.2f}"])
    report("start_up", ["In a new process", "Ratio of times"], rows)
