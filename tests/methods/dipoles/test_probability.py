"""The probability of each count, and the range that follows from it."""

import numpy as np
import pytest
from helpers import courses, quietly
from hypothesis import given, settings
from hypothesis import strategies as st

from mne_nsources import estimate
from mne_nsources.methods.dipoles._probability import (
    Predictors,
    count_probabilities,
    credible_range,
)


@settings(max_examples=50)
@given(st.lists(st.floats(2, 300), max_size=8), st.floats(-5, 300), st.booleans())
def test_any_predictors_give_a_distribution(evidence, refused, undecided):
    false = np.reshape([[1, np.log(e), -1] for e in evidence], (-1, 3))
    missed = np.array([1, np.arcsinh(refused), 0.5, 3][: 4 if evidence else 2])
    chances = count_probabilities(Predictors(false, missed), 8, undecided)
    assert len(chances) == 9 and chances.min() >= 0
    assert chances.sum() == pytest.approx(1)
    low, high = credible_range(chances, len(evidence))
    assert low <= len(evidence) <= high and chances[low : high + 1].sum() >= 0.85
    assert high > len(evidence) or not undecided or len(evidence) == 8


def test_a_source_that_just_fails_keeps_its_chance(opm):
    results = []
    for size in np.linspace(0, 0.2, 9):
        evoked = opm.evoked(1)
        evoked.data += size * opm.moment * opm.fields[:, 1:2] * courses(evoked.times)[1]
        results.append(quietly(evoked, opm.forward, opm.cov))
    chances = [result.count_probabilities[2:].sum() for result in results]
    last = max(k for k, result in enumerate(results) if result.n_sources == 1)
    assert chances[0] < 0.1 < chances[last] < 0.8 < chances[-1]


def test_only_the_default_has_probabilities(opm):
    assert estimate(opm.evoked(), None, opm.cov).count_probabilities is None
    result = quietly(opm.evoked(3), opm.forward, opm.cov, max_sources=2)
    assert len(result.count_probabilities) == 3 and result.count_probabilities[2] > 0.9
    bars = result.plot().axes[1].patches
    assert [bar.get_height() for bar in bars] == list(result.count_probabilities)
