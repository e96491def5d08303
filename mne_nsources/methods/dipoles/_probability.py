"""The probability of each count, from what the tests of the dipoles showed.

A Gaussian posterior is badly overconfident here, since real noise and real model error
have heavy tails along dipole fields. So these are logistic regressions, fitted to
recordings whose count is known by ``benchmarks/calibrate.py``.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ..._typing import Array
from ...fitting._dipole import unit_fit
from ._count import Count

# The coefficients that ``python calibrate.py`` prints. They do not change the count.
FALSE_SOURCE = (-0.2, 0.98, -2.92, -0.65, -0.46)
MISSED_ALL = (-5.44, 3.67, 4.06)
MISSED_IN_EEG = (-1.24, 1.19, 0.61, 22.37, -0.1, -1.39, -0.22, -0.76)
MISSED_IN_MEG = (-2.21, 1.11, -0.21, 18.5, 0.22, 3.31, -0.17, -1.23)
WRONG_AGAIN = 0.21
# The least chance of one more source where it would pass at 5%, or a warning names it.
# So many such cases missed one, though too few of their sources are weak for the
# regression to show it.
NEAR_MISS, _NEAR_EVIDENCE = 0.2, -np.log10(0.05)
# Its greatest chance. Unlike the simulations, a real response can fit badly for other
# reasons than a missed dipole.
MOST_MISSED = 0.8
# The probability that n_sources_range holds at least.
RANGE_PROBABILITY = 0.85
# Smaller errors of a head model cannot be told apart.
_LEAST_ERROR = 1e-4


@dataclass(frozen=True)
class Predictors:
    """What the chances of a false and of a missed source are regressed on.

    Attributes
    ----------
    n_sources : int
        The count.
    has_eeg : bool
        Whether there are electrodes, whose head models hide more.
    false, missed : array
        One value for each coefficient; ``false`` is empty for a count of 0.
    """

    n_sources: int
    has_eeg: bool
    false: Array
    missed: Array


def predictors_of(count: Count, runner_up: float, has_eeg: bool) -> Predictors:
    """Return the predictors for a count, and the evidence for the next response.

    A source is false if it barely passed, if the time courses are so alike that one
    could be another's error, and if no error is left over. A source is missed if one
    more dipole nearly passed, or passed against noise alone; if the fit leaves much;
    and if the fields and time courses are alike, since then sources merge.
    """
    refused, model = np.arcsinh(count.refused), count.model
    if model is None:
        return Predictors(0, has_eeg, np.zeros(0), np.array([1, refused, has_eeg]))
    units, courses = unit_fit(model.data, model.sources)
    likeness = np.abs(np.triu(units.T @ units, 1)).max()
    independence = np.log1p(max(np.linalg.eigvalsh(courses @ courses.T)[0], 0))
    error, least = np.log(
        np.array([model.misfit.share, model.misfit.least_share]) + _LEAST_ERROR
    )
    beyond_noise = np.arcsinh(max(count.beyond_noise, 0))
    evidence = np.log([count.evidence.min(), max(model.evidence, 1)])
    false = 1, *evidence, independence, error
    missed = 1, refused, beyond_noise, count.unexplained, error - least
    return Predictors(
        len(model.sources),
        has_eeg,
        np.array(false),
        np.array([*missed, likeness, independence, np.arcsinh(max(runner_up, 0))]),
    )


def count_probabilities(predictors: Predictors, limit: int, undecided: bool) -> Array:
    r"""Return the probability of 0 to ``limit`` sources; the last stands for more too.

    This is a continuation-ratio model (Agresti, 2010). With :math:`n` dipoles, a chance
    :math:`f` that one is false, a chance :math:`m` that there is one more, and a chance
    :math:`a` that a wrong count is wrong by one more again,

    .. math:: P(K \le n - j) = f a^{j - 1}, \qquad P(K \ge n + j) = (1 - f) m a^{j - 1} .

    :math:`m` has a floor where one more source nearly passed, or where a warning leaves
    it ``undecided`` whether there is one.
    """
    n_sources, false, slopes = predictors.n_sources, 0.0, np.array(MISSED_ALL)
    if n_sources:
        false = expit(predictors.false @ FALSE_SOURCE)
        slopes = np.array(MISSED_IN_EEG if predictors.has_eeg else MISSED_IN_MEG)
    near = np.sinh(predictors.missed[1]) > _NEAR_EVIDENCE
    least = NEAR_MISS * (near or undecided)
    missed = np.clip(expit(predictors.missed @ slopes), least, MOST_MISSED)
    fewer = false * WRONG_AGAIN ** np.arange(n_sources)
    more = (1 - false) * missed * WRONG_AGAIN ** np.arange(limit - n_sources)
    return np.asarray(-np.diff(np.r_[1, 1 - fewer[::-1], more, 0]))


def credible_range(
    probabilities: Array, n_sources: int, undecided: bool
) -> tuple[int, int]:
    """Widen the count toward its likelier neighbour, until enough probability is held.

    Where it is ``undecided`` whether there is one more, that count is included.
    """
    low, high = n_sources, min(n_sources + undecided, len(probabilities) - 1)
    while probabilities[low : high + 1].sum() < RANGE_PROBABILITY:
        if probabilities[:low].sum() > probabilities[high + 1 :].sum():
            low -= 1
        else:
            high += 1
    return low, high
