"""The default method: detect fields, select dipoles for them, and describe those."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import ClassVar

import numpy as np

from .. import _constants as const
from .._utils import Array, check_between
from ..detect._base import (
    SHARED_ALPHA,
    Detection,
    Geometry,
    NullDistribution,
    geometry_of,
    pool,
)
from ..detect._levels import NoiseModel, Segment, noise_model, segments
from ..detect._power import Contrast, Rhythms, detect_rhythms
from ..detect._transients import Transients, detect_transients
from ..detect._waveforms import detect_waveforms
from ..dipoles._leadfield import Leadfield, uncached_leadfield
from ..dipoles._scan import fields, moments_of, split_turns
from ..dipoles._time_courses import Timing, activity
from ..noise._modes import SHORT_BASELINE, cosines, unchecked_warnings
from ..noise._tiles import Tile, tiling_of
from ..prepare._problem import Problem
from ..prepare._spectra import Band, Spectra
from ..prepare._whitener import Whitener
from ..selection._artefacts import Artefacts, separate_artefacts
from ..selection._decision import Decision, select
from ..selection._nested import own_fields
from ..selection._spikes import between, find_spikes, spike_finders
from ._base import Method, dipole_limits

# A transient has this share of its power in this share of the samples. Gaussian noise has 0.14
# there, real rhythms up to 0.36, and frequent spikes over 0.65. These never change the count.
_PEAK_POWER = 0.5
_PEAK_SAMPLES = 0.02
# Those samples are the source's own if its field has this share of their power.
_OWN_FIELD = 0.5

# The standard deviation in seconds of a brief response: a peak like the auditory N1.
_BRIEF = 0.02
# So many fields give the median strength of a dipole.
_MEDIAN_FIELDS = 400

# These decide on warnings, and never on the count. Noise is coloured if a mode has so many
# times the mean power, and two recordings are unlike if their powers differ by this factor.
_COLOURED = 4.0
_UNLIKE_POWER = 4.0
_NO_BASELINE = (
    "There is no baseline, so the noise's spectrum was learnt from the window, where a "
    "slow or lasting source can pass for noise. Pass uncropped data with tmin and tmax, "
    "or a recording without the sources as noise."
)
_UNCHECKED = (
    "There are too few samples to check the covariance or nave, and a wrong one could "
    "cause these doubts. Pass uncropped data, with tmin and tmax."
)
_UNLIKE = (
    "The window has {:.2g} times the noise's power in this band, in all directions alike. "
    "That is no source, and it hides weak ones. Check that both were recorded and "
    "processed alike, and that neither is full of muscle activity."
)
_NO_REST = (
    "The recording has many brief events that no dipole fits, and there is no noise "
    "recording to compare them with. So the transients that were counted may not be the "
    "brain's. Pass a recording at rest as noise, or count rhythms alone with fmin and fmax."
)
_LONE = (
    "A brief event at {:.2f} s has a dipole's field that the noise recording lacks. It "
    "does not recur, so it may be an artefact, and was not counted. To count it, give "
    "tmin and tmax around it."
)


@dataclass(frozen=True)
class DipoleTest(Method):
    r"""The default count with a forward; the name ``"dipoles"``.

    The window, whitened in space and time, is modelled as

    .. math:: Y = (A + \Delta A) S + N,

    with fields :math:`A` (rank, n_sources) of dipoles that may lie off the grid and may turn,
    their time courses :math:`S`, noise :math:`N`, and a model error :math:`\Delta A`. The method
    first detects the fields that stand out of the noise. It fits 1, 2, ... sources to those,
    and a model that was fitted to known counts gives the probability of each count. See
    :ref:`default-method`, and :ref:`rhythms` for a band or a continuous recording.

    Parameters
    ----------
    alpha : float
        The false-alarm rate: the chance of counting any source in noise alone.

    See Also
    --------
    FRatio : The F-ratio test.
    RandomMatrix : The default without a forward.

    Notes
    -----
    The result also has ``count_probabilities``, ``n_sources_range``, ``evidence``,
    ``detection_limit``, ``peak_detection_limit``, ``unexplained`` and ``n_unexplained``.
    """

    alpha: float = 0.01
    _fits_dipoles: ClassVar[bool] = True

    def __post_init__(self) -> None:
        """Check the options."""
        check_between("alpha", self.alpha, 1e-100, 0.5)

    @property
    def name(self) -> str:
        """The method's name, as the result reports it."""
        return "dipoles"

    def _count(
        self, problem: Problem, max_sources: int | None, rng: np.random.Generator
    ) -> Decision:
        return count_dipoles([with_own_noise(problem)], self.alpha, max_sources)


