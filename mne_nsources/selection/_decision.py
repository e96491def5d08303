"""From the nested fits to the count, its probabilities and each source's reliability.

A Gaussian posterior is badly overconfident here, since real noise and real model error have
heavy tails along dipole fields. So this is a small network, fitted to recordings whose count is
known by ``python -m benchmarks fit``.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from scipy.special import expit

from .. import _constants as const
from .._utils import ROUNDING, Array
from ..detect._base import NullDistribution
from ..dipoles._confidence import Fit, visible_part
from ..dipoles._leadfield import uncached_leadfield
from ..dipoles._scan import (
    Scanner,
    Source,
    along_main_directions,
    fields,
    midline,
    mirrored_pair,
    positions_of,
    residual_power,
)
from ..dipoles._time_courses import Timing
from ..prepare._forward import Gain
from ..prepare._spectra import Band
from ..prepare._whitener import Whitener
from ._artefacts import Artefacts, Cause, like_the_eyes
from ._nested import (
    Columns,
    DipoleSearch,
    NestedFits,
    inputs_of,
    own_fields,
    own_powers,
)

# The probability that n_sources_range holds at least.
RANGE_PROBABILITY = 0.85
# No more sources are fitted once so many have less than this chance.
_NEGLIGIBLE = 0.1
# Noise alone gives about minus this evidence, and less says nothing more.
_NO_EVIDENCE = 5.0
_EVEN = 0.5

# These decide on warnings.
_WIDE_RANGE = 3
_LIKELY = 0.5
_LIKE_STRENGTH = 0.2  # The least power of one half of a pair, over the other's.
_PAIR = (
    "One deep source or a bilateral pair: two dipoles at mirrored places fit better than "
    "one near the midline, at ({}) mm. The range includes both readings. More trials, more "
    "sensors, or MEG with EEG can tell them apart."
)

# Under this, a source is more likely lost than found again.
DOUBTFUL = 0.5
# In metres. In another fit, a dipole that is further away is another source.
_FURTHEST_MOVE = 0.04


@dataclass(frozen=True)
class Decision:
    """A method's count in whitened space, which is all that a result is described from.

    The attributes from ``evidence`` on are those of `SourceCountResult` that only some methods
    give. Those with an entry for each source are in the order of ``sources``.

    Attributes
    ----------
    n_sources : int
        The count.
    statistic, threshold : array
        For a sequential test, entry k is the step from k to k + 1 sources. For a
        criterion it is the value at k sources, and there is no threshold.
    label : str
        What the statistic is, for an axis.
    limit : int
        The highest count that could have come out.
    whitener : Whitener
        The space that the other attributes lie in.
    models : list of array, shape (rank, k)
        The fields of the best 1, 2, ... sources, up to one past the count if known.
    eigenvalues : array
        Of the whitened window's covariance, descending.
    n_columns : int
        The independent samples that those come from.
    sources : list of Source
        The dipoles, for methods that fit them.
    fit : Fit | None
        What those were fitted to.
    search : DipoleSearch | None
        What fitted them, for the default.
    scatter : array, shape (n_sources, 3, 3) | None
        What the choice of the count adds to the covariances of their positions.
    timing : Timing | None
        When they are active, for a method that searches time.
    ordered : bool
        Whether they keep their order, since the user has named them by it.
    bands : list of tuple | None
        The band in which each shows most, or None for a waveform, if bands were searched.
    warnings : list of str
        Reasons for doubt.
    """

    n_sources: int
    statistic: Array
    threshold: Array | None
    label: str
    limit: int
    whitener: Whitener
    models: list[Array]
    eigenvalues: Array = field(default_factory=lambda: np.zeros(0))
    n_columns: int = 0
    sources: list[Source] = field(default_factory=list)
    fit: Fit | None = None
    search: DipoleSearch | None = None
    scatter: Array | None = None
    timing: Timing | None = None
    ordered: bool = False
    bands: list[Band | None] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    evidence: Array | None = None
    unexplained: float | None = None
    n_unexplained: int | None = None
    count_probabilities: Array | None = None
    n_sources_range: tuple[int, int] | None = None
    detection_limit: float | None = None
    peak_detection_limit: float | None = None
    spikes: Array | None = None
    multiplicities: Array | None = None
    snr: float | None = None

    def with_hidden_source(self, warnings: list[str]) -> "Decision":
        """Add warnings of what may have hidden a source, and one more source to the range."""
        span = self.n_sources_range
        if span and warnings:
            span = span[0], max(span[1], min(self.n_sources + 1, self.limit))
        return replace(self, n_sources_range=span, warnings=self.warnings + warnings)


@dataclass(frozen=True)
class Network:
    r"""A continuation-ratio model (Agresti, 2010) with one hidden layer.

    With the inputs :math:`x` of the step to :math:`k` sources, cut to the range that it was fitted
    in and followed by a 1,

    .. math:: \operatorname{logit} P(K \ge k \mid K \ge k - 1) = b^T x + v^T \tanh(W x) .

    Attributes
    ----------
    bounds : array, shape (2, n_inputs)
        That range.
    linear : array, shape (n_inputs + 1,)
        :math:`b`.
    hidden : array, shape (n_units, n_inputs + 1)
        :math:`W`.
    output : array, shape (n_units,)
        :math:`v`.
    missed : array, shape (2,)
        A logistic regression for a source that the detectors have missed.
    """

    bounds: Array
    linear: Array
    hidden: Array
    output: Array
    missed: Array

    def chance(self, inputs: Array) -> float:
        """Return the chance of a step's source, given the earlier ones."""
        x = np.r_[np.clip(inputs, *self.bounds), 1]
        return float(expit(self.linear @ x + self.output @ np.tanh(self.hidden @ x)))

    def at_least(self, steps: Iterable[dict[str, float]]) -> Array:
        """Return the probabilities of at least 1, 2, ... sources, while they matter."""
        found = [1.0]
        for step in steps:
            found.append(found[-1] * self.chance(inputs_of(step)))
            if found[-1] < _NEGLIGIBLE:
                break
        return np.array(found[1:])

    def undetected(self, evidence: float) -> Array:
        """Return the same where the best field has an ``evidence`` that is not significant."""
        return np.array([min(expit(self.missed @ missed_inputs(evidence)), _EVEN)])


