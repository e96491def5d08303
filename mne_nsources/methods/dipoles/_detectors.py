"""Choose the detectors for a kind of data. Nothing else in the default depends on that."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..._typing import Array
from ...detection._detection import SHARED_ALPHA, Detection, pool
from ...detection._geometry import geometry_of
from ...detection.power._bands import Rhythms, detect_rhythms
from ...detection.transients._search import detect_transients
from ...detection.waveforms._levels import segments
from ...detection.waveforms._noise import NoiseModel, noise_model
from ...detection.waveforms._search import WindowSummary, detect_waveforms
from ...fitting._leadfield import Leadfield
from ...fitting.inference._activity import Timing
from ...prepare._problem import Problem
from ...selection._select import Selection
from ._limits import band_limits, detection_limits
from ._timing import source_timing
from ._warnings import baseline_warnings, level_warnings, transient_warnings


@dataclass(frozen=True)
class Search:
    """What the detectors found, and what describing the sources needs of them.

    Attributes
    ----------
    detection : Detection
        The fields.
    scatter : array, shape (rank, rank)
        The whitened window times its transpose.
    n_columns : int
        The independent samples in that.
    limits : callable
        From the sources' fields (n_channels, n_sources) to the two detection limits.
    timing : callable | None
        From the sources' filters (n_sources, n_channels) to when they are active.
    warnings : list of str
        Doubts about the noise.
    count_warnings : callable
        From the selection to the warnings that depend on it.
    """

    detection: Detection
    scatter: Array
    n_columns: int
    limits: Callable[[Array], tuple[float, float]]
    timing: Callable[[Array], Timing] | None = None
    warnings: list[str] = field(default_factory=list)
    count_warnings: Callable[[Selection], list[str]] = lambda _: []


def search(problem: Problem, threshold: float) -> Search:
    """Run the detectors that suit the data."""
    if problem.band:
        return _in_band(problem, threshold)
    if problem.spectra:
        return _in_raw(problem, threshold)
    return _in_waveforms(problem, threshold)


def _in_waveforms(problem: Problem, threshold: float) -> Search:
    """Search an average, its trials, a single event or a short Raw."""
    assert problem.gain is not None
    noise = noise_model(problem)
    leadfield = noise.leadfield(problem.gain)
    detection, summary = detect_waveforms(problem, noise, leadfield, threshold)
    return replace(
        _over_time(problem, noise, leadfield, detection, summary, threshold),
        count_warnings=partial(baseline_warnings, problem, noise, summary.segment),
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
        n_columns * to_noise_space @ contrast.covariances[0] @ to_noise_space.T,
        n_columns,
        partial(band_limits, problem, rhythms, threshold),
        warnings=level_warnings(contrast),
    )


def _in_raw(problem: Problem, threshold: float) -> Search:
    """Search a long Raw for rhythms in any band, and for transients."""
    assert problem.spectra and problem.gain
    spectra, gain = problem.spectra, problem.gain
    rhythms = detect_rhythms(spectra, gain, threshold, SHARED_ALPHA)
    noise = noise_model(problem)
    leadfield = noise.leadfield(gain)
    known = _significant_fields(rhythms, len(gain.rows), threshold)
    transients = detect_transients(problem, noise, leadfield, known, threshold)
    parts = [transients.detection, *(rhythms.detections if rhythms else [])]
    detection = pool(parts, gain, threshold)
    return replace(
        _over_time(problem, noise, leadfield, detection, transients.summary, threshold),
        count_warnings=partial(transient_warnings, spectra, transients),
    )


def with_own_noise(problem: Problem) -> Problem:
    """Take a Raw with no other noise for its own, since transients are rare in it.

    A short one may be mostly signal, so it gives only the channels' variances.
    """
    if problem.band or not problem.continuous or problem.whitener.origin != "blind":
        return problem
    if not problem.spectra:
        return problem.with_whitener(replace(problem.whitener, origin="diagonal"))
    whitener = replace(problem.whitener, origin="noise")
    return replace(problem, whitener=whitener, noise=[next(problem.pieces()).data])


def _significant_fields(
    rhythms: Rhythms | None, n_channels: int, threshold: float
) -> Array:
    columns = [
        one.whitener.colorer @ one.fields[:, one.evidence > threshold]
        for one in (rhythms.detections if rhythms else [])
    ]
    return np.hstack([np.zeros((n_channels, 0)), *columns])


def _over_time(
    problem: Problem,
    noise: NoiseModel,
    leadfield: Leadfield,
    detection: Detection,
    summary: WindowSummary,
    threshold: float,
) -> Search:
    """Add the limits and the timing of a search over time."""

    def limits(fields: Array) -> tuple[float, float]:
        fitted = noise.whitener.matrix @ fields
        evidence_threshold = threshold + SHARED_ALPHA
        return detection_limits(
            summary.segment, leadfield, fitted, problem, evidence_threshold
        )

    def timing(filters: Array) -> Timing:
        parts = segments(problem, noise, geometry_of(leadfield))
        return source_timing(
            parts,
            filters @ noise.whitener.colorer,
            threshold,
            problem.spectra is not None,
        )

    return Search(
        detection, summary.scatter, summary.n_modes, limits, timing, noise.warnings
    )
