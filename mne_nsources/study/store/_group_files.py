"""Write a group's model as tables, a figure and a report."""

from collections.abc import Sequence
from pathlib import Path

from ..._files import (
    check_access,
    check_writable,
    finish_replacement,
    whole_file,
    write_text,
)
from ...results._anatomy import find_anatomy
from ...results.group._result import GroupSourceCounts
from ...results.summaries import _group as summary
from ._outputs import new_report
from ._table import tsv_text

RESULT = "group-nsources.h5"
FIGURE = "group.png"
REPORT = "group_report.html"
TABLES = "sources.tsv", "counts.tsv", "time_courses.tsv", "contrasts.tsv"
OUTPUTS = RESULT, *TABLES, FIGURE, REPORT
_DPI = 200


def check_outputs(folder: Path, overwrite: bool) -> None:
    """Refuse a folder that cannot be written, or to replace a model unasked."""
    check_access(folder := folder.expanduser())
    finish_replacement(folder)
    for name in OUTPUTS if folder.exists() else ():
        check_writable(folder / name, overwrite)


def write_group(
    group: GroupSourceCounts, folder: Path, pairs: Sequence[Sequence[str]]
) -> summary.Columns:
    """Fill an empty folder. Returns the contrasts of some ``pairs``, or else of the usual ones."""
    import matplotlib.pyplot as plt

    from ...viz._report import add_group_tables

    group.save(folder / RESULT)
    contrasts = summary.contrast_table(group, pairs or summary.usual_pairs(group))
    sources = summary.source_columns(group, find_anatomy(group, None, None, None))
    tables = (
        sources,
        summary.count_columns(group),
        summary.course_columns(group),
        contrasts,
    )
    for name, columns in zip(TABLES, tables, strict=True):
        write_text(
            folder / name, tsv_text(columns, zip(*columns.values(), strict=True)), False
        )
    with new_report(folder / REPORT, "Shared sources", False) as report:
        figure = group.plot(
            contrast=(pairs[0][0], pairs[0][1]) if pairs else True, show=False
        )
        try:
            with whole_file(folder / FIGURE, False) as scratch:
                figure.savefig(scratch, dpi=_DPI)
        finally:
            plt.close(figure)
        add_group_tables(group, report, contrasts, folder / FIGURE)
    return contrasts
