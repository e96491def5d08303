"""Write files, and sets of files, whole or not at all."""

import errno
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ._utils import PathArg

_PARTIAL = ".nsources-partial-"
# Inside a folder whose files are being replaced: the whole new set, and the old one.
_NEW = ".nsources-new"
_OLD = ".nsources-old"
_ABANDONED = 3600.0  # Seconds. No copy of a result pauses for so long.
# The disk, the user's quota, or the limit on a file's size is reached.
NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


def check_writable(fname: PathArg, overwrite: bool) -> Path:
    """Return the path, after refusing one that cannot or may not be written."""
    path = Path(fname).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists. Choose another name, or ask to overwrite it "
            "(overwrite=True, or --overwrite on the command line)."
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it.")
    check_access(path.parent)
    return path


def check_access(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to."""
    nearest = next(
        path for path in (folder, *folder.absolute().parents) if path.exists()
    )
    if not nearest.is_dir():
        raise NotADirectoryError(
            f"{nearest} is a file, and no folder. Choose another place."
        )
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(
            f"The folder {nearest} is read-only. Choose another place."
        )


def partial_name() -> str:
    """Return a name for what is unfinished."""
    return f"{_PARTIAL}{uuid.uuid4().hex}"


@contextmanager
def naming_lack_of_room(path: Path) -> Iterator[None]:
    """Name the user's file in such an error, and not a scratch file."""
    try:
        yield
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        reason = f"{os.strerror(error.errno)}, so {path} was left as it was. Make room"
        raise OSError(
            error.errno, f"{reason} there and in {tempfile.gettempdir()}."
        ) from error


@contextmanager
def whole_file(fname: PathArg, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path, and move it to ``fname`` once it has been written."""
    path = check_writable(fname, overwrite)
    remove_partial_files(path.parent)
    # Writers want the true ending, which nothing unfinished may bear beside the target.
    with naming_lack_of_room(path), tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder) / f"scratch{path.suffix}"
        yield scratch
        # A rename is atomic only within one file system.
        beside = path.with_name(partial_name())
        try:
            with scratch.open("rb") as source, beside.open("wb") as target:
                shutil.copyfileobj(source, target)
                target.flush()
                os.fsync(target.fileno())
            _copy_permissions(path, beside)
            beside.replace(path)
        finally:
            beside.unlink(missing_ok=True)


def _copy_permissions(old: Path, new: Path) -> None:
    """Give a file the group and the mode of the one that it replaces, if there is one."""
    if not old.exists():
        return
    # Only a member may give a file to a group, and some disks have no permissions.
    if os.name == "posix":
        with suppress(OSError):
            os.chown(new, -1, old.stat().st_gid)
    with suppress(OSError):
        shutil.copymode(old, new)


@contextmanager
def whole_folder(folder: Path) -> Iterator[Path]:
    """Yield an empty folder, whose files then replace those of their names in ``folder``.

    Everything happens inside ``folder``, since it may be a mount or somebody's working
    folder. The old files are moved aside, the new ones are moved in, and only then are the old
    ones deleted. After a kill, `finish_replacement` takes that up again.
    """
    folder = folder.expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    remove_partial_files(folder)
    (staged := folder / partial_name()).mkdir()
    try:
        with naming_lack_of_room(folder):
            yield staged
            finish_replacement(folder)
            names = sorted(path.name for path in staged.iterdir())
            for name in names:
                _copy_permissions(folder / name, staged / name)
            staged.replace(folder / _NEW)
            try:
                (folder / _OLD).mkdir(exist_ok=True)
                for name in names:
                    with suppress(FileNotFoundError):
                        (folder / name).replace(folder / _OLD / name)
            except OSError:  # Windows moves no table that a spreadsheet has open.
                (folder / _NEW).replace(staged)
                raise
            finally:
                finish_replacement(folder)
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def finish_replacement(folder: Path) -> None:
    """Move in the rest of a whole new set of files, or else move the old ones back.

    A file is deleted only once another has its place, so two programs may do this at once.
    """
    for waiting in folder / _NEW, folder / _OLD:
        if not waiting.is_dir():
            continue
        for path in sorted(waiting.glob("*")):
            with suppress(FileNotFoundError):
                if waiting.name == _OLD and (folder / path.name).exists():
                    path.unlink()
                else:
                    path.replace(folder / path.name)
        with suppress(OSError):
            waiting.rmdir()


def settled(path: Path) -> Path:
    """Return where to read a file whose replacement may have been interrupted."""
    with suppress(OSError):  # The reader may have no right to write there.
        finish_replacement(path.parent)
        return path
    places = (path.parent / part / path.name for part in (_NEW, "", _OLD))
    return next(filter(Path.exists, places), path)


def remove_partial_files(folder: Path) -> None:
    """Remove what a killed writer left in a folder, and nothing that is being written."""
    for path in folder.glob(_PARTIAL + "*"):
        # It may be gone already, or be another user's.
        with suppress(FileNotFoundError, PermissionError):
            if time.time() - path.stat().st_mtime > _ABANDONED:
                if path.is_dir():
                    shutil.rmtree(path, ignore_errors=True)
                else:
                    path.unlink()


def printable(text: str) -> str:
    """Spell out the bytes of a file's name that are not UTF-8, which no text can hold."""
    return text.encode(errors="backslashreplace").decode()


def update_text(path: Path, text: str) -> None:
    """Write a file of this package's own, unless it has that text already."""
    if not path.is_file() or path.read_bytes() != printable(text).encode():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, text, overwrite=True)


def write_text(fname: PathArg, text: str, overwrite: bool) -> None:
    """Write UTF-8 text with Unix line ends."""
    with whole_file(fname, overwrite) as scratch:
        scratch.write_bytes(printable(text).encode())
