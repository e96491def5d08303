"""Learn the noise's covariance from what lies outside the response."""

from dataclasses import dataclass

import numpy as np

from ... import _constants as const
from ..._typing import Array
from ...fitting._leadfield import (
    Leadfield,
    make_leadfield,
    scanned_columns,
    thinned_fields,
)
from ...prepare._problem import Piece, Problem, usable_replicates
from ...prepare.covariance._whitener import Whitener
from ...prepare.forward._gain import Gain
from ...whitening._blend import balance_channel_types, blend, blend_sample, with_error
from ...whitening._checks import check_window, whiteness_warnings
from ...whitening._modes import (
    NoiseModes,
    cosines,
    noise_modes,
    passband,
    predicted_levels,
)

_MAINS = 50.0, 60.0  # In Hz.


@dataclass(frozen=True)
class NoiseModel:
    """What is known of the noise before the window is searched.

    Attributes
    ----------
    whitener : Whitener
        For the noise's covariance between channels.
    modes : NoiseModes
        Whitened, and as large as if they had no part in the whitener.
    plain_modes : NoiseModes
        Whitened, and at their own size.
    passband : array of bool
        Which modes of the window's first piece no filter has emptied, and that
        hold no mains hum.
    warnings : list of str
        What was found wrong with the covariance.
    in_sample : bool
        Whether the modes may have gone into the covariance that was passed.
    """

    whitener: Whitener
    modes: NoiseModes
    plain_modes: NoiseModes
    passband: Array
    warnings: list[str]
    in_sample: bool

    def leadfield(self, gain: Gain) -> Leadfield:
        """Return the grid that is searched."""
        return make_leadfield(gain, self.whitener.matrix, scanned_columns(gain))


def noise_model(problem: Problem) -> NoiseModel:
    """Return the window's noise; for a single event, that of the average of all."""
    return problem.cached("noise", _learn)


def _learn(problem: Problem) -> NoiseModel:
    assert problem.gain is not None
    first = next(problem.pieces())
    noise = noise_modes(problem)
    check_window(first)
    given = balance_channel_types(problem.whitener, problem.average_noise)
    window = cosines(first.data)
    live, levels = _passband(given, window, noise, first)
    live &= ~_near_mains(len(live), problem.sfreq)
    nearest = np.minimum(np.round(noise.frequencies * len(live)), len(live) - 1)
    # The slowest show the drift, even where the window is too short to hold them.
    slowest = noise.frequencies == noise.frequencies.min(initial=1)
    kept = live[nearest.astype(int)] | slowest
    noise = noise[kept]
    levels = levels[nearest[kept].astype(int)]
    test = window[:, live]
    whitener = _with_prior(problem, given, test, noise.columns)
    whitener, held_out = blend_sample(whitener, noise.columns, test)
    flat = given.matrix @ noise.columns / np.sqrt(np.where(levels > 0, levels, 1))
    return NoiseModel(
        whitener,
        NoiseModes(whitener.matrix @ noise.columns * held_out, noise.frequencies),
        NoiseModes(whitener.matrix @ noise.columns, noise.frequencies),
        live,
        whiteness_warnings(problem, flat),
        whitener.origin == "covariance" and usable_replicates(problem) is None,
    )


def _near_mains(n_modes: int, sfreq: float) -> Array:
    """Return the modes that may hold mains hum, if the window is long enough to spare them.

    What is left of the hum in an average beats slowly, so a baseline does not show its power.
    """
    spacing = sfreq / (2 * n_modes)
    distances = np.abs(spacing * np.arange(n_modes)[:, None] - _MAINS).min(axis=1)
    return np.asarray(
        (distances < const.MAINS_WIDTH) & (2 * spacing < const.MAINS_WIDTH)
    )


def _passband(
    whitener: Whitener, window: Array, noise: NoiseModes, first: Piece
) -> tuple[Array, Array]:
    """Return which modes hold noise, and the variances that the noise predicts for them."""
    powers = np.mean((whitener.matrix @ window) ** 2, axis=0)
    if not noise.columns.size:
        return passband(powers, most=1.0), powers
    columns = np.mean((whitener.matrix @ noise.columns) ** 2, axis=0)
    levels = predicted_levels(columns, noise.frequencies, first)
    return passband(np.minimum(powers, const.MAX_NOISE_GROWTH * levels)), levels


def _with_prior(
    problem: Problem, whitener: Whitener, window: Array, noise: Array
) -> Whitener:
    """Add the kinds of noise that a covariance lacks.

    One from few samples understates its weakest directions, so it gets sensor noise.
    Variances alone get the brain's noise, as from dipoles everywhere (de Munck et al.,
    1992), and the eyes' unless there are trials to show it.
    """
    assert problem.gain is not None
    if whitener.origin == "covariance":
        return blend(whitener, whitener.matrix * whitener.scales, window)[0]
    fields = thinned_fields(problem.gain, whitener.matrix)
    whitener = blend(whitener, fields.T, np.hstack([window, noise]))[0]
    eyes = problem.gain.whitened_eyes(whitener.matrix)
    if not eyes.any() or usable_replicates(problem) is not None:
        return whitener
    power = const.EYE_NOISE * problem.gain.is_eeg.sum()
    return with_error(whitener, eyes * np.sqrt(power / np.sum(eyes**2)))