def missed_inputs(evidence: float) -> Array:
    """Return what the chance of an undetected source is regressed on."""
    return np.array([1, np.arcsinh(max(evidence, -_NO_EVIDENCE))])


@cache
def read_coefficients(name: str) -> dict[str, Any]:
    """Return one of the package's files of fitted numbers."""
    return dict(
        json.loads((files("mne_nsources") / "data" / f"{name}.json").read_bytes())
    )


def fitted_network() -> Network:
    """Return the one that comes with the package."""
    content = read_coefficients("decision")
    return Network(**{k: np.array(v) for k, v in content.items() if k != "inputs"})


def median_count(at_least: Array) -> int:
    """Return the most sources that are more likely there than not.

    The likeliest count is right no more often, and jumps where two counts are nearly as likely.
    """
    return int(np.sum(at_least > _EVEN))


def count_probabilities(at_least: Array, limit: int, n_ambiguous: int = 0) -> Array:
    """Return the probability of 0 to ``limit`` sources; the last stands for more too.

    It is as likely as not that the ``n_ambiguous`` dipoles which the eyes could explain are no
    sources.
    """
    chances = -np.diff(np.r_[1, np.pad(at_least, (0, limit))[:limit], 0])
    without = np.maximum(np.arange(len(chances)) - n_ambiguous, 0)
    return np.asarray((chances + np.bincount(without, chances, len(chances))) / 2)


def credible_range(
    probabilities: Array, n_sources: int, undecided: bool = False
) -> tuple[int, int]:
    """Widen the count toward its likelier neighbour, until enough probability is held.

    Where it is ``undecided`` whether there is one more, that count is included.
    """
    low = n_sources
    high = min(n_sources + undecided, len(probabilities) - 1)
    while probabilities[low : high + 1].sum() < RANGE_PROBABILITY:
        if probabilities[:low].sum() > probabilities[high + 1 :].sum():
            low -= 1
        else:
            high += 1
    return low, high


def poor_fit_warnings(unexplained: float) -> list[str]:
    """Say so if the dipoles leave more of the signal than a head model's error would."""
    if unexplained <= const.POOR_FIT:
        return []
    return [
        f"Poor fit: the dipoles leave {unexplained:.0%} of the signal unexplained, and that "
        "part was not counted. Look at result.residual for interference, a bad "
        "channel or a wrong head model."
    ]


