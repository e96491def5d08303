"""Many counts together: over time, by method, and of single events with their foci."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from html import escape
from itertools import permutations
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._utils import Array, PathArg, Trans, check_integer
from ._anatomy import Anatomy, anatomy_columns, atlas_warnings, find_anatomy
from ._convert import require_dipoles
from ._count import PersonResult, SavedResult, SourceCountResult
from ._tables import (
    data_frame,
    dipole_rows,
    html_table,
    plural,
    text_table,
    volume_columns,
)

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEWEST_TOGETHER = 3
_HEADER = ("method", "count", "note")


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
        from ..viz._curves import plot_series

        return plot_series(self, axes, show)


@dataclass(eq=False, repr=False)
class MethodComparison:
    """The outcome of :func:`compare`. Index it by name for one method's result.

    Attributes
    ----------
    methods : list of str
        The names, in the order asked for. A repeated one is numbered.
    results : dict
        The :class:`SourceCountResult` of each method that ran.
    errors : dict
        The reason for each that could not.

    See Also
    --------
    compare : Count with several methods.
    """

    methods: list[str]
    results: dict[str, SourceCountResult]
    errors: dict[str, str]

    @property
    def counts(self) -> dict[str, int]:
        """The count of each method that ran."""
        return {name: result.n_sources for name, result in self.results.items()}

    @property
    def doubtful(self) -> dict[str, bool]:
        """Whether each count came with a warning, as where its method's assumptions fail."""
        return {name: bool(result.warnings) for name, result in self.results.items()}

    def __getitem__(self, name: str) -> SourceCountResult:
        """Return one method's result.

        Parameters
        ----------
        name : str
            The method.

        Returns
        -------
        result : SourceCountResult
            Its result.
        """
        if name in self.errors:
            raise KeyError(f"{name!r} could not run: {self.errors[name]}")
        return self.results[name]

    def _note(self, name: str) -> str:
        return (
            self.errors[name]
            if name in self.errors
            else " ".join(self.results[name].warnings)
        )

    def _rows(self) -> list[tuple[str, object, str]]:
        texts = {
            name: f"{count} (doubtful)" if self.doubtful[name] else count
            for name, count in self.counts.items()
        }
        return [(name, texts.get(name, "-"), self._note(name)) for name in self.methods]

    def __repr__(self) -> str:
        """Show the table, with the first sentence of each note."""
        return text_table(
            [(n, count, note.split(". ")[0]) for n, count, note in self._rows()],
            _HEADER,
        )

    def _repr_html_(self) -> str:
        return html_table(self._rows(), _HEADER)

    def to_data_frame(self) -> pandas.DataFrame:
        """Tabulate the counts.

        Returns
        -------
        frame : pandas.DataFrame
            One row for each method, with its warnings or its reason in ``note``. Those with
            either are ``doubtful``.
        """
        columns = {
            "method": self.methods,
            "n_sources": [self.counts.get(name) for name in self.methods],
            "doubtful": [self.doubtful.get(name, True) for name in self.methods],
            "note": [self._note(name) for name in self.methods],
            "peak_detection_limit": [
                getattr(self.results.get(name), "peak_detection_limit", None)
                for name in self.methods
            ],
        }
        return data_frame(columns).astype(
            {"n_sources": "Int64", "peak_detection_limit": float}
        )


