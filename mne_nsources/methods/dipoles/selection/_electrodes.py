"""The error of each electrode, which limits what a strong EEG response can tell."""

import numpy as np
from scipy.linalg import orth

from .... import _constants as const
from ....prepare._problem import Problem, mean_power
from ....prepare.covariance._whitener import Whitener
from ....prepare.forward._gain import Gain
from ....whitening._blend import with_error
from ..detection._components import Components


def with_electrode_error(
    gain: Gain, power: float, components: Components, whitener: Whitener
) -> tuple[Components, Whitener]:
    """Whiten for the noise and for an independent error at each electrode together.

    EEG noise is smooth over the scalp, so whitening amplifies the fine detail that head
    models and dipoles get wrong. The error grows with the response's ``power``. So a weak one is
    fitted whitened, and one that is plain to see is fitted almost as it is seen.
    """
    variance = const.EEG_ERROR * power
    if not variance:
        return components, whitener
    loaded = with_error(whitener, np.sqrt(variance) * whitener.matrix[:, gain.is_eeg])
    return components.changed(loaded.matrix @ whitener.colorer), loaded


def plain_power(problem: Problem) -> float:
    """Return the electrodes' mean power at the peak, beyond what noise and eyes may give."""
    gain, whitener = problem.gain, problem.whitener
    if gain is None or not gain.is_eeg.any():
        return 0.0
    scalp = whitener.colorer[gain.is_eeg] @ whitener.matrix
    eyes = orth(gain.whitened_eyes(scalp))
    scalp -= eyes @ (eyes.T @ scalp)
    peak = max(np.mean((scalp @ p.data) ** 2, axis=0).max() for p in problem.pieces())
    if problem.quiet:
        usual = mean_power(scalp, problem.quiet)
    else:
        usual = np.sum((scalp @ whitener.colorer) ** 2) / len(scalp)
    return float(max(peak - const.RESPONSE_AMPLITUDE**2 * usual, 0))
