"""Find activity that is too spread out, in time or over the head, for one dipole to show it."""

import numpy as np
from scipy.fft import idct
from scipy.linalg import helmert
from scipy.special import fdtrc

from ... import _constants as const
from ..._typing import Array
from ...fitting._constraints import DEFAULT_DIPOLES
from ...prepare._problem import Problem, components_of, mean_power
from ...whitening._modes import band_means, cosines, predicted_levels
from ...whitening._tiles import Tile, tiling_of
from .._null import MAX_EVIDENCE
from .._replicates import Component, shared_components
from ._levels import Segment, mix_levels
from ._noise import NoiseModel


def shared_by_trials(
    problem: Problem, noise: NoiseModel, segment: Segment, threshold: float
) -> list[Component]:
    """Test what the single trials share in the window's slow modes."""
    assert problem.replicates is not None
    n_trials = len(problem.replicates) + 1
    n_times = segment.data.shape[1]
    n_slow = round(2 * const.TRIALS_LOWPASS * n_times / problem.sfreq) + 1
    at = np.flatnonzero(segment.gains[: max(n_slow, const.MIN_MODES)])
    at = at[: const.TRIALS_MODES]
    to_all = np.zeros((len(segment.gains), len(at)))
    to_all[at, np.arange(len(at))] = 1
    basis = idct(to_all, n=n_times, axis=0, norm="ortho")
    to_sensors, whitener = noise.whitener.to_sensors, noise.whitener.matrix
    contrasts = to_sensors @ whitener @ (problem.replicates @ basis)
    # The contrasts and the average are a rotation of the trials, which this undoes.
    trials = np.tensordot(helmert(n_trials).T, contrasts, axes=1)
    trials += to_sensors @ segment.data @ basis / np.sqrt(n_trials)
    return [
        Component(to_all @ one.course, one.evidence)
        for one in shared_components(trials, threshold)
    ]


def louder_than_baseline(
    problem: Problem, noise: NoiseModel, segment: Segment, threshold: float
) -> list[Component]:
    """Test the global field power of the EEG in each tile, up to the first that is not significant.

    A widespread response has the smooth field of the brain's own noise, which full whitening
    turns down. So this test whitens mildly, and it pays for no search of the head. Each
    component's field and time course are taken out before the next is sought.
    """
    assert problem.gain is not None
    filters = problem.cached("mild filters", lambda _: _mild_filters(problem, noise))
    scale, certainty = problem.cached(
        "baseline scale", lambda _: _baseline_scale(problem, noise, filters)
    )
    # Single trials wax and wane, which averaging evens out.
    most_dof = min(const.DOF_PER_TRIAL * problem.nave, const.FIELD_POWER_DOF)
    live = segment.gains > 0
    rest = cosines(segment.data)[:, : len(live)] * live
    found = list[Component]()
    while len(found) < min(DEFAULT_DIPOLES, len(filters) - 1, live.sum()):
        levels = _levels(filters, rest, noise, segment, scale)
        modes = filters @ rest / np.sqrt(levels)
        tile, evidence = _best_tile(modes, filters, noise, segment, certainty, most_dof)
        field = components_of(tile.cells(modes))[0][:, 0]
        course = tiling_of(len(live)).denoised(np.sqrt(len(filters)) * field @ modes)
        if not course.any():
            break
        found.append(Component(course / np.sqrt(levels), evidence))
        if evidence <= threshold:
            break
        filters = filters - np.outer(field, field @ filters)
        waveform = course * np.sqrt(levels) / (course @ course)
        rest = rest - np.outer(rest @ found[-1].course, waveform)
    return found


def _mild_filters(problem: Problem, noise: NoiseModel) -> Array:
    """Return rows that whiten as if each electrode had more noise."""
    assert problem.gain is not None
    to_scalp = noise.whitener.to_sensors[problem.gain.is_eeg]
    _, sizes, axes = np.linalg.svd(to_scalp, full_matrices=False)
    loaded = sizes**2 + const.MILD_LOADING * np.mean(sizes**2)
    return np.asarray(
        axes * (sizes / np.sqrt(np.where(loaded > 0, loaded, 1)))[:, None]
    )


def _baseline_scale(
    problem: Problem, noise: NoiseModel, filters: Array
) -> tuple[float, float]:
    """Return the factor on the baseline's power, and the degrees of freedom of each value.

    A covariance knows the noise's power better than an average's short baseline, which may
    also hold the response to the last stimulus. So unless the two disagree, the covariance
    gives the power and the baseline only the spectrum.
    """
    if problem.whitener.origin == "covariance" and problem.noise:
        rows = filters @ noise.whitener.matrix
        stated = np.sum((rows @ problem.whitener.colorer) ** 2) / len(rows)
        found = mean_power(rows, problem.noise)
        if (
            found / const.COVARIANCE_MISMATCH
            < stated
            < found * const.COVARIANCE_MISMATCH
        ):
            return float(stated / found), 1.0
    return 1.0, const.BASELINE_CERTAINTY


def _levels(
    filters: Array, modes: Array, noise: NoiseModel, segment: Segment, scale: float
) -> Array:
    """Return the power that noise has through the filters in each mode."""
    at, n_modes = np.flatnonzero(segment.gains), len(segment.gains)
    powers = scale * np.sum((filters @ noise.plain_modes.columns) ** 2, axis=0)
    expected = predicted_levels(powers, noise.modes.frequencies, segment.piece)
    own = band_means(np.sum((filters @ modes[:, at]) ** 2, axis=0), at, n_modes)
    growth = const.FIELD_POWER_GROWTH
    levels = mix_levels(own, expected[:n_modes], segment.window_weight, growth)
    return np.asarray(np.maximum(levels, np.finfo(float).tiny ** 0.5))


def _best_tile(
    modes: Array,
    filters: Array,
    noise: NoiseModel,
    segment: Segment,
    certainty: float,
    most_dof: float,
) -> tuple[Tile, float]:
    r"""Return the tile whose power is least likely to be noise, and the evidence for it.

    The mean power in :math:`d` cells is :math:`F_{k d, \nu}`, where the filters are worth
    :math:`k` independent ones (Satterthwaite, 1946). The level is known from the :math:`n` modes
    of noise up to the tile's highest frequency, and at best with ``most_dof``, :math:`\nu_0`:

    .. math:: 1 / \nu = 1 / \nu_0 + 1 / (c \, k \, n) .
    """
    dof = np.sum(filters**2) ** 2 / np.sum((filters @ filters.T) ** 2)
    tiling = tiling_of(modes.shape[1])
    at = np.sort(noise.modes.frequencies) * segment.data.shape[1]
    n_noise = np.maximum(np.searchsorted(at, tiling.tops), 2)
    level_dof = 1 / (1 / most_dof + 1 / (certainty * dof * n_noise))
    ratios = tiling.total_powers(modes) / tiling.sizes
    chances = fdtrc(dof * tiling.sizes, level_dof, ratios)
    chances[tiling.lows > 0] = 1  # Widespread responses are no oscillations.
    evidence = -np.log10(np.maximum(chances, 10**-MAX_EVIDENCE) * tiling.n_tests)
    return tiling.tile(int(evidence.argmax())), float(evidence.max())
