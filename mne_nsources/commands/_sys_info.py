"""The command ``sys-info``."""

from argparse import Namespace

from .._sys_info import sys_info


def run(args: Namespace) -> int:
    """Print the versions in use."""
    sys_info()
    return 0
