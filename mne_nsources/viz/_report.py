"""A count as a section of an MNE report."""

import tempfile
from collections.abc import Callable
from functools import partial
from html import escape
from pathlib import Path

import matplotlib.pyplot as plt
import mne
from matplotlib.figure import Figure

from .._files import NO_ROOM
from ..results._anatomy import Anatomy, has_mri
from ..results._by_epoch import EpochSourceCounts
from ..results._result import SourceCountResult
from ..results.group._result import GroupSourceCounts
from ..results.summaries._count import to_html
from ..results.summaries._group import (
    Columns,
    contrast_rows,
    contrast_table,
    count_rows,
    usual_pairs,
)
from ..results.summaries._tables import html_table
from ._dipoles import plot_dipoles
from ._foci import plot_foci
from ._topomap import mappable_types

TAGS = ("source-count",)
_GROUP = "Shared sources"
_MODEL = "The model"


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
