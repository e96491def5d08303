"""The command ``mne-nsources``."""

from collections.abc import Sequence

from ._arguments import make_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    args = make_parser().parse_args(argv)
    # Only now, so that help and wrong arguments do not wait for MNE to load.
    from ._run import run

    return run(args)
