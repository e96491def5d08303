"""The linear-prediction prewhitening of Giri et al. (2023)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_toeplitz

from .._typing import Array
from ..prepare._problem import Problem, decibels, mean_power


@dataclass(frozen=True)
class Filtered:
    """A window after LPC and spatial whitening.

    It has the ``scatter`` (rank, rank) of ``n_times`` samples, and the ``snr`` in dB.
    """

    scatter: Array
    n_times: int
    snr: float


def fit_lpc(noise: list[Array], order: int) -> Array:
    """Fit each sensor by the autocorrelation method, and average the coefficients.

    Returns the prediction-error filter ``[1, a_1, ..., a_order]``.
    """
    products = np.zeros((len(noise[0]), order + 1))
    for segment in noise:
        n_times = segment.shape[1]
        for lag in range(min(order + 1, n_times)):
            products[:, lag] += np.einsum(
                "ct,ct->c", segment[:, lag:], segment[:, : n_times - lag]
            )
    live = products[products[:, 0] > 0]
    weights = [solve_toeplitz(row[:-1], row[1:]) for row in live / live[:, :1]]
    return np.r_[1.0, -np.mean(weights, axis=0)]


def apply_lpc(data: Array, taps: Array) -> Array:
    """Filter, keeping only the samples whose whole history is there."""
    order = len(taps) - 1
    n_times = data.shape[1]
    if n_times <= order:
        return data[:, :0]
    return np.sum(
        [tap * data[:, order - k : n_times - k] for k, tap in enumerate(taps)], 0
    )


def prewhiten(problem: Problem, matrix: Array, order: int) -> Filtered:
    """Filter the window and its baseline in time, and whiten them with ``matrix``.

    The filter is linear, so filtering the average equals averaging filtered trials.
    It starts on the samples before the window; where there are none, the window
    loses its first samples rather than hold a transient.
    """
    taps = fit_lpc(problem.noise, order) if order and problem.noise else np.ones(1)
    scatter = np.zeros((len(matrix),) * 2)
    n_times = 0
    for piece in problem.pieces():
        history = piece.before[:, max(piece.before.shape[1] - len(taps) + 1, 0) :]
        filtered = apply_lpc(matrix @ np.hstack([history, piece.data]), taps)
        scatter += filtered @ filtered.T
        n_times += filtered.shape[1]
    average_noise = [apply_lpc(segment, taps) for segment in problem.average_noise]
    if not n_times or (
        average_noise and not any(segment.size for segment in average_noise)
    ):
        raise ValueError(
            f"Too few samples in the window or the baseline for LPC of order {order}. "
            "Use longer ones, or FRatio(lpc_order=0)."
        )
    noise = mean_power(matrix, average_noise) if average_noise else 1.0
    power = np.trace(scatter) / (len(matrix) * n_times)
    return Filtered(scatter, n_times, decibels(power, noise))
