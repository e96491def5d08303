"""The probability of each count, from what the tests of the dipoles showed.

A Gaussian posterior is badly overconfident here, since real noise and real model error
have heavy tails along dipole fields. So these are logistic regressions, fitted to
recordings whose count is known by ``benchmarks/calibrate.py``.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from .._typing import Array
from ..fitting._dipole import unit_fit
from ._count import Count, beyond_noise

# These do not change the count. The last three are what ``python calibrate.py`` prints.
# Its scenarios hold too few false alarms and misses to settle the first two, which it would
# make nearly certain of one faint source. So those come from a fit that had more of them.
FALSE_SOURCE = (0.31, -1.93, -0.43, -0.47, -1.88)
MISSED_ALL = (-2.66, 0.96)
MISSED_IN_EEG = (-2.38, 1.07, 0.4, 0.01, -0.7, 0.59, -0.24, -0.67, 1.28)
MISSED_IN_MEG = (-1.8, 0.85, 0.37, -0.01, 0.0, 3.47, -0.15, -0.15, 2.5)
WRONG_AGAIN = 0.15
# The probability that n_sources_range holds at least.
RANGE_PROBABILITY = 0.85
# Noise alone gives about minus this, and less says nothing more.
_NO_EVIDENCE = 5.0
_EVEN = 0.5


@dataclass(frozen=True)
class Predictors:
    """What the chances of a false and of a missed source are regressed on.

    Attributes
    ----------
    n_sources : int
        The count.
    has_eeg : bool
        Whether electrodes, whose head models hide more, hold most of the signal.
    false, missed : array
        One value for each coefficient; ``false`` is empty for a count of 0.
    """

    n_sources: int
    has_eeg: bool
    false: Array
    missed: Array


def predictors_of(count: Count | None, runner_up: float, pair: bool) -> Predictors:
    """Return the predictors for a count, and the evidence for the next response.

    A source is false if it barely passed, or if the time courses are so alike that one
    could be another's error. A source is missed if one more dipole or response nearly
    passed, if a midline dipole may be a ``pair``, and if the fields and time courses are
    alike, since then sources merge.
    """
    next_response = np.arcsinh(max(runner_up, -_NO_EVIDENCE))
    if count is None or not count.sources:
        nearest = next_response if count is None else np.arcsinh(count.error.threshold)
        return Predictors(0, False, np.zeros(0), np.array([1, nearest]))
    sources, error = count.sources, count.error
    units, courses = unit_fit(count.search.data, sources)
    likeness = np.abs(np.triu(units.T @ units, 1)).max()
    independence = np.log1p(max(np.linalg.eigvalsh(courses @ courses.T)[0], 0))
    share = np.log(error.measure(sources).share)
    more = beyond_noise(error, sources, count.fits[: len(sources) + 2][-1])
    false = (
        1,
        np.log(max(count.evidence.min(), 1)),
        independence,
        share,
        len(sources) > 1,
    )
    missed = 1, np.arcsinh(count.next_evidence), np.arcsinh(more), next_response
    return Predictors(
        len(sources),
        error.sensors.mostly_eeg,
        np.array(false, float),
        np.array([*missed, share, likeness, independence, len(sources), pair]),
    )


def count_probabilities(
    predictors: Predictors, limit: int, unexplained: float = 0.0, n_ambiguous: int = 0
) -> Array:
    r"""Return the probability of 0 to ``limit`` sources; the last stands for more too.

    This is a continuation-ratio model (Agresti, 2010). With :math:`n` dipoles, a chance
    :math:`f` that one is false, a chance :math:`m` that there is one more, and a chance
    :math:`a` that a wrong count is wrong by one more again,

    .. math:: P(K \le n - j) = f a^{j - 1}, \qquad P(K \ge n + j) = (1 - f) m a^{j - 1} .

    The regressions were fitted to sources that are nearly dipoles. So for the share of the
    signal that is ``unexplained``, either error is as likely as not. So is it that the
    ``n_ambiguous`` dipoles which the eyes could explain are no sources.
    """
    n_sources = predictors.n_sources
    false = 0.0
    slopes = np.array(MISSED_ALL)
    if n_sources:
        false = expit(predictors.false @ FALSE_SOURCE)
        slopes = np.array(MISSED_IN_EEG if predictors.has_eeg else MISSED_IN_MEG)
    missed = expit(predictors.missed @ slopes)
    missed += unexplained * max(_EVEN - missed, 0)
    false += unexplained * max(_EVEN - false, 0) * (n_sources > 1)
    fewer = false * WRONG_AGAIN ** np.arange(n_sources)
    more = (1 - false) * missed * WRONG_AGAIN ** np.arange(limit - n_sources)
    chances = -np.diff(np.r_[1, 1 - fewer[::-1], more, 0])
    without = np.maximum(np.arange(len(chances)) - n_ambiguous, 0)
    return np.asarray((chances + np.bincount(without, chances, len(chances))) / 2)


def credible_range(
    probabilities: Array, n_sources: int, undecided: bool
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
