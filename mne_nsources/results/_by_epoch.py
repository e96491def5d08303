"""The counts of single events, and their foci."""

from __future__ import annotations

from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._typing import Array, PathArg, Trans
from .._utils import check_integer
from . import _drawing
from ._anatomy import Anatomy, find_anatomy
from ._base import PersonResult
from ._convert import require_dipoles
from ._result import SourceCountResult
from .summaries import _epochs as summary
from .summaries._tables import html_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class EpochSourceCounts(PersonResult):
    """The count of each epoch and the foci of them all, from :func:`estimate_epochs`.

    Epochs that their rejection limits drop are left out everywhere. Foci are numbered
    from 0 in code, with the commonest first, and from 1 in figures and messages.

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
    event_names : list of str
        The name of each epoch's event.
    metadata : dict
        The columns of the epochs' metadata, as lists of numbers and text.
    warnings : list of str
        One of each kind that was raised.
    sources : dict
        Arrays with an entry for each source of each epoch: ``epoch``, ``latency`` and
        ``amplitude``, and where the method gives them ``evidence``, ``position``,
        ``orientation``, ``gof`` and ``focus``. The focus of a stray dipole is -1.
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
    :class:`SourceCountResult`, its ``focus``, and the metadata. A column of those whose name is
    taken gets ``metadata_`` before it.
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

    def _refits(self) -> list[tuple[SourceCountResult, int]]:
        return list(zip(self.focus_results, self.focus_sources.tolist(), strict=True))

    def _by_epoch(self, name: str) -> list[Array]:
        return np.split(self.sources[name], np.cumsum(self.counts)[:-1])

    def __repr__(self) -> str:
        """Summarise in one line."""
        return f"<EpochSourceCounts | {summary.headline(self)}, by {self.method!r}>"

    def _source_columns(self, anatomy: Anatomy | None) -> dict[str, Any]:
        return summary.source_columns(self, anatomy)

    def _add_section(
        self, report: mne.Report, title: str | None, anatomy: Anatomy | None
    ) -> None:
        _drawing.add_epochs_section(self, report, title, anatomy)

    def _html(self, anatomy: Anatomy | None) -> str:
        foci = html_table(*summary.focus_rows(self, anatomy)) if self.n_foci else ""
        notes = escape(" ".join(summary.notes(self, anatomy)))
        return f"{html_table(summary.facts(self))}{foci}<p>{notes}</p>"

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
        return _drawing.plot_foci(
            self, find_anatomy(self, trans, subject, subjects_dir), show
        )
