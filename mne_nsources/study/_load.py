"""Read the commands' input files and montages, with errors that name the file."""

import csv
import json
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from glob import glob
from pathlib import Path
from typing import Any

import mne
import numpy as np
from charset_normalizer import from_path

from .._files import printable
from .._template import shared_template
from .._utils import PathArg, name_some
from ..prepare._channels import channel_types, find_channels, reduce_info
from ._other_programs import ContentError, read_eeglab, read_fieldtrip

_NAME_COLUMNS = "name", "label", "labels", "ch_name", "channel", "electrode"
_FIDUCIALS = {
    "nasion": "nasion",
    "nas": "nasion",
    "nz": "nasion",
    "lpa": "lpa",
    "rpa": "rpa",
}
# A coordinate's header with a unit, such as "x (mm)". The head's size shows that anyway.
_UNIT = re.compile(r"^([xyz])[\W_]*(?:in )?[cm]?m\W*$")
# Those that spreadsheets write. Names and numbers are alike in every other code page.
_ENCODINGS = ["utf_8", "utf_16", "cp1252", "latin_1"]
_MISSING = "", "n/a", "na", "nan"
_HEAD_RADIUS = 0.095  # In metres.


def montage_source(given: PathArg | None) -> str | None:
    """Return a montage's name or its file's full path, once it has been read."""
    if given is None:
        return None
    read_montage(given)
    path = Path(given).expanduser()
    return str(path.resolve() if path.is_file() else given)


def read_montage(given: PathArg | None) -> Any:
    """Return the montage of a file, or else MNE's of that name."""
    if given is None:
        return None
    path = Path(given).expanduser()
    if not path.is_file():
        return _standard(str(given))
    try:
        # Excel's "Unicode text" is a .txt, and so is one of MNE's formats.
        if path.suffix.lower() in (".csv", ".tsv", ".txt") and (
            rows := _table_rows(path)
        ):
            return _from_table(rows)
        if path.suffix.lower() in (".csv", ".tsv"):
            raise ValueError(
                "It needs a header with the columns name, x, y and z, and rows."
            )
        if path.suffix == ".fif":
            return mne.channels.read_dig_fif(path, verbose="error")
        return mne.channels.read_custom_montage(path, verbose="error")
    except Exception as error:  # MNE's many readers raise many kinds.
        raise ValueError(f"Cannot read {path.name} as a montage. {error}") from error


def _standard(name: str) -> Any:
    known = mne.channels.get_builtin_montages()
    # MNE 1.13 renamed these.
    renamed = name.replace("standard_", "colin27_")
    for candidate in renamed, name:
        if candidate in known:
            return mne.channels.make_standard_montage(candidate)
    raise ValueError(
        f"The montage {name!r} is no file, and none of MNE's: {', '.join(known)}."
    )


def _from_table(rows: list[tuple[int, list[str]]]) -> Any:
    """Read a spreadsheet with a column of names and the columns x, y and z, as in BIDS."""
    places: dict[str, list[float]] = {}
    for line, (name, *cells) in rows:
        if name.casefold() in map(str.casefold, places):
            raise ValueError(f"Line {line} has {name} again. Keep one of them.")
        if name and not all(cell.casefold() in _MISSING for cell in cells):
            places[name] = [_number(cell, line) for cell in cells]
    if not places:
        raise ValueError("It has no positions. Give a row for each electrode.")
    # Metres, centimetres and millimetres differ by more than heads do.
    size = np.median(np.linalg.norm(list(places.values()), axis=1)) / _HEAD_RADIUS
    scaled = {
        name: np.array(place) / 10 ** round(np.log10(size or 1))
        for name, place in places.items()
    }
    landmarks = {
        _FIDUCIALS[n.casefold()]: scaled.pop(n)
        for n in places
        if n.casefold() in _FIDUCIALS
    }
    frame = "unknown" if len(landmarks) == len(set(_FIDUCIALS.values())) else "head"
    return mne.channels.make_dig_montage(scaled, **landmarks, coord_frame=frame)


def _table_rows(path: Path) -> list[tuple[int, list[str]]]:
    """Return the number of each line after the header, and its name, x, y and z."""
    lines = str(
        from_path(path, threshold=1.0, cp_isolation=_ENCODINGS).best()
    ).splitlines()
    for delimiter in ",\t;":
        rows = [
            [cell.strip() for cell in row]
            for row in csv.reader(lines, delimiter=delimiter)
        ]
        for first, row in enumerate(rows, start=1):
            header = [_UNIT.sub(r"\1", cell.casefold()) for cell in row]
            names = [name for name in _NAME_COLUMNS if name in header][:1]
            if names and {"x", "y", "z"} <= set(header):
                columns = [header.index(name) for name in (*names, "x", "y", "z")]
                padded = (row + [""] * len(header) for row in rows[first:])
                return [
                    (k, [row[c] for c in columns])
                    for k, row in enumerate(padded, first + 1)
                ]
    return []


def _number(cell: str, line: int) -> float:
    try:
        value = float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise ValueError(
            f"Line {line} has {cell!r} for a coordinate. Give a plain number."
        )
    return value


def place_electrodes(inst: Any, montage: Any) -> None:
    """Set the montage of a recording that was just read; the few that it lacks become bad."""
    names = np.array(inst.ch_names)[channel_types(inst.info) == "eeg"].tolist()
    index = find_channels(names, montage.ch_names)
    missing = [name for name, k in zip(names, index, strict=True) if k < 0]
    if 2 * len(missing) >= len(names):
        raise ValueError(
            f"The montage lacks {len(missing)} of the {len(names)} EEG channels "
            f"({name_some(missing)}). Choose one with these names, or leave it out."
        )
    own = montage.copy()
    own.rename_channels(
        {own.ch_names[k]: n for n, k in zip(names, index, strict=True) if k >= 0}
    )
    inst.info["bads"] = list(dict.fromkeys([*inst.info["bads"], *missing]))
    inst.set_montage(own, on_missing="ignore", verbose="error")
    if missing:
        warnings.warn(
            f"The montage lacks {name_some(missing)}, which were left out.",
            UserWarning,
            2,
        )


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
