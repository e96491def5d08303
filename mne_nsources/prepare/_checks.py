"""Check the data and each recording that they are compared with, all in one way."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np
from scipy.ndimage import median_filter

from .._utils import Array, name_some
from ._channels import ELECTRODES, channel_types, common_modes, is_rereferenced
from ._reader import Reader, Span, baseline_samples, stimulus_sample, time_axis
from ._whitener import (
    background_power,
    given_covariance,
    is_noise_free,
    known_projector,
    lost_directions,
    modalities,
    redundant_channels,
    type_scales,
)

# Good sensors of one type differ by up to about three times in amplitude, and a
# good covariance predicts each of them much better than that.
_NOISY = 10.0
_NOISIER_THAN_COVARIANCE = 5.0

# The amplitudes that recordings and averages can have in SI units, with a wide margin.
_PLAUSIBLE = {
    "eeg": (1e-10, 2e-3, "V"),
    "mag": (1e-19, 1e-9, "T"),
    "grad": (1e-17, 1e-7, "T/m"),
}
# Recordings of one kind differ by less than this factor, and units by a thousand or more.
OTHER_UNIT = 100.0
UNIT_REMEDY = "Scale it to SI units, for example by 1e-6 if it is in microvolts."

SURVEYED = 4  # Samples for each channel, which show lost rank.

# A direction with less than this share of the mean power holds only rounding.
_EMPTY = 1e-6
# Cleaning removes a few directions. Recordings that differ in over this share of theirs were
# processed in other ways, as by Maxwell filtering, and would have nothing left in common.
_MOST_REMOVED = 0.25
# A filter is a known one if the projector leaves less of it than this.
_UNKNOWN = 0.1
# A reference at one or two electrodes is a filter with only so many squared weights over this.
_WEIGHT = 1e-6
_UNLIKE = (
    "The {} and the {} differ in {} directions of the {} channels, which one has and the "
    "other lacks. Such a difference can pass for sources. Process both alike."
)

# Fewer channels, or samples, may all have one sign by chance.
_FEWEST_CHANNELS = 8
_FEWEST_SAMPLES = 16
# In standard deviations of the baseline: a plain response, and the most that noise reaches.
_PLAIN = 6.0
_NOISE = 5.0
# The share of the channels that the peak of an envelope moves one way.
_ONE_WAY = 0.9
# A reference electrode can do that too, but adds its noise to all channels. Their mean then
# has over this share of the baseline's power.
_COMMON_SHARE = 0.3

# In seconds: how near to time 0 it lies, which is before the cortex can respond, and the
# stretch around it that shows what is usual.
_NEAR = 0.004
_AROUND = 0.05
# In seconds to each side. A running median of this width follows a spike, but not a pulse.
_REACH = 0.006
# The same in periods of a low-pass filter's edge, to which the filter widens a pulse. Under
# the lowest edge in Hz, a pulse is as wide as a response.
_FILTERED_REACH = 0.75
_LOWEST_EDGE = 25.0
# A pulse departs from that median by so many times the most that other samples do, and by
# this share of its own size.
_SHARPER = 2.0
_BRIEF = 0.5
# Before the brain responds, the data come to rest within this share of the pulse's size.
_QUIET = 0.1
_FEWEST_AROUND = 8  # Samples.
_MOST_FIELDS = 4
_REMOVED = (
    "A stimulus artefact lies at time 0. Its field was projected out of the window and the "
    "baseline, and is not counted. To count it, give a tmin and tmax just around it."
)

# A channel has lost its contact or its gain if it has under this share of its usual amplitude.
_FAINT = 0.2
_FLAT = "Flat channels not marked as bad were left out: {}. Add them to info['bads'] of the {}."


def flat_channels(survey: Array, types: Array, rereferenced: bool) -> Array:
    """Return a mask of the channels without signal, except a reference electrode."""
    spread = survey.var(axis=1)
    flat = np.sqrt(spread) <= 1e-6 * type_scales(spread, types)
    if flat.all():
        return ~flat  # One sample, or no activity at all: not a fault of any channel.
    reference = flat & np.isin(types, ELECTRODES)
    return flat & ~reference if rereferenced and reference.sum() == 1 else flat


def noisy_channels(noise: list[Array], cov: Array | None, types: Array) -> Array:
    """Return a mask of the channels far noisier than their peers or their covariance."""
    noisy = np.zeros(len(types), bool)
    measured = np.hstack(noise).var(axis=1) if noise else None
    expected = None if cov is None else np.diag(cov)
    for variances in (measured, expected):
        if variances is not None:
            noisy |= np.sqrt(variances) > _NOISY * type_scales(variances, types)
    if measured is not None and expected is not None:
        ratios = np.divide(
            measured, expected, out=np.zeros(len(types)), where=expected > 0
        )
        noisy |= np.sqrt(ratios) > _NOISIER_THAN_COVARIANCE * type_scales(ratios, types)
    return noisy


def noisy_warnings(names: list[str]) -> list[str]:
    """Name the channels that `noisy_channels` found."""
    text = (
        f"Very noisy channels are not marked as bad: {name_some(names)}. They can "
        "pass for sources. Add them to info['bads']."
    )
    return [text] if names else []


def amplitudes(variances: Array, types: Array) -> dict[str, float]:
    """Return the median amplitude of each type of channel that has any."""
    rows = {kind: (types == kind) & (variances > 0) for kind in _PLAUSIBLE}
    return {
        k: float(np.sqrt(np.median(variances[r]))) for k, r in rows.items() if r.any()
    }


def unit_warnings(sizes: dict[str, dict[str, float]], needs_si: bool) -> list[str]:
    """Name each object whose `amplitudes` no sensor gives.

    A count without dipoles has no unit, so then it is enough that all objects are alike.
    """
    warnings = []
    for name, own in sizes.items():
        for kind, size in own.items():
            low, high, unit = _PLAUSIBLE[kind]
            every = [other[kind] for other in sizes.values() if kind in other]
            alike = max(every) < OTHER_UNIT * min(every)
            if not low < size < high and (needs_si or not alike):
                warnings.append(
                    f"The {name} has {kind} channels of about {size:.1g} {unit}, so it is in "
                    f"another unit. Counts and moments may be wrong. {UNIT_REMEDY}"
                )
                break
    return warnings


@dataclass(frozen=True)
class Survey:
    """A sample of one recording.

    Attributes
    ----------
    name : str
        What messages call the recording.
    reader : Reader
        Its channels.
    span : tuple of int
        The samples that are used.
    data : array, shape (n_channels, n_times)
        From in and around those, at the level of single trials.
    """

    name: str
    reader: Reader
    span: Span
    data: Array

    @classmethod
    def of(cls, name: str, reader: Reader, span: Span) -> "Survey":
        """Read enough to show lost rank, if there is that much."""
        wanted = SURVEYED * len(reader.picks)
        first = reader.pieces(span)[0][0]
        if isinstance(reader.inst, mne.io.BaseRaw):
            around = (
                max(first - wanted, 0),
                min(first + 2 * wanted, reader.inst.n_times),
            )
            return cls(name, reader, span, np.hstack(reader.segments(around)))
        around = 0, min(first + 2 * wanted, len(reader.inst.times))
        parts, replicates = reader.segments(around), reader.replicates(around)
        if replicates is not None:
            good = np.concatenate(
                [np.arange(*piece) for piece in reader.pieces(around)]
            )
            parts += list(replicates[: wanted // around[1]][..., good])
        return cls(name, reader, span, np.hstack(parts))

    def keeping(self, keep: Array) -> "Survey":
        """Return the survey of some channels."""
        if keep.all():
            return self
        reader = self.reader.keeping(keep, self.reader.zeroed)
        return Survey(self.name, reader, self.span, self.data[keep])

    @cached_property
    def types(self) -> Array:
        """The type of each channel."""
        return np.asarray(channel_types(self.reader.inst.info)[self.reader.picks])

    @cached_property
    def names(self) -> Array:
        """The name of each channel."""
        return np.asarray(np.array(self.reader.inst.ch_names)[self.reader.picks])

    @cached_property
    def flat(self) -> Array:
        """Which channels have no signal."""
        return flat_channels(
            self.data, self.types, is_rereferenced(self.reader.inst.info)
        )

    def usable(self) -> Array:
        """Return a mask of the channels that are neither flat nor interpolated."""
        info = self.reader.inst.info
        keep = ~self.flat
        live = np.flatnonzero(~self.flat)
        data, types = self.data[live], self.types[live]
        common = common_modes(info)[:, self.reader.picks[live]]
        projector = known_projector(self.names[live].tolist(), common, info["projs"])
        scaled = data / type_scales(data.var(axis=1), types)[:, None]
        for index in modalities(types).values():
            repeats = redundant_channels(scaled[index], projector[np.ix_(index, index)])
            keep[live[index[repeats]]] = False
        return keep

    def background(self, kind: str) -> float:
        """Return the amplitude of one type of channel, without the strongest components."""
        data = self.data[self.types == kind]
        data = data - data.mean(axis=1, keepdims=True)
        powers = np.linalg.svd(data, compute_uv=False) ** 2
        return float(np.sqrt(background_power(powers, data.shape[1]) / data.size))

    def longer(self) -> Array:
        """Return as much of the recording as is held at once, which shows its covariance."""
        return np.hstack([self.data, *self.reader.single_trials(self.span)])


def removed_fields(
    ours: Survey, theirs: Survey, projector: Array
) -> tuple[list[Array], list[str]]:
    r"""Return the fields (n_channels,) that only one of two recordings still has, and warnings.

    Cleaned data show only the filter :math:`w` whose output is now zero. ICA subtracts that
    output with the field :math:`C w` (Haufe et al., 2014), for the covariance :math:`C` before
    cleaning, which the other recording stands in for. If each lost a like component, its field
    is the sum of the two that are found. ``projector`` takes out what is known to be lost.
    """
    scales = type_scales(ours.data.var(axis=1), ours.types)
    found = []
    warnings = []
    for kind, index in modalities(ours.types).items():
        # Unprojected, since an average reference would hide one lost direction.
        rows = np.diag(1 / scales)[index]
        known = projector[np.ix_(index, index)]
        lost = [_lost_filters(rows @ one.data, known) for one in (ours, theirs)]
        fields = [
            field
            for filters, other in zip(lost, (theirs, ours), strict=True)
            if filters.size
            for field in _fields_of(filters, rows @ other.longer())
        ]
        if len(fields) > _MOST_REMOVED * (len(index) - max(f.shape[1] for f in lost)):
            warnings.append(_UNLIKE.format(ours.name, theirs.name, len(fields), kind))
        else:
            found += [field @ np.eye(len(scales))[index] * scales for field in fields]
    return found, warnings


def _lost_filters(data: Array, projector: Array) -> Array:
    """Return as columns the filters that pass nothing, but for references and projectors."""
    lost = lost_directions(data, np.eye(len(data)))
    _, sizes, turn = np.linalg.svd(projector @ lost, full_matrices=False)
    filters = lost @ turn[sizes > _UNKNOWN].T
    is_reference = np.sum(filters**2 > _WEIGHT, axis=0) <= 2
    return np.asarray(filters[:, ~is_reference])


def _fields_of(filters: Array, data: Array) -> Array:
    """Return as rows the fields of those outputs of ``filters`` (n, k) that are not zero."""
    data = data - data.mean(axis=1, keepdims=True)
    cov = data @ data.T
    powers, turn = np.linalg.eigh(filters.T @ cov @ filters)
    fields = cov @ filters @ turn[:, powers > _EMPTY * np.trace(cov) / len(cov)]
    return np.asarray(np.linalg.qr(fields)[0].T)


def rectified_warnings(survey: Survey) -> list[str]:
    """Say so if the channels of one type have lost their signs."""
    if survey.data.shape[1] < _FEWEST_SAMPLES:
        return []
    data = _as_stored(survey)
    types = survey.types
    parts = (data[types == kind] for kind in ("eeg", "mag", "grad"))
    if not any(_is_rectified(part, survey.reader) for part in parts):
        return []
    return [
        f"All channels of the {survey.name} deflect one way, as in an envelope, a power or "
        "otherwise rectified data. Those are no fields, and one source passes for several. "
        "Pass the waveforms, with fmin and fmax if it is a band's power that matters."
    ]


def _as_stored(survey: Survey) -> Array:
    """Return the surveyed times without the means that the reader subtracts."""
    reader = survey.reader
    start = reader.pieces(survey.span)[0][0]
    stop = min(start + survey.data.shape[1], time_axis(reader.inst)[2])
    if isinstance(reader.inst, mne.io.BaseRaw):
        return np.asarray(np.nan_to_num(reader.unchecked((start, stop)).real))
    reader = reader.keeping(slice(None), None) if reader.zeroed else reader
    return np.asarray(np.nan_to_num(reader.average[:, :stop].real))


def _is_rectified(data: Array, reader: Reader) -> bool:
    if len(data) < _FEWEST_CHANNELS:
        return False
    onset = stimulus_sample(reader.inst)
    one_way = _is_positive(data, reader.nave) or _rises_alike(data, onset)
    return one_way and not is_noise_free(data)


def _is_positive(data: Array, nave: float) -> bool:
    """Tell whether nothing is below zero, although no offsets keep the data far from it."""
    near_zero = (
        np.median(data.min(axis=1) - _NOISE * np.sqrt(nave) * data.std(axis=1)) < 0
    )
    return bool(data.shape[1] >= _FEWEST_SAMPLES and data.min() >= 0 and near_zero)


def _rises_alike(data: Array, onset: int) -> bool:
    """Tell whether a response moves all channels one way from their baseline, and none back."""
    if not _FEWEST_SAMPLES <= onset < data.shape[1]:
        return False
    data = data - data[:, :onset].mean(axis=1, keepdims=True)
    noise = data[:, :onset].std(axis=1, keepdims=True)
    if not noise.all():
        return False
    scores = data[:, onset:] / noise
    peak = scores[:, np.sum(scores**2, axis=0).argmax()]
    scores, peak = scores * np.sign(peak.sum()), peak * np.sign(peak.sum())
    common = np.var(np.mean(data[:, :onset] / noise, axis=0))
    return bool(
        peak.max() > _PLAIN
        and np.mean(peak > 0) > _ONE_WAY
        and scores.min() > -max(_NOISE, peak.max() / _PLAIN)
        and common < _COMMON_SHARE
    )


def stimulus_fields(survey: Survey) -> tuple[list[Array], list[str]]:
    """Return the fields of a pulse at time 0 that is briefer than any brain's, and a warning.

    A gap in time would not do, since the pulse decays, rings in a filter, and leaves an offset
    if it touches the baseline. There are none if it touches neither that nor the window, or if
    the window holds nothing else.
    """
    inst = survey.reader.inst
    if isinstance(inst, mne.io.BaseRaw):
        return [], []
    first, sfreq, _ = time_axis(inst)
    start, stop = first + np.array(survey.span) / sfreq
    # A filter or a low sampling rate makes a pulse as wide as a spike, whose window starts
    # before time 0.
    may_be_spike, lowpass = start < -_NEAR, inst.info["lowpass"]
    reaches = [] if may_be_spike and _REACH * sfreq < 1 else [_REACH]
    if _LOWEST_EDGE <= lowpass < _FILTERED_REACH / _REACH and not may_be_spike:
        reaches.append(_FILTERED_REACH / lowpass)
    for reach in reaches:
        fields, samples = _pulse(survey, reach)
        spans = survey.span, survey.reader.zeroed or baseline_samples(inst) or (0, 0)
        if any(np.any((samples >= a) & (samples < b)) for a, b in spans):
            only_pulse = stop - 1 / sfreq <= first + samples[-1] / sfreq + 2 * reach
            return ([], []) if only_pulse else (fields, [_REMOVED])
    return [], []


def _pulse(survey: Survey, reach: float) -> tuple[list[Array], Array]:
    """Return the fields and the samples of what a running median does not follow at time 0."""
    first, sfreq, n_times = time_axis(survey.reader.inst)
    times = first + np.arange(n_times) / sfreq
    samples = np.flatnonzero(np.abs(times) <= _AROUND + 2 * (reach - _REACH))
    times = times[samples]
    near = np.abs(times) <= max(_NEAR, 1 / sfreq)
    far = np.abs(times) > max(_NEAR, 1 / sfreq) + reach - _REACH
    if not near.any() or far.sum() < _FEWEST_AROUND:
        return [], samples[:0]
    data = np.nan_to_num(survey.reader.average[:, samples].astype(float))
    data -= np.median(data, axis=1, keepdims=True)
    scales = type_scales(data.var(axis=1), survey.types)
    data /= scales[:, None]
    width = 2 * max(round(reach * sfreq), 2) + 1
    pulses = data - median_filter(data, width, mode="mirror", axes=[1])
    sizes = np.linalg.norm(pulses, axis=0)
    # Early responses are brief too, so the time before the stimulus is the better guide.
    before = far & (times < 0)
    least = _SHARPER * sizes[before if before.sum() >= _FEWEST_AROUND else far].max()
    sharp = near & (sizes > least) & (sizes > _BRIEF * np.linalg.norm(data, axis=0))
    if not sharp.any():
        return [], samples[:0]
    # The median's residual would bend each field, so they are taken from the data.
    patterns, strengths, _ = np.linalg.svd(data[:, sharp], full_matrices=False)
    # A response that sets in at once is as sharp, but its field goes on, or turns into others.
    usual = before if before.any() else far
    course = patterns[:, 0] @ data
    heights = np.abs(course - np.median(course[usual]))
    since = times - times[sharp][heights[sharp].argmax()]
    after = (since > reach / 2) & (since <= 2 * reach)
    # Data that start at time 0 show neither an onset nor their rest, so the field must stay away.
    later, most = (after, _BRIEF) if before.any() else (since > reach, _QUIET)
    if after.any() and (
        heights[later].max(initial=0) >= most * heights[sharp].max()
        or _goes_on(data, usual, sharp, after)
    ):
        return [], samples[:0]
    count = np.clip(np.sum(strengths > least), 1, _MOST_FIELDS)
    return list(patterns.T[:count] * scales), samples[sharp]


def _goes_on(data: Array, usual: Array, sharp: Array, after: Array) -> bool:
    """Tell whether the data ``after`` some ``sharp`` samples neither return nor stand still.

    A pulse may leave an offset, but that does not change as the field of several sources does.
    """
    from_rest, from_offset = (
        np.sum((data.T - np.median(data[:, some], axis=1)) ** 2, axis=1)
        for some in (usual, after)
    )
    noise = np.median(from_rest[usual])
    least = min(from_rest[after].min(), np.median(from_offset[after])) - noise
    return bool(least >= _QUIET**2 * (from_rest[sharp].max() - noise))


@dataclass(frozen=True)
class CheckOutcome:
    """What all recordings of a count have in common.

    Attributes
    ----------
    keep : array of bool
        The channels that are usable in all.
    survey : Survey
        Those channels of the data.
    projector : array, shape (n_kept, n_kept)
        Takes out the references, a stimulus artefact, and whatever any recording or the
        covariance has lost.
    warnings : list of str
        What is wrong with any of them.
    """

    keep: Array
    survey: Survey
    projector: Array
    warnings: list[str]


def check_recordings(
    surveys: list[Survey], noise_cov: mne.Covariance | None, needs_si: bool
) -> CheckOutcome:
    """Check the data, which come first, and the others. All have the same channels."""
    faint = _faint_channels(surveys)
    keep = np.all([survey.usable() for survey in surveys], axis=0) & ~faint.any(axis=0)
    warnings = [
        _FLAT.format(name_some(survey.names[flat]), survey.name)
        for survey, own in zip(surveys, faint, strict=True)
        if (flat := survey.flat | own).any()
    ]
    surveys = [survey.keeping(keep) for survey in surveys]
    sizes = _amplitudes(surveys, noise_cov)
    _check_alike_units(surveys, sizes)
    pulses, removed = stimulus_fields(surveys[0])
    projector, unlike = _shared_projector(surveys, noise_cov, pulses)
    warnings += unit_warnings(sizes, needs_si) + unlike
    warnings += [text for survey in surveys for text in rectified_warnings(survey)]
    return CheckOutcome(keep, surveys[0], projector, warnings + removed)


def _check_alike_units(
    surveys: list[Survey], sizes: dict[str, dict[str, float]]
) -> None:
    """Refuse to compare recordings in different units.

    Strong sources make a recording larger too, but only along its first few components.
    """
    ours, *others = surveys
    for theirs in others:
        own, other = sizes[ours.name], sizes[theirs.name]
        for kind in own.keys() & other.keys():
            if 1 / OTHER_UNIT < other[kind] / own[kind] < OTHER_UNIT:
                continue
            small, large = (ours, theirs) if own[kind] < other[kind] else (theirs, ours)
            too_large = max(own[kind], other[kind]) > _PLAUSIBLE[kind][1]
            if too_large or large.background(kind) > OTHER_UNIT * small.background(
                kind
            ):
                raise ValueError(
                    f"The {theirs.name} has {kind} channels of about {other[kind]:.1g}, and the "
                    f"{ours.name} of {own[kind]:.1g}, so one is in another unit. {UNIT_REMEDY}"
                )


def _faint_channels(surveys: list[Survey]) -> Array:
    """Return for each recording the channels that are nearly flat there, and not in another.

    One recording alone cannot tell them from the neighbours of its reference.
    """
    variances = [survey.data.var(axis=1) for survey in surveys]
    sizes = np.array([np.sqrt(v) / type_scales(v, surveys[0].types) for v in variances])
    faint = (sizes > 0) & (sizes < _FAINT * np.minimum(sizes.max(axis=0), 1))
    # A strong source raises the usual amplitude, but leaves every channel its own noise.
    for survey, variance, own in zip(surveys, variances, faint, strict=True):
        for kind in np.unique(survey.types[own]):
            own &= (survey.types != kind) | (variance < survey.background(kind) ** 2)
    return np.asarray(faint)


def _shared_projector(
    surveys: list[Survey], noise_cov: mne.Covariance | None, pulses: list[Array]
) -> tuple[Array, list[str]]:
    ours = surveys[0]
    warnings = list[str]()
    projs: list[Any] = [p for one in surveys for p in one.reader.inst.info["projs"]]
    projs += [] if noise_cov is None else noise_cov["projs"]
    names = ours.names.tolist()
    fields = list(common_modes(ours.reader.inst.info)[:, ours.reader.picks])
    projector = known_projector(names, fields, projs)
    for other in surveys[1:]:
        removed, unlike = removed_fields(ours, other, projector)
        fields = fields + removed
        warnings = warnings + unlike
        projector = known_projector(names, fields, projs) if removed else projector
    if pulses:
        # MEG and EEG are whitened apart, and have other units, so each loses its own part.
        types = modalities(ours.types).values()
        masks = [np.isin(np.arange(len(names)), index) for index in types]
        fields += [projector @ pulse * mask for pulse in pulses for mask in masks]
        projector = known_projector(names, fields, projs)
    return projector, warnings


def _amplitudes(
    surveys: list[Survey], noise_cov: mne.Covariance | None
) -> dict[str, dict[str, float]]:
    variances = {one.name: one.data.var(axis=1) for one in surveys}
    if noise_cov is not None:
        cov = given_covariance(noise_cov, surveys[0].names.tolist())
        variances["covariance"] = np.diag(cov)
    return {name: amplitudes(v, surveys[0].types) for name, v in variances.items()}
