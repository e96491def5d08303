"""The fast fits agree with slow, plain ones."""

import mne
import numpy as np
import pytest
from helpers import POSITIONS, courses, position_errors
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import eigh, orth

from mne_nsources import fit_dipoles
from mne_nsources.dipoles._leadfield import make_leadfield
from mne_nsources.dipoles._scan import Scanner, largest_ratio, residual, residual_power
from mne_nsources.prepare._forward import Gain

SEEDS = st.integers(0, 10**6)


@pytest.mark.parametrize("size", [1, 2, 3])
@given(seed=SEEDS)
def test_closed_form_equals_lapack(size, seed):
    top, bottom = (
        x @ x.transpose(0, 2, 1)
        for x in np.random.default_rng(seed).normal(size=(2, 20, size, 5))
    )
    expected = [
        eigh(a, b, eigvals_only=True)[-1] for a, b in zip(top, bottom, strict=True)
    ]
    np.testing.assert_allclose(largest_ratio(top.T, bottom.T), expected, rtol=1e-6)


@pytest.mark.parametrize("n_axes", [1, 3])
@given(seed=SEEDS)
def test_scan_equals_brute_force(n_axes, seed):
    rng = np.random.default_rng(seed)
    matrix, data = rng.normal(size=(12, 200 * n_axes)), rng.normal(size=(12, 5))
    gain = Gain(
        matrix,
        np.arange(12),
        rng.normal(size=(200, 3)),
        np.tile(np.eye(3)[:n_axes], (200, 1, 1)),
        False,
    )
    scanner, sources = Scanner(make_leadfield(gain, np.eye(12)), data), []
    for _ in range(3):
        rest = residual(data, sources)
        blocks = np.split(residual(matrix, sources), 200, axis=1)
        drop = max(
            np.linalg.norm(orth(b, 1e-4).T @ rest, 2) ** 2
            for b in blocks
            if np.abs(b).max() > 1e-4
        )
        sources.append(scanner.best(sources))
        assert residual_power(data, sources) == pytest.approx(
            np.sum(rest**2) - drop, rel=1e-3
        )


@pytest.mark.parametrize(("refine", "error"), [(False, 0.012), (True, 0.002)])
def test_fit_dipoles_finds_places_and_moments(meg, refine, error):
    dipoles, rest = fit_dipoles(
        meg.evoked(), meg.forward, meg.cov, 2, refine=refine, return_residual=True
    )
    assert (
        np.linalg.norm([d.pos[0] for d in dipoles] - POSITIONS[:2], axis=1).max()
        < error
    )
    if refine:
        truth = meg.moment * courses(rest.times)
        slopes = [
            abs(d.amplitude @ wave) / (wave @ wave)
            for d, wave in zip(dipoles, truth, strict=True)
        ]
        np.testing.assert_allclose(slopes, 1, atol=0.08)
        assert np.linalg.solve(meg.mixing, rest.data).std() == pytest.approx(
            1, abs=0.02
        )


def test_one_dipole_agrees_with_mne(meg):
    evoked = meg.evoked(1).crop(0.025, 0.025)
    theirs, _ = mne.fit_dipole(
        evoked, meg.cov, mne.make_sphere_model((0, 0, 0.04), None)
    )
    (ours,) = fit_dipoles(evoked, meg.forward, meg.cov, 1, refine=True)
    assert np.linalg.norm(ours.pos - theirs.pos) < 0.001
    assert ours.amplitude[0] == pytest.approx(theirs.amplitude[0], rel=0.05)
    assert ours.gof[0] == pytest.approx(theirs.gof[0], abs=0.5)


def test_coherent_sources_and_no_sources(meg):
    evoked = meg.evoked(0)
    evoked.data += (
        meg.moment * meg.fields.sum(axis=1, keepdims=True) * courses(evoked.times, 1)
    )
    dipoles = fit_dipoles(evoked, meg.forward, meg.cov, 3, refine=True)
    assert (
        position_errors([dipole.pos[0] for dipole in dipoles], POSITIONS).max() < 0.003
    )
    assert fit_dipoles(evoked, meg.forward, meg.cov, 0) == []
