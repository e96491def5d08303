"""Reasons to doubt a count."""

import numpy as np

from .. import _constants as const
from .._typing import Array
from ..fitting._dipole import Source, residual_power
from ..fitting._mirror import midline, mirrored_pair
from ._search import DipoleSearch, own_powers

# These decide on warnings.
_WIDE_RANGE = 3
_LIKELY = 0.5
_LIKE_STRENGTH = 0.2  # The least power of one half of a pair, over the other's.
_PAIR = (
    "One deep source or a bilateral pair: two dipoles at mirrored places fit better than "
    "one near the midline, at ({}) mm. The range includes both readings. More trials, more "
    "sensors, or MEG with EEG can tell them apart."
)
# A head model's error leaves less of the signal than this.
POOR_FIT = 0.2


def poor_fit_warnings(unexplained: float) -> list[str]:
    """Say so if the dipoles leave more of the signal than a head model's error would."""
    if unexplained <= POOR_FIT:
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
