"""The command ``mne-nsources``, whose subcommands each have a file."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from .._version import PROGRAM
from ._arguments import make_parser

_INTERRUPTED = 130  # The shell's status for Ctrl-C.


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    return _run(make_parser().parse_args(argv))


def _run(args: Namespace) -> int:
    # Only now, so that help and wrong arguments do not wait for MNE to load.
    import mne

    from .._utils import SourceCountWarning
    from ..study._load import one_line

    os.environ.setdefault("MPLBACKEND", "agg")  # Reports need no screen.
    command = import_module(f"._{args.command.replace('-', '_')}", __package__)
    try:
        with warnings.catch_warnings(), mne.use_log_level("error"):
            # They are printed in full.
            warnings.simplefilter("ignore", SourceCountWarning)
            return int(command.run(args))
    except KeyboardInterrupt:
        print(f"{PROGRAM}: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        print(f"{PROGRAM}: error: {one_line(error)}", file=sys.stderr)
        return 1
