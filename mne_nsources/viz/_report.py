"""A count as a section of an MNE report."""

import tempfile
from html import escape
from pathlib import Path

import matplotlib.pyplot as plt
import mne

from ..results._result import SourceCountResult
from ._topomap import mappable_types

_TAGS = ("source-count",)


def add_section(
    result: SourceCountResult, report: mne.Report, title: str | None
) -> None:
    """Add the summary and every figure that the result has."""
    # MNE escapes titles itself, but not the HTML that it is given.
    section = title or f"Number of sources: {result.comment}".removesuffix(": ")
    report.add_html(result._repr_html_(), "Summary", tags=_TAGS, section=section)
    plots = {
        "Decision": result.plot,
        "Fields": result.plot_topomap if mappable_types(result.info) else None,
        "Dipoles": result.plot_dipoles if result.source_space else None,
        "Time courses": result.plot_time_courses,
        "Residual": result.plot_residuals,
        "Eigenvalues": result.plot_spectrum,
    }
    # As files, because MNE shears a figure whose size in pixels is not whole.
    with tempfile.TemporaryDirectory() as folder:
        for name, plot in plots.items():
            if plot is not None:
                figure, path = plot(show=False), Path(folder) / "figure.png"
                figure.savefig(path, dpi=90)
                plt.close(figure)
                report.add_image(path, name, tags=_TAGS, section=section)


def add_failure(report: mne.Report, title: str, reason: str) -> None:
    """Add a section that says why there is no count."""
    report.add_html(f"<p>{escape(reason)}</p>", "Failed", tags=_TAGS, section=title)
