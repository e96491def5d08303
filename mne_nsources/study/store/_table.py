"""The study's table, and the description of its columns."""

import csv
import io
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..._files import update_text
from .._job import Row

TABLE = "nsources.tsv"
DESCRIPTION = "nsources.json"
# New columns go last, since scripts may read the others by position.
_COLUMNS = {
    "subject": "The subject's label.",
    "session": "The session's label.",
    "task": "The task's label.",
    "condition": "The evoked's comment, as MNE wrote it.",
    "method": "The counting method.",
    "n_sources": "The number of distinct sources in the window.",
    "n_sources_low": "The lowest count in the likely range.",
    "n_sources_high": "The highest count in the likely range.",
    "at_limit": "Whether the count reached max_sources, so that there may be more.",
    "tmin": "The first time of the window.",
    "tmax": "The last time of the window.",
    "snr": "The whitened window's power over the whitened baseline's.",
    "gof": "The share of the whitened window's power that the sources explain.",
    "rank": "The number of independent channels.",
    "detection_limit": "The RMS moment that a further sustained dipole would have needed.",
    "warnings": "Reasons to doubt the count.",
    "error": "Why there is no count.",
    "input": "The file of evokeds, relative to the pipeline's output.",
    "result": "The saved result, relative to this table.",
    "condition_label": "The condition without its trial weights, alike in every recording.",
    "probability": "The probability that the count is right. A count of 0 has none.",
    "channel_types": "The types of the channels that were used.",
    "settings": "The settings and the package version that made the row.",
    "peak_detection_limit": "The peak moment that a further brief dipole would have needed.",
    "fmin": "The lower end of the band, for a count of rhythms.",
    "fmax": "The upper end of that band.",
}
_UNITS = {"tmin": "s", "tmax": "s", "snr": "dB", "gof": "%", "detection_limit": "A*m"}
_UNITS |= {"peak_detection_limit": "A*m", "fmin": "Hz", "fmax": "Hz"}


def write_table(out: Path, rows: list[Row]) -> None:
    """Write the table and its description, unless they are there already."""
    for name, text in table_files(rows).items():
        update_text(out / name, text)


def table_files(rows: list[Row]) -> dict[str, str]:
    """Return the text of the table and of its description, by the files' names."""
    described = {name: {"Description": text} for name, text in _COLUMNS.items()}
    for name, unit in _UNITS.items():
        described[name]["Units"] = unit
    return {
        TABLE: tsv_text(_COLUMNS, (map(row.get, _COLUMNS) for row in rows)),
        DESCRIPTION: json.dumps(described, indent=2) + "\n",
    }


def tsv_text(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """Return a table in which the user's text stays text."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter="\t", lineterminator="\n")
    writer.writerow(header)
    writer.writerows(map(_cell, row) for row in rows)
    return buffer.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, list):
        value = " ".join(value)
    if value is None or value == "":
        return "n/a"
    if not isinstance(value, str):
        return f"{value:.6g}" if isinstance(value, float) else str(value).lower()
    text = re.sub(r"[\t\r\n]", " ", value)
    # The apostrophe keeps a spreadsheet from running the text as a formula.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def failed_rows(path: Path) -> dict[str, str]:
    """Return the error of each input that has one in a table; none if it is unreadable."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file, delimiter="\t"))
        return {
            r["input"]: r["error"] for r in rows if r["error"] not in ("n/a", "", None)
        }
    except (OSError, ValueError, KeyError, csv.Error):
        return {}
