"""Check the covariance's scale where no noise time courses can."""

import numpy as np
from scipy.special import betaincinv, chdtri

from ..._typing import Array
from ._rank import is_noise_free
from ._whitener import Whitener

# With so many samples, the window shows its own noise and the scale does not matter.
_SHOWS_NOISE = 16
# Ordinary regularisation leaves the noise above this share of what the covariance says.
_FAR_BELOW = 0.1
_CHANCE = 0.001


def scale_warnings(whitener: Whitener, survey: Array) -> list[str]:
    """Say so if the data, signal and all, are much smaller than their noise should be.

    Signal only raises the median of the whitened squares, which for noise is that of a
    chi-square with one degree of freedom. In longer data the methods measure the noise's
    level themselves.
    """
    given = whitener.origin in ("covariance", "diagonal")
    if not given or survey.shape[1] >= _SHOWS_NOISE or is_noise_free(survey):
        return []
    squares = (whitener.matrix @ survey) ** 2
    half = (whitener.rank + 1) / 2
    by_chance = chdtri(1, 1 - betaincinv(half, half, _CHANCE))
    lowest = min(by_chance, _FAR_BELOW * chdtri(1, 0.5))
    if min(squares.mean(), np.median(squares) / lowest) >= 1:
        return []
    return [
        "The data are much smaller than the noise that the covariance and nave imply, so "
        "sources may be missed. Set nave to the number of averaged trials, and check that "
        "the covariance is in the data's units and from data filtered alike."
    ]