@dataclass(frozen=True)
class Search:
    """What the detectors found, and what they learnt on the way that describes the sources.

    Attributes
    ----------
    detection : Detection
        The fields.
    whitener : Whitener
        For the noise alone.
    scatter : array, shape (rank, rank)
        The window in that space, times its transpose.
    n_columns : int
        The independent samples in that.
    warnings : list of str
        Doubts about the noise.
    over_time : tuple | None
        The noise model, the scanned grid and the window's first part, if time was searched.
    rhythms : Rhythms | None
        What a search of one band found.
    transients : Transients | None
        What a search of a long Raw found.
    """

    detection: Detection
    whitener: Whitener
    scatter: Array
    n_columns: int
    warnings: list[str]
    over_time: tuple[NoiseModel, Leadfield, Segment] | None = None
    rhythms: Rhythms | None = None
    transients: Transients | None = None


def count_dipoles(
    problems: list[Problem], alpha: float, max_sources: int | None
) -> Decision:
    """Count one window, or the rhythms of several conditions, which share the false alarms."""
    first, threshold = problems[0], float(-np.log10(alpha / len(problems)))
    assert first.gain is not None
    limit, most = dipole_limits(first, max_sources)
    found, artefacts = detect(problems, threshold)
    return describe(
        first, found, select(artefacts, first.gain, threshold, limit, most), threshold
    )


def detect(problems: list[Problem], threshold: float) -> tuple[Search, Artefacts]:
    """Find the fields that stand out of the noise, and take out those of artefacts.

    An artefact lends its time course to the responses beside it, and so hides them. A window of
    waveforms is therefore searched once more without it. Single events keep their shared noise.
    """
    problem, gain = problems[0], problems[0].gain
    assert gain is not None
    found, *others = searches = [search(one, threshold) for one in problems]
    if others:
        detection = pool([one.detection for one in searches], gain, threshold)
        warnings = list(
            dict.fromkeys(text for one in searches for text in one.warnings)
        )
        found = replace(found, detection=detection, warnings=warnings)
    artefacts = separate_artefacts(found.detection, gain, threshold)
    if artefacts.removed and not (problem.spectra or problem.shared):
        cleaned = problem.with_whitener(artefacts.projected_out_of(problem.whitener))
        found = search(cleaned, threshold)
        artefacts = separate_artefacts(found.detection, gain, threshold, artefacts)
    return found, artefacts


def search(problem: Problem, threshold: float) -> Search:
    """Run the detectors that suit the data. Nothing else in the default depends on their kind."""
    spectra, gain = problem.spectra, problem.gain
    assert gain is not None
    if problem.band:
        return _in_band(problem, threshold)
    rhythms = (
        detect_rhythms(spectra, gain, threshold, SHARED_ALPHA) if spectra else None
    )
    noise = noise_model(problem)
    leadfield = noise.leadfield(gain)
    transients = None
    if spectra:  # A long Raw has rhythms in any band, and transients.
        # Spikes raise a band's power too, and must not be projected out as its rhythm.
        known = _significant_fields(
            None if len(problem.spikes) else rhythms, len(gain.rows), threshold
        )
        transients = detect_transients(problem, noise, leadfield, known, threshold)
        parts = [transients.detection, *(rhythms.detections if rhythms else [])]
        detection, summary = pool(parts, gain, threshold), transients.summary
    else:
        detection, summary = detect_waveforms(problem, noise, leadfield, threshold)
    return Search(
        detection,
        noise.whitener,
        summary.scatter,
        summary.n_modes,
        noise.warnings,
        over_time=(noise, leadfield, summary.segment),
        transients=transients,
    )


