"""The numbers of a result, and those as MNE's own objects."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import mne
import numpy as np

from .._utils import Array
from ..dipoles._confidence import confidence_limits, dipole_axes
from ..dipoles._time_courses import active_stretches

if TYPE_CHECKING:
    from ._group import GroupSourceCounts


@dataclass(eq=False, repr=False)
class CountRecord:
    """The stored fields of `SourceCountResult`, which documents them."""

    n_sources: int
    method: str
    statistic: Array
    threshold: Array | None
    statistic_label: str
    max_sources: int
    warnings: list[str]
    options: dict[str, Any]
    settings: dict[str, Any]
    comment: str
    info: mne.Info
    nave: float
    window: tuple[float, float]
    times: Array
    data: Array
    rank: int
    snr: float
    gof: float
    eigenvalues: Array
    topographies: Array
    time_courses: Array
    residual_power: Array
    positions: Array
    orientations: Array
    source_indices: Array
    source_space: dict[str, Any]
    evidence: Array | None = None
    n_sources_range: tuple[int, int] | None = None
    detection_limit: float | None = None
    unexplained: float | None = None
    n_unexplained: int | None = None
    spikes: Array | None = None
    multiplicities: Array | None = None
    latencies: Array | None = None
    active: Array | None = None
    peak_detection_limit: float | None = None
    count_probabilities: Array | None = None
    position_covariances: Array | None = None
    moment_errors: Array | None = None
    nfree: int | None = None
    noise_edge: float | None = None
    band: tuple[float, float] | None = None
    noise_origin: str | None = None
    frequencies: Array = field(default_factory=lambda: np.zeros(0))
    power_ratios: Array = field(default_factory=lambda: np.zeros(0))
    spectra: Array | None = None
    spectrum_frequencies: Array | None = None
    envelopes: Array | None = None
    skipped: float = 0.0
    baseline_times: Array | None = None
    baseline_data: Array | None = None
    late_peaks: Array | None = None
    reliability: Array = field(default_factory=lambda: np.zeros(0))
    whitener: Array | None = None
    offset_interval: tuple[float, float] | None = None
    stretches: Array | None = None
    first_time: float | None = None
    turn_orientations: Array | None = None
    turn_topographies: Array | None = None
    turn_courses: Array | None = None
    decim: int = 1

    def __post_init__(self) -> None:
        """Give NaN to each source for what the method, the data or an old file lack."""
        if len(self.reliability) != self.n_sources:
            self.reliability = np.full(self.n_sources, np.nan)
        if len(self.frequencies) != self.n_sources:
            self.frequencies, self.power_ratios = np.full((2, self.n_sources), np.nan)


@dataclass
class GrandMean:
    """What MNE's objects need of a count; `SourceCountResult` documents the fields."""

    n_sources: int
    comment: str
    info: mne.Info
    nave: float
    times: Array
    data: Array
    envelopes: Array | None
    topographies: Array
    time_courses: Array
    residual_power: Array
    positions: Array
    orientations: Array
    position_covariances: Array | None
    moment_errors: Array | None
    source_space: dict[str, Any]
    nfree: int | None = None
    turn_orientations: Array | None = None
    turn_topographies: Array | None = None
    turn_courses: Array | None = None
    decim: int = 1
    whitener: Array | None = None

    @classmethod
    def of(cls, group: GroupSourceCounts) -> GrandMean:
        """Give each condition the same weight. What an old file lacks is NaN."""
        courses = np.nanmean(group.time_courses, axis=0).mean(axis=0)
        turns = group.turn_courses
        n_times = len(group.times)
        data = np.full((group.info["nchan"], n_times), np.nan)
        powers = np.full((group.n_sources + 1, n_times), np.nan)
        if group.data is not None and group.residual_power is not None:
            data = group.data.mean(axis=0)
            powers[0], powers[-1] = group.residual_power.sum(axis=0)
        return cls(
            n_sources=group.n_sources,
            comment=" + ".join(group.conditions),
            info=group.info,
            nave=len(group.subjects),
            times=group.times,
            data=data,
            envelopes=None if group.envelopes is None else group.envelopes.mean(axis=0),
            topographies=group.topographies,
            time_courses=courses,
            residual_power=powers,
            positions=group.positions,
            orientations=group.orientations,
            position_covariances=group.position_covariances,
            moment_errors=_moment_errors(group, courses),
            source_space=group.source_space,
            whitener=group.whitener,
            turn_orientations=group.turn_orientations,
            turn_topographies=group.turn_topographies,
            turn_courses=None
            if turns is None
            else np.nanmean(turns, axis=0).mean(axis=0),
        )


