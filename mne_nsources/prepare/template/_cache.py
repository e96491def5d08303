"""Keep what takes long to compute on disk. A cache that fails costs only time."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import mne

from ..._files import remove_partial_files, whole_file
from ..._utils import logger
from ..._version import __version__

_Kept = TypeVar("_Kept")
_VARIABLE = "MNE_NSOURCES_CACHE_DIR"
_DIGITS = 16
_FORWARDS_KEPT = 32


def cache_folder() -> Path:
    """Return the folder of this release and this MNE, since either may change the numbers."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "mne-nsources")
    root = Path(os.environ.get(_VARIABLE) or usual).expanduser()
    return root / f"{__version__}-mne-{mne.__version__}"


def kept_on_disk(
    name: str,
    make: Callable[[], _Kept],
    write: Callable[[Path, _Kept], None],
    read: Callable[[Path], _Kept],
) -> _Kept:
    """Return what ``make`` gives, from a file if there is a sound one.

    A file's name starts with its checksum. What is new is read back too, so that the
    file's rounding makes no difference between the first call and later ones.
    """
    with suppress(OSError, RuntimeError):  # The second is for a user with no home.
        for path in cache_folder().glob(f"{'?' * _DIGITS}-{name}"):
            if path.name.startswith(digest(path.read_bytes())):
                return read(path)
            path.unlink()
    made = make()
    with tempfile.TemporaryDirectory() as folder:
        try:
            write(scratch := Path(folder, name), made)
        except OSError as error:
            logger.info(f"The template is not cached ({error}).")
            return made
        _store(scratch)
        return read(scratch)


def _store(scratch: Path) -> None:
    try:
        (folder := cache_folder()).mkdir(parents=True, exist_ok=True)
        remove_partial_files(folder)
        _remove_oldest(folder)
        with whole_file(
            folder / f"{digest(scratch.read_bytes())}-{scratch.name}", True
        ) as copy:
            shutil.copyfile(scratch, copy)
    except (OSError, RuntimeError) as error:
        logger.info(
            f"The template is not cached ({error}). {_VARIABLE} sets the folder."
        )


def _remove_oldest(folder: Path) -> None:
    """Keep the cache small, although every digitised cap has a forward of its own."""
    paths = sorted(folder.glob("*-fwd.fif"), key=lambda path: -path.stat().st_mtime)
    for path in paths[_FORWARDS_KEPT:]:
        path.unlink(missing_ok=True)


def digest(content: bytes) -> str:
    """Return a short checksum."""
    return hashlib.sha256(content).hexdigest()[:_DIGITS]
