"""Give electrodes their positions, from one of MNE's montages or from a file."""

import csv
import re
import warnings
from pathlib import Path
from typing import Any

import mne
import numpy as np
from charset_normalizer import from_path

from .._typing import PathArg
from .._utils import name_some
from ..prepare.channels._match import channel_types, find_channels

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