def _moment_errors(group: GroupSourceCounts, courses: Array) -> Array | None:
    """Return the standard errors over people along each dipole, and those across it."""
    if group.orientation_errors is None:
        return None
    has = ~np.isnan(group.time_courses).all(axis=(1, 2, 3))
    own = np.nanmean(group.time_courses[has], axis=1)
    along = np.full_like(courses, np.nan)
    if len(own) > 1:
        along = own.std(axis=0, ddof=1) / np.sqrt(len(own))
    return np.stack(
        [along, group.orientation_errors[:, None] * np.abs(courses)], axis=1
    )


# What MNE's objects are made from.
SourceModel = CountRecord | GrandMean


def on_time_grid(record: SourceModel, values: Array) -> Array:
    """Return values (..., n_times) at evenly spaced times, with zeros in bad spans."""
    samples = np.round((record.times - record.times[0]) * record.info["sfreq"]).astype(
        int
    )
    samples //= record.decim
    filled = np.zeros((*values.shape[:-1], samples[-1] + 1))
    filled[..., samples] = values
    return filled


def fit_and_rest(record: SourceModel) -> Array:
    """Return the sources' field and the residual, shape (2, n_channels, n_times)."""
    if record.envelopes is not None:
        return record.envelopes
    if isinstance(record, GrandMean) and record.whitener is not None:
        # People's own dipoles face in different ways, so their mean moment overstates the field.
        turns = record.turn_topographies
        fields = (
            record.topographies if turns is None else np.c_[record.topographies, turns]
        )
        fitted = (
            fields
            @ np.linalg.pinv(record.whitener @ fields)
            @ record.whitener
            @ record.data
        )
        return np.array([fitted, record.data - fitted])
    fitted = record.topographies @ record.time_courses
    if record.turn_topographies is not None:
        fitted += record.turn_topographies @ record.turn_courses
    return np.array([fitted, record.data - fitted])


def to_evoked(record: SourceModel, data: Array, what: str) -> mne.Evoked:
    """Return sensor data of the window as an Evoked."""
    comment = f"{record.comment} ({what})".strip()
    # Only a recording can change its own rate.
    empty = mne.EvokedArray(np.zeros((len(data), 2)), record.info, verbose="error")
    info = empty.decimate(record.decim, verbose="error").info
    evoked = mne.EvokedArray(
        on_time_grid(record, data),
        info,
        record.times[0],
        comment,
        verbose="error",
    )
    evoked.nave = record.nave  # The constructor takes only whole numbers.
    # The constructor also rounds the times to multiples of the sampling interval.
    return evoked.shift_time(record.times[0], relative=False)


def goodness_of_fit(record: SourceModel) -> Array:
    """Return the percentage of the whitened power that all sources explain at each time."""
    total, left = record.residual_power[[0, record.n_sources]]
    return np.asarray(
        100 * (1 - np.divide(left, total, np.ones_like(total), where=total > 0))
    )


def moment_of(record: SourceModel, k: int) -> tuple[Array, Array]:
    """Return a dipole's amplitude (n_times,) and its direction (n_times, 3).

    That of a source that turns is the length of its moment. An RMS has no direction to follow.
    """
    course, main = record.time_courses[k], record.orientations[k]
    directions = np.tile(main, (len(course), 1))
    if record.turn_courses is None or not record.turn_courses[k].any():
        return course, directions
    assert record.turn_orientations is not None
    turn = record.turn_courses[k]
    moments = np.outer(course, main) + np.outer(turn, record.turn_orientations[k])
    sizes = np.linalg.norm(moments, axis=1, keepdims=True)
    if record.envelopes is None:
        np.divide(moments, sizes, out=directions, where=sizes > 0)
    return sizes[:, 0], directions


