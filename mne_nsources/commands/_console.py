"""Print in a way that cannot fail, whatever the console can show and whoever is listening."""

import os
import re
import sys
from contextlib import suppress
from typing import Any, TextIO

from .._version import PROGRAM

# The library's remedies, and what takes their place on the command line.
_FLAGS: dict[str, Any] = {
    r"Pass noise_cov(?: \(.*?\)|, with noise_estimate='auto')?": "Give --cov",
    r"and needs a forward\. Pass one": "and needs a forward. Give --forward",
    r"method='(\w+)'": r"--method \1",
    r"max_sources(?: \(or n_dipoles\))?": "--max-sources",
    r"Call set_montage(?: on the data)?": "Give --montage",
    r"overwrite=True, or --overwrite on the command line": "--overwrite",
    r"Give trans, or --trans on the command line": "Give --trans",
    r"trans, subject and subjects_dir": "--trans, --subject and --subjects-dir",
    r"Mark such channels in info\['bads'\]": "Leave such channels out with --picks",
    r"info\['bads'\]": "the bad channels",
    r"Use noise_estimate='fourier', or a longer": "Use a longer",
    r"FRatio\(lpc_order=0\)": "another --method",
    r"pass noise=None": "give --noise",
    r"(?<=\s)(tmin|tmax|fmin|fmax|picks|subjects_dir)(?=[\s,]|\.(?:\s|$))": (
        lambda match: "--" + match[1].replace("_", "-")
    ),
}


def with_flags(message: str) -> str:
    """Return an error's text with flags in the place of the library's arguments."""
    for pattern, flag in _FLAGS.items():
        message = re.sub(pattern, flag, message)
    return message


def say(text: str) -> None:
    """Print a result."""
    _write(text, sys.stdout)


def complain(text: str) -> None:
    """Print a note or an error, under the program's name."""
    _write(f"{PROGRAM}: {text}", sys.stderr)


def _write(text: str, stream: TextIO) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(
            text.encode(encoding, "backslashreplace").decode(encoding),
            file=stream,
            flush=True,
        )
    except BrokenPipeError:  # Python would raise it again as it ends.
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
