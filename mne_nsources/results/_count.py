"""The result of a count, and what the other kinds of result share with it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import mne

from .._files import whole_file
from .._utils import Array, PathArg, Recorded, Trans, check_choice, emit
from . import _apply, _convert
from . import _tables as _summary
from ._anatomy import Anatomy, atlas_warnings, find_anatomy
from ._convert import CountRecord
from ._io import write_result
from ._tables import data_frame, plural

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SavedResult:
    """A dataclass that is saved under the name ``_kind``."""

    _kind: ClassVar[str]

    def save(self, fname: PathArg, *, overwrite: bool = False) -> None:
        """Write the result, for :func:`read_source_count`.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``-nsources.h5``.
        overwrite : bool
            Whether to replace an existing file.
        """
        write_result(self, self._kind, fname, overwrite)


class SourceResult(SavedResult, ABC):
    """A result that has a table of sources."""

    source_space: dict[str, Any]
    if TYPE_CHECKING:

        @property
        def method(self) -> str:
            """The name of the method, which each kind of result has."""

    @abstractmethod
    def _source_columns(self, anatomy: Anatomy | None) -> dict[str, Any]:
        """Return the columns of that table."""

    @abstractmethod
    def _html(self, anatomy: Anatomy | None) -> str:
        """Return the summary for a notebook or a report."""

    def _repr_html_(self) -> str:
        return self._html(find_anatomy(self, None, None, None))

    def _source_frame(
        self, trans: Trans, subject: str | None, subjects_dir: PathArg | None
    ) -> pandas.DataFrame:
        anatomy = find_anatomy(self, trans, subject, subjects_dir)
        if anatomy:
            emit(atlas_warnings(anatomy), None)
        return data_frame(self._source_columns(anatomy))


class PersonResult(SourceResult):
    """The sources of one person, which may be placed in that person's MRI."""

    @abstractmethod
    def _add_section(
        self, report: mne.Report, title: str | None, anatomy: Anatomy | None
    ) -> None:
        """Add the summary and the figures to a report."""

    def to_data_frame(
        self,
        trans: Trans = None,
        subject: str | None = None,
        subjects_dir: PathArg | None = None,
    ) -> pandas.DataFrame:
        """Tabulate the sources, with their anatomy if any of the arguments is given.

        Parameters
        ----------
        trans : path-like | mne.transforms.Transform | None
            Between head and MRI coordinates; by default the forward's.
        subject : str | None
            The FreeSurfer subject; by default the forward's.
        subjects_dir : path-like | None
            The folder of subjects; by default MNE's setting.

        Returns
        -------
        frame : pandas.DataFrame
            One row for each source, in seconds, metres and Am. The notes of the class describe
            its columns.
        """
        return self._source_frame(trans, subject, subjects_dir)

    def add_to_report(
        self,
        report: mne.Report,
        *,
        title: str | None = None,
        trans: Trans = None,
        subject: str | None = None,
        subjects_dir: PathArg | None = None,
    ) -> None:
        """Add a section with the summary and all figures.

        With any of the last three arguments, the table has the dipoles' anatomy, and
        they are also drawn on the MRI.

        Parameters
        ----------
        report : mne.Report
            The report, which is changed.
        title : str | None
            The section's title, as plain text. By default it says what was counted.
        trans : path-like | mne.transforms.Transform | None
            Between head and MRI coordinates; by default the forward's.
        subject : str | None
            The FreeSurfer subject; by default the forward's.
        subjects_dir : path-like | None
            The folder of subjects; by default MNE's setting.
        """
        self._add_section(
            report, title, find_anatomy(self, trans, subject, subjects_dir)
        )