def to_dipoles(record: SourceModel) -> list[mne.Dipole]:
    """Return each dipole with its time course and limits, and the joint fit's goodness."""
    n_times = len(record.times)
    return [
        mne.Dipole(
            record.times,
            np.tile(position, (n_times, 1)),
            *moment_of(record, k),
            goodness_of_fit(record),
            name=f"Source {k + 1}",
            conf=_conf(record, k),
            khi2=record.residual_power[record.n_sources],
            nfree=None if record.nfree is None else np.full(n_times, record.nfree),
        )
        for k, position in enumerate(record.positions)
    ]


def _conf(record: SourceModel, k: int) -> dict[str, Array] | None:
    if record.position_covariances is None or record.moment_errors is None:
        return None
    # A file of version 2 has no directions, and had them from its source space's box.
    from_box = record.positions - np.mean(record.source_space["extent"], axis=0)
    radial = np.array(record.source_space.get("radial", from_box))[k]
    axes = dipole_axes(record.orientations[k], radial)
    return confidence_limits(
        record.position_covariances[k], record.moment_errors[k], axes
    )


class HasSourceSpace(Protocol):
    """A result, whose ``source_space`` is empty unless its ``method`` fits dipoles."""

    source_space: dict[str, Any]

    @property
    def method(self) -> str:
        """The method's name."""


def require_dipoles(record: HasSourceSpace) -> None:
    """Refuse a result of a method that fits none."""
    if not record.source_space:
        raise ValueError(
            f"The method {record.method!r} fits no dipoles. Count with a forward and "
            "method='dipoles', or pass this count to fit_dipoles."
        )


def joined_dipoles(record: CountRecord) -> mne.Dipole:
    """Return all dipoles one after another, as a dipole file holds them."""
    require_dipoles(record)
    dipoles = to_dipoles(record)
    if not dipoles:
        raise ValueError("The count is 0, and a dipole file cannot be empty.")
    names = ("times", "pos", "amplitude", "ori", "gof", "khi2", "nfree")
    joined = {
        name: np.concatenate([getattr(dipole, name) for dipole in dipoles])
        for name in names
        if getattr(dipoles[0], name) is not None
    }
    conf = {
        key: np.concatenate([d.conf[key] for d in dipoles]) for key in dipoles[0].conf
    }
    return mne.Dipole(**joined, conf=conf)


def to_source_estimate(record: CountRecord) -> Any:
    """Return the amplitudes at the source points nearest to the dipoles."""
    from ._volume import SparseVolSourceEstimate

    require_dipoles(record)
    space = record.source_space
    places = np.array(space["vertices"], int).reshape(-1, 2)
    points = np.unique(places, axis=0)
    data = np.zeros((len(points), len(record.times)))
    for row, point in enumerate(points):
        here = [
            moment_of(record, int(k)) for k in np.flatnonzero((places == point).all(1))
        ]
        total = np.sum([sizes * directions.T for sizes, directions in here], axis=0)
        data[row] = here[0][0] if len(here) == 1 else np.linalg.norm(total, axis=0)
    classes = {
        "surface": mne.SourceEstimate,
        "mixed": mne.MixedSourceEstimate,
        "volume": SparseVolSourceEstimate,
    }
    return classes.get(space["kind"], mne.VolSourceEstimate)(
        on_time_grid(record, data),
        [points[points[:, 0] == k, 1] for k in range(space["n_spaces"])],
        record.times[0],
        record.decim / record.info["sfreq"],
        subject=space["subject"],
    )


def to_annotations(record: CountRecord, names: list[str]) -> mne.Annotations:
    """Return the stretches of activity, dated as a Raw's own annotations are."""
    stretches = record.stretches
    sfreq = record.info["sfreq"]
    if stretches is None and record.active is None:
        raise ValueError(
            "A file of version 1 does not say when sources are active. Redo the count."
        )
    if stretches is None:
        assert record.active is not None
        stretches = active_stretches(record.active, record.times, sfreq)
    date = None if record.first_time is None else record.info["meas_date"]
    onsets = stretches[:, 1] + (record.first_time if date else 0)
    return mne.Annotations(
        onsets, stretches[:, 2], [names[int(k)] for k in stretches[:, 0]], date
    )
