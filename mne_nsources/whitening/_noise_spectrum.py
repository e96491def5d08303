"""Choose where to learn the noise's spectrum from."""

from functools import cache

import numpy as np

from .._typing import Array
from ..prepare._problem import Piece, Problem, components_of
from ..prepare._rank import is_noise_free
from ..prepare._times import Span
from ._autoregressive import BLOCK, ARModel, blocks, fit_ar_model
from ._eigenvalues import count_spikes, largest_noise_power

_AMPLE = 256
_MIN_TRIAL_LENGTH = 32


def noise_spectrum(problem: Problem, first: Piece) -> ARModel:
    """Fit the spectrum to single trials, else to the baseline helped by the window."""
    matrix, trials = problem.whitener.matrix, problem.replicates
    if trials is not None and trials.shape[2] >= _MIN_TRIAL_LENGTH and trials.any():
        return fit_ar_model(list(matrix @ trials[:32]))
    window = matrix @ first.data[:, : 4 * BLOCK]
    if not problem.noise:
        return _from_window(window, first.zeroed)
    noise = [matrix @ segment for segment in problem.noise]
    colour = fit_ar_model(noise)
    length, longest = window.shape[1], max(segment.shape[1] for segment in noise)
    if colour.is_white or longest >= min(_AMPLE, 1.5 * length):
        return colour
    # A baseline cannot resolve the slow noise or the sharp filter of a longer window.
    for _ in range(2):
        quiet = _quietened(window, first.zeroed, colour)
        shared = [part[:, : min(length, longest)] for part in (*noise, quiet)]
        colour = fit_ar_model([quiet] if length > 1.5 * longest else shared)
    return colour


def _from_window(window: Array, zeroed: Span | None) -> ARModel:
    """Fit the spectrum to what is left of a window without its sources."""
    if window.shape[1] < 8 or is_noise_free(window):
        return ARModel()
    # Slow sources in white noise would pass for coloured noise, so white is tried first.
    directions, powers = components_of(window)
    spikes = directions[:, : count_spikes(powers, *window.shape)]
    rest = window - spikes @ (spikes.T @ window)
    unrelated = abs(np.sum(rest[:, 1:] * rest[:, :-1])) < 0.2 * np.sum(rest**2)
    if unrelated and fit_ar_model([rest]).independent_share > 0.6:
        return ARModel()
    colour = fit_ar_model([window])
    for margin in (1.0, 1.0, 1.2, 1.2):
        colour = fit_ar_model([_quietened(window, zeroed, colour, margin)])
    return colour


def _quietened(
    window: Array, zeroed: Span | None, colour: ARModel, margin: float = 2.0
) -> Array:
    """Turn loud components down to the noise level; removing them would notch it."""
    modes = cache(colour.modes)
    columns = np.hstack(
        [part @ modes(part.shape[1], z) for part, z in blocks(window, zeroed)]
    )
    directions, powers = components_of(columns)
    typical = np.median(powers)
    edge = (
        typical
        / max(columns.shape)
        * largest_noise_power(len(columns), columns.shape[1], 0.5)
    )
    loud = directions[:, powers > margin * edge]
    cuts = 1 - np.sqrt(typical / powers[: loud.shape[1]])
    return np.asarray(window - (loud * cuts) @ (loud.T @ window))
