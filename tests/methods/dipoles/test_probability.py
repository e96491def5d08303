"""The probability of each count, and the range that follows from it."""

import numpy as np
import pytest
from helpers import courses, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from mne_nsources.selection._probability import (
    Predictors,
    count_probabilities,
    credible_range,
)

from mne_nsources import estimate


@settings(max_examples=50)
@given(st.integers(0, 8), st.floats(-5, 5), st.booleans(), st.booleans())
def test_any_predictors_give_a_distribution(count, value, has_eeg, undecided):
    false, missed = np.full(5 * (count > 0), value), np.full(9 if count else 2, value)
    predictors = Predictors(count, has_eeg, false, missed)
    chances = count_probabilities(predictors, 8)
    assert len(chances) == 9 and chances.min() >= 0
    assert chances.sum() == pytest.approx(1)
    low, high = credible_range(chances, count, undecided)
    assert low <= count <= high and chances[low : high + 1].sum() >= 0.85
    assert high > count or not undecided or count == 8


def test_a_poor_fit_leaves_no_count_likely():
    # Only the intercepts, and evidence that leaves no doubt either way.
    sure = Predictors(4, True, np.array([1, 5, 0, 0, 0]), np.r_[1, -5, np.zeros(7)])
    assert count_probabilities(sure, 8)[4] > 0.99
    chances = count_probabilities(sure, 8, unexplained=1.0)
    assert chances[:4].sum() == pytest.approx(0.5)
    assert chances[4] == pytest.approx(0.25)


def test_a_source_that_just_fails_keeps_its_chance(opm):
    results = []
    for size in np.linspace(0, 0.24, 13):
        evoked = opm.evoked(1)
        evoked.data += size * opm.moment * opm.fields[:, 1:2] * courses(evoked.times)[1]
        results.append(quietly(evoked, opm.forward, opm.cov))
    chances = [result.count_probabilities[2:].sum() for result in results]
    last = max(k for k, result in enumerate(results) if result.n_sources == 1)
    assert chances[0] < 0.1 < chances[last] < chances[-1]
    # It is not lost again where it begins to be a response of its own.
    assert np.all(np.diff([result.n_sources for result in results]) >= 0)
    for result in results:
        unlikely = result.count_probabilities[result.n_sources] < 0.5
        assert any("is uncertain" in text for text in result.warnings) or not unlikely


def test_only_the_default_has_probabilities(opm):
    assert estimate(opm.evoked(), None, opm.cov).count_probabilities is None
    result = quietly(opm.evoked(3), opm.forward, opm.cov, max_sources=2)
    assert len(result.count_probabilities) == 3 and result.count_probabilities[2] > 0.9
    bars = result.plot().axes[1].patches
    assert [bar.get_height() for bar in bars] == list(result.count_probabilities)
