"""The sources that a group shares, their tables and their contrasts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from inspect import signature
from itertools import combinations
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from scipy.special import stdtrit

from .._utils import (
    Array,
    PathArg,
    Recorded,
    Trans,
    check_between,
    check_choice,
    emit,
    name_some,
)
from ..dipoles._confidence import volumes
from ..prepare._channels import check_types, find_channels, reduce_info
from ..prepare._conditions import digest_of, plain_name
from . import _apply, _convert
from ._anatomy import Anatomy, anatomy_columns
from ._convert import GrandMean, goodness_of_fit
from ._count import SourceCountResult, SourceResult
from ._tables import (
    VOLUME_HEADER,
    band_text,
    count_text,
    data_frame,
    evidence_cells,
    html_table,
    place_cells,
    plural,
    reliability_text,
    volume_columns,
    volume_text,
)

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

ALPHA = 0.05
COLUMNS = "source", "tmin", "tmax", "difference", "p"
# Samples join a cluster if their own two-sided p is under this, as is MNE's default.
_CLUSTER_P = 0.05
# They give a p of 0.05 to within 0.004. Up to 13 people have no more patterns of signs.
_N_PERMUTATIONS = 4096

OwnCounts = dict[str, dict[str, SourceCountResult]]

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

Columns = dict[str, Any]
# Up to so many conditions, every pair is contrasted unasked.
_MOST_PAIRED = 4


def condition_index(conditions: list[str], name: Any) -> int:
    """Return where a condition is, however its name is spelt."""
    if name in conditions:
        return conditions.index(name)
    alike = [
        k for k, c in enumerate(conditions) if plain_name(c) == plain_name(str(name))
    ]
    if len(alike) != 1:
        known = name_some(map(repr, conditions), 20)
        raise ValueError(f"There is no condition {name!r}. Choose among {known}.")
    return alike[0]


def differences(group: GroupSourceCounts, first: Any, second: Any) -> Array:
    """Return first less second in those who have both, (n_people, n_sources, n_times)."""
    one, other = (condition_index(group.conditions, name) for name in (first, second))
    if one == other:
        raise ValueError(f"A contrast needs two conditions, and both are {first!r}.")
    found = group.time_courses[:, one] - group.time_courses[:, other]
    return np.asarray(found[~np.isnan(found).any(axis=(1, 2))])


def too_few(n_people: int, alpha: float) -> list[str]:
    """Say so if no pattern of so many signs can be significant."""
    needed = int(np.floor(1 - np.log2(alpha))) + 1
    text = (
        f"The people with both conditions are {n_people}, and a contrast needs {needed} to "
        f"reach p < {alpha:g}. So none can be found here. Add more people."
    )
    return [text] if n_people < needed else []


def contrast_columns(changes: Array, times: Array, alpha: float) -> dict[str, Array]:
    """Return a row for each significant cluster (Maris and Oostenveld, 2007).

    A cluster is a run of times in one source. All sources share one null distribution, of
    the largest cluster, so the p-values are corrected over both.
    """
    check_between("alpha", alpha, 1 / _N_PERMUTATIONS, 1)
    rows = []
    for cluster, p in _clusters(changes) if not too_few(len(changes), alpha) else []:
        source, samples = np.divmod(cluster, len(times) + 1)
        if p < alpha:
            mean = changes[:, source[0], samples].mean()
            rows.append((source[0] + 1, times[samples[0]], times[samples[-1]], mean, p))
    table = np.reshape(sorted(rows), (-1, len(COLUMNS)))
    return dict(zip(COLUMNS, table.T, strict=True)) | {
        "source": table[:, 0].astype(int)
    }


def _clusters(changes: Array) -> list[tuple[Array, float]]:
    """Lay the sources end to end, with a zero after each that no cluster can cross."""
    row = np.pad(changes, ((0, 0), (0, 0), (0, 1))).reshape(len(changes), -1)
    threshold = stdtrit(len(row) - 1, 1 - _CLUSTER_P / 2)
    if not np.any(np.abs(_t_values(row)) > threshold):
        return []
    test = mne.stats.permutation_cluster_1samp_test
    seed = "rng" if "rng" in signature(test).parameters else "seed"  # Before MNE 1.13.
    options = {"stat_fun": _t_values, "buffer_size": None, "verbose": "error", seed: 0}
    _, clusters, chances, _ = test(row, threshold, _N_PERMUTATIONS, **options)
    samples = np.arange(row.shape[1])
    return [(samples[c], float(p)) for c, p in zip(clusters, chances, strict=True)]


def _t_values(row: Array) -> Array:
    errors = row.std(axis=0, ddof=1) / np.sqrt(len(row))
    return np.asarray(row.mean(axis=0) / np.where(errors > 0, errors, np.inf))


@dataclass(eq=False, repr=False)
class GroupSourceCounts(SourceResult):
    """The sources that people share, and each one's own counts, from :func:`estimate_group`.

    Sources are ordered by their power in the mean, or in a band by how much that changes, and
    the two of a symmetric pair stand together. ``group["novel"]`` is the same model with only that
    condition. What an older file lacks is ``None``.

    Attributes
    ----------
    subjects : list of str
        The people who were counted.
    conditions : list of str
        The conditions of any of them.
    times : array, shape (n_times,)
        The window, in seconds. Continuous recordings have one time, which stands for all of it.
    positions : array, shape (n_sources, 3)
        In metres and head coordinates. With people's own forwards, those are fsaverage's if
        ``subjects_dir`` was given, and otherwise the mean of theirs.
    subject_positions : array, shape (n_subjects, n_sources, 3) | None
        Where each source lies in each person, in that person's head coordinates and metres.
    orientations : array, shape (n_sources, 3)
        Unit vectors, turned so that the mean peaks upward, and so that a pair is alike.
    topographies : array, shape (n_channels, n_sources)
        Each dipole's field for 1 Am, at the channels of ``info``.
    time_courses : array, shape (n_subjects, n_conditions, n_sources, n_times)
        From each person's own fit, in Am, and NaN where a person lacks a condition.
        In a band they are each person's RMS.
    info : mne.Info
        The channels that everyone was mapped to.
    results : dict
        ``results[subject][condition]`` is that one's own :class:`SourceCountResult`. It is
        missing for data with neither a baseline nor a covariance.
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
        -log10 of the chance that the people agree so well in what only each source explains. It is
        not corrected for the search. With one person it is that of a single count.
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
        The times that everyone has before the window.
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
        What weighs the channels in the fit of the shared model.
    subject_recordings, subject_models : list, dict
        What :meth:`get_sources` needs of each person's own fit.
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
    subject_positions: Array | None = None
    subject_recordings: list[dict[str, list[str]]] = field(default_factory=list)
    subject_models: dict[str, Array] = field(default_factory=dict)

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
        return np.nan_to_num(own_values(self, "n_sources"), nan=-1).astype(int)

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
        k = condition_index(self.conditions, condition)
        name = self.conditions[k]
        parts: dict[str, Any] = {
            item: np.take(values, [k], axis)
            for item, axis in _CONDITION_AXES.items()
            if (values := getattr(self, item)) is not None
        }
        results = {
            subject: {name: own[name]} if name in own else {}
            for subject, own in self.results.items()
        }
        return replace(self, conditions=[name], results=results, **parts)

    def contrast(
        self, first: str, second: str, *, alpha: float = ALPHA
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
        changes = differences(self, first, second)
        columns = contrast_columns(changes, self.times, alpha)
        emit(too_few(len(changes), alpha), None)
        return data_frame(columns)

    def get_sources(self, inst: Recorded, subject: str | None = None) -> Recorded:
        """Read the sources' time courses from other data, as ``ICA.get_sources`` does.

        Parameters
        ----------
        inst : mne.Evoked | mne.Epochs | mne.io.Raw
            Data from the same sensors. Its bad channels, reference and projectors may differ.
        subject : str | None
            Whose own fit to read them by. By default, data that were counted are read by their
            person's fit, and other data by the shared model.

        Returns
        -------
        sources : mne.Evoked | mne.Epochs | mne.io.Raw
            Like ``inst``, with a channel of the type ``"misc"`` for each source, in Am. It is
            not filtered to any band. Pass ``picks="misc"`` to MNE's functions.
        """
        names = [f"Source {k + 1}" for k in range(self.n_sources)]
        sources, warnings = _apply.read_sources(
            self._model_of(inst, subject), inst, names, True
        )
        emit(warnings, None)
        return sources

    def _model_of(self, inst: Any, subject: str | None) -> _apply.Applicable:
        check_types(inst, None, None)
        check_choice("subject", subject, (None, *self.subjects))
        digest = digest_of(inst)
        for k, own in enumerate(self.subject_recordings):
            if self.subjects[k] == subject or (
                subject is None and digest in own["digests"]
            ):
                # The person's own counts have the sensors, unless the noise was unknown.
                infos = (
                    *(r.info for r in self.results[self.subjects[k]].values()),
                    inst.info,
                )
                rows = [
                    find_channels(own["ch_names"], info["ch_names"]) for info in infos
                ]
                best = int(np.argmax([np.sum(index >= 0) for index in rows]))
                if rows[best].min() < 0:
                    raise ValueError(
                        f"These data lack channels of {self.subjects[k]}. Mark them as bad instead."
                    )
                fields, turns = self.subject_models[f"fields {k}"]
                return _apply.OwnFit(
                    reduce_info(infos[best], rows[best]),
                    fields,
                    turns,
                    self.subject_models[f"whitener {k}"],
                )
        return self

    def __repr__(self) -> str:
        """Summarise in one line."""
        return f"<GroupSourceCounts | {headline(self)}>"

    def _html(self, anatomy: Anatomy | None) -> str:
        html = html_table(facts(self))
        if self.n_sources:
            html += html_table(*source_rows(self, anatomy))
        return html

    def _source_columns(self, anatomy: Anatomy | None) -> dict[str, Any]:
        return source_columns(self, anatomy)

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
            return data_frame(count_columns(self))
        if kind == "time_courses":
            return data_frame(course_columns(self))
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
        from ..viz._group import plot_group

        return plot_group(self, contrast, show)

    def add_to_report(self, report: mne.Report, *, title: str | None = None) -> None:
        """Add a section with the figure, the sources, the contrasts and the people's own counts.

        Parameters
        ----------
        report : mne.Report
            The report, which is changed.
        title : str | None
            The section's title, as plain text.
        """
        from ..viz._report import add_group_section

        add_group_section(self, report, title)


def headline(group: GroupSourceCounts) -> str:
    """Return, for example, "2 sources shared by 16 people in 2 conditions"."""
    n_people = len(group.subjects)
    who = f"shared by {n_people} people" if n_people > 1 else "of one person"
    conditions = plural(len(group.conditions), "condition")
    low, high = group.n_sources_range or (0, 0)
    doubt = f" (range {low} to {high})" if low < high else ""
    return f"{plural(group.n_sources, 'source')} {who} in {conditions}{doubt}"


def own_values(group: GroupSourceCounts, name: str) -> Array:
    """Return an attribute of the people's own results, (n_subjects, n_conditions), or NaN."""
    rows = (group.results[subject] for subject in group.subjects)
    return np.array(
        [[getattr(row.get(c), name, np.nan) for c in group.conditions] for row in rows],
        float,
    )


def peak_samples(group: GroupSourceCounts) -> tuple[Array, Array]:
    """Return the condition and the sample at which each source's mean is largest."""
    mean = np.hstack(list(np.nanmean(group.time_courses, axis=0)))
    conditions, samples = np.divmod(np.abs(mean).argmax(axis=1), len(group.times))
    return conditions, samples


def mean_peaks(group: GroupSourceCounts) -> tuple[Array, Array]:
    """Return the time and the moment of those peaks."""
    conditions, samples = peak_samples(group)
    mean = np.nanmean(group.time_courses, axis=0)
    return group.times[samples], mean[conditions, np.arange(group.n_sources), samples]


def _peak_fits(group: GroupSourceCounts) -> Array:
    """Return the goodness of fit of all sources together, at each one's peak."""
    return np.array(
        [
            goodness_of_fit(GrandMean.of(group[group.conditions[condition]]))[sample]
            for condition, sample in zip(*peak_samples(group), strict=True)
        ]
    )


def source_columns(group: GroupSourceCounts, anatomy: Anatomy | None) -> Columns:
    """Return one row for each shared source, with the median of the people's detection limits."""
    limits = own_values(group, "peak_detection_limit")
    limit = np.nan if np.isnan(limits).all() else np.nanmedian(limits)
    return _model_columns(group, anatomy, limit)


def _model_columns(
    group: GroupSourceCounts, anatomy: Anatomy | None, limit: float = np.nan
) -> Columns:
    names = "x", "y", "z", "ori_x", "ori_y", "ori_z"
    columns: Columns = {"source": np.arange(1, group.n_sources + 1)}
    columns |= dict(
        zip(names, np.c_[group.positions, group.orientations].T, strict=True)
    )
    columns["coord_frame"] = np.full(group.n_sources, "head")
    columns["peak_time"], columns["peak_amplitude"] = mean_peaks(group)
    columns["peak_detection_limit"] = np.full(group.n_sources, limit)
    if anatomy:
        columns |= anatomy_columns(group.positions, anatomy, group.position_covariances)
    if group.evidence is not None:
        columns |= {
            "evidence": group.evidence,
            "reliability": group.reliability,
            "gof": _peak_fits(group),
        }
    if group.position_covariances is not None:
        columns |= volume_columns(volumes(group.position_covariances))
    for name, own in (
        ("frequency", group.frequencies),
        ("power_ratio", group.power_ratios),
    ):
        if own is not None:
            columns[name] = np.nanmedian(np.vstack(list(own)), axis=0)
    return columns


def count_columns(group: GroupSourceCounts) -> Columns:
    """Return one row for each condition of each person, with that one's own count."""
    cells = [(s, c, r) for s in group.subjects for c, r in group.results[s].items()]
    results = [result for _, _, result in cells]
    ranges = np.reshape([result.n_sources_range or () for result in results], (-1, 2))
    return {
        "subject": [subject for subject, _, _ in cells],
        "condition": [condition for _, condition, _ in cells],
        "nave": [r.nave for r in results],
        "n_sources": [r.n_sources for r in results],
        "n_sources_low": ranges[:, 0],
        "n_sources_high": ranges[:, 1],
        "probability": [
            r.count_probabilities[r.n_sources]
            if r.n_sources and r.count_probabilities is not None
            else None
            for r in results
        ],
        "peak_detection_limit": [r.peak_detection_limit for r in results],
        "warnings": [" ".join(r.warnings) for r in results],
    }


def course_columns(group: GroupSourceCounts) -> Columns:
    """Return one row for each person, condition, source and time."""
    subject, condition, source, time = np.nonzero(~np.isnan(group.time_courses))
    return {
        "subject": np.array(group.subjects, object)[subject],
        "condition": np.array(group.conditions, object)[condition],
        "source": source + 1,
        "time": group.times[time],
        "amplitude": group.time_courses[subject, condition, source, time],
        "peak_detection_limit": own_values(group, "peak_detection_limit")[
            subject, condition
        ],
    }


def facts(group: GroupSourceCounts) -> list[tuple[str, str, str]]:
    """Return the headline facts: a name, a value, and what it means."""
    rows = [
        ("Result", headline(group), ""),
        ("Conditions", ", ".join(group.conditions), ""),
        (
            "Window",
            f"{group.times[0]:.4g} to {group.times[-1]:.4g} s",
            "the times searched",
        ),
    ]
    if len(group.times) == 1 and group.band:
        rows.pop()
    if group.band:
        own = (result for one in group.results.values() for result in one.values())
        rows.append(
            ("Band", band_text(next(own)), "where the people's power changes alike")
        )
    if group.n_sources and group.unexplained is not None:
        meaning = "what the dipoles leave of the fields that people share"
        rows.append(("Unexplained signal", f"{group.unexplained:.0%}", meaning))
    if group.n_sources and group.data is not None and not group.band:
        meaning = "of the conditions' means; their noise keeps it under 100%"
        rows.append(("Goodness of fit", f"{group.gof:.0f}%", meaning))
    return rows + [("Warning", message, "") for message in group.warnings]


def source_rows(
    group: GroupSourceCounts, anatomy: Anatomy | None
) -> tuple[list[list[str]], list[str]]:
    """Return the sources in the units that people read, and the column names."""
    columns = _model_columns(group, anatomy)
    cells = place_cells(group.positions, columns)
    if "conf_volume" in columns:
        cells[VOLUME_HEADER] = list(map(volume_text, columns["conf_volume"]))
    cells["Peak (nAm)"] = [
        f"{1e9 * moment:.1f}" for moment in columns["peak_amplitude"]
    ]
    if len(group.times) > 1:
        cells["At (ms)"] = [f"{1e3 * time:.0f}" for time in columns["peak_time"]]
    if "frequency" in columns:
        cells["Frequency (Hz)"] = [f"{value:.1f}" for value in columns["frequency"]]
        cells["Power ratio"] = [f"{value:.2f}" for value in columns["power_ratio"]]
    if "evidence" in columns:
        cells["Evidence"] = evidence_cells(columns["evidence"])
        cells["Reliability"] = list(map(reliability_text, group.reliability))
    return [list(row) for row in zip(*cells.values(), strict=True)], list(cells)


def count_rows(group: GroupSourceCounts) -> tuple[list[list[str]], list[str]]:
    """Return each person's own counts, with their warnings, and the column names."""
    rows = [
        [subject, condition, count_text(result), " ".join(result.warnings)]
        for subject in group.subjects
        for condition, result in group.results[subject].items()
    ]
    return rows, ["Person", "Condition", "Own count", "Warnings"]


def usual_pairs(group: GroupSourceCounts) -> list[tuple[str, str]]:
    """Return each condition with each earlier one, unless those are too many."""
    if len(group.conditions) > _MOST_PAIRED:
        return []
    return [(later, earlier) for earlier, later in combinations(group.conditions, 2)]


def contrast_table(group: GroupSourceCounts, pairs: Sequence[Sequence[str]]) -> Columns:
    """Return the rows of several contrasts, each corrected on its own."""
    table: Columns = {name: [] for name in ("first", "second", *COLUMNS)}
    for first, second in pairs:
        changes = differences(group, first, second)
        columns = contrast_columns(changes, group.times, ALPHA)
        for name, values in columns.items():
            table[name] += values.tolist()
        table["first"] += [first] * len(columns["p"])
        table["second"] += [second] * len(columns["p"])
    return table


def contrast_rows(table: Columns) -> tuple[list[list[str]], list[str]]:
    """Return a `contrast_table` in the units that people read, and the column names."""
    rows = [
        [
            f"{first!r} less {second!r}",
            str(source),
            f"{1e3 * tmin:.0f} to {1e3 * tmax:.0f}",
            f"{1e9 * difference:.1f}",
            f"{p:.2g}",
        ]
        for first, second, source, tmin, tmax, difference, p in zip(
            *table.values(), strict=True
        )
    ]
    return rows, ["Contrast", "Source", "Time (ms)", "Difference (nAm)", "p"]
