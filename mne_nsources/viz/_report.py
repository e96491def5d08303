"""Counts, groups and studies as sections of an MNE report."""

import tempfile
from collections import Counter
from collections.abc import Callable
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import mne
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._files import NO_ROOM
from .._utils import Array
from ..results._anatomy import Anatomy, has_mri
from ..results._collections import EpochSourceCounts
from ..results._count import SourceCountResult
from ..results._group import (
    Columns,
    GroupSourceCounts,
    contrast_rows,
    contrast_table,
    count_rows,
    usual_pairs,
)
from ..results._tables import html_table, to_html
from ._curves import finish, given_or_new, literal, source_colour
from ._dipoles import head_views, plot_dipoles
from ._overview import mappable_types, plot_foci

TAGS = ("source-count",)
_GROUP = "Shared sources"
_MODEL = "The model"

Row = dict[str, Any]
# The brain's box in metres: in MNI space, and in a typical adult's head coordinates.
_MNI_EXTENT = (-0.07, -0.105, -0.055), (0.07, 0.07, 0.08)
_HEAD_EXTENT = (-0.07, -0.08, -0.02), (0.07, 0.09, 0.12)
_MARKERS = "osD^v"
_INCHES_PER_CONDITION = 0.45


def add_section(
    result: SourceCountResult,
    report: mne.Report,
    title: str | None,
    anatomy: Anatomy | None,
) -> None:
    """Add the overview, the summary and every other figure that the result has."""
    # MNE escapes titles itself, but not the HTML that it is given.
    section = title or f"Number of sources: {result.comment}".removesuffix(": ")
    add_figure(report, section, "Overview", result.plot_overview)
    report.add_html(to_html(result, anatomy), "Summary", tags=TAGS, section=section)
    on_mri = partial(plot_dipoles, result, anatomy)
    plots: dict[str, Callable[..., Figure] | None] = {
        "Decision": result.plot,
        "Fields": result.plot_topomap if mappable_types(result.info) else None,
        "Dipoles": result.plot_dipoles if result.source_space else None,
        "Dipoles on the MRI": on_mri if has_mri(anatomy) and result.n_sources else None,
        "Time courses": result.plot_time_courses,
        "Residual": result.plot_residuals,
        "Eigenvalues": result.plot_spectrum,
    }
    for name, plot in plots.items():
        if plot is not None:
            add_figure(report, section, name, plot)


def add_epochs_section(
    counts: EpochSourceCounts,
    report: mne.Report,
    title: str | None,
    anatomy: Anatomy | None,
) -> None:
    """Add the summary, the figure of all foci, and the overview of each one's average."""
    section = title or "Sources of single events"
    report.add_html(counts._html(anatomy), "Summary", tags=TAGS, section=section)
    add_figure(report, section, "Counts and foci", counts.plot)
    if has_mri(anatomy) and counts.n_foci:
        add_figure(
            report, section, "Foci on the MRI", partial(plot_foci, counts, anatomy)
        )
    for k, result in enumerate(counts.focus_results, start=1):
        add_figure(report, section, f"The average of focus {k}", result.plot_overview)


def add_group_section(
    group: GroupSourceCounts, report: mne.Report, title: str | None
) -> None:
    """Add the figure and the tables."""
    add_figure(report, title or _GROUP, _MODEL, group.plot)
    contrasts = contrast_table(group, usual_pairs(group))
    add_group_tables(group, report, contrasts, section=title or _GROUP)


def add_group_tables(
    group: GroupSourceCounts,
    report: mne.Report,
    contrasts: Columns,
    image: Path | None = None,
    section: str = _GROUP,
) -> None:
    """Add the summary, the contrasts and the people's own counts, after any finished figure."""
    if image:
        report.add_image(image, _MODEL, tags=TAGS, section=section)
    report.add_html(group._repr_html_(), "Summary", tags=TAGS, section=section)
    tables = {"Contrasts": contrast_rows(contrasts), "Each person": count_rows(group)}
    for name, (rows, header) in tables.items():
        if rows:
            report.add_html(html_table(rows, header), name, tags=TAGS, section=section)


def add_figure(
    report: mne.Report, section: str, name: str, plot: Callable[..., Figure]
) -> None:
    """Add a figure, or else the reason why it failed, so that the others are not lost."""
    open_before = set(plt.get_fignums())
    try:
        # As a file, because MNE shears a figure whose size in pixels is not whole.
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "figure.png"
            plot(show=False).savefig(path, dpi=90)
            report.add_image(path, name, tags=TAGS, section=section)
    except Exception as error:
        if getattr(error, "errno", None) in NO_ROOM:
            raise
        reason = escape(f"This figure could not be drawn: {error}")
        report.add_html(f"<p>{reason}</p>", name, tags=TAGS, section=section)
    finally:
        for number in set(plt.get_fignums()) - open_before:
            plt.close(number)


def add_failure(report: mne.Report, title: str, reason: str) -> None:
    """Add a section that says why there is no count."""
    report.add_html(f"<p>{escape(reason)}</p>", "Failed", tags=TAGS, section=title)