def _in_band(problem: Problem, threshold: float) -> Search:
    """Search one band for changes of power."""
    assert problem.spectra and problem.gain
    rhythms = detect_rhythms(problem.spectra, problem.gain, threshold)
    assert rhythms is not None
    contrast = rhythms.contrast
    n_columns = int(rhythms.contrast.sizes[0])
    to_noise_space = contrast.noise_whitener.matrix @ contrast.whitener.colorer
    return Search(
        pool(rhythms.detections, problem.gain, threshold),
        contrast.noise_whitener,
        n_columns * to_noise_space @ contrast.covariances[0] @ to_noise_space.T,
        n_columns,
        level_warnings(contrast),
        rhythms=rhythms,
    )


def with_own_noise(problem: Problem) -> Problem:
    """Take a Raw with no other noise for its own, between its spikes.

    A short one may be mostly signal, so it gives only the channels' variances.
    """
    if problem.band or not problem.continuous or problem.whitener.origin != "blind":
        return problem
    if not problem.spectra:
        return problem.with_whitener(replace(problem.whitener, origin="diagonal"))
    whitener = replace(problem.whitener, origin="noise")
    assert problem.gain is not None
    data = next(problem.pieces()).data
    finders = spike_finders([data], whitener, problem.gain, problem.sfreq)
    peaks = find_spikes(finders, data)[0]
    quiet = [data[:, a:b] for a, b in between(peaks, data.shape[1], problem.sfreq)]
    offset = data.shape[1]
    for piece in islice(problem.pieces(), 1, None):
        peaks = np.r_[peaks, offset + find_spikes(finders, piece.data)[0]]
        offset += piece.data.shape[1]
    return replace(problem, whitener=whitener, noise=quiet or [data], spikes=peaks)


def _is_own_noise(problem: Problem) -> bool:
    return problem.whitener.origin == "noise" and not problem.average_noise


def _significant_fields(
    rhythms: Rhythms | None, n_channels: int, threshold: float
) -> Array:
    columns = [
        one.whitener.colorer @ one.fields[:, one.evidence > threshold]
        for one in (rhythms.detections if rhythms else [])
    ]
    return np.hstack([np.zeros((n_channels, 0)), *columns])


def describe(
    problem: Problem, found: Search, decision: Decision, threshold: float
) -> Decision:
    """Add to the selected dipoles what takes the detectors: limits, timing, and their doubts."""
    whitener = decision.whitener
    powers = np.linalg.eigvalsh(found.scatter)[::-1][
        : min(found.n_columns, whitener.rank)
    ]
    has_waveforms = None in (
        bands := _with_frequent_spikes(problem, found, decision, threshold)
    )
    decision = replace(
        decision,
        eigenvalues=np.maximum(powers, 0) / max(len(found.scatter), found.n_columns),
        n_columns=found.n_columns,
        bands=bands if problem.spectra else [],
    )
    fitted = whitener.colorer @ fields(decision.sources, whitener.rank)
    doubts: list[str] = []
    limits: tuple[float | None, float | None] = None, None
    if found.rhythms:
        limits = band_limits(problem, found.rhythms, threshold, fitted)
    if found.over_time:
        noise, leadfield, segment = found.over_time
        if (
            problem.shared is None or problem.nave > 1
        ):  # A single event keeps no limits.
            fitted = noise.whitener.matrix @ fitted
            limits = detection_limits(
                segment, leadfield, fitted, problem, threshold + SHARED_ALPHA
            )
        if has_waveforms:
            timing = _timing(problem, found.over_time, decision, threshold)
            decision = replace(decision, timing=timing)
        if problem.spectra and found.transients:
            # Where the noise holds events, it takes more than any limit says to stand out of them.
            if found.transients.has_rivals:
                limits = limits[0], None
            if _is_own_noise(problem):
                limits = None, None
            doubts = transient_warnings(problem.spectra, found.transients, decision)
        else:
            doubts = baseline_warnings(problem, noise, segment, decision)
    return replace(
        decision,
        warnings=found.warnings + decision.warnings,
        detection_limit=limits[0],
        peak_detection_limit=limits[1],
    ).with_hidden_source(doubts)


