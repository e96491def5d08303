"""Counts over time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .._typing import Array, PathArg
from ._format import write_result
from ._tables import data_frame, html_table, plural

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class SourceCountSeries:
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
    duration, step : float
        The windows' length and spacing, in seconds.
    n_skipped : int
        The windows left out.
    method : str
        The name of the method that ran.
    options, settings : dict
        As in :class:`SourceCountResult`.
    warnings : list of str
        One of each kind that was raised.
    """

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
        return html_table(rows + [("Warning", message) for message in self.warnings])

    def to_data_frame(self) -> Any:
        """Tabulate the counts.

        Returns
        -------
        frame : pandas.DataFrame
            One row for each window.
        """
        return data_frame(
            {
                "time": self.times,
                "n_sources": self.counts,
                "at_limit": self.at_limit,
                "doubtful": self.doubtful,
            }
        )

    def save(self, fname: PathArg, *, overwrite: bool = False) -> None:
        """Write the counts, for :func:`read_source_count`.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``-nsources.h5``.
        overwrite : bool
            Whether to replace an existing file.
        """
        write_result(self, "series", fname, overwrite)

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
        from ..viz._curves import plot_series

        return plot_series(self, axes, show)
