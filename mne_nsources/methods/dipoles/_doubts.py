"""How far the count may be off, and why."""

from typing import Any

import numpy as np

from ... import _constants as const
from ...fitting._dipole import residual_power
from ...fitting._leadfield import Leadfield
from ...fitting._mirror import mirrored_pair
from ...fitting._refine import refine
from .._dipolar import poor_fit_warnings
from ._count import Count, Request
from ._probability import count_probabilities, credible_range, predictors_of
from ._search import TOLERANCE, CandidateModel, own_powers
from ._survey import Survey

# These decide on warnings, and never on the count.
_WIDE_RANGE = 3
_CLEAR = 2  # Times the evidence that is needed.
_LIKE_STRENGTH = 0.2  # The least power of one half of a pair, over the other's.
_ROUGH = (
    "The count is rough: a response stands clear of the noise, but no dipole fits it "
    "well. It may be widespread, or the head model may be wrong. Use measured sensor "
    "positions and a BEM, and look at result.plot_topomap()."
)
_PAIR = (
    "One deep source or a bilateral pair: two dipoles at mirrored places fit as well as "
    "the one near the midline at ({}) mm. The range includes both. More trials, more "
    "sensors, or MEG with EEG can tell them apart."
)


def doubts(
    count: Count, survey: Survey, request: Request, has_eeg: bool
) -> tuple[dict[str, Any], list[str]]:
    """Return the probabilities and what is unexplained, with the warnings they call for."""
    share, n_unexplained = 0.0, 0
    # A response that only just passed may be an artefact in the noise, and no misfit.
    if survey.components and survey.components.evidence.max() > _CLEAR * request.needed:
        share, n_unexplained = count.unexplained, count.n_unexplained
    warnings = poor_fit_warnings(share) + [_ROUGH] * count.rough
    if count.model is not None:
        warnings += map(_PAIR.format, _possible_pairs(count.model, count.fit.leadfield))
    unfitted = count.model is None and survey.components is not None
    undecided = bool(warnings) or unfitted
    probabilities = count_probabilities(
        predictors_of(count, survey.runner_up, has_eeg), request.limit, undecided
    )
    low, high = credible_range(probabilities, len(count.sources), undecided)
    if high - low >= _WIDE_RANGE:
        warnings.append(
            f"The count is uncertain: it may be anything from {low} to {high}. Try a "
            "shorter window, more trials or a better head model."
        )
    return {
        "count_probabilities": probabilities,
        "n_sources_range": (low, high),
        "unexplained": share,
        "n_unexplained": n_unexplained,
    }, warnings


def _possible_pairs(model: CandidateModel, leadfield: Leadfield) -> list[str]:
    """Return where a midline dipole fits no better than a pair of like strength."""
    midline = [abs(s.position[0]) < const.PATCH_WIDTH for s in model.sources]
    if not any(midline):
        return []
    places, sources = [], refine(leadfield, model.data, model.sources, TOLERANCE)
    for k in np.flatnonzero(midline).tolist():
        source = model.sources[k]
        pair = mirrored_pair(leadfield, model.data, sources, k)
        split = [*pair, *sources[:k], *sources[k + 1 :]]
        if pair and residual_power(model.data, split) < residual_power(
            model.data, sources
        ):
            weaker, stronger = np.sort(own_powers(model.data, split)[:2])
            if weaker > _LIKE_STRENGTH * stronger:
                places.append(", ".join(f"{round(1e3 * x)}" for x in source.position))
    return places
