"""The probability of each count, and the range that follows from it."""

import numpy as np
import pytest
from helpers import courses, quietly
from hypothesis import given, settings
from hypothesis import strategies as st

from mne_nsources import estimate
from mne_nsources.selection._decision import (
    Network,
    count_probabilities,
    credible_range,
    median_count,
    read_coefficients,
)
from mne_nsources.selection._nested import FLOORS


@settings(max_examples=50)
@given(st.lists(st.floats(0, 1), min_size=1, max_size=8), st.booleans())
def test_any_steps_give_a_distribution(steps, undecided):
    at_least = np.cumprod(steps)
    chances, count = count_probabilities(at_least, 8), median_count(at_least)
    assert len(chances) == 9 and chances.min() >= 0
    assert chances.sum() == pytest.approx(1)
    assert max(chances[:count].sum(), chances[count + 1 :].sum()) <= 0.5 + 1e-9
    low, high = credible_range(chances, count, undecided)
    assert low <= count <= high and chances[low : high + 1].sum() >= 0.85
    assert high > count or not undecided or count == 8


def test_the_network_reads_nothing_beyond_what_it_was_fitted_to():
    bounds, hidden = np.array([[0.0], [1.0]]), np.array([[50.0, 0.0]])
    network = Network(
        bounds, np.array([np.log(2), 0]), hidden, np.log([2]), np.zeros(2)
    )
    # The odds are 1 at 0, and 2 times 2 from 1 on.
    chances = [network.chance(np.array([x])) for x in (-3, 0, 1, 9)]
    assert chances == pytest.approx([0.5, 0.5, 0.8, 0.8])


def test_the_coefficients_are_for_the_inputs_that_are_measured():
    assert read_coefficients("decision")["inputs"] == list(FLOORS)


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
