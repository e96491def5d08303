"""Print in a way that cannot fail, whatever the console can show and whoever is listening."""

import os
import sys
from contextlib import suppress
from typing import TextIO

from .._version import PROGRAM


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
