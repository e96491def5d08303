"""The one way from detected fields to dipoles, their count and its probabilities."""

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array
from ..detection._null import NullDistribution
from ..fitting._dipole import Source, along_main_directions
from ..fitting._leadfield import uncached_leadfield
from ..fitting._scan import Scanner
from ..fitting.inference._moments import visible_part
from ..fitting.inference._precision import Fit
from ..prepare.covariance._whitener import Whitener
from ..prepare.forward._gain import Gain
from ..prepare.spectra._band import Band
from ._artefacts import Artefacts, Cause, like_the_eyes
from ._columns import Columns
from ._decision import count_probabilities, credible_range, fitted_network, median_count
from ._nested import NestedFits
from ._search import DipoleSearch, own_fields, own_powers
from ._warnings import pair_warnings, poor_fit_warnings, uncertainty_warnings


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
    at_least : array
        The probabilities of at least 1, 2, ... sources, as far as they were fitted.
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
    at_least: Array
    bands: list[Band | None]
    unexplained: float
    n_unexplained: int
    probabilities: Array
    span: tuple[int, int]
    warnings: list[str]

    def with_one_more_in_range(self) -> "Selection":
        """Return a count whose range admits that a source was missed."""
        low, high = self.span
        one_more = min(len(self.sources) + 1, len(self.probabilities) - 1)
        return replace(self, span=(low, max(high, one_more)))


def select(
    artefacts: Artefacts, gain: Gain, threshold: float, limit: int, most: int
) -> Selection:
    """Explain by dipoles the significant fields that the ``artefacts`` have left.

    Up to ``limit`` dipoles count. Sources past a low limit would pass for model error, so up
    to ``most`` are fitted.
    """
    if artefacts.detection.strongest > threshold:
        columns = Columns.of(artefacts.detection, gain, threshold)
        nested = NestedFits(columns, most, artefacts.blink_power)
        at_least = fitted_network().at_least(nested.steps())
        selection = _with_dipoles(nested, at_least, limit, artefacts, gain)
    else:
        selection = _without_dipoles(artefacts, gain, threshold, limit)
    if Cause.EYES in artefacts.found and not selection.sources:
        # A source just behind the eyes looks like a blink.
        selection = selection.with_one_more_in_range()
    n_sources, probabilities = len(selection.sources), selection.probabilities
    doubts = uncertainty_warnings(probabilities, n_sources, selection.span)
    return replace(selection, warnings=artefacts.warnings + selection.warnings + doubts)


def _without_dipoles(
    artefacts: Artefacts, gain: Gain, threshold: float, limit: int
) -> Selection:
    """Return a count of 0, with the dipole that came nearest to counting."""
    detection = artefacts.detection
    leadfield = uncached_leadfield(gain, detection.whitener.matrix)
    best = detection.fields[:, detection.evidence == detection.strongest][:, :1]
    # A faint field of the eyes draws no warning, and may be a source behind them.
    runner_up = max(detection.runner_up(threshold), artefacts.faint_eyes)
    at_least = fitted_network().undetected(runner_up)
    probabilities = count_probabilities(at_least, limit)
    return Selection(
        sources=[],
        fits=[[Scanner(leadfield, best).best([])]] if best.size else [],
        whitener=detection.whitener,
        fit=Fit(leadfield, best),
        search=None,
        evidence=np.zeros(0),
        at_least=at_least,
        bands=[],
        unexplained=0.0,
        n_unexplained=0,
        probabilities=probabilities,
        span=credible_range(probabilities, 0),
        warnings=[],
    )


def _with_dipoles(
    nested: NestedFits, at_least: Array, limit: int, artefacts: Artefacts, gain: Gain
) -> Selection:
    columns, search = nested.columns, nested.search
    detection, count = columns.detection, min(median_count(at_least), limit)
    sources = _described(search.refined(nested.fits[count]), columns)
    seen = (own_fields(sources, len(columns.data)) @ detection.fields) ** 2
    seen *= detection.weights * detection.tested
    main_fields = seen.argmax(axis=1)
    ambiguous = artefacts.ambiguous[artefacts.detection.weights > 0][main_fields]
    if Cause.EYES not in artefacts.found:  # Else their field is gone already.
        ambiguous |= like_the_eyes(sources, detection.whitener, gain)
    n_ambiguous = int(ambiguous.sum())
    unexplained, n_unexplained = columns.unexplained(sources)
    warnings = poor_fit_warnings(unexplained) + pair_warnings(search, sources)
    probabilities = count_probabilities(at_least, limit, n_ambiguous)
    low, high = credible_range(probabilities, count, bool(warnings))
    if n_ambiguous:
        warnings.append(Cause.BRAIN_OR_EYES.value)
    # The others are held in place, since a weaker one would move in and take a source's place.
    evidence = [
        columns.null.evidence(power) for power in own_powers(search.data, sources)
    ]
    return Selection(
        sources=sources,
        fits=nested.fits[1 : count + 2],
        whitener=detection.whitener,
        fit=Fit(search.leadfield, search.data, columns.variances(sources)),
        search=search,
        evidence=np.maximum(np.minimum(evidence, detection.evidence[main_fields]), 0),
        at_least=at_least,
        bands=_bands_of(seen, columns),
        unexplained=unexplained,
        n_unexplained=n_unexplained,
        probabilities=probabilities,
        span=(min(low, count - n_ambiguous), high),
        warnings=warnings,
    )


def _described(sources: list[Source], columns: Columns) -> list[Source]:
    """Give each turning source the direction first along which the sensors see most moment."""
    whitener = columns.detection.whitener
    visible = [
        visible_part(columns.leadfield, source, whitener)[0] if source.turn else source
        for source in sources
    ]
    return along_main_directions(columns.data, visible)


def _bands_of(seen: Array, columns: Columns) -> list[Band | None]:
    """Return the band in which each dipole shows most, from its own power in each field.

    A rhythm's bursts pass for transients, so any band in which it is significant wins.
    """
    bands = columns.detection.bands
    is_rhythm = ~np.isnan(bands[:, 0])
    if not (len(seen) and is_rhythm.any()):
        return [None] * len(seen)
    bound = NullDistribution(columns.geometry, 1.0, 1.0).margin(columns.threshold)
    significant = is_rhythm & (seen > bound * columns.noise)
    best = np.where(significant, seen + seen.max(), seen).argmax(axis=1)
    return [tuple(bands[k].tolist()) if is_rhythm[k] else None for k in best]
