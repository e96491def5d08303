"""Choose where to learn the noise's spectrum from."""

import numpy as np

from ..._typing import Array
from ...prepare._problem import Piece, Problem, components_of, usable_replicates
from ...prepare.covariance._rank import is_noise_free
from ...prepare.samples._times import MIN_NOISE_SAMPLES, Span
from .._eigenvalues import count_signal_components
from ._constants import (
    AR_LENGTH,
    EXACT_LENGTH,
    FITTED_STRETCHES,
    NEARLY_WHITE,
    SHORTEST_TRIAL,
    SPECTRUM_ROUNDS,
)
from ._model import ARModel, fit_ar_model
from ._spatial import WindowComponents
from ._temporal import TemporalWhitener


def baseline_spectrum(problem: Problem, matrix: Array) -> ARModel:
    """Fit the spectrum to the noise time courses, which ``matrix`` whitens in space."""
    return fit_ar_model([matrix @ s for s in problem.noise[:FITTED_STRETCHES]])


def rough_spectrum(
    problem: Problem, first: Piece, matrix: Array
) -> tuple[ARModel, bool]:
    """Fit the spectrum to single trials, else to the baseline, else to the window.

    ``matrix`` whitens in space. Also returns whether that model will do: a baseline
    cannot resolve the slow noise or the sharp filter of a longer window, and the window
    itself may hold signal.
    """
    trials = usable_replicates(problem)
    window = first.data[:, :EXACT_LENGTH]
    longest = max((stretch.shape[1] for stretch in problem.noise), default=0)
    if trials is not None and trials.shape[2] > min(longest, SHORTEST_TRIAL):
        return fit_ar_model(list(matrix @ trials[:FITTED_STRETCHES])), True
    if problem.noise:
        model = baseline_spectrum(problem, matrix)
        return model, model.is_white or longest >= min(AR_LENGTH, window.shape[1])
    if _is_white_beside_signal(matrix @ window):
        return ARModel(), True
    return fit_ar_model([matrix @ window]), False


def window_spectrum(
    first: Piece, matrix: Array, model: ARModel
) -> tuple[ARModel, WindowComponents]:
    """Find the window's signal with one model, and fit the next to the rest.

    Also returns the components that the last round found.
    """
    window = matrix @ first.data[:, :EXACT_LENGTH]
    for _ in range(SPECTRUM_ROUNDS):
        components = components_under(model, window, first.zeroed)
        quiet = _without_signal(window, components)
        model = fit_ar_model([quiet])
        if np.array_equal(quiet, window):
            break
    return model, components


def components_under(
    model: ARModel, window: Array, zeroed: Span | None
) -> WindowComponents:
    """Return the components of a window once it is whitened for a spectrum."""
    temporal = TemporalWhitener(model, window.shape[1], zeroed)
    return WindowComponents.of(temporal.apply(window))


def _is_white_beside_signal(window: Array) -> bool:
    """Tell whether the noise is white, which slow sources would otherwise hide."""
    if window.shape[1] < MIN_NOISE_SAMPLES or is_noise_free(window):
        return True
    directions, powers = components_of(window)
    signal = directions[:, : count_signal_components(powers, *window.shape)]
    rest = window - signal @ (signal.T @ window)
    return fit_ar_model([rest]).independent_share > NEARLY_WHITE


def _without_signal(window: Array, components: WindowComponents) -> Array:
    """Turn the signal components down to the noise; removing them would notch it."""
    powers, strong = components.powers, components.is_signal
    signal = components.directions[:, strong]
    cuts = 1 - np.sqrt(np.median(powers) / powers[strong])
    return np.asarray(window - (signal * cuts) @ (signal.T @ window))
