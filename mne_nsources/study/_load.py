"""Read the command's input files, with errors that name the file."""

import json
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from glob import glob
from pathlib import Path
from typing import Any

import mne

from .._files import printable
from .._template import shared_template
from .._utils import name_some
from ..prepare.channels._match import reduce_info
from ._eeglab import read_eeglab
from ._fieldtrip import ContentError, read_fieldtrip
from ._montage import place_electrodes


def one_line(error: BaseException) -> str:
    """Return an error's text on one line."""
    text = printable(" ".join(str(error).split()))
    expected = isinstance(error, ValueError | OSError | TypeError | ImportError)
    return text if expected and text else f"{type(error).__name__} {text}".strip()


def _read(reader: Callable[[Path], Any], path: Path, what: str) -> Any:
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with mne.use_log_level("error"):
            return reader(path)
    except ContentError as error:
        raise ValueError(f"Cannot read {path.name}. {error}") from error
    except Exception as error:  # A damaged FIF file can raise almost anything.
        # MNE reports a missing optional package as a RuntimeError.
        if isinstance(error, ImportError) or "pip install" in str(error):
            raise ImportError(f"Cannot read {path.name}. {one_line(error)}") from error
        raise ValueError(
            f"Cannot read {path.name} as {what}; it is damaged or of another kind "
            f"({one_line(error)})."
        ) from error


def expand(pattern: Path) -> list[Path]:
    """Return the files that a pattern matches, since Windows leaves that to each program."""
    path = pattern.expanduser()
    if path.exists() or not set("*?[") & set(str(path)):
        return [path]
    if not (found := sorted(glob(str(path), recursive=True))):  # noqa: PTH207 (it is absolute)
        raise FileNotFoundError(f"No file matches {pattern}.")
    return list(map(Path, found))


def only_match(pattern: Path) -> Path:
    """Return the one file that a pattern matches."""
    if len(found := expand(pattern)) > 1:
        names = name_some(path.name for path in found)
        raise ValueError(
            f"{pattern} matches {len(found)} files ({names}). Name one of them."
        )
    return found[0]


def read_forward(path: Path | None) -> mne.Forward | None:
    """Read a forward, if there is a path."""
    return _read(mne.read_forward_solution, path, "a forward") if path else None


def template_for(inst: Any) -> mne.Forward:
    """Return the template forward for a recording's EEG, whatever else it has."""
    picks = mne.pick_types(inst.info, eeg=True, exclude=())
    return shared_template(reduce_info(inst.info, picks) if len(picks) else inst.info)


def read_cov(path: Path | None) -> mne.Covariance | None:
    """Read a covariance, if there is a path."""
    return _read(mne.read_cov, path, "a covariance") if path else None


def read_rank(path: Path | None) -> dict[str, int] | None:
    """Read the ranks that the pipeline keeps beside a covariance, if there is a path."""
    return (
        _read(lambda p: dict(json.loads(p.read_bytes())), path, "ranks")
        if path
        else None
    )


def read_recordings(
    path: Path,
    condition: str | None = None,
    montage: Any = None,
    column: int | str | None = None,
) -> list[Any]:
    """Return a file's averages, or its Epochs or its Raw, for one condition or all.

    ``column`` is that of `read_fieldtrip`, and is sought if a condition is asked for.
    """
    column = "auto" if column is None and condition is not None else column
    found: list[Any] = _read(
        partial(_read_any, column=column), path, "evoked, epochs or raw data"
    )
    for inst in found if montage is not None else ():
        place_electrodes(inst, montage)
    if condition is None:
        return found
    first = found[0]
    if isinstance(first, mne.io.BaseRaw):
        raise ValueError(
            f"{path.name} is a continuous recording, which has no conditions."
        )
    if isinstance(first, mne.BaseEpochs):
        names = list(first.event_id)
        try:
            return [first[mne.event.match_event_names(names, [condition])]]
        except KeyError:
            found = []
    else:
        names = [evoked.comment for evoked in found]
        if condition not in names and condition.isdecimal():
            found = found[int(condition) :][:1]
        else:
            found = [evoked for evoked in found if evoked.comment == condition]
    if not found:
        raise ValueError(
            f"{path.name} has no condition {condition!r}. It has {name_some(map(repr, names), 20)}."
        )
    return found


def _read_any(path: Path, column: int | str | None) -> list[Any]:
    if path.suffix.lower() == ".mat":
        return read_fieldtrip(path, column)
    if path.suffix.lower() == ".set":
        return [read_eeglab(path)]
    if not path.name.lower().endswith((".fif", ".fif.gz")):
        return [mne.io.read_raw(path)]
    # mne.what would not do: it refuses data that were recorded with active shielding.
    with suppress(Exception):
        return [mne.io.read_raw_fif(path, allow_maxshield="yes")]
    with suppress(Exception):
        return [mne.read_epochs(path, preload=False)]
    with suppress(Exception):
        evokeds = mne.read_evokeds(path, allow_maxshield="yes")
        # If there are only standard errors, counting them says so.
        if found := [e for e in evokeds if e.kind == "average"] or evokeds:
            return list(found)
    raise ValueError(f"MNE finds its content to be {mne.what(path)}")
