"""The linear-prediction prewhitening of Giri et al. (2023), after their section 2.4."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._typing import Array
from ..prepare._problem import Piece, Problem, Trials

# In seconds, the end of each trial's baseline that its filter is fitted to.
_FITTED = 0.2
_SAMPLES_PER_TAP = 2


def fit_lpc(noise: list[Array], order: int) -> Array:
    """Fit each sensor by the autocorrelation method, and average the coefficients.

    Returns the prediction-error filter ``[1, a_1, ..., a_order]``.
    """
    products = np.zeros((len(noise[0]), order + 1))
    for segment in noise:
        n_times = segment.shape[1]
        for lag in range(min(order + 1, n_times)):
            products[:, lag] += np.vecdot(segment[:, lag:], segment[:, : n_times - lag])
    live = products[products[:, 0] > 0]
    if not len(live):
        return np.eye(order + 1)[0]
    lags = np.abs(np.arange(order)[:, None] - np.arange(order))
    live = live / live[:, :1]
    weights = np.linalg.solve(live[:, lags], live[:, 1:, None])[..., 0]
    return np.r_[1.0, -weights.mean(axis=0)]


def apply_lpc(data: Array, taps: Array) -> Array:
    """Filter along the last axis, keeping only the samples whose whole history is there."""
    order, n_times = len(taps) - 1, data.shape[-1]
    if n_times <= order:
        return data[..., :0]
    return np.asarray(
        sum(tap * data[..., order - k : n_times - k] for k, tap in enumerate(taps))
    )


def lpc_filtered(problem: Problem, order: int) -> Problem:
    """Return a window and its noise after the filter, or as they are if there is no noise.

    Each of the single trials gets its own filter, before they are averaged. Other data get one
    filter, from all their noise. It starts on the samples before the window. Where there are none,
    the window loses its first samples rather than hold a transient.
    """
    if not (order and problem.noise):
        return problem
    taps = problem.cached(f"taps {order}", lambda one: fit_lpc(one.noise, order))
    noise, average_noise = (
        [x for stretch in some if (x := apply_lpc(stretch, taps)).shape[1] > 1]
        for some in (problem.noise, problem.average_noise)
    )
    pieces = partial(_filtered_pieces, problem, taps)
    if trials := problem.trials:
        if order not in trials.cache:
            trials.cache[order] = _filtered_average(trials, order, problem.sfreq)
        average = trials.cache[order]
        window, quiet = (
            [average[:, max(a - order, 0) : max(b - order, 0)] for a, b in spans]
            for spans in (trials.window, trials.quiet)
        )
        average_noise = [stretch for stretch in quiet if stretch.size]
        pieces = partial(iter, [Piece(x, x[:, :0], None) for x in window if x.size])
    n_times = sum(piece.data.shape[1] for piece in pieces())
    if not (n_times and noise and average_noise):
        raise ValueError(
            f"Too few samples in the window or the baseline for LPC of order {order}. "
            "Use longer ones, or FRatio(lpc_order=0)."
        )
    replicates = (
        None if problem.replicates is None else apply_lpc(problem.replicates, taps)
    )
    return replace(
        problem,
        pieces=pieces,
        n_times=n_times,
        noise=noise,
        average_noise=average_noise,
        replicates=replicates if replicates is not None and replicates.size else None,
        trials=None,
        shared=None,
    )


def _filtered_pieces(problem: Problem, taps: Array) -> Iterator[Piece]:
    for piece in problem.pieces():
        history = piece.before[:, max(piece.before.shape[1] - len(taps) + 1, 0) :]
        filtered = apply_lpc(np.hstack([history, piece.data]), taps)
        if filtered.size:
            yield Piece(filtered, filtered[:, :0], None)


def _filtered_average(trials: Trials, order: int, sfreq: float) -> Array:
    """Return the average of the filtered trials at the noise of one, less ``order`` samples."""
    start, stop = trials.quiet[-1]
    start = max(start, stop - max(round(_FITTED * sfreq), _SAMPLES_PER_TAP * order))
    total, count = np.zeros(1), 0
    for trial in trials.read():
        total = total + apply_lpc(trial, fit_lpc([trial[:, start:stop]], order))
        count += 1
    return np.asarray(total / np.sqrt(count))