def _timing(
    problem: Problem,
    over_time: tuple[NoiseModel, Leadfield, Segment],
    decision: Decision,
    threshold: float,
) -> Timing:
    """Return when each source is active along either direction, and peaks along its main one."""
    (noise, leadfield, first), sources = over_time, decision.sources
    filters = (
        own_fields(moments_of(sources), decision.whitener.rank)
        @ decision.whitener.matrix
    )
    # Only a window that is too long to hold is read again.
    is_whole = first.data.shape[1] == problem.n_times
    parts = (
        iter([first]) if is_whole else segments(problem, noise, geometry_of(leadfield))
    )
    found = source_timing(
        parts, filters @ noise.whitener.colorer, threshold, problem.spectra is not None
    )
    main, turns = split_turns(found.active, sources, 0)
    return Timing(main | turns, found.peaks[: len(sources)])


def _with_frequent_spikes(
    problem: Problem, found: Search, decision: Decision, threshold: float
) -> list[Band | None]:
    """Return the bands, with none for a source of spikes, which raise a band's power too.

    That is one whose power lies in few samples, or that best explains a field of the spikes
    that were found.
    """
    if problem.band or not any(decision.bands):
        return decision.bands
    whitened = decision.whitener.matrix @ next(problem.pieces()).data
    filters = own_fields(decision.sources, len(whitened))
    spiking = []
    if len(problem.spikes) and found.transients:
        spikes = found.transients.detection.in_space_of(decision.whitener)
        for field in spikes.fields[:, spikes.evidence > threshold].T:
            k = int(np.abs(filters @ field).argmax())
            if _has_field(field, decision.sources[k].field):
                spiking.append(k)
    return [
        None if k in spiking or _is_sparse(course, source.field, whitened) else band
        for k, (course, source, band) in enumerate(
            zip(filters @ whitened, decision.sources, decision.bands, strict=True)
        )
    ]


def _is_sparse(course: Array, field: Array, whitened: Array) -> bool:
    """Tell whether a few peaks hold most of the power, and have the source's own field.

    A spike that is no source, such as one that the noise has too, leaks into every filter.
    """
    peaks = np.argsort(course**2)[-max(round(_PEAK_SAMPLES * len(course)), 1) :]
    is_own = _has_field(whitened[:, peaks] @ course[peaks], field)
    return bool(is_own and np.sum(course[peaks] ** 2) > _PEAK_POWER * (course @ course))


def _has_field(seen: Array, field: Array) -> bool:
    return bool((seen @ field) ** 2 > _OWN_FIELD * (seen @ seen) * (field @ field))


