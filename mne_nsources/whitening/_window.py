"""Whiten a window in space and time, into independent columns."""

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array
from ..prepare._problem import Problem, components_of, mean_power, principal_components
from ..prepare._whitener import Whitener
from ._eigenvalues import LOUD, largest_noise_power, sample_spread
from ._noise_spectrum import noise_spectrum
from ._spatial import blend_with_noise, channels_per_sample, shrink_covariance
from ._temporal import TemporalWhitener

# Along a source, a baseline this much weaker than the window holds its leakage.
_LEAK_RATIO = 10
# Beyond these, no regularisation or chance explains the whitened baseline.
_FAR_POWER = 3
_FAR_SPREAD = 3


@dataclass(frozen=True)
class WhitenedData:
    """A window whose noise is, as nearly as can be had, white in space and time.

    Attributes
    ----------
    whitener : Whitener
        The spatial whitener that was used.
    directions : array, shape (rank, n_components)
        The window's principal components.
    powers : array, shape (n_components,)
        Their sums of squares, descending.
    n_modes : int
        The independent columns that the window holds.
    columns : array, shape (rank, n_first)
        Those of its first piece.
    noise : array, shape (rank, n_columns)
        Noise whitened alike, as if it had no part in the whitener; may be empty.
    n_replicates : int
        How many copies of the window's noise those are, one after another; 0 when
        they come from other times.
    coloured : bool
        Whether the noise needed whitening in time.
    channels_per_sample : float
        The covariance's directions per independent sample, while it is used as given.
    warnings : list of str
        What was found wrong with the covariance.
    """

    whitener: Whitener
    directions: Array
    powers: Array
    n_modes: int
    columns: Array
    noise: Array
    n_replicates: int
    coloured: bool
    channels_per_sample: float
    warnings: list[str]


def whiten_window(problem: Problem) -> WhitenedData:
    """Whiten in time, and correct the spatial whitener by what the noise shows."""
    given, pieces = problem.whitener, problem.pieces()
    first = next(pieces)
    colour = noise_spectrum(problem, first)
    start = shrink_covariance(given, colour.independent_share)
    temporal = TemporalWhitener(colour, problem, start.matrix, first.zeroed)
    noise, n_replicates = temporal.noise_columns()
    columns = temporal.apply(start.matrix @ first.data, first.zeroed)
    if not columns.size:
        raise ValueError(
            "The window is all baseline, whose mean was removed. Use a longer one."
        )
    if noise.size and not n_replicates:
        noise = _without_leakage(noise, columns)
    warnings = _whiteness_warnings(problem, noise)
    whitener, noise = blend_with_noise(start, noise, columns)
    if whitener is not start:
        columns = whitener.matrix @ start.colorer @ columns
    if problem.n_times == first.data.shape[1]:
        (directions, powers), n_modes = components_of(columns), columns.shape[1]
    else:
        scatter, n_modes = columns @ columns.T, columns.shape[1]
        for piece in pieces:
            more = temporal.apply(whitener.matrix @ piece.data, piece.zeroed)
            scatter, n_modes = scatter + more @ more.T, n_modes + more.shape[1]
        directions, powers = principal_components(scatter, n_modes)
    short = (
        channels_per_sample(given, colour.independent_share)
        if whitener is start
        else 0.0
    )
    return WhitenedData(
        whitener,
        directions,
        powers,
        n_modes,
        columns,
        noise,
        n_replicates,
        not colour.is_white,
        short,
        warnings,
    )


def loaded(sample: WhitenedData, load: float) -> WhitenedData:
    """Whiten as if every sensor had ``load`` times its type's variance more noise."""
    sensors = sample.whitener.matrix * sample.whitener.scales
    variances, vectors = np.linalg.eigh(
        np.eye(len(sensors)) + load * sensors @ sensors.T
    )
    change = (vectors / np.sqrt(variances)).T
    directions, powers = components_of(
        change @ sample.directions * np.sqrt(sample.powers)
    )
    return replace(
        sample,
        whitener=sample.whitener.rewhitened(vectors, variances),
        directions=directions,
        powers=powers,
        columns=change @ sample.columns,
        noise=change @ sample.noise,
    )


def noise_whitener(problem: Problem) -> tuple[Whitener, list[str]]:
    """Return the user's covariance untouched, or the one learnt from the noise."""
    if not problem.noise:
        return problem.whitener, []
    sample = whiten_window(problem)
    learnt = problem.whitener.origin == "noise"
    return sample.whitener if learnt else problem.whitener, sample.warnings


def whiten_in_space(problem: Problem) -> WhitenedData:
    """Return the window whitened in space alone, each sample a column."""
    directions, powers = principal_components(problem.scatter, problem.n_times)
    empty = np.zeros((problem.whitener.rank, 0))
    return WhitenedData(
        problem.whitener,
        directions,
        powers,
        problem.n_times,
        empty,
        empty,
        0,
        False,
        0.0,
        [],
    )


def _without_leakage(noise: Array, window: Array) -> Array:
    """Turn down what zero-phase filters smeared into the baseline from strong sources."""
    directions, powers = components_of(window)
    level = np.mean(noise**2)
    along = np.mean((directions.T @ noise) ** 2, axis=1)
    loud = powers > LOUD * level * largest_noise_power(
        len(window), window.shape[1], 0.5
    )
    sources = directions[:, loud & (powers / window.shape[1] > _LEAK_RATIO * along)]
    left, sizes, right = np.linalg.svd(sources.T @ noise, full_matrices=False)
    # Chance alone reaches this size.
    usual = np.sqrt(level) * (np.sqrt(noise.shape[1]) + np.sqrt(sources.shape[1]))
    return np.asarray(noise - sources @ (left * np.maximum(sizes - usual, 0)) @ right)


def _whiteness_warnings(problem: Problem, noise: Array) -> list[str]:
    """Say when the noise time courses contradict the user's covariance."""
    origin = problem.whitener.origin
    if origin not in ("covariance", "diagonal") or not problem.noise:
        return []
    faults = []
    level = mean_power(problem.whitener.matrix, problem.noise)
    # A diagonal covariance may be ad hoc, and then has no meaningful scale.
    if origin == "covariance" and not 1 / _FAR_POWER < level < _FAR_POWER:
        faults.append(f"its power is {level:.2g} instead of 1")
    spread, error = sample_spread(noise)
    if spread - 3 * error > _FAR_SPREAD:
        faults.append("some spatial patterns are much stronger than others")
    if not faults:
        return []
    return [
        f"The whitened baseline is far from white: {', and '.join(faults)}. Check nave, "
        "and that the covariance comes from data processed like these."
    ]
