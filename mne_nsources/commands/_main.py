"""The command ``mne-nsources``, whose subcommands each have a file."""

import os
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from ._arguments import make_parser
from ._console import complain, with_flags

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
    from ..prepare.covariance._matrix import check_reg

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
