"""Counts over time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._typing import Array
from . import _drawing
from ._base import SavedResult
from .summaries._tables import data_frame, html_table, plural

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class SourceCountSeries(SavedResult):
    """The count in each window of a recording, from :func:`estimate_windows`.

    Attributes
    ----------
    times : array, shape (n_windows,)
        The windows' centres in seconds. Those that touch a bad span are left out.
    counts : array of int, shape (n_windows,)
        The number of sources in each.
    at_limit : array of bool, shape (n_windows,)
        Where the count reached ``max_sources``.
    doubtful : array of bool, shape (n_windows,)
        Where the count came with a warning.
    duration : float
        The windows' length, in seconds.
    step : float
        Their spacing, in seconds.
    n_skipped : int
        The windows left out.
    method : str
        The name of the method that ran.
    options : dict
        The method's options.
    settings : dict
        The other arguments, and the versions in use.
    warnings : list of str
        One of each kind that was raised.
    ranges : array of int, shape (n_windows, 2) | None
        For ``"dipoles"``, each window's ``n_sources_range``.
    all_positions : array, shape (n_dipoles, 3) | None
        The dipoles of one window after another, in head coordinates and metres; ``None``
        for methods that fit none. ``positions`` has them by window.
    band : tuple of float | None
        The band in Hz, if one was given.
    peak_detection_limits : array, shape (n_windows,) | None
        For ``"dipoles"``, each window's ``peak_detection_limit``.

    See Also
    --------
    estimate_windows : Count in sliding windows.
    read_source_count : Read a saved result.
    """

    _kind = "series"

    times: Array
    counts: Array
    at_limit: Array
    doubtful: Array
    duration: float
    step: float
    n_skipped: int
    method: str
    options: dict[str, Any]
    settings: dict[str, Any]
    warnings: list[str]
    ranges: Array | None = None
    all_positions: Array | None = None
    band: tuple[float, float] | None = None
    peak_detection_limits: Array | None = None

    @property
    def positions(self) -> list[Array] | None:
        """Each window's dipoles, shape (count, 3), in head coordinates and metres."""
        if self.all_positions is None:
            return None
        return np.split(self.all_positions, np.cumsum(self.counts)[:-1])

    def __repr__(self) -> str:
        """Summarise in one line."""
        return (
            f"<SourceCountSeries | {self.counts.min()} to {self.counts.max()} sources by "
            f"{self.method!r}, {plural(len(self.times), 'window')} of {self.duration:g} s>"
        )

    def _repr_html_(self) -> str:
        rows = [
            ("Counts", f"{self.counts.min()} to {self.counts.max()}"),
            ("Method", self.method),
            (
                "Windows",
                f"{len(self.times)} of {self.duration:g} s, {self.step:g} s apart",
            ),
            ("Skipped as bad", str(self.n_skipped)),
        ]
        if self.band:
            rows.append(("Band", "{:g} to {:g} Hz".format(*self.band)))
        return html_table(rows + [("Warning", message) for message in self.warnings])

    def to_data_frame(self) -> pandas.DataFrame:
        """Tabulate the counts.

        Returns
        -------
        frame : pandas.DataFrame
            One row for each window, with the ends of its range if it has one.
        """
        columns = {
            "time": self.times,
            "n_sources": self.counts,
            "at_limit": self.at_limit,
            "doubtful": self.doubtful,
        }
        if self.ranges is not None:
            columns["n_sources_low"], columns["n_sources_high"] = self.ranges.T
        if self.peak_detection_limits is not None:
            columns["peak_detection_limit"] = self.peak_detection_limits
        return data_frame(columns)

    def plot(self, *, axes: Axes | None = None, show: bool = True) -> Figure:
        """Plot the count over time, with gaps where windows were skipped.

        Parameters
        ----------
        axes : matplotlib.axes.Axes | None
            Where to draw; by default a new figure.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        return _drawing.plot_series(self, axes, show)
