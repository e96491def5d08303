"""The sources that a group shares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._typing import Array, PathArg, Trans
from .._utils import check_choice, emit
from ._anatomy import Anatomy, atlas_warnings, find_anatomy
from ._format import write_result
from ._result import SourceCountResult
from .summaries import _group as summary
from .summaries._tables import data_frame, html_table

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class GroupSourceCounts:
    """The sources that people share, and each one's own counts, from :func:`estimate_group`.

    Sources are ordered by their power in the mean, and the two of a pair stand together.

    Attributes
    ----------
    subjects : list of str
        The people who were counted.
    conditions : list of str
        The conditions of any of them.
    times : array, shape (n_times,)
        The window, in seconds.
    positions : array, shape (n_sources, 3)
        In metres, and in the head coordinates of the person with the most good channels.
    orientations : array, shape (n_sources, 3)
        Unit vectors, turned so that the mean peaks upward, and so that a pair is alike.
    topographies : array, shape (n_channels, n_sources)
        Each dipole's field for 1 Am, at the channels of ``info``.
    time_courses : array, shape (n_subjects, n_conditions, n_sources, n_times)
        In Am, and NaN where a person lacks a condition.
    info : mne.Info
        The channels that everyone was mapped to.
    results : dict
        ``results[subject][condition]`` is that one's own :class:`SourceCountResult`.
    failures : dict
        The reason for each person who was left out.
    warnings : list of str
        Every reason for doubt; see :ref:`troubleshooting`.
    options : dict
        The method's options.
    settings : dict
        The other arguments, and the versions in use.
    source_space : dict
        What the figures need of the forward.

    See Also
    --------
    estimate_group : Count the sources that people share.
    read_source_count : Read a saved result.
    """

    subjects: list[str]
    conditions: list[str]
    times: Array
    positions: Array
    orientations: Array
    topographies: Array
    time_courses: Array
    info: mne.Info
    results: dict[str, dict[str, SourceCountResult]]
    failures: dict[str, str]
    warnings: list[str]
    options: dict[str, Any]
    settings: dict[str, Any]
    source_space: dict[str, Any]

    @property
    def method(self) -> str:
        """The name of the method."""
        return "dipoles"

    @property
    def n_sources(self) -> int:
        """The number of shared sources."""
        return len(self.positions)

    @property
    def counts(self) -> Array:
        """The people's own counts, shape (n_subjects, n_conditions); -1 for a missing one."""
        return np.nan_to_num(summary.own_values(self, "n_sources"), nan=-1).astype(int)

    def __repr__(self) -> str:
        """Summarise in one line."""
        return f"<GroupSourceCounts | {summary.headline(self)}>"

    def _repr_html_(self, anatomy: Anatomy | None = None) -> str:
        rows = summary.source_rows(
            self, anatomy or find_anatomy(self, None, None, None)
        )
        return html_table(summary.facts(self)) + html_table(*rows) * bool(
            self.n_sources
        )

    def to_data_frame(
        self,
        kind: str = "sources",
        *,
        trans: Trans = None,
        subject: str | None = None,
        subjects_dir: PathArg | None = None,
    ) -> pandas.DataFrame:
        """Return one of three tidy tables, in seconds, metres and Am.

        Parameters
        ----------
        kind : str
            ``"sources"`` has a row for each shared source, ``"counts"`` one for each person's
            own count in each condition, and ``"time_courses"`` one for each person, condition,
            source and time.
        trans : path-like | mne.transforms.Transform | None
            Between head and MRI coordinates; by default the forward's.
        subject : str | None
            The FreeSurfer subject; by default the forward's.
        subjects_dir : path-like | None
            The folder of subjects; by default MNE's setting.

        Returns
        -------
        frame : pandas.DataFrame
            With the template or any of the last three arguments, the sources have MNI
            coordinates in millimetres. Their ``peak_detection_limit`` is the median of the
            people's own.
        """
        check_choice("kind", kind, ("sources", "counts", "time_courses"))
        if kind != "sources":
            return data_frame(
                (summary.count_columns if kind == "counts" else summary.course_columns)(
                    self
                )
            )
        anatomy = find_anatomy(self, trans, subject, subjects_dir)
        emit(atlas_warnings(anatomy) if anatomy else [], None)
        return data_frame(summary.source_columns(self, anatomy))

    def plot(self, *, show: bool = True) -> Figure:
        """Plot the place, the field and the mean time courses of the first eight sources.

        The bands are 95% confidence intervals of the mean over people.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ..viz._group import plot_group

        return plot_group(self, show)

    def add_to_report(self, report: mne.Report, *, title: str | None = None) -> None:
        """Add a section with the figure, the sources and the people's own counts.

        Parameters
        ----------
        report : mne.Report
            The report, which is changed.
        title : str | None
            The section's title, as plain text.
        """
        from ..viz._report import add_group_section

        add_group_section(self, report, title)

    def save(self, fname: PathArg, *, overwrite: bool = False) -> None:
        """Write the model and the people's own results, for :func:`read_source_count`.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``-nsources.h5``.
        overwrite : bool
            Whether to replace an existing file.
        """
        write_result(self, "group", fname, overwrite)
