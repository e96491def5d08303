"""Replace a folder of results as a whole, or not at all."""

import ctypes
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..._files import naming_lack_of_room, partial_name, remove_partial_files

# Linux's names for the working folder, and for a rename that swaps two paths.
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


@contextmanager
def whole_folder(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield an empty folder, whose files then take the place of those ``names`` in ``folder``.

    The user's other files stay. Where two folders cannot be swapped in one step, all old files
    go before any new one comes, so the two are never mixed. The first name goes first and comes
    last, so it shows that the folder is complete.
    """
    folder = folder.expanduser().resolve()
    folder.parent.mkdir(parents=True, exist_ok=True)
    for place in folder.parent, folder:
        remove_partial_files(place)
    beside = not folder.exists() or _can_swap(folder)
    (staged := (folder.parent if beside else folder) / partial_name()).mkdir()
    try:
        with naming_lack_of_room(folder):
            yield staged
        if not folder.exists():
            staged.replace(folder)
        elif not (beside and _swapped(staged, folder, names)):
            for name in names:
                (folder / name).unlink(missing_ok=True)
            for name in reversed(names):
                (staged / name).replace(folder / name)
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def _can_swap(folder: Path) -> bool:
    """Tell whether it is a plain folder of files, in which this program is not running."""
    plain = not folder.is_mount() and not any(
        path.is_dir() for path in folder.iterdir()
    )
    free = folder != Path.cwd().resolve() and os.access(folder.parent, os.W_OK)
    return sys.platform == "linux" and plain and free


def _swapped(staged: Path, folder: Path, names: Sequence[str]) -> bool:
    """Give the new folder the user's own files, and swap the two if the file system can."""
    try:
        for path in folder.iterdir():
            if path.name not in names:
                os.link(path, staged / path.name, follow_symlinks=False)
        os.chown(staged, -1, folder.stat().st_gid)
        shutil.copystat(folder, staged)
        rename = ctypes.CDLL(None).renameat2
    except (OSError, AttributeError):
        return False
    paths = _AT_FDCWD, os.fsencode(staged), _AT_FDCWD, os.fsencode(folder)
    return bool(rename(*paths, _RENAME_EXCHANGE) == 0)