class SourceCountResult(CountRecord, PersonResult):
    """The number of sources in one window, and what it takes to judge that number.

    It comes from :func:`estimate` or :func:`read_source_count`. Sources are in one
    order everywhere: by falling RMS moment, or by falling eigenvalue. Dipoles in a
    band or a long Raw are ordered by how much they change the whitened sensors' power.

    Attributes
    ----------
    n_sources : int
        The count.
    method : str
        The name of the method that ran.
    statistic : array
        For a sequential test, entry k is the step from k to k + 1 sources. For a
        criterion it is the value at k sources. For ``"dipoles"`` it is the probability of
        more than k sources.
    threshold : array | None
        What each step had to pass; ``None`` for a criterion.
    statistic_label : str
        What the statistic is.
    max_sources : int
        Where the search would have stopped.
    warnings : list of str
        Every reason for doubt that was raised; see :ref:`troubleshooting`.
    options : dict
        The method's options.
    settings : dict
        The other arguments of :func:`estimate`, and the versions in use.
    comment : str
        The recording's condition.
    info : mne.Info
        The channels that were used.
    nave : float
        The number of averaged trials.
    window : tuple of float
        The first and last time counted in, in seconds.
    skipped : float
        The seconds of that which were left out, as annotated as bad or as flattened.
    times : array, shape (n_times,)
        The times of all time courses here. Bad spans are left out.
    decim : int
        Of a :ref:`very long window <limits>`, ``times`` has one sample in so many. Otherwise 1.
    data : array, shape (n_channels, n_times)
        The window after projectors, with EEG in the average reference. With ``fmin`` or
        ``fmax`` it is filtered to the band. For Epochs, this and every other time course
        is then the RMS over the trials.
    baseline_times : array, shape (n_baseline,) | None
        The times from the recording's own noise up to the window, where that precedes it.
    baseline_data : array, shape (n_channels, n_baseline) | None
        The data at those times, like ``data``.
    rank : int
        The rank of the whitened data.
    snr : float
        The whitened window's power over the baseline's, in dB; 0 for noise alone.
    gof : float
        The percentage of the whole window's whitened power that the sources explain.
        That power includes the noise, so this can be under 1 for a brief response in a long
        window, although ``unexplained`` is 0. The table has the fit at each source's peak.
    eigenvalues : array
        Of the whitened window's covariance, descending.
    noise_edge : float | None
        Where they would end if those past the count were white noise.
    topographies : array, shape (n_channels, n_sources)
        Each dipole's field for 1 Am, or each principal component.
    time_courses : array, shape (n_sources, n_times)
        In Am, or for components in units of the noise.
    residual_power : array, shape (n_models, n_times)
        The whitened residual's sum of squares with 0, 1, ... sources, up to one
        more than the count.
    positions : array, shape (n_dipoles, 3)
        In head coordinates and metres; empty for methods that fit no dipoles.
    orientations : array, shape (n_dipoles, 3)
        Unit vectors, without a direction that the sensors hardly see. For a source that
        :ref:`turns <turning>`, this is the main direction, to which ``topographies`` and
        ``time_courses`` belong.
    turn_orientations : array, shape (n_dipoles, 3) | None
        The second direction of each source that turns, and zeros for the others. Like the
        next two, it is ``None`` if no source turns.
    turn_topographies : array, shape (n_channels, n_dipoles) | None
        The field of 1 Am along it.
    turn_courses : array, shape (n_dipoles, n_times) | None
        The moment along it, in Am.
    position_covariances : array, shape (n_dipoles, 3, 3) | None
        The error of each position in square metres, without the head model's; see
        :ref:`source-model`. ``None`` if the source space is too sparse to show it.
    moment_errors : array, shape (n_dipoles, 2, n_times) | None
        The standard error of each moment in Am, along the dipole and across it.
    nfree : int | None
        The rank less the dipoles' free moments.
    source_indices : array of int, shape (n_dipoles,)
        The nearest row of ``forward["source_rr"]``.
    source_space : dict
        What :meth:`to_source_estimate` needs of the forward.
    latencies : array, shape (n_sources,) | None
        The time of each source's peak, in seconds.
    late_peaks : array, shape (n_sources, 2) | None
        Only in a file of version 4, which kept the first part of a very long window: each source's
        amplitude at its peak, and the goodness of fit there.
    active : array of bool, shape (n_sources, n_times) | None
        When each source stands out of the noise. Like ``latencies``, it is ``None``
        only in a result that was read from a file of version 1.
    stretches : array, shape (n_stretches, 3) | None
        Each run of that in the whole window: the source's index, and the onset and the duration
        in seconds.
    first_time : float | None
        For a Raw, its ``first_time``.
    whitener : array, shape (rank, n_channels) | None
        What weighs the channels in the fit of the time courses.
    offset_interval : tuple of float | None
        The times whose mean was subtracted, if the data had offsets.
    evidence : array, shape (n_sources,) | None
        For ``"dipoles"``, -log10 of the chance that each source is only
        noise; at most about 300. It is no more than the evidence for the source's response,
        which may be under the threshold beside a stronger response.
    reliability : array, shape (n_sources,)
        For ``"dipoles"``, the probability that a repeat of the recording finds a source within
        20 mm of each; see :ref:`reliability`. It is NaN for other methods, and in older files.
    n_sources_range : tuple of int | None
        For ``"dipoles"``, the counts around ``n_sources`` that together have a
        probability of at least 0.85.
    count_probabilities : array, shape (max_sources + 1,) | None
        For ``"dipoles"``, entry k is the probability of k sources, and the last is that
        of ``max_sources`` or more. They say nothing of sources below the detection
        limit. See :ref:`probabilities` for what they rest on.
    detection_limit : float | None
        For ``"dipoles"``, the RMS moment in Am that a typical further dipole would
        have needed to be seen, had it been active throughout the window.
    peak_detection_limit : float | None
        For ``"dipoles"``, the peak moment in Am that such a dipole would have needed
        with a brief response, like the auditory N1. Both limits are ``None`` for a Raw that is its
        own noise, and this one also if the noise recording has brief events of its own.
    unexplained : float | None
        For ``"dipoles"``, the share from 0 to 1 of the signal components' power that the
        dipoles leave. Unlike ``gof``, it leaves out the noise.
    n_unexplained : int | None
        For ``"dipoles"``, how many :term:`signal components <signal component>` the
        dipoles do not account for.
    band : tuple of float | None
        The band in Hz that was counted in; for a Raw with no band given, the span of
        those in which rhythms were found. ``None`` for a count of waveforms.
    noise_origin : str | None
        What the rhythms' power was compared with: ``"recording"``, ``"interval"``,
        ``"baseline"``, or ``"sidebands"`` for the frequencies on either side.
    frequencies : array, shape (n_sources,)
        Each source's peak frequency in Hz; NaN for a response or a transient.
    power_ratios : array, shape (n_sources,)
        Each source's power in its band over the noise's, which is under 1 for a fall;
        NaN for a response or a transient.
    spectra : array, shape (n_sources, 2, n_frequencies) | None
        Each source's spectrum in the window and in the noise, in the square of its
        time course's unit for each Hz.
    spectrum_frequencies : array, shape (n_frequencies,) | None
        The frequencies of those, in Hz.
    envelopes : array, shape (2, n_channels, n_times) | None
        For Epochs in a band, the data of ``fitted`` and of ``residual``.
    spikes : array, shape (n_sources,) | None
        For ``"spe"``, the population eigenvalues.
    multiplicities : array, shape (n_sources,) | None
        For ``"spe"``, how often each of those occurs.

    See Also
    --------
    estimate : Count the sources in one window.
    read_source_count : Read a saved result.

    Notes
    -----
    The table of :meth:`to_data_frame` is in the head coordinates that its ``coord_frame`` names.
    ``peak_time`` is a source's latency, ``gof`` the goodness of fit then, ``onset`` and
    ``offset`` its first and last active time, and ``conf_volume`` its 95% confidence volume. A
    band adds ``frequency`` and ``power_ratio``. Anatomy adds ``mni_x``, ``mni_y`` and ``mni_z`` in
    millimetres, a ``label``, and the nearest ``parcel`` of the cortex with its
    ``parcel_distance``; see :ref:`source-model`. A forward in fsaverage's head gives
    the coordinates with no argument.
    """

    _kind = "count"

    @property
    def at_limit(self) -> bool:
        """Whether the count reached ``max_sources``, so that there may be more."""
        return self.n_sources >= self.max_sources

    @property
    def n_active(self) -> Array | None:
        """The number of sources that are active at each of ``times``."""
        return None if self.active is None else self.active.sum(axis=0)

    @property
    def ch_names(self) -> list[str]:
        """The channels that were used."""
        return list(self.info["ch_names"])

    @cached_property
    def dipoles(self) -> list[mne.Dipole]:
        """The dipoles, strongest first, each with its time course in Am and its limits."""
        return _convert.to_dipoles(self)

    @property
    def fitted(self) -> mne.Evoked:
        """The sources' field."""
        return _convert.to_evoked(self, _convert.fit_and_rest(self)[0], "fitted")

    @property
    def residual(self) -> mne.Evoked:
        """The data less the sources' field."""
        return _convert.to_evoked(self, _convert.fit_and_rest(self)[1], "residual")

    def __repr__(self) -> str:
        """Summarise in one line."""
        doubts = f", {plural(len(self.warnings), 'warning')}" if self.warnings else ""
        band = ", {:g} to {:g} Hz".format(*self.band) if self.band else ""
        return (
            f"<SourceCountResult | {_summary.count_text(self)} by {self.method!r}, "
            f"{self.window[0]:.4g} to {self.window[1]:.4g} s"
            f"{_summary.skipped_text(self)}{band}, rank {self.rank}{doubts}>"
        )

    def _html(self, anatomy: Anatomy | None) -> str:
        return _summary.to_html(self, anatomy)

    def _source_columns(self, anatomy: Anatomy | None) -> dict[str, Any]:
        return _summary.source_columns(self, anatomy)

    def _add_section(
        self, report: mne.Report, title: str | None, anatomy: Anatomy | None
    ) -> None:
        from ..viz._report import add_section

        add_section(self, report, title, anatomy)

    def get_sources(self, inst: Recorded) -> Recorded:
        """Read the sources' time courses from other data, as ``ICA.get_sources`` does.

        Parameters
        ----------
        inst : mne.Evoked | mne.Epochs | mne.io.Raw
            Data from the same sensors. Its bad channels, reference and projectors may differ.

        Returns
        -------
        sources : mne.Evoked | mne.Epochs | mne.io.Raw
            Like ``inst``, with a channel of the type ``"misc"`` for each source, in the unit of
            ``time_courses``. It is
            not filtered to any band. Pass ``picks="misc"`` to MNE's functions.
        """
        names = [_summary.source_name(self, k) for k in range(self.n_sources)]
        sources, warnings = _apply.read_sources(
            self, inst, names, bool(self.source_space)
        )
        same_kind = isinstance(inst, mne.io.BaseRaw) == (self.first_time is not None)
        if self.offset_interval and same_kind:
            _apply.remove_offsets(sources, self.offset_interval)
        emit(warnings, None)
        return sources

    def to_annotations(self) -> mne.Annotations:
        """Mark each stretch in which a source is active, such as the spikes of a Raw.

        Returns
        -------
        annotations : mne.Annotations
            Named ``"Source 1"`` and so on, for ``raw.set_annotations``. They cover the whole
            window, however long. A rhythm is active throughout.
        """
        names = [_summary.source_name(self, k) for k in range(self.n_sources)]
        return _convert.to_annotations(self, names)

    def to_source_estimate(
        self,
    ) -> mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate:
        """Place the dipoles' amplitudes on the nearest points of the source space.

        Returns
        -------
        stc : mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate
            A sparse estimate in Am. Where dipoles share a point, it holds the
            length of their summed moment. In a volume, ``as_volume`` gives 0 elsewhere.
        """
        return _convert.to_source_estimate(self)

    def save_dipoles(self, fname: PathArg, *, overwrite: bool = False) -> None:
        """Write all dipoles, one after another, for :func:`mne.read_dipole`.

        Parameters
        ----------
        fname : path-like
            The file, ending in ``.dip`` or ``.bdip``.
        overwrite : bool
            Whether to replace an existing file.
        """
        check_choice("ending of a dipole file", Path(fname).suffix, (".dip", ".bdip"))
        joined = _convert.joined_dipoles(self)
        with whole_file(fname, overwrite) as scratch:
            joined.save(scratch, verbose="error")

    def plot(self, *, axes: Axes | None = None, show: bool = True) -> Figure:
        """Plot the decision: the statistic at each step, with the count marked.

        Parameters
        ----------
        axes : matplotlib.axes.Axes | None
            Where to draw. By default a new figure, which also shows the probability
            of each count if the method gives it.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ..viz._curves import plot_decision

        return plot_decision(self, axes, show)

    def plot_overview(self, *, show: bool = True) -> Figure:
        """Plot the data, and the time course and the field of the first eight sources.

        Rhythms also get their spectrum, against the noise's.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ..viz._overview import plot_overview

        return plot_overview(self, show)

    def plot_time_courses(
        self, *, axes: Axes | None = None, show: bool = True
    ) -> Figure:
        """Plot each source's amplitude over time, in bold where it is active.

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
        from ..viz._curves import plot_time_courses

        return plot_time_courses(self, axes, show)

    def plot_residuals(self, *, axes: Axes | None = None, show: bool = True) -> Figure:
        """Plot the residual over time, from no source to one more than the count.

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
        from ..viz._curves import plot_residuals

        return plot_residuals(self, axes, show)

    def plot_spectrum(self, *, axes: Axes | None = None, show: bool = True) -> Figure:
        """Plot the whitened eigenvalues, with the count and the edge of the noise.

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
        from ..viz._curves import plot_spectrum

        return plot_spectrum(self, axes, show)

    def plot_topomap(self, *, ch_type: str | None = None, show: bool = True) -> Figure:
        """Plot the fields of the first eight sources and the residual, each at its peak.

        That of the residual is sought while any source is active.

        Parameters
        ----------
        ch_type : str | None
            ``"mag"``, ``"grad"`` or ``"eeg"``; by default a row for each.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ..viz._overview import plot_topomap

        return plot_topomap(self, ch_type, show)

    def plot_dipoles(
        self,
        trans: Trans = None,
        subject: str | None = None,
        subjects_dir: PathArg | None = None,
        *,
        show: bool = True,
    ) -> Figure:
        """Plot the dipoles on the subject's MRI, or else in a head outline.

        The outline has the 95% confidence ellipsoids.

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
        # A folder alone asks for nothing where the forward names no subject.
        if trans is None and not (subject or self.source_space.get("subject")):
            subjects_dir = None
        from ..viz._dipoles import plot_dipoles

        return plot_dipoles(
            self, find_anatomy(self, trans, subject, subjects_dir), show
        )
