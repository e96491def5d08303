"""Say how far the choice of the count moves each dipole, and whether it will be found again."""

import numpy as np
from scipy.special import expit

from .._typing import Array
from ..fitting._dipole import positions_of
from ._decision import read_coefficients
from ._select import Selection

# In metres. A source is found again if a repeat has one so near.
SAME_SOURCE = 0.02
# Of the regression that ``python -m benchmarks reliability`` fits. It never changes the count.
PREDICTORS = "constant", "log_error", "log_evidence"
# Under this, a source is more likely lost than found again.
DOUBTFUL = 0.5
# In metres. In another fit, a dipole that is further away is another source.
_FURTHEST_MOVE = 0.04


def count_scatter(selection: Selection) -> Array:
    """Return what the choice of the count adds to each position's covariance (n, 3, 3).

    One dipole more or fewer moves the others. Each move counts by the chance that the count
    is wrong in that direction, as in model averaging (Buckland, Burnham and Augustin, 1997).
    """
    places, count = positions_of(selection.sources), len(selection.sources)
    scatter = np.zeros((count, 3, 3))
    chances = selection.probabilities
    for other, chance in (
        (count - 1, chances[:count].sum()),
        (count + 1, chances[count + 1 :].sum()),
    ):
        if count and 0 < other <= len(selection.fits):
            moves = positions_of(selection.fits[other - 1]) - places[:, None]
            sizes = np.linalg.norm(moves, axis=2)
            nearest = moves[np.arange(count), sizes.argmin(axis=1)]
            nearest[sizes.min(axis=1) > _FURTHEST_MOVE] = 0
            scatter += chance * np.einsum("si,sj->sij", nearest, nearest)
    return scatter


def reliability_predictors(covariances: Array, evidence: Array) -> Array:
    """Return a row for each source: 1, and the logarithms of its RMS error and its evidence."""
    errors = np.sqrt(np.trace(covariances, axis1=1, axis2=2))
    return np.c_[np.ones(len(errors)), np.log(errors), np.log(np.maximum(evidence, 1))]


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