def uncertainty_warnings(
    probabilities: Array, n_sources: int, span: tuple[int, int]
) -> list[str]:
    """Say so if the count is more likely wrong than right, or its range is wide."""
    low, high = span
    at_limit = n_sources == len(probabilities) - 1
    if at_limit or (probabilities[n_sources] >= _LIKELY and high - low < _WIDE_RANGE):
        return []
    return [
        f"The count is uncertain: it may be anything from {low} to {high}. Try a "
        "shorter window, more trials or a better head model."
    ]


def pair_warnings(search: DipoleSearch, sources: list[Source]) -> list[str]:
    """Say where a midline dipole fits no better than a pair of like strength."""
    data, leadfield = search.data, search.leadfield
    places = []
    for k, source in enumerate(sources):
        if abs(source.position[0] - midline(leadfield)) >= const.PATCH_WIDTH:
            continue
        pair = mirrored_pair(leadfield, data, sources, k)
        split = [*pair, *sources[:k], *sources[k + 1 :]]
        if pair and residual_power(data, split) < residual_power(data, sources):
            weaker, stronger = np.sort(own_powers(data, split)[:2])
            if weaker > _LIKE_STRENGTH * stronger:
                places.append(", ".join(f"{round(1e3 * x)}" for x in source.position))
    return [_PAIR.format(") and at (".join(places))] if places else []


def select(
    artefacts: Artefacts, gain: Gain, threshold: float, limit: int, most: int
) -> Decision:
    """Explain by dipoles the significant fields that the ``artefacts`` have left.

    Up to ``limit`` dipoles count. Sources past a low limit would pass for model error, so up
    to ``most`` are fitted.
    """
    if artefacts.detection.strongest <= threshold:
        return _without_dipoles(artefacts, gain, threshold, limit)
    columns = Columns.of(artefacts.detection, gain, threshold)
    nested = NestedFits(columns, most, artefacts.blink_power)
    at_least = fitted_network().at_least(nested.steps())
    count = min(median_count(at_least), limit)
    sources = _described(nested.search.refined(nested.fits[count]), columns)
    decision = decision_for(sources, nested.search, columns)
    main_fields = _own_powers_in_fields(sources, columns).argmax(axis=1)
    ambiguous = artefacts.ambiguous[artefacts.detection.weights > 0][main_fields]
    if Cause.EYES not in artefacts.found:  # Else their field is gone already.
        ambiguous |= like_the_eyes(sources, decision.whitener, gain)
    warnings = decision.warnings + pair_warnings(nested.search, sources)
    fits = nested.fits[1 : count + 2]
    decision = replace(decision, limit=limit, warnings=warnings)
    return _with_probabilities(
        decision, fits, at_least, artefacts, int(ambiguous.sum())
    )


def _without_dipoles(
    artefacts: Artefacts, gain: Gain, threshold: float, limit: int
) -> Decision:
    """Return a count of 0, with the dipole that came nearest to counting."""
    detection = artefacts.detection
    leadfield = uncached_leadfield(gain, detection.whitener.matrix)
    best = detection.fields[:, detection.evidence == detection.strongest][:, :1]
    # A faint field of the eyes draws no warning, and may be a source behind them.
    runner_up = max(detection.runner_up(threshold), artefacts.faint_eyes)
    none = np.zeros(0)
    decision = Decision(
        0,
        none,
        None,
        "",
        limit,
        detection.whitener,
        [],
        fit=Fit(leadfield, best),
        evidence=none,
        unexplained=0.0,
        n_unexplained=0,
    )
    fits = [[Scanner(leadfield, best).best([])]] if best.size else []
    at_least = fitted_network().undetected(runner_up)
    return _with_probabilities(decision, fits, at_least, artefacts, 0)


