"""Learn a window's noise, and scale each mode to what dipoles see of it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .. import _constants as const
from .._utils import ROUNDING, Array
from ..dipoles._leadfield import (
    Leadfield,
    make_leadfield,
    scanned_columns,
    thinned_fields,
)
from ..dipoles._refine import DEFAULT_DIPOLES
from ..noise._modes import (
    NoiseModes,
    balance_channel_types,
    band_means,
    blend,
    blend_sample,
    check_window,
    cosines,
    noise_modes,
    passband,
    predicted_levels,
    whiteness_warnings,
    with_error,
)
from ..prepare._forward import Gain
from ..prepare._problem import Piece, Problem, components_of, usable_replicates
from ..prepare._whitener import Whitener, is_noise_free
from ._base import Geometry

_MAINS = 50.0, 60.0  # In Hz.

_ROUNDS = 3  # Of turning the signal down; more change nothing.
# A band that the responses fill but for this share cannot show its own noise.
_LEAST_LEFT = 0.05
# A simulation without noise is counted as if white noise had this share of its power.
_NOISE_FREE = 1e-3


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


@dataclass(frozen=True)
class Segment:
    """An unbroken part of the window.

    Attributes
    ----------
    data : array, shape (rank, n_times)
        Whitened in space.
    modes : array, shape (rank, n_modes)
        Its cosines by rising frequency, at unit noise along a dipole's field.
    gains : array, shape (n_modes,)
        What the cosines were multiplied by; 0 for one that holds no noise.
    noise_gains : array, shape (n_columns,)
        What brings the columns of the noise model to unit noise.
    expected : array, shape (n_modes,)
        The noise variance of the modes, as what lies outside the window predicts it.
    window_weight : float
        The weight of the window's own power beside that prediction.
    piece : Piece
        The data at the sensors.
    """

    data: Array
    modes: Array
    gains: Array
    noise_gains: Array
    expected: Array
    window_weight: float
    piece: Piece

    def noise_beside(self, courses: Array, geometry: Geometry) -> Array:
        """Return the modes' noise variances once time courses (n_modes, n) are taken out."""
        at, n_modes = np.flatnonzero(self.gains), len(self.gains)
        rest = (self.modes - self.modes @ courses @ courses.T)[:, at] / self.gains[at]
        left = band_means(1 - np.sum(courses[at] ** 2, axis=1), at, n_modes)
        own = band_means(geometry.along(rest), at, n_modes) * self.gains**2
        own = np.divide(own, left, self.expected.copy(), where=left > _LEAST_LEFT)
        return np.maximum(
            mix_levels(own, self.expected, self.window_weight, const.MAX_NOISE_GROWTH),
            const.NOISE_FLOOR,
        )

    @property
    def levels(self) -> Array:
        """The noise variance of each cosine."""
        return np.asarray(
            np.divide(1, self.gains**2, 0 * self.gains, where=self.gains > 0)
        )


def segments(
    problem: Problem, noise: NoiseModel, geometry: Geometry
) -> Iterator[Segment]:
    """Yield the window part by part, so that a long one is never held whole."""
    powers = problem.cached("powers", lambda _: geometry.along(noise.modes.columns))
    return (_segment(piece, noise, powers, geometry) for piece in problem.pieces())


def _segment(
    piece: Piece, noise: NoiseModel, powers: Array, geometry: Geometry
) -> Segment:
    """Take the window's own power for noise, up to ``MAX_NOISE_GROWTH`` times what is expected."""
    data = noise.whitener.matrix @ piece.data
    n_times = piece.data.shape[1]
    live = noise.passband[np.arange(n_times) * len(noise.passband) // n_times]
    at = np.flatnonzero(live) if live.any() else np.zeros(1, int)
    modes = cosines(data)[:, : at[-1] + 1]
    n_modes = at[-1] + 1
    own = band_means(geometry.along(modes[:, at]), at, n_modes)
    factors = np.ones(n_modes)
    if len(powers):
        expected = predicted_levels(powers, noise.modes.frequencies, piece)[:n_modes]
        if noise.in_sample:
            factors = _out_of_sample(expected, geometry.across(modes[:, at]), at)
    elif len(at) < const.MIN_MODES:
        own = expected = np.full(n_modes, n_times / len(at))  # As the covariance says.
    elif is_noise_free(piece.data):
        own = expected = np.full(n_modes, _NOISE_FREE * own.mean())
    else:
        expected = _without_signal(geometry.seen(modes[:, at]), at, geometry, n_times)
    # Where many trials or a long baseline show each mode's noise, the window's own
    # power has next to no weight.
    weight = const.WINDOW_SAMPLES / (const.WINDOW_SAMPLES + len(powers) / len(at))
    least = max(ROUNDING * own.mean(), np.finfo(float).tiny ** 0.5)
    levels = np.maximum(
        mix_levels(own, factors * expected, weight, const.MAX_NOISE_GROWTH), least
    )
    gains = live[:n_modes] / np.sqrt(levels)
    relative = (levels / factors)[at]
    noise_levels = np.interp(noise.modes.frequencies * n_times, at, relative)
    return Segment(
        data,
        modes * gains,
        gains,
        noise_levels**-0.5,
        factors * expected / levels,
        weight,
        piece,
    )


def mix_levels(
    own: Array, expected: Array, window_weight: float, growth: float
) -> Array:
    """Return the noise's levels, from the window's own power and from what is expected."""
    limited = np.minimum(own, growth * expected)
    return np.asarray(window_weight * limited + (1 - window_weight) * expected)


def _out_of_sample(expected: Array, across: Array, at: Array) -> Array:
    """Return the factors that raise the levels to the window's power across dipoles.

    A baseline that went into the covariance looks quieter than new noise. The bound
    keeps the sensor error of a strong response from passing for that.
    """
    levels = band_means(across, at, len(expected))
    ratios = np.divide(levels, expected, np.ones(len(levels)), where=expected > 0)
    return np.asarray(np.clip(ratios, 1, const.MAX_IN_SAMPLE_BIAS))


def _without_signal(seen: Array, at: Array, geometry: Geometry, n_times: int) -> Array:
    """Return the window's levels, with the components that noise cannot reach turned down.

    If most modes have one level, and that makes up the covariance, nothing is left for
    louder ones. A few components in those are then sources, however narrow their band.
    """
    edge = (1 + np.sqrt(len(at) * geometry.shares[-1])) ** 2
    levels = band_means(np.sum(seen**2, axis=0), at, at[-1] + 1)
    low, usual, high = np.percentile(levels[at], [25, 50, 75])
    share = usual * len(at) / n_times
    if high < const.FLAT_SPECTRUM * low and share > 1 - np.sqrt(2 / const.NOISE_DOF):
        n_loud = np.sum(components_of(seen)[1] > const.CLEAR_COMPONENT * edge * usual)
        if n_loud <= min(DEFAULT_DIPOLES, len(at) / const.MIN_MODES):
            return np.full(len(levels), usual)
    levels = np.minimum(levels, usual)
    for _ in range(_ROUNDS if levels.all() else 0):
        directions, powers = components_of(seen / np.sqrt(levels[at]))
        quiet = directions.T @ seen * (edge / np.maximum(powers, edge))[:, None]
        levels = band_means(np.sum(quiet**2, axis=0), at, len(levels))
        levels = np.maximum(levels, ROUNDING**2 * np.mean(seen**2))
    return levels
