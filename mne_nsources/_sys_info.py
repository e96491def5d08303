"""Describe the installation, for bug reports."""

import os
import platform
from importlib.metadata import PackageNotFoundError, version
from typing import TextIO

from ._version import __version__

_PACKAGES = (
    "mne",
    "numpy",
    "scipy",
    "matplotlib",
    "nibabel",
    "h5io",
    "h5py",
    "joblib",
    "tqdm",
    "pandas",
    "distributed",
)


def sys_info(fid: TextIO | None = None) -> None:
    """Print the platform and the versions of this package and those it uses.

    Parameters
    ----------
    fid : file-like | None
        Where to write; by default standard output.
    """
    rows = {
        "Platform": platform.platform(),
        "Python": platform.python_version(),
        "Processors": str(os.cpu_count()),
        "mne-nsources": __version__,
    }
    for package in _PACKAGES:
        try:
            rows[package] = version(package)
        except PackageNotFoundError:
            rows[package] = "not installed"
    for name, value in rows.items():
        print(f"{name:<14}{value}", file=fid)
