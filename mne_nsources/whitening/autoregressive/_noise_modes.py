"""Whiten the noise in time as the window is, into independent columns."""

from collections.abc import Callable

import numpy as np

from ..._typing import Array
from ...prepare._problem import Piece, Problem, usable_replicates
from ...prepare.samples._times import Span
from ._constants import LEAST_REPLICATES, SAMPLES_PER_DIRECTION, WEAKEST_MODE
from ._temporal import TemporalWhitener

Transform = Callable[[int, Span | None], TemporalWhitener]


def modes_and_noise(
    problem: Problem, first: Piece, matrix: Array, transform: Transform
) -> tuple[Array, Array]:
    """Return the channels' modes, and columns of noise.

    With enough trials, the noise is how they differ within the window. That shows each
    mode's variance directly, drift and offsets included. Otherwise the baselines serve.
    """
    n_times = first.data.shape[1]
    temporal = transform(n_times, first.zeroed)
    trials = usable_replicates(problem)
    modes = temporal.apply(first.data)
    wanted = SAMPLES_PER_DIRECTION * len(matrix)
    if trials is None:
        # All events share the cost.
        most = wanted if problem.shared is None else np.inf
        return modes, _noise_columns(problem.noise, transform, most, len(modes))
    copies = temporal.apply(trials[: max(wanted // modes.shape[1], LEAST_REPLICATES)])
    variances = np.mean((matrix @ copies) ** 2, axis=(0, 1))
    typical = np.median(variances[variances > 0])
    live = variances > WEAKEST_MODE * typical
    scales = np.sqrt(typical / np.where(live, variances, np.inf))
    return modes * scales, np.hstack(list((copies * scales)[..., live]))


def _noise_columns(
    stretches: list[Array], transform: Transform, wanted: float, n_channels: int
) -> Array:
    """Return the modes of the first stretches, without their means."""
    columns = [np.zeros((n_channels, 0))]
    for stretch in stretches:
        n_times = stretch.shape[1]
        centred = stretch - stretch.mean(axis=1, keepdims=True)
        modes = transform(n_times, (0, n_times)).apply(centred)
        columns.append(modes[:, modes.any(axis=0)])
        if sum(part.shape[1] for part in columns) >= wanted:
            break
    return np.hstack(columns)
