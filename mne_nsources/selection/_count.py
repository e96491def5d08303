"""Choose among the fits of 0, 1, 2, ... dipoles."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import pdist

from .. import _constants as const
from .._typing import Array
from ..detection._null import MAX_EVIDENCE
from ..fitting._constraints import Constraints
from ..fitting._dipole import Source, positions_of
from ..fitting._leadfield import Leadfield
from ..fitting._mirror import mirror_odds, new_pair_odds
from ._error import ErrorModel
from ._search import DipoleSearch, own_fields, own_powers


@dataclass(frozen=True)
class Count:
    """The fits that were compared, and the one that counts.

    Attributes
    ----------
    error : ErrorModel
        The data, and their error.
    search : DipoleSearch
        What fitted them.
    fits : list of list of Source
        The best 0, 1, ... dipoles.
    steps : array, shape (n_fits - 1,)
        The evidence for each fit, against the one before.
    limit : int
        The most dipoles that may count.
    """

    error: ErrorModel
    search: DipoleSearch
    fits: list[list[Source]]
    steps: Array
    limit: int

    @cached_property
    def scores(self) -> Array:
        """The evidence of the steps up to each fit, less what each step needs.

        So a step that fails, while strong sources are still unfitted, does not end the
        count. One that passes can make up for about one such failure.
        """
        return _scores(self.steps, self.error)

    @property
    def n_sources(self) -> int:
        """The fit with the highest score, or the limit."""
        return min(int(self.scores.argmax()), self.limit)

    @property
    def sources(self) -> list[Source]:
        """The dipoles that count."""
        return self.fits[self.n_sources]

    @property
    def last_evidence(self) -> float:
        """The evidence for them, against the best fit with fewer."""
        surplus = np.cumsum(self.steps[self.n_sources - 1 :: -1] - self.error.threshold)
        return float(self.error.threshold + max(surplus.min(), 0))

    @property
    def next_evidence(self) -> float:
        """The evidence for the best fit with more."""
        more = self.scores[self.n_sources + 1 :]
        lead = float(self.scores[self.n_sources] - more.max(initial=-np.inf))
        return min(self.error.threshold - lead, MAX_EVIDENCE) if len(more) else 0.0

    @cached_property
    def evidence(self) -> Array:
        """The evidence for each dipole, which is at most that for its main field.

        The weakest dipole has that of the test. The others are left out with the rest
        held in place, since a weaker one would otherwise move in and take their place.
        """
        if not self.sources:
            return np.zeros(0)
        error = self.error
        weights = error.weights(error.measure(self.sources))
        powers = own_powers(error.data * np.sqrt(weights), self.sources)
        evidence = np.array(
            [max(error.null.evidence(p), self.last_evidence) for p in powers]
        )
        evidence[powers.argmin()] = self.last_evidence
        return np.minimum(evidence, error.detection.evidence[self.main_fields])

    @cached_property
    def main_fields(self) -> Array:
        """For each dipole, the tested field in which it shows most."""
        detection = self.error.detection
        seen = own_fields(self.sources, len(detection.fields)) @ detection.fields
        return np.asarray(
            (seen**2 * detection.weights * detection.tested).argmax(axis=1)
        )


def count_dipoles(
    error: ErrorModel, leadfield: Leadfield, most: int, limit: int
) -> Count:
    """Fit up to ``most`` dipoles, and count up to ``limit`` of them."""
    data = error.data * np.sqrt(error.weights(error.initial))
    constraints = Constraints(error.sensors.spacing, error.sensors.error_floor)
    search = DipoleSearch(leadfield, data, constraints)
    steps: list[float] = []
    tested: list[list[Source]] = []

    def should_continue(fits: list[list[Source]]) -> bool:
        if tested and fits[-2] is not tested[-1]:  # The search has bettered it.
            steps[-1] = _step(error, leadfield, *fits[-3:-1])
        steps.append(_step(error, leadfield, *fits[-2:]))
        tested.append(fits[-1])
        scores = _scores(np.array(steps), error)
        n_left = most + 1 - len(fits)
        if n_left > 0 and len(fits) <= _min_count(error):
            return True
        can_win = scores[-1] + n_left * error.threshold >= scores.max()
        return bool(n_left > 0 and can_win and beyond_noise(error, *fits[-2:]) > 0)

    fits = search.nested_fits(should_continue)
    return Count(error, search, fits, np.array(steps), limit)


def _scores(steps: Array, error: ErrorModel) -> Array:
    scores = np.cumsum([0, *np.minimum(steps - error.threshold, error.threshold)])
    scores[: min(_min_count(error), len(steps))] = -np.inf
    return scores


def _min_count(error: ErrorModel) -> int:
    """Return how many dipoles there must be, however badly they fit.

    A dipole has one field, so independent fields need one each, in any head model. In MEG
    a field may be interference instead.
    """
    return max(error.detection.n_independent, 1) if error.sensors.mostly_eeg else 0


def beyond_noise(error: ErrorModel, fewer: list[Source], more: list[Source]) -> float:
    """Return the evidence for one more dipole, if the model error were at its least."""
    return _evidence(error, error.weights(error.initial), fewer, more, 1.0)


def _step(
    error: ErrorModel, leadfield: Leadfield, fewer: list[Source], more: list[Source]
) -> float:
    """Return the evidence that one more dipole fits neither noise nor model error."""
    left = error.measure(more)
    # Without a source there is no model error that a first dipole could fit.
    weights = error.weights(
        left if fewer else replace(left, share=error.sensors.error_floor)
    )
    pairs = new_pair_odds(leadfield, fewer, more)
    # The better the model, the closer the sources that it tells apart.
    penalty = const.CLOSE_PAIR_PENALTY * error.tolerance(left) / const.MAX_ERROR_SHARE
    neighbours = penalty * (_n_close_pairs(more) - _n_close_pairs(fewer))
    free = _free_parameter_share(pairs)
    return float(_evidence(error, weights, fewer, more, free) + pairs - neighbours)


def _free_parameter_share(pair_odds: float) -> float:
    """Return 1 for a free dipole, and 0 for one at another's mirror image.

    A mirrored dipole has no free position, so it cannot move to fit the error.
    """
    return 1 - float(np.clip(pair_odds / (mirror_odds(0.0) or 1), 0, 1))


def _n_close_pairs(sources: list[Source]) -> float:
    """Count the pairs within a patch's width, which may be one patch that turns.

    They fade out over a further quarter of a patch's width, so that no count jumps.
    """
    widths = pdist(positions_of(sources)) / const.PATCH_WIDTH
    return float(np.clip(5 - 4 * widths, 0, 1).sum())


def _evidence(
    error: ErrorModel,
    weights: Array,
    fewer: list[Source],
    more: list[Source],
    free: float,
) -> float:
    """Test what a fit gains over the last.

    Each of :math:`k` dipoles has :math:`D` parameters that take up error, so about the share
    :math:`1 - k D / r` of the residual's degrees of freedom is left. That is the first order of
    :math:`(1 - k / r)^D`, which stays positive. Only ``free`` parameters count.
    """
    before, after = (error.misfits(fit) for fit in (fewer, more))
    gain = weights @ (before - after)
    if fewer:
        gain *= _residual_dof_share(error, len(more), free)
    return error.null.evidence(gain)


def _residual_dof_share(error: ErrorModel, n_dipoles: int, free: float) -> float:
    return float((1 - n_dipoles / len(error.data)) ** (free * error.geometry.dimension))
