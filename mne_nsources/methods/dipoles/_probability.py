"""The probability of each count, from what the tests of the dipoles showed.

A Gaussian posterior is badly overconfident here, since real noise and real model error
have heavy tails along dipole fields. So these are logistic regressions, fitted to
recordings whose count is known by ``benchmarks/calibrate.py``.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ... import _constants as const
from ..._typing import Array
from ...fitting._dipole import fields
from ._count import Count


@dataclass(frozen=True)
class Predictors:
    """What the chances of a false and of a missed source are regressed on.

    Attributes
    ----------
    false : array, shape (n_sources, 3)
        For each dipole: 1, the log of its evidence, and the log of its power over the
        strongest one's. Model error adds weak dipoles beside strong ones.
    missed : array, shape (4,) or (2,)
        1, and the arcsinh of the evidence for one more dipole. If there are dipoles, also
        the greatest correlation between two of their fields, and the log of one plus the
        power of their weakest independent time course. Sources merge when both are alike.
    """

    false: Array
    missed: Array


def predictors_of(count: Count) -> Predictors:
    """Return the predictors for a count."""
    missed = [1, np.arcsinh(count.refused)]
    if count.model is None:
        return Predictors(np.zeros((0, len(const.FALSE_SOURCE))), np.array(missed))
    units = fields(count.sources, len(count.model.data))
    units = units / np.linalg.norm(units, axis=0)
    courses = np.linalg.lstsq(units, count.model.data)[0]
    powers = np.sum(courses**2, axis=1) + const.ROUNDING
    logs = np.log([count.evidence, powers / powers.max()])
    likeness = np.abs(np.triu(units.T @ units, 1)).max()
    independent = max(np.linalg.eigvalsh(courses @ courses.T)[0], 0)
    return Predictors(
        np.c_[np.ones(len(powers)), logs.T],
        np.r_[missed, likeness, np.log1p(independent)],
    )


def count_probabilities(predictors: Predictors, limit: int, undecided: bool) -> Array:
    r"""Return the probability of 0 to ``limit`` sources; the last stands for more too.

    This is a continuation-ratio model (Agresti, 2010). With :math:`n` dipoles whose
    chances of being false are :math:`f_1 \ge f_2 \ge \dots`, and a chance :math:`m` that
    there is one more,

    .. math:: P(K \le n - j) = f_1 \cdots f_j, \qquad P(K \ge n + j) = (1 - f_1) \, m^j .

    Where the fit leaves it ``undecided`` whether there is one more, :math:`m` is at
    least a half.
    """
    n_sources = len(predictors.false)
    false = np.sort(expit(predictors.false @ const.FALSE_SOURCE))[::-1]
    slopes = const.MISSED_SOURCE if n_sources else const.MISSED_ALL
    missed = max(expit(predictors.missed @ slopes), undecided / 2)
    enough = 1 - false.max(initial=0)
    more = enough * missed ** np.arange(1, limit - n_sources + 1)
    return np.asarray(-np.diff(np.r_[1, 1 - np.cumprod(false)[::-1], more, 0]))


def credible_range(probabilities: Array, n_sources: int) -> tuple[int, int]:
    """Widen the count toward its likelier neighbour, until enough probability is held."""
    low = high = n_sources
    while probabilities[low : high + 1].sum() < const.RANGE_PROBABILITY:
        if probabilities[:low].sum() > probabilities[high + 1 :].sum():
            low -= 1
        else:
            high += 1
    return low, high
