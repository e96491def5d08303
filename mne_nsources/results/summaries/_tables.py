"""Tables as HTML, as text and as data frames."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas


def html_table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """Return a table in which every cell stays text; first cells are row headings."""

    def cell(tag: str, value: object) -> str:
        return f'<{tag} style="text-align: left">{escape(str(value))}</{tag}>'

    lines = (
        ["<tr>" + "".join(cell("th", name) for name in header) + "</tr>"]
        if header
        else []
    )
    for first, *rest in rows:
        lines.append(
            "<tr>" + cell("th", first) + "".join(cell("td", v) for v in rest) + "</tr>"
        )
    return (
        '<table class="table table-sm table-striped">' + "\n".join(lines) + "</table>"
    )


def text_table(rows: Iterable[Sequence[object]], header: Sequence[str]) -> str:
    """Return left-aligned columns."""
    cells = [list(header), *([str(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)) for row in cells
    )
    return "\n".join(line.rstrip() for line in lines)


def data_frame(columns: Mapping[str, Any]) -> pandas.DataFrame:
    """Return a pandas data frame, or say how to get pandas."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_data_frame needs pandas: pip install pandas") from error
    return pandas.DataFrame(dict(columns))


def plain_columns(frame: Any) -> dict[str, list[Any]]:
    """Return metadata's columns as numbers and text, with ``None`` for what is missing.

    Without pandas, MNE holds them as a list with a dict for each row.
    """
    if frame is None:
        return {}
    if isinstance(frame, list):
        names = dict.fromkeys(name for row in frame for name in row)
        return {str(name): [_plain(row.get(name)) for row in frame] for name in names}
    return {
        str(name): [
            None if missing else _plain(value)
            for value, missing in zip(column.tolist(), column.isna(), strict=True)
        ]
        for name, column in frame.items()
    }


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if value is None or isinstance(value, int | float) else str(value)


def plural(count: int, noun: str) -> str:
    """Return, for example, "1 source" or "2 sources"."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"
