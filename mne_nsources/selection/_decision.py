"""The fitted decision: the probability of each count, from the nested fits.

A Gaussian posterior is badly overconfident here, since real noise and real model error have
heavy tails along dipole fields. So this is a small network, fitted to recordings whose count is
known by ``python -m benchmarks fit``.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from scipy.special import expit

from .._typing import Array
from ._nested import inputs_of

# The probability that n_sources_range holds at least.
RANGE_PROBABILITY = 0.85
# No more sources are fitted once so many have less than this chance.
_NEGLIGIBLE = 0.1
# Noise alone gives about minus this evidence, and less says nothing more.
_NO_EVIDENCE = 5.0
_EVEN = 0.5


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