def add_study(
    report: mne.Report,
    rows: list[Row],
    dipoles: list[tuple[Row, Array]],
    in_mni: bool,
    notes: list[str],
) -> None:
    """Add the table's ``rows``, and the ``dipoles`` of each in millimetres."""
    counted = [row for row in rows if "error" not in row]
    groups: dict[str, list[Row]] = {}
    for row in counted:
        groups.setdefault(_condition(row), []).append(row)
    doubts = _doubts_html(rows, notes)
    report.add_html(doubts, "Warnings and failures", tags=TAGS)
    if groups:
        add_figure(report, "Counts", "By condition", partial(plot_counts, groups))
        report.add_html(
            _counts_html(counted, list(groups)),
            "By subject",
            tags=TAGS,
            section="Counts",
        )
    places = {name: [np.zeros((0, 3))] for name in groups}
    for row, positions in dipoles:
        places[_condition(row)].append(positions)
    if any(len(positions) for _, positions in dipoles):
        stacked = {name: np.vstack(some) for name, some in places.items()}
        add_figure(
            report, "Dipoles", "All subjects", partial(plot_places, stacked, in_mni)
        )


def _condition(row: Row) -> str:
    return ": ".join(filter(None, (row["task"], row["condition_label"]))) or "(no name)"


def _counts_html(rows: list[Row], conditions: list[str]) -> str:
    cells: dict[str, dict[str, list[str]]] = {}
    for row in rows:
        who = f"sub-{row['subject']}"
        if row["session"]:
            who += f" ses-{row['session']}"
        text = str(row["n_sources"])
        if row["n_sources_low"] != row["n_sources_high"]:
            text += f" ({row['n_sources_low']} to {row['n_sources_high']})"
        if row["warnings"]:
            text += " *"
        cells.setdefault(who, {}).setdefault(_condition(row), []).append(text)
    lines = [
        [who, *(", ".join(own.get(name, "-")) for name in conditions)]
        for who, own in cells.items()
    ]
    note = "<p>A count's likely range is in brackets, and a star marks a warning.</p>"
    return html_table(lines, ["Subject", *conditions]) + note


def _doubts_html(rows: list[Row], notes: list[str]) -> str:
    lines = []
    for row in sorted(rows, key=lambda row: "error" not in row):
        where = [Path(row["input"]).name, row.get("condition_label", "-")]
        lines += [[*where, "Warning", text] for text in row.get("warnings", [])]
        if "error" in row:
            lines.append([*where, "Failure", f"sub-{row['subject']}: {row['error']}"])
    settings = dict.fromkeys(row["settings"] for row in rows if "settings" in row)
    texts = [*notes, *(f"Settings: {text}" for text in settings)]
    table = html_table(lines, ["Recording", "Condition", "Kind", "Message"])
    paragraphs = "".join(f"<p>{escape(text)}</p>" for text in texts)
    return (
        table if lines else "<p>No count has a warning, and none failed.</p>"
    ) + paragraphs


def plot_counts(groups: dict[str, list[Row]], show: bool) -> Figure:
    """Draw for each condition how many recordings have each count."""
    size = 8, 1.2 + _INCHES_PER_CONDITION * len(groups)
    figure, axes = plt.subplots(figsize=size, layout="constrained")
    for k, rows in enumerate(groups.values()):
        for count, n in Counter(row["n_sources"] for row in rows).items():
            area = 150 + 450 * n / len(rows)
            axes.scatter(
                count, k, area, color=source_colour(k), alpha=0.4, linewidths=0
            )
            axes.text(count, k, str(n), ha="center", va="center")
    most = max(row["n_sources"] for rows in groups.values() for row in rows)
    given_or_new(axes).set_yticks(range(len(groups)), list(map(literal, groups)))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlim=(-0.5, most + 0.5), ylim=(len(groups) - 0.5, -0.5), xlabel="Sources")
    axes.set_title("The number of recordings with each count", fontsize="medium")
    return finish(figure, show)


def plot_places(places: dict[str, Array], in_mni: bool, show: bool) -> Figure:
    """Draw every condition's dipoles (n, 3), in millimetres, in one head."""
    height = 4.0 + 0.25 * (len(places) // 3)
    figure, panels = plt.subplots(1, 3, figsize=(10, height), layout="constrained")
    for axes, (across, up) in head_views(
        panels, {"extent": _MNI_EXTENT if in_mni else _HEAD_EXTENT}
    ):
        dots = [
            axes.scatter(
                positions[:, across],
                positions[:, up],
                s=24,
                color=source_colour(k),
                marker=_MARKERS[k % len(_MARKERS)],
                alpha=0.6,
            )
            for k, positions in enumerate(places.values())
        ]
    names = list(map(literal, places))
    figure.legend(dots, names, loc="outside lower center", ncols=3, frameon=False)
    own = "Each subject's own head coordinates, in a typical head"
    figure.suptitle("MNI coordinates" if in_mni else own)
    return finish(figure, show)