def decision_for(
    sources: list[Source], search: DipoleSearch, columns: Columns
) -> Decision:
    """Return some fitted dipoles with their evidence, whether they were counted or asked for."""
    detection, count = columns.detection, len(sources)
    seen = _own_powers_in_fields(sources, columns)
    unexplained, n_unexplained = columns.unexplained(sources)
    # The others are held in place, since a weaker one would move in and take a source's place.
    evidence = [
        columns.null.evidence(power) for power in own_powers(search.data, sources)
    ]
    first = [sources[:k] for k in range(count + 1)]
    return Decision(
        n_sources=count,
        statistic=np.array([residual_power(search.data, some) for some in first]),
        threshold=None,
        label="Misfit of the first dipoles",
        limit=count + 1,
        whitener=detection.whitener,
        models=[fields(some, detection.whitener.rank) for some in first[1:]],
        sources=sources,
        fit=Fit(search.leadfield, search.data, columns.variances(sources)),
        search=search,
        scatter=np.zeros((count, 3, 3)),
        bands=_bands_of(seen, columns),
        warnings=poor_fit_warnings(unexplained),
        evidence=np.maximum(
            np.minimum(evidence, detection.evidence[seen.argmax(axis=1)]), 0
        ),
        unexplained=unexplained,
        n_unexplained=n_unexplained,
    )


def _own_powers_in_fields(sources: list[Source], columns: Columns) -> Array:
    """Return what only each source explains of each tested field, (n_sources, n_fields)."""
    detection = columns.detection
    seen = (own_fields(sources, len(columns.data)) @ detection.fields) ** 2
    return np.asarray(seen * detection.weights * detection.tested)


def _with_probabilities(
    decision: Decision,
    fits: list[list[Source]],
    at_least: Array,
    artefacts: Artefacts,
    n_ambiguous: int,
) -> Decision:
    """Add how sure a count is, of whose dipoles ``n_ambiguous`` could be the eyes."""
    count, limit = decision.n_sources, decision.limit
    probabilities = count_probabilities(at_least, limit, n_ambiguous)
    low, high = credible_range(probabilities, count, bool(decision.warnings))
    # A source just behind the eyes looks like a blink.
    span = min(low, count - n_ambiguous), max(high, int(Cause.EYES in artefacts.found))
    warnings = artefacts.warnings + decision.warnings
    if n_ambiguous:
        warnings.append(Cause.BRAIN_OR_EYES.value)
    statistic = np.r_[at_least, 0][: min(count + 1, limit)]
    return replace(
        decision,
        statistic=statistic,
        threshold=np.full(len(statistic), _EVEN),
        label="Probability of at least so many",
        models=[fields(fit, decision.whitener.rank) for fit in fits],
        scatter=count_scatter(decision.sources, fits, probabilities),
        warnings=warnings + uncertainty_warnings(probabilities, count, span),
        count_probabilities=probabilities,
        n_sources_range=span,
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


def count_scatter(
    sources: list[Source], fits: list[list[Source]], chances: Array
) -> Array:
    """Return what the choice of the count adds to each position's covariance (n, 3, 3).

    One dipole more or fewer moves the others. Each move counts by the chance that the count
    is wrong in that direction, as in model averaging (Buckland, Burnham and Augustin, 1997).
    """
    places, count = positions_of(sources), len(sources)
    scatter = np.zeros((count, 3, 3))
    for other, chance in (
        (count - 1, chances[:count].sum()),
        (count + 1, chances[count + 1 :].sum()),
    ):
        if count and 0 < other <= len(fits):
            moves = positions_of(fits[other - 1]) - places[:, None]
            sizes = np.linalg.norm(moves, axis=2)
            nearest = moves[np.arange(count), sizes.argmin(axis=1)]
            nearest[sizes.min(axis=1) > _FURTHEST_MOVE] = 0
            scatter += chance * np.einsum("si,sj->sij", nearest, nearest)
    return scatter


def reliability_predictors(covariances: Array, evidence: Array) -> Array:
    """Return a row for each source: 1, and the logarithms of its RMS error and its evidence."""
    errors = np.sqrt(np.trace(covariances, axis1=1, axis2=2))
    return np.c_[
        np.ones(len(errors)),
        np.log(np.maximum(errors, ROUNDING)),
        np.log(np.maximum(evidence, 1)),
    ]


def reliability_of(covariances: Array, evidence: Array) -> Array:
    r"""Return the probability that a repeat finds each source again.

    A source is lost if its place is ill determined, or if it barely passed. With the covariance
    :math:`C` of its position and its evidence :math:`E`, this is the logistic regression

    .. math:: \operatorname{logit} p = b_0 + b_1 \log \sqrt{\operatorname{tr} C} + b_2 \log E .
    """
    coefficients = read_coefficients("reliability")["linear"]
    return np.asarray(
        expit(reliability_predictors(covariances, evidence) @ coefficients)
    )