@dataclass(eq=False, repr=False)
class EpochSourceCounts(PersonResult):
    """The count of each epoch and the foci of them all, from :func:`estimate_epochs`.

    Epochs that their rejection limits drop are left out everywhere. The commonest focus comes
    first. Foci are numbered from 1 in tables, figures and messages, and indexed from 0 in arrays.

    Attributes
    ----------
    method : str
        The name of the method that ran.
    options : dict
        The method's options.
    settings : dict
        The other arguments, and the versions in use.
    window : tuple of float
        The first and last time counted in, in seconds.
    counts : array of int, shape (n_epochs,)
        The number of sources in each epoch.
    at_limit : array of bool, shape (n_epochs,)
        Where the count reached ``max_sources``.
    doubtful : array of bool, shape (n_epochs,)
        Where the count came with a warning.
    selection : array of int, shape (n_epochs,)
        The epochs' own ``selection``, which identifies them.
    indices : array of int, shape (n_epochs,)
        Where they are in the Epochs that were passed, before any was rejected.
    event_times : array, shape (n_epochs,) | None
        Their times in the recording, in seconds from the start of its acquisition. Subtract
        ``raw.first_time`` for those of ``raw.times``.
    event_names : list of str
        The name of each epoch's event.
    metadata : dict
        The columns of the epochs' metadata, as lists of numbers and text.
    warnings : list of str
        One of each kind that was raised.
    sources : dict
        Arrays with an entry for each source of each epoch: ``epoch``, ``latency`` and
        ``amplitude``, and where the method gives them ``evidence``, ``position``,
        ``orientation``, ``gof``, ``conf_volume`` and ``focus``.
        The focus of a stray dipole is -1.
    ranges : array of int, shape (n_epochs, 2) | None
        For ``"dipoles"``, each epoch's ``n_sources_range``.
    count_probabilities : array, shape (n_epochs, max_sources + 1) | None
        For ``"dipoles"``, the probability of each count in each epoch.
    in_focus : array of bool, shape (n_foci, n_epochs) | None
        The epochs in which each focus showed; ``None`` for methods that fit no dipoles.
    focus_results : list of SourceCountResult
        For each focus, the count of the average of those epochs.
    focus_sources : array of int, shape (n_foci,)
        Which source of that count the focus is. Others fired with it.
    source_space : dict
        What the figures need of the forward.

    See Also
    --------
    estimate_epochs : Count the sources of each epoch.
    read_source_count : Read a saved result.

    Notes
    -----
    The table of :meth:`to_data_frame` has a row for each source of each epoch, and so none for an
    epoch without any. It has the ``epoch``'s index in the Epochs that were passed, MNE's
    ``selection``, its ``event`` name, count and probability, the source as in
    :class:`SourceCountResult`, and the metadata. A column of those whose name is taken gets
    ``metadata_`` before it. ``time`` is the source's peak in the recording, ``lag`` how long after
    the epoch's first source that is, and ``focus`` is from 1, or -1 for a stray dipole.
    """

    _kind = "epochs"

    method: str
    options: dict[str, Any]
    settings: dict[str, Any]
    window: tuple[float, float]
    counts: Array
    at_limit: Array
    doubtful: Array
    selection: Array
    event_names: list[str]
    metadata: dict[str, list[Any]]
    warnings: list[str]
    sources: dict[str, Array]
    ranges: Array | None = None
    count_probabilities: Array | None = None
    in_focus: Array | None = None
    focus_results: list[SourceCountResult] = field(default_factory=list)
    focus_sources: Array = field(default_factory=lambda: np.zeros(0, int))
    source_space: dict[str, Any] = field(default_factory=dict)
    indices: Array = field(default_factory=lambda: np.zeros(0, int))
    event_times: Array | None = None

    def __post_init__(self) -> None:
        """Give indices to the epochs of a file that has none."""
        if len(self.indices) != len(self.counts):
            self.indices = np.arange(len(self.counts))

    @property
    def probabilities(self) -> Array | None:
        """For ``"dipoles"``, the probability of each epoch's count, shape (n_epochs,)."""
        if self.count_probabilities is None:
            return None
        return self.count_probabilities[np.arange(len(self.counts)), self.counts]

    @property
    def latencies(self) -> list[Array]:
        """For each epoch, the times of its sources' peaks in seconds."""
        return self._by_epoch("latency")

    @property
    def positions(self) -> list[Array] | None:
        """For each epoch, its dipoles' positions (count, 3) in the head, in metres."""
        return self._by_epoch("position") if self.source_space else None

    @property
    def dipoles(self) -> list[list[mne.Dipole]]:
        """For each epoch, its dipoles, each with the one time of its peak."""
        found: list[list[mne.Dipole]] = [[] for _ in self.counts]
        names = "latency", "position", "amplitude", "orientation", "gof"
        for k, epoch in enumerate(self.sources["epoch"] if self.source_space else []):
            found[epoch].append(mne.Dipole(*(self.sources[n][[k]] for n in names)))
        return found

    @property
    def n_foci(self) -> int:
        """The number of foci; 0 for methods that fit no dipoles."""
        return len(self.focus_results)

    @property
    def foci(self) -> Array:
        """The foci's positions (n_foci, 3) in the head, in metres, commonest first."""
        return np.reshape([r.positions[k] for r, k in self._refits()], (-1, 3))

    @property
    def focus_covariances(self) -> Array:
        """Their errors (n_foci, 3, 3) in square metres, without the head model's.

        They are NaN where the source space is too sparse to show them.
        """
        found = np.full((self.n_foci, 3, 3), np.nan)
        for focus, (result, k) in enumerate(self._refits()):
            if result.position_covariances is not None:
                found[focus] = result.position_covariances[k]
        return found

    @property
    def shares(self) -> Array:
        """The share of all epochs in which each focus showed, shape (n_foci,).

        It is near 0 for a focus that shows only in the average of all.
        """
        return np.zeros(0) if self.in_focus is None else self.in_focus.mean(axis=1)

    @property
    def leads(self) -> Array:
        """By how many seconds each focus peaks before each other, shape (n_foci, n_foci).

        It is the median over the epochs in which both fired, and NaN if those are under three.
        """
        peaks = np.full((self.n_foci, len(self.counts)), np.nan)
        leads = np.full((self.n_foci, self.n_foci), np.nan)
        if self.n_foci:
            own = self.sources["focus"] >= 0
            foci, epochs, times = (
                self.sources[n][own] for n in ("focus", "epoch", "latency")
            )
            np.fmin.at(peaks, (foci, epochs), times)
        for one, other in permutations(range(self.n_foci), 2):
            lags = peaks[other] - peaks[one]
            if np.sum(~np.isnan(lags)) >= _FEWEST_TOGETHER:
                leads[one, other] = np.nanmedian(lags)
        return leads

    def _refits(self) -> list[tuple[SourceCountResult, int]]:
        return list(zip(self.focus_results, self.focus_sources.tolist(), strict=True))

    def _by_epoch(self, name: str) -> list[Array]:
        return np.split(self.sources[name], np.cumsum(self.counts)[:-1])

    def __repr__(self) -> str:
        """Summarise in one line."""
        return f"<EpochSourceCounts | {headline(self)}, by {self.method!r}>"

    def _source_columns(self, anatomy: Anatomy | None) -> dict[str, Any]:
        return source_columns(self, anatomy)

    def _add_section(
        self, report: mne.Report, title: str | None, anatomy: Anatomy | None
    ) -> None:
        from ..viz._report import add_epochs_section

        add_epochs_section(self, report, title, anatomy)

    def _html(self, anatomy: Anatomy | None) -> str:
        foci = html_table(*focus_rows(self, anatomy)) if self.n_foci else ""
        below = escape(" ".join(notes(self, anatomy)))
        return f"{html_table(facts(self))}{foci}<p>{below}</p>"

    def select(self, epochs: mne.BaseEpochs, focus: int) -> mne.BaseEpochs:
        """Return the epochs in which a focus fired.

        Parameters
        ----------
        epochs : mne.Epochs
            Those that were counted, or some of them.
        focus : int
            From 0, for the commonest.

        Returns
        -------
        epochs : mne.Epochs
            A copy with only those.
        """
        require_dipoles(self)
        if self.in_focus is None or not self.n_foci:
            raise ValueError("No focus was found, so there are no epochs to select.")
        check_integer("focus", focus, 0, self.n_foci - 1)
        return epochs[np.isin(epochs.selection, self.selection[self.in_focus[focus]])]

    def plot(
        self,
        trans: Trans = None,
        subject: str | None = None,
        subjects_dir: PathArg | None = None,
        *,
        show: bool = True,
    ) -> Figure:
        """Plot the counts, the dipoles by focus, and the average of the first eight foci.

        The dipoles are on the MRI if any of the first three arguments is given, and
        otherwise in a head outline.

        Parameters
        ----------
        trans : path-like | mne.transforms.Transform | None
            Between head and MRI coordinates; by default the forward's.
        subject : str | None
            The FreeSurfer subject; by default the forward's.
        subjects_dir : path-like | None
            The folder of subjects; by default MNE's setting.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ..viz._overview import plot_foci

        return plot_foci(self, find_anatomy(self, trans, subject, subjects_dir), show)


def headline(counts: EpochSourceCounts) -> str:
    """Return, for example, "2 foci in 40 epochs, which have 0 to 2 sources each"."""
    low, high = int(counts.counts.min()), int(counts.counts.max())
    sources = plural(low, "source") if low == high else f"{low} to {high} sources"
    text = f"{plural(len(counts.counts), 'epoch')}, which have {sources} each"
    if counts.in_focus is None:
        return text
    return f"{counts.n_foci} {'focus' if counts.n_foci == 1 else 'foci'} in {text}"


def facts(counts: EpochSourceCounts) -> list[tuple[str, str, str]]:
    """Return the headline facts: a name, a value, and what it means."""
    tally = sorted(Counter(counts.counts.tolist()).items())
    rows = [
        ("Result", headline(counts), ""),
        ("Counts", ", ".join(f"{plural(n, 'epoch')} with {k}" for k, n in tally), ""),
        ("Method", counts.method, "how they were counted"),
        ("Window", "{:.4g} to {:.4g} s".format(*counts.window), "the times searched"),
    ]
    if "focus" in counts.sources:
        foci = counts.sources["focus"]
        strays = f"{np.sum(foci < 0)} of {len(foci)}"
        rows.append(("Stray dipoles", strays, "they belong to no focus"))
    rows += [("Lead", text, "where both fire") for text in lead_texts(counts)]
    return rows + [("Warning", message, "") for message in counts.warnings]


def lead_texts(counts: EpochSourceCounts) -> list[str]:
    """Return, for example, "Focus 2 leads focus 1 by 20 ms" for each pair that fires together."""
    leads = counts.leads
    return [
        f"Focus {one + 1} leads focus {other + 1} by {1e3 * leads[one, other]:.0f} ms"
        if leads[one, other]
        else f"Foci {one + 1} and {other + 1} peak together"
        for one, other in np.argwhere((leads > 0) | np.triu(leads == 0))
    ]


def focus_rows(
    counts: EpochSourceCounts, anatomy: Anatomy | None = None
) -> tuple[list[list[str]], list[str]]:
    """Return each focus as its average shows it, and the column names."""
    rows = []
    header = ["Focus"]
    for focus, (result, k) in enumerate(counts._refits()):
        sources, header = dipole_rows(result, anatomy)
        share = counts.shares[focus]
        epochs = f"{share * len(counts.counts):.0f} ({share:.0%})"
        if not share:
            epochs = "Only in the average of all"
        rows.append([str(focus + 1), epochs, *sources[k][1:], str(result.n_sources)])
    return rows, ["Focus", "Epochs", *header[1:], "Sources in the average"]


def notes(counts: EpochSourceCounts, anatomy: Anatomy | None) -> list[str]:
    """Return the sentences that go below the tables."""
    refitted = (
        "Each focus is fitted to the average of its epochs. Its 95% volume leaves out the "
        "head model's error, which can add a centimetre or more in EEG."
    )
    return [
        *([refitted] if counts.n_foci else []),
        *(atlas_warnings(anatomy) if anatomy else []),
        "This is a research tool, not a medical device.",
    ]


def source_columns(
    counts: EpochSourceCounts, anatomy: Anatomy | None
) -> dict[str, Any]:
    """Return one row for each source of each epoch."""
    sources = counts.sources
    epochs = counts.sources["epoch"]
    columns: dict[str, Any] = {
        "epoch": counts.indices[epochs],
        "selection": counts.selection[epochs],
        "event": [counts.event_names[k] for k in epochs],
        "n_sources": counts.counts[epochs],
    }
    if counts.probabilities is not None:
        columns["probability"] = counts.probabilities[epochs]
    columns["doubtful"] = counts.doubtful[epochs]
    columns["source"] = 1 + np.arange(len(epochs)) - np.searchsorted(epochs, epochs)
    columns |= {"peak_time": sources["latency"], "peak_amplitude": sources["amplitude"]}
    if counts.source_space:
        names = "x", "y", "z", "ori_x", "ori_y", "ori_z"
        vectors = np.c_[sources["position"], sources["orientation"]]
        columns |= dict(zip(names, vectors.T, strict=True))
        columns["coord_frame"] = np.full(len(epochs), "head")
    columns |= {n: sources[n] for n in ("evidence", "gof") if n in sources}
    if "focus" in sources:
        columns["focus"] = sources["focus"] + (sources["focus"] >= 0)
    if counts.event_times is not None:
        columns["time"] = counts.event_times[epochs] + sources["latency"]
    firsts = np.array([some.min(initial=np.inf) for some in counts.latencies])
    columns["lag"] = sources["latency"] - firsts[epochs]
    if "conf_volume" in sources:
        columns |= volume_columns(sources["conf_volume"])
    if anatomy:
        columns |= anatomy_columns(sources["position"], anatomy)
    for name, values in counts.metadata.items():
        while name in columns:
            name = f"metadata_{name}"
        columns[name] = [values[k] for k in epochs]
    return columns
