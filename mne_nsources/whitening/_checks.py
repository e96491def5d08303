"""Check a window, and a covariance against the noise."""

from .._typing import Array
from ..prepare._problem import Piece, Problem, mean_power
from ._eigenvalues import sample_spread

# Beyond these, no regularisation or chance explains the whitened baseline.
_FAR_POWER = 3
_FAR_SPREAD = 3
_STANDARD_ERRORS = 3
SHORT_BASELINE = (
    "No source stands out, but there is no covariance, and the baseline has fewer samples than "
    "there are channels. An ordinary response can then pass for noise. Pass the Epochs, or "
    "a covariance of the single trials."
)


def whiteness_warnings(problem: Problem, noise: Array) -> list[str]:
    """Say when the noise time courses contradict the user's covariance.

    ``noise`` (rank, n_columns) has them whitened by it, and in time.
    """
    origin = problem.whitener.origin
    if origin not in ("covariance", "diagonal") or not problem.noise:
        return []
    faults = []
    level = mean_power(problem.whitener.matrix, problem.noise)
    # A diagonal covariance may be ad hoc, and then has no meaningful scale.
    if origin == "covariance" and not 1 / _FAR_POWER < level < _FAR_POWER:
        faults.append(f"its power is {level:.2g} instead of 1")
    spread, error = sample_spread(noise)
    if spread - _STANDARD_ERRORS * error > _FAR_SPREAD:
        faults.append("some spatial patterns are much stronger than others")
    if not faults:
        return []
    return [
        f"The whitened baseline is far from white: {', and '.join(faults)}. So the "
        "covariance does not describe the noise. Check nave and the baseline correction, "
        "and that the covariance comes from data processed like these."
    ]


def unchecked_warnings(problem: Problem, coloured: bool) -> list[str]:
    """Say when real noise meets a diagonal covariance that no baseline can correct."""
    if problem.noise or problem.whitener.origin != "diagonal" or not coloured:
        return []
    return [
        "The covariance is diagonal, and there is no baseline to check it with. Noise that "
        "is shared by channels, such as ongoing brain activity, then counts as sources. "
        "Pass uncropped data, a noise recording, or a full covariance."
    ]


def check_window(first: Piece) -> None:
    """Refuse a window that baseline correction has emptied."""
    if first.zeroed == (0, 1) and first.data.shape[1] == 1:
        raise ValueError(
            "The window is all baseline, whose mean was removed. Use a longer one."
        )
