"""The one way from detected fields to dipoles, their count and its probabilities."""

from dataclasses import dataclass, replace

import numpy as np

from .. import _constants as const
from .._typing import Array
from ..detection._detection import Detection
from ..detection._geometry import Geometry, geometry_of
from ..detection._null import NullDistribution
from ..fitting._constraints import MIN_RANK
from ..fitting._dipole import Source
from ..fitting._leadfield import Leadfield, uncached_leadfield
from ..fitting._scan import Scanner
from ..fitting.inference._precision import Fit
from ..prepare.covariance._whitener import Whitener
from ..prepare.forward._gain import Gain
from ..prepare.spectra._band import Band
from ._artefacts import Artefacts, Cause, like_the_eyes, separate_artefacts
from ._count import Count, count_dipoles
from ._error import ErrorModel
from ._probability import count_probabilities, credible_range, predictors_of
from ._search import DipoleSearch, own_fields
from ._sensors import Sensors, with_electrode_error
from ._warnings import pair_warnings, poor_fit_warnings, uncertainty_warnings

# A covariance that lacks the noise's patterns casts as much doubt as this unexplained share.
# About six counts in ten are then right on the phantom.
_MISMATCH = 0.5
# Under such a covariance, a fit that leaves only this much more unexplained is in the range.
_AS_GOOD = 0.05


@dataclass(frozen=True)
class Selection:
    """The dipoles that count, and how sure that count is.

    Attributes
    ----------
    sources : list of Source
        The dipoles.
    fits : list of list of Source
        The best 1, 2, ... dipoles, up to one past the count.
    whitener : Whitener
        The space of their fields.
    fit : Fit
        What they were fitted to.
    search : DipoleSearch | None
        What fitted them, unless nothing was detected.
    evidence : array, shape (n_sources,)
        For each.
    next_evidence : float
        The evidence for one more.
    bands : list of tuple | None
        The band in which each shows most, or None for a waveform.
    unexplained : float
        The share of the signal that they leave.
    n_unexplained : int
        The components of which they leave most.
    probabilities : array, shape (limit + 1,)
        Of each count.
    span : tuple of int
        The lowest and the highest count that are plausible.
    warnings : list of str
        Reasons for doubt.
    """

    sources: list[Source]
    fits: list[list[Source]]
    whitener: Whitener
    fit: Fit
    search: DipoleSearch | None
    evidence: Array
    next_evidence: float
    bands: list[Band | None]
    unexplained: float
    n_unexplained: int
    probabilities: Array
    span: tuple[int, int]
    warnings: list[str]

    def with_one_in_range(self) -> "Selection":
        """Return a count of 0 whose range admits that a source was missed."""
        return replace(self, span=(0, max(self.span[1], 1)))


def select(
    detection: Detection,
    gain: Gain,
    threshold: float,
    limit: int,
    most: int,
    covariance_misfits: bool = False,
) -> Selection:
    """Explain the significant fields by artefacts and dipoles.

    Up to ``limit`` dipoles count. Sources past a low limit would pass for model error, so up
    to ``most`` are fitted. If the ``covariance_misfits``, it lacks patterns of the noise, which
    may pass for a source or hide one.
    """
    artefacts = separate_artefacts(detection, gain, threshold)
    count = None
    while artefacts.detection.strongest > threshold:
        detection = artefacts.detection[artefacts.detection.weights > 0]
        count = _count(detection, gain, threshold, limit, most)
        remnants = artefacts.remnants(count.sources, gain)
        if not remnants or detection.whitener.rank - len(remnants) < MIN_RANK:
            break
        colorer = count.error.detection.whitener.colorer
        count = None
        for remnant in remnants:
            artefacts = artefacts.without(colorer @ remnant.field, threshold)
    runner_up = artefacts.detection.runner_up(threshold)
    if count:
        selection = _with_dipoles(count, runner_up)
    else:
        # A faint field of the eyes draws no warning, and may be a source behind them.
        runner_up = max(runner_up, artefacts.faint_eyes)
        selection = _without_dipoles(artefacts.detection, gain, runner_up)
    n_ambiguous = _n_ambiguous(count, artefacts, gain)
    selection = _add_probabilities(
        selection, count, n_ambiguous, runner_up, limit, covariance_misfits
    )
    if Cause.EYES in artefacts.found and not selection.sources:
        # A source just behind the eyes looks like a blink.
        selection = selection.with_one_in_range()
    return replace(selection, warnings=artefacts.warnings + selection.warnings)


def _n_ambiguous(count: Count | None, artefacts: Artefacts, gain: Gain) -> int:
    """Return how many of the dipoles may be the eyes."""
    if not (count and count.sources):
        return 0
    ambiguous = artefacts.ambiguous[artefacts.detection.weights > 0][count.main_fields]
    if Cause.EYES not in artefacts.found:  # Else their remnants are gone already.
        ambiguous |= like_the_eyes(count.sources, count.error.detection.whitener, gain)
    return int(ambiguous.sum())


