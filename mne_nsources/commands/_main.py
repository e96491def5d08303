"""The command ``mne-nsources``, and its way of printing."""

import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any, TextIO

from .._version import PROGRAM
from ._arguments import make_parser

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

_INTERRUPTED = 130  # The shell's status for Ctrl-C.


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


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    return _run(make_parser().parse_args(argv))


def _run(args: Namespace) -> int:
    # Only now, so that help and wrong arguments do not wait for MNE to load.
    import mne

    from .._utils import SourceCountWarning
    from ..study._load import one_line

    if args.command == "sys-info":
        from .._sys_info import sys_info

        sys_info()
        return 0
    os.environ.setdefault("MPLBACKEND", "agg")  # Reports need no screen.
    command = import_module(f"._{args.command}", __package__)
    try:
        with warnings.catch_warnings(), mne.use_log_level("error"):
            # They are printed in full.
            warnings.simplefilter("ignore", SourceCountWarning)
            warnings.showwarning = lambda message, *_, **__: complain(
                f"warning: {message}"
            )
            _check_numbers(args)
            return int(command.run(args))
    except KeyboardInterrupt:
        complain("interrupted")
        return _INTERRUPTED
    except Exception as error:
        complain(f"error: {with_flags(one_line(error))}")
        return 1


def _check_numbers(args: Namespace) -> None:
    """Refuse what is wrong whatever the files hold, before any is read."""
    from .._utils import check_integer, check_order
    from ..prepare._whitener import check_reg

    given = vars(args).get
    check_order("--tmin", given("tmin"), "--tmax", given("tmax"))
    check_order("--fmin", given("fmin"), "--fmax", given("fmax"))
    check_reg(given("reg"))
    if given("max_sources") is not None:
        check_integer("--max-sources", args.max_sources, 1)
    if given("n_jobs") == 0:
        raise ValueError(
            "--n-jobs cannot be 0. Give the number of processes, or -1 for all."
        )
