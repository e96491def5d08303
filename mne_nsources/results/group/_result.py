"""The sources that a group shares."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from ..._typing import Array, PathArg, Recorded, Trans
from ..._utils import check_choice, emit
from .. import _apply, _convert, _drawing
from .._anatomy import Anatomy
from .._base import SourceResult
from ..summaries import _group as summary
from ..summaries._tables import data_frame, html_table
from . import _contrast
from ._mean import GrandMean
from ._own_counts import CountedOnUse, OwnCounts, defer, of_condition

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

# The axis of the conditions, in each array that has one.
_CONDITION_AXES = {
    "data": 0,
    "residual_power": 0,
    "envelopes": 0,
    "time_courses": 1,
    "turn_courses": 1,
    "baseline_courses": 1,
    "frequencies": 1,
    "power_ratios": 1,
}


@dataclass(eq=False, repr=False)
class GroupSourceCounts(SourceResult):
    """The sources that people share, and each one's own counts, from :func:`estimate_group`.

    Sources are ordered by their power in the mean, or in a band by how much that changes, and
    the two of a symmetric pair stand together. ``group["novel"]`` is the same model with only that
    condition. What a file of version 3 lacks is ``None``.

    Attributes
    ----------
    subjects : list of str
        The people who were counted.
    conditions : list of str
        The conditions of any of them.
    times : array, shape (n_times,)
        The window, in seconds. Continuous recordings have one time, which stands for all of it.
    positions : array, shape (n_sources, 3)
        In metres, and in the head coordinates of the person with the most good channels.
    orientations : array, shape (n_sources, 3)
        Unit vectors, turned so that the mean peaks upward, and so that a pair is alike.
    topographies : array, shape (n_channels, n_sources)
        Each dipole's field for 1 Am, at the channels of ``info``.
    time_courses : array, shape (n_subjects, n_conditions, n_sources, n_times)
        In Am, and NaN where a person lacks a condition. In a band they are each person's RMS.
    info : mne.Info
        The channels that everyone was mapped to.
    results : dict
        ``results[subject][condition]`` is that one's own :class:`SourceCountResult`. It is
        missing for data with neither a baseline nor a covariance. Averages are counted when
        this is first read, as ``counts``, the tables, a report and ``save`` do.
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
    evidence : array, shape (n_sources,)
        -log10 of the chance that each source is the people's chance agreement or model error.
        With n people it is at most (n - 1) log10(2), unless they are too few for that test.
    n_sources_range : tuple of int
        The lowest and the highest count that are plausible.
    unexplained : float
        The share of the power of the shared fields that the dipoles leave, from 0 to 1.
    position_covariances : array, shape (n_sources, 3, 3)
        The error of each position in square metres, from resampling the people. It leaves
        out the head model's error.
    orientation_errors : array, shape (n_sources,)
        The standard error of each direction in radians, at right angles to its depth.
    data : array, shape (n_conditions, n_channels, n_times)
        The mean over people, after mapping. In a band it is that of their RMS.
    residual_power : array, shape (n_conditions, 2, n_times)
        The whitened power of those means, and what the sources leave of it.
    baseline_times : array, shape (n_baseline,) | None
        The times that everyone has before the stimulus and the window.
    baseline_courses : array, shape (n_subjects, n_conditions, n_sources, n_baseline) | None
        The time courses then.
    envelopes : array, shape (n_conditions, 2, n_channels, n_times) | None
        In a band, the data of ``fitted`` and of ``residual``.
    frequencies : array, shape (n_subjects, n_conditions, n_sources) | None
        In a band, each person's peak frequency in Hz.
    power_ratios : array, shape (n_subjects, n_conditions, n_sources) | None
        In a band, each person's power over that in the noise, which is under 1 for a fall.
    reliability : array, shape (n_sources,)
        The probability that the same study with other people finds a source within 20 mm of
        each; see :ref:`reliability`. It is NaN in a file of version 3.
    whitener : array, shape (rank, n_channels)
        What weighs the channels in the fit of the time courses.
    turn_orientations : array, shape (n_sources, 3) | None
        The second direction of each source that :ref:`turns <turning>`, and zeros for the
        others. Like the next two, it is ``None`` if no source turns.
    turn_topographies : array, shape (n_channels, n_sources) | None
        The field of 1 Am along it.
    turn_courses : array, shape (n_subjects, n_conditions, n_sources, n_times) | None
        The moment along it.

    See Also
    --------
    estimate_group : Count the sources that people share.
    read_source_count : Read a saved result.
    """

    _kind = "group"

    subjects: list[str]
    conditions: list[str]
    times: Array
    positions: Array
    orientations: Array
    topographies: Array
    time_courses: Array
    info: mne.Info
    results: OwnCounts
    failures: dict[str, str]
    warnings: list[str]
    options: dict[str, Any]
    settings: dict[str, Any]
    source_space: dict[str, Any]
    evidence: Array | None = None
    n_sources_range: tuple[int, int] | None = None
    unexplained: float | None = None
    position_covariances: Array | None = None
    orientation_errors: Array | None = None
    data: Array | None = None
    residual_power: Array | None = None
    baseline_times: Array | None = None
    baseline_courses: Array | None = None
    envelopes: Array | None = None
    frequencies: Array | None = None
    power_ratios: Array | None = None
    reliability: Array = field(default_factory=lambda: np.zeros(0))
    whitener: Array | None = None
    turn_orientations: Array | None = None
    turn_topographies: Array | None = None
    turn_courses: Array | None = None

    def __post_init__(self) -> None:
        """Give NaN to each source of an old file."""
        if len(self.reliability) != self.n_sources:
            self.reliability = np.full(self.n_sources, np.nan)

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

    @property
    def band(self) -> tuple[float, float] | None:
        """The band in Hz that was counted in, or ``None`` for waveforms."""
        if self.settings.get("band") is None:
            return None
        own = (result for one in self.results.values() for result in one.values())
        return next((result.band for result in own), None)

    @property
    def gof(self) -> float:
        """The percentage of the whitened power of the conditions' means that is explained."""
        total, left = GrandMean.of(self).residual_power[[0, -1]].sum(axis=1)
        return float(100 * (total - left) / (total or 1))

    @property
    def dipoles(self) -> list[mne.Dipole]:
        """The dipoles with their limits, and their mean over people and conditions in Am."""
        return _convert.to_dipoles(GrandMean.of(self))

    @property
    def fitted(self) -> mne.Evoked:
        """The sources' field, in the mean over people and conditions."""
        mean = GrandMean.of(self)
        return _convert.to_evoked(mean, _convert.fit_and_rest(mean)[0], "fitted")

    @property
    def residual(self) -> mne.Evoked:
        """The mean over people and conditions, less the sources' field."""
        if self.data is None:
            raise ValueError(
                "A file of version 3 has no data for a residual. Redo the count."
            )
        mean = GrandMean.of(self)
        return _convert.to_evoked(mean, _convert.fit_and_rest(mean)[1], "residual")

    def __getitem__(self, condition: str) -> GroupSourceCounts:
        """Return the same model with only one condition.

        Parameters
        ----------
        condition : str
            One of ``conditions``.

        Returns
        -------
        group : GroupSourceCounts
            Its ``gof``, ``dipoles``, ``fitted`` and ``residual`` are those of that condition.
        """
        k = _contrast.condition_index(self.conditions, condition)
        name = self.conditions[k]
        parts: dict[str, Any] = {
            item: np.take(values, [k], axis)
            for item, axis in _CONDITION_AXES.items()
            if (values := getattr(self, item)) is not None
        }
        group = replace(self, conditions=[name], results={}, **parts)
        defer(group, partial(of_condition, self, name))
        return group

    def contrast(
        self, first: str, second: str, *, alpha: float = _contrast.ALPHA
    ) -> pandas.DataFrame:
        """Find the stretches of time in which a source differs between two conditions.

        This is :func:`mne.stats.permutation_cluster_1samp_test` on the people who have both; see
        :ref:`contrasts`.

        Parameters
        ----------
        first : str
            A condition.
        second : str
            The condition to subtract from it.
        alpha : float
            The chance of any row if the conditions do not differ.

        Returns
        -------
        frame : pandas.DataFrame
            A row for each significant stretch: the ``source``, numbered from 1, its ``tmin`` and
            ``tmax`` in seconds, the mean ``difference`` in Am, and ``p``, corrected over sources
            and times. The test shows that the conditions differ, and not exactly when.
        """
        changes = _contrast.differences(self, first, second)
        columns = _contrast.contrast_columns(changes, self.times, alpha)
        emit(_contrast.too_few(len(changes), alpha), None)
        return data_frame(columns)

    def get_sources(self, inst: Recorded) -> Recorded:
        """Read the sources' time courses from other data, as ``ICA.get_sources`` does.

        Parameters
        ----------
        inst : mne.Evoked | mne.Epochs | mne.io.Raw
            Data from the same sensors. Its bad channels, reference and projectors may differ.

        Returns
        -------
        sources : mne.Evoked | mne.Epochs | mne.io.Raw
            Like ``inst``, with a channel of the type ``"misc"`` for each source, in Am. It is
            not filtered to any band. Pass ``picks="misc"`` to MNE's functions.
        """
        names = [f"Source {k + 1}" for k in range(self.n_sources)]
        sources, warnings = _apply.read_sources(self, inst, names, True)
        emit(warnings, None)
        return sources

    def __repr__(self) -> str:
        """Summarise in one line."""
        return f"<GroupSourceCounts | {summary.headline(self)}>"

    def _html(self, anatomy: Anatomy | None) -> str:
        html = html_table(summary.facts(self))
        if self.n_sources:
            html += html_table(*summary.source_rows(self, anatomy))
        return html

    def _source_columns(self, anatomy: Anatomy | None) -> dict[str, Any]:
        return summary.source_columns(self, anatomy)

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
        if kind == "counts":
            return data_frame(summary.count_columns(self))
        if kind == "time_courses":
            return data_frame(summary.course_columns(self))
        return self._source_frame(trans, subject, subjects_dir)

    def plot(
        self, *, contrast: tuple[str, str] | bool = True, show: bool = True
    ) -> Figure:
        """Plot the place, the field and the mean time courses of the first eight sources.

        The bands are 95% confidence intervals of the mean over people.

        Parameters
        ----------
        contrast : tuple of str | bool
            Two conditions whose :meth:`contrast` is marked by bars. ``True`` marks it if there
            are just two.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        return _drawing.plot_group(self, contrast, show)

    def add_to_report(self, report: mne.Report, *, title: str | None = None) -> None:
        """Add a section with the figure, the sources, the contrasts and the people's own counts.

        Parameters
        ----------
        report : mne.Report
            The report, which is changed.
        title : str | None
            The section's title, as plain text.
        """
        _drawing.add_group_section(self, report, title)


# Set afterwards, or it would be taken for the field's default.
GroupSourceCounts.results = CountedOnUse()  # type: ignore[assignment]