def _count(
    detection: Detection, gain: Gain, threshold: float, limit: int, most: int
) -> Count:
    detection = with_electrode_error(detection, gain)
    leadfield = uncached_leadfield(gain, detection.whitener.matrix)
    geometry = geometry_of(leadfield)
    detection = _with_background(detection, geometry, threshold)
    error = ErrorModel(detection, geometry, Sensors.of(detection, gain), threshold)
    return count_dipoles(error, leadfield, most, limit)


def _with_background(
    detection: Detection, geometry: Geometry, threshold: float
) -> Detection:
    """Take activity that fills many directions for a background, which dipoles must beat.

    Its level, in a band or in the waveforms, is the power of the ``WIDESPREAD_RANK``-th principal
    component of their fields.
    """
    variances = np.ones(len(detection.weights))
    bands = np.nan_to_num(detection.bands)
    weighted = detection.fields * np.sqrt(detection.weights)
    for band in np.unique(bands, axis=0):
        alike = (bands == band).all(axis=1)
        tested = alike & detection.tested
        if np.sum(detection.weights[tested] > 0.5) >= const.WIDESPREAD_RANK:
            powers = np.linalg.svd(weighted[:, tested], compute_uv=False) ** 2
            margin = NullDistribution(geometry, len(powers), len(powers)).margin(
                threshold
            )
            background = powers[const.WIDESPREAD_RANK - 1]
            variances[alike] += const.WIDESPREAD_MARGIN * background / margin
    return replace(
        detection,
        fields=detection.fields / np.sqrt(variances),
        noise_power=detection.noise_power / variances.min(),
    )


def _without_dipoles(detection: Detection, gain: Gain, runner_up: float) -> Selection:
    """Return a count of 0, with the dipole that came nearest to counting."""
    leadfield: Leadfield = uncached_leadfield(gain, detection.whitener.matrix)
    best = detection.fields[:, detection.evidence == detection.strongest][:, :1]
    return Selection(
        sources=[],
        fits=[[Scanner(leadfield, best).best([])]] if best.size else [],
        whitener=detection.whitener,
        fit=Fit(leadfield, best),
        search=None,
        evidence=np.zeros(0),
        next_evidence=runner_up,
        bands=[],
        unexplained=0.0,
        n_unexplained=0,
        probabilities=np.ones(1),
        span=(0, 0),
        warnings=[],
    )


def _with_dipoles(count: Count, runner_up: float) -> Selection:
    error, sources = count.error, count.sources
    variances = error.weights(error.initial) * error.excess(sources)
    unexplained, n_unexplained = error.unexplained(sources)
    return Selection(
        sources=sources,
        fits=count.fits[1 : count.n_sources + 2],
        whitener=error.detection.whitener,
        fit=Fit(count.search.leadfield, count.search.data, variances),
        search=count.search,
        evidence=count.evidence,
        next_evidence=max(count.next_evidence, runner_up),
        bands=_bands_of(count),
        unexplained=unexplained,
        n_unexplained=n_unexplained,
        probabilities=np.ones(1),
        span=(0, 0),
        warnings=[],
    )


def _bands_of(count: Count) -> list[Band | None]:
    """Return the band in which each dipole shows most.

    A rhythm's bursts pass for transients, so any band in which it is significant wins.
    """
    error = count.error
    detection = error.detection[error.detection.tested]
    is_rhythm = ~np.isnan(detection.bands[:, 0])
    if not (count.sources and is_rhythm.any()):
        return [None] * count.n_sources
    own = own_fields(count.sources, len(error.data))
    seen = (own @ detection.fields) ** 2 * detection.weights
    bound = NullDistribution(error.geometry, 1.0, 1.0).margin(error.threshold)
    best = np.where(is_rhythm & (seen > bound), seen + seen.max(), seen).argmax(axis=1)
    return [tuple(detection.bands[k].tolist()) if is_rhythm[k] else None for k in best]


def _add_probabilities(
    selection: Selection,
    count: Count | None,
    n_ambiguous: int,
    runner_up: float,
    limit: int,
    covariance_misfits: bool,
) -> Selection:
    """Add the probability of each count, the range, and the warnings about the fit."""
    n_sources = len(selection.sources)
    pairs = pair_warnings(count) if count else []
    warnings = poor_fit_warnings(selection.unexplained) + pairs
    covariance_misfits = covariance_misfits and count is not None
    doubt = max(selection.unexplained, _MISMATCH * covariance_misfits)
    predictors = predictors_of(count, runner_up, bool(pairs))
    probabilities = count_probabilities(predictors, limit, doubt, n_ambiguous)
    low, high = credible_range(probabilities, n_sources, bool(warnings))
    if count and covariance_misfits:
        low = min(low, _smallest_adequate_count(count))
    span = min(low, n_sources - n_ambiguous), high
    if n_ambiguous:
        warnings.append(Cause.BRAIN_OR_EYES.value)
    warnings += uncertainty_warnings(probabilities, n_sources, span)
    return replace(
        selection,
        probabilities=probabilities,
        span=span,
        warnings=warnings,
    )


def _smallest_adequate_count(count: Count) -> int:
    """Return the fewest dipoles that explain nearly as much."""
    fits = count.fits[: count.n_sources + 1]
    left = np.array([count.error.unexplained(fit)[0] for fit in fits])
    return int(np.argmax(left <= left[-1] + _AS_GOOD))