def detection_limits(
    segment: Segment,
    leadfield: Leadfield,
    fitted: Array,
    problem: Problem,
    threshold: float,
) -> tuple[float, float]:
    """Return the moments in Am at which a median dipole is found half of the time.

    One is the RMS of a time course with the noise's spectrum, and the other the peak
    of a brief one in the middle of the window.
    """
    geometry = geometry_of(leadfield)
    n_times = segment.data.shape[1]
    strength = np.sqrt(problem.nave) * median_strength(leadfield, fitted)
    threshold += np.log10(problem.n_times / n_times)
    times = (np.arange(n_times) - n_times // 2) / problem.sfreq
    brief = cosines(np.exp(-0.5 * (times / _BRIEF) ** 2))[: len(segment.gains)]
    noise = np.sqrt(segment.levels * n_times / segment.levels.sum())
    tiling = tiling_of(len(brief))
    brief = brief * segment.gains
    with np.errstate(divide="ignore", invalid="ignore"):
        least = partial(_least_power, geometry, segment.window_weight, threshold)
        sustained = least(tiling.whole()) / np.sum((noise * segment.gains) ** 2)
        tile = tiling.whole()
        peak = 0.0
        # The best tile depends a little on the size, so the whole window's gives a start.
        for _ in range(2):
            peak = least(tile) / np.sum(tile.cells(brief) ** 2)
            tile = tiling.best(np.nan_to_num(np.sqrt(peak) * brief))
        sustained, peak = np.sqrt([sustained, peak]) / strength
    return float(sustained), float(peak)


def band_limits(
    problem: Problem, rhythms: Rhythms, threshold: float, fields: Array
) -> tuple[float, float]:
    """Return the same for a rhythm, beside the fitted ``fields`` (n_channels, n_sources)."""
    assert problem.gain is not None
    whitener = rhythms.contrast.noise_whitener.matrix
    leadfield = uncached_leadfield(problem.gain, whitener, _MEDIAN_FIELDS)
    power = (rhythms.least_ratio(threshold) - 1) / problem.nave
    least = np.sqrt(power) / median_strength(leadfield, whitener @ fields)
    return float(least), float(np.sqrt(2) * least)


def median_strength(leadfield: Leadfield, fitted: Array) -> float:
    """Return the norm of the field of 1 Am beside the fitted ones, over all directions."""
    taken = np.sum(leadfield.project(np.linalg.qr(fitted)[0]) ** 2, axis=0).T
    strengths = leadfield.strengths[leadfield.visible]
    powers = strengths**2 * np.maximum(1 - taken[leadfield.visible], 0)
    return float(np.sqrt(np.median(powers.sum(axis=1) / np.sum(strengths > 0, axis=1))))


def _least_power(
    geometry: Geometry, weight: float, threshold: float, tile: Tile
) -> float:
    """Return the power that reaches the evidence, though it raises its band's level."""
    null = NullDistribution.of(geometry, tile)
    margin = null.margin(threshold)
    low, high = tile.band
    rise = weight / ((high - low) * geometry.n_independent) * (margin + null.mean)
    at_most = margin + weight * (const.MAX_NOISE_GROWTH - 1) * (margin + null.mean)
    return float(min(margin / (1 - rise), at_most) if rise < 1 else at_most)


def source_timing(
    segments: Iterator[Segment], filters: Array, threshold: float, continuous: bool
) -> Timing:
    """Follow each dipole's time course through all parts of the window.

    ``filters`` (n_sources, rank) give those. A dipole is active in the part where it is
    clearest, and in any other where it is significant. It peaks at the largest of its
    active samples. A ``continuous`` recording rests at its median, since spikes shift its mean.
    """
    units = filters / np.linalg.norm(filters, axis=1, keepdims=True)
    alpha = 10.0**-threshold
    masks = []
    sizes = []
    chances = []
    for segment in segments:
        courses = units @ segment.data
        if continuous:
            courses -= np.median(courses, axis=1, keepdims=True)
        found = [
            activity(course, modes, segment.levels, alpha)
            for course, modes in zip(courses, units @ segment.modes, strict=True)
        ]
        masks.append(np.array([mask for mask, _ in found]))
        sizes.append(np.abs(courses).astype(np.float32))
        chances.append([chance for _, chance in found])
    counts = np.array(chances) <= np.maximum(
        alpha / len(masks), np.min(chances, axis=0)
    )
    active = np.hstack([m & c[:, None] for m, c in zip(masks, counts, strict=True)])
    return Timing(active, np.where(active, np.hstack(sizes), -1).argmax(axis=1))


def baseline_warnings(
    problem: Problem, noise: NoiseModel, segment: Segment, decision: Decision
) -> list[str]:
    """Say so if there was little or no noise to be had, and that may have mattered.

    Having none cannot have mattered where the window is as white as a covariance implies.
    """
    n_noise = noise.modes.columns.shape[1]
    if n_noise:
        is_short = problem.whitener.origin == "noise" and n_noise < noise.whitener.rank
        return [SHORT_BASELINE] if is_short and not decision.sources else []
    if problem.n_times < const.MIN_MODES:
        return [_UNCHECKED] if decision.warnings else []
    levels = segment.levels * segment.expected
    typical = levels.sum() / segment.data.shape[1]
    coloured = bool(levels.max() > _COLOURED * typical)
    return unchecked_warnings(problem, coloured) or ([_NO_BASELINE] if coloured else [])


def level_warnings(contrast: Contrast) -> list[str]:
    """Say so if two recordings differ along most directions."""
    ratio = contrast.imbalance
    if contrast.rises_only or 1 / _UNLIKE_POWER < ratio < _UNLIKE_POWER:
        return []
    return [_UNLIKE.format(ratio)]


def transient_warnings(
    spectra: Spectra, transients: Transients, decision: Decision
) -> list[str]:
    """Say so if transients counted in a messy recording, or if a large one did not."""
    counted = None in decision.bands
    if counted and transients.messy and spectra.noise_segments is None:
        return [_NO_REST]
    if transients.lone and not counted:
        return [_LONE.format(spectra.segments.time(transients.lone[0]))]
    return []
