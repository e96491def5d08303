"""What must not change a count, for every method."""

import copy

import mne
import numpy as np
import pytest
from helpers import EVERY, Head, method_id, quietly
from hypothesis import given
from hypothesis import strategies as st
from mne.utils import object_diff

METHODS = (*EVERY, "eif", "pca")


@pytest.mark.parametrize("method", METHODS, ids=method_id)
@given(
    count=st.integers(0, 3),
    seed=st.integers(0, 1000),
    power=st.integers(-8, 8),
    sign=st.sampled_from([-1, 1]),
)
def test_order_scale_and_sign(method, count, seed, power, sign):
    head = Head.of("eeg")
    evoked, cov = head.evoked(count, seed), head.cov
    plain = quietly(evoked, head.forward, cov, method=method)
    evoked.reorder_channels(
        np.random.default_rng(seed).permutation(evoked.ch_names).tolist()
    )
    evoked.data *= sign * 10.0**power
    cov["data"] *= 100.0**power
    changed = quietly(evoked, head.forward, cov, method=method)
    assert changed.n_sources == plain.n_sources
    np.testing.assert_allclose(changed.eigenvalues, plain.eigenvalues, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS, ids=method_id)
@pytest.mark.parametrize("kind", ["evoked", "epochs", "raw"])
def test_inputs_are_not_changed_and_counts_repeat(eeg, method, kind):
    inst = {
        "evoked": eeg.evoked,
        "epochs": eeg.epochs,
        "raw": lambda: eeg.noise_raw(600),
    }[kind]()
    inst.set_eeg_reference(projection=True).info["bads"] = ["EEG 002"]
    forward, cov = eeg.forward.copy(), eeg.cov

    def state():
        return [
            inst.get_data(),
            inst.info,
            dict(cov),
            forward["sol"],
            forward["source_rr"],
        ]

    before, level = copy.deepcopy(state()), mne.utils.logger.level
    first, second = (
        quietly(inst, forward, cov, method=method, reg=0.01, verbose=False)
        for _ in range(2)
    )
    assert object_diff(before, state()) == ""
    assert mne.utils.logger.level == level
    np.testing.assert_array_equal(first.statistic, second.statistic)
