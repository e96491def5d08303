"""Correct a whitener where the covariance is short or the noise contradicts it."""

import numpy as np

from .._typing import Array
from ..prepare._problem import components_of
from ..prepare._whitener import Whitener
from ._eigenvalues import sample_spread

_WEIGHTS = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 0.995, 0.999)
# Nats per noise sample that the noise must gain to be allowed to alter the whitener,
# for each whitened direction: what a 15% error in every variance costs.
_WORTHWHILE = 0.005


def channels_per_sample(whitener: Whitener, independent_share: float) -> float:
    """Return the covariance's directions per independent sample."""
    return whitener.rank / (whitener.n_samples * independent_share)


def shrink_covariance(whitener: Whitener, independent_share: float) -> Whitener:
    """Raise the small eigenvalues of a covariance that had few independent samples.

    With ``c`` directions per sample they are too low by up to ``(1 - sqrt(c))**2``,
    and whitening would blow new noise up along them.
    """
    ratio = channels_per_sample(whitener, independent_share)
    if ratio < 0.25:
        return whitener
    # In steps of two, so that like recordings share one whitener, and one gain.
    ratio = min(2.0 ** round(float(np.log2(ratio))), 2.0)
    variances = whitener.variances
    informed = np.sort(variances)[::-1][: max(int(whitener.rank / max(ratio, 1)), 1)]
    floor = ratio**2 * np.median(informed)
    return whitener.rewhitened(np.eye(whitener.rank), 1 + floor / variances)


def blend_with_noise(
    whitener: Whitener, noise: Array, window: Array
) -> tuple[Whitener, Array]:
    """Mix the noise's own covariance into the whitener, as far as that predicts noise.

    The weight maximises the likelihood of each independent column of whitened
    ``noise`` (rank, n_columns) given the others. Returns the whitener, and the
    columns as noise that had no part in it would look.
    """
    rank, n_columns = noise.shape
    spread, error = sample_spread(noise)
    if n_columns < 4 or spread < 2 * error:
        return whitener, noise
    powers, vectors = np.linalg.eigh(noise @ noise.T / n_columns)
    scores = (vectors.T @ noise) ** 2 / powers.mean()
    powers = np.maximum(powers, 0) / powers.mean()
    costs = [_held_out_cost(powers, scores, weight) for weight in (0, *_WEIGHTS)]
    gains = costs[0] - np.array(costs[1:])
    gains[~_suits_window(powers, vectors, window)] = 0
    best = int(gains.mean(axis=1).argmax())
    doubt = 2 * gains[best].std() / np.sqrt(n_columns)
    if gains[best].mean() - doubt < _WORTHWHILE * rank:
        return whitener, noise
    variances = 1 - _WEIGHTS[best] + _WEIGHTS[best] * powers
    leverage = _WEIGHTS[best] / n_columns * (1 / variances) @ scores
    held_out = (vectors / np.sqrt(variances)).T @ noise / (1 - leverage)
    level = np.mean(held_out**2)
    return whitener.rewhitened(vectors, variances * level), held_out / np.sqrt(level)


def _held_out_cost(powers: Array, scores: Array, weight: float) -> Array:
    """Return each column's negative log-likelihood under the blend of the others."""
    variances = 1 - weight + weight * powers
    distances = (1 / variances) @ scores
    kept = 1 - weight / scores.shape[1] * distances
    distances = distances / kept
    scale = distances.mean() / len(powers)
    volume = np.log(variances).sum() + np.log(kept) + len(powers) * np.log(scale)
    return np.asarray((volume + distances / scale) / 2)


def _suits_window(powers: Array, vectors: Array, window: Array) -> Array:
    """Tell for each weight whether its blend also describes the window better.

    Columns that temporal whitening left correlated predict one another, and would
    pass for a spatial pattern; the window is independent of them. Its strong
    components are clipped, so that sources have little say.
    """
    directions, sizes = components_of(window)
    shares = (vectors.T @ directions) ** 2 @ np.minimum(sizes, 5 * np.median(sizes))
    if window.shape[1] < 4 or not shares.any():
        return np.ones(len(_WEIGHTS), bool)
    variances = 1 + np.outer(_WEIGHTS, powers - 1)
    misfit = np.log((1 / variances) @ shares / shares.sum())
    return np.asarray(np.log(variances).mean(axis=1) + misfit < 0)
