"""Whiten a window in space and time, into independent columns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from itertools import islice

import numpy as np

from .._typing import Array
from ..prepare._problem import (
    Piece,
    Problem,
    mean_power,
    principal_components,
)
from ..prepare._whitener import Whitener
from ._autoregressive import ARModel
from ._eigenvalues import sample_spread
from ._noise_modes import Transform, modes_and_noise
from ._noise_spectrum import rough_spectrum, window_spectrum
from ._spatial import (
    WindowComponents,
    balance_channel_types,
    blend_with_noise,
    shrink_covariance,
    without_leakage,
)
from ._temporal import TemporalWhitener

_MAX_CACHED = 4
# Beyond these, no regularisation or chance explains the whitened baseline.
_FAR_POWER = 3
_FAR_SPREAD = 3


@dataclass(frozen=True)
class Segment:
    """An unbroken part of the window.

    Attributes
    ----------
    data : array, shape (rank, n_times)
        Whitened in space.
    modes : array, shape (rank, n_modes)
        Whitened in time too, by rising frequency. A column that holds no noise is zero.
    temporal : TemporalWhitener
        What leads from one to the other.
    known : WindowComponents | None
        The principal components, if they were worked out already.
    """

    data: Array
    modes: Array
    temporal: TemporalWhitener
    known: WindowComponents | None = None

    @cached_property
    def components(self) -> WindowComponents:
        """The principal components of the modes that hold noise."""
        return self.known or WindowComponents.of(_live(self.modes))


@dataclass(frozen=True)
class WhitenedData:
    """A window whose noise is, as nearly as can be had, white in space and time.

    Attributes
    ----------
    whitener : Whitener
        The spatial whitener that was used.
    segments : callable
        Yields the window part by part, so that a long one is never held whole.
    noise : array, shape (rank, n_columns)
        Noise whitened alike, as if it had no part in the whitener; may be empty.
    frequencies : array, shape (n_columns,)
        Of those columns, as fractions of the highest that can be sampled.
    model : ARModel
        The noise's spectrum.
    channels_per_sample : float
        The covariance's directions per independent sample.
    blended : bool
        Whether the noise time courses went into the whitener.
    corrected : bool
        Whether the spatial whitener had to be corrected.
    warnings : list of str
        What was found wrong with the covariance.
    has_artefacts : bool
        Whether this is real EEG, where a blink or a twitch in one trial is common.
    """

    whitener: Whitener
    segments: Callable[[], Iterator[Segment]]
    noise: Array
    frequencies: Array
    model: ARModel = field(default_factory=ARModel)
    channels_per_sample: float = 0.0
    blended: bool = False
    corrected: bool = False
    warnings: list[str] = field(default_factory=list)
    has_artefacts: bool = False

    @property
    def coloured(self) -> bool:
        """Whether the noise needed whitening in time."""
        return not self.model.is_white

    def rescaled(self, frequencies: Array, gains: Array) -> "WhitenedData":
        """Multiply the modes of window and noise by gains, given at some frequencies."""

        def segments() -> Iterator[Segment]:
            for old in self.segments():
                at = np.arange(old.modes.shape[1]) / old.data.shape[1]
                factors = np.interp(at, frequencies, gains)
                yield Segment(
                    old.data, old.modes * factors, old.temporal.rescaled(factors)
                )

        noise = self.noise * np.interp(self.frequencies, frequencies, gains)
        return replace(self, segments=segments, noise=noise)

    @cached_property
    def _components(self) -> tuple[Array, Array, int]:
        segments = self.segments()
        head = next(segments)
        first = _live(head.modes)
        scatter, n_modes = None, first.shape[1]
        for segment in segments:
            more = _live(segment.modes)
            scatter = (first @ first.T if scatter is None else scatter) + more @ more.T
            n_modes += more.shape[1]
        if scatter is None:
            return head.components.directions, head.components.powers, n_modes
        return *principal_components(scatter, n_modes), n_modes

    @property
    def directions(self) -> Array:
        """The window's principal components, shape (rank, n_components)."""
        return self._components[0]

    @property
    def powers(self) -> Array:
        """Their sums of squares, descending."""
        return self._components[1]

    @property
    def n_modes(self) -> int:
        """The independent columns that the window holds."""
        return self._components[2]


def whiten_window(problem: Problem) -> WhitenedData:
    """Whiten in time, and correct the spatial whitener by what the noise shows."""
    given, first = problem.whitener, next(problem.pieces())
    if first.zeroed == (0, 1) and first.data.shape[1] == 1:
        raise ValueError(
            "The window is all baseline, whose mean was removed. Use a longer one."
        )
    start, model = _shrunk_whitener_and_spectrum(problem, first)
    # Bad spans can make every length differ, so few of these are kept.
    transform = lru_cache(_MAX_CACHED)(partial(TemporalWhitener, model))
    temporal = transform(first.data.shape[1], first.zeroed)
    modes, noise, frequencies = modes_and_noise(problem, first, start.matrix, transform)
    window = WindowComponents.of(_live(start.matrix @ modes))
    noise = (
        without_leakage(start.matrix @ noise, window)
        if noise.size
        else start.matrix @ noise
    )
    whitener, held_out = blend_with_noise(start, noise, window)
    head = Segment(
        whitener.matrix @ first.data,
        whitener.matrix @ modes,
        temporal,
        window if whitener is start else None,
    )
    return WhitenedData(
        whitener,
        partial(_segments, problem, head, whitener.matrix, transform),
        held_out,
        frequencies,
        model,
        given.rank / (given.n_samples * model.independent_share),
        whitener is not start,
        whitener is not given,
        _whiteness_warnings(problem, noise),
        bool(problem.gain and problem.gain.has_eeg and not model.is_white),
    )


def _shrunk_whitener_and_spectrum(
    problem: Problem, first: Piece
) -> tuple[Whitener, ARModel]:
    """Fit the noise's spectrum and the covariance's shrinkage, each given the other.

    In the very samples that it was made from, a short covariance blows up what a filter
    all but removed. A spectrum from those is fitted again once that is undone.
    """
    given = problem.whitener
    if given.origin == "diagonal":
        given = balance_channel_types(given, problem.quiet)
    model, settled = rough_spectrum(problem, first, given.matrix)
    if not settled:
        model = window_spectrum(first, given.matrix, model)
    if given.origin != "covariance":
        return given, model
    temporal = TemporalWhitener(model, first.data.shape[1], first.zeroed)
    window = WindowComponents.of(_live(temporal.apply(given.matrix @ first.data)))
    whitener = shrink_covariance(given, window)
    if settled and whitener is not given:
        model = rough_spectrum(problem, first, whitener.matrix)[0]
    return whitener, model


def noise_whitener(problem: Problem) -> tuple[Whitener, list[str]]:
    """Return the user's covariance untouched, or the one learnt from the noise."""
    if not problem.noise:
        return problem.whitener, []
    window = whiten_window(problem)
    learnt = problem.whitener.origin == "noise"
    return window.whitener if learnt else problem.whitener, window.warnings


def whiten_in_space(problem: Problem) -> WhitenedData:
    """Return the window whitened in space alone, each sample a column."""

    def segments() -> Iterator[Segment]:
        for piece in problem.pieces():
            data = problem.whitener.matrix @ piece.data
            yield Segment(data, data, TemporalWhitener(ARModel(), data.shape[1], None))

    empty = np.zeros((problem.whitener.rank, 0))
    return WhitenedData(problem.whitener, segments, empty, np.zeros(0))


def _live(modes: Array) -> Array:
    """Return the columns that hold noise; all of them for data that are zero."""
    return modes[:, modes.any(axis=0)] if modes.any() else modes


def _segments(
    problem: Problem, head: Segment, matrix: Array, transform: Transform
) -> Iterator[Segment]:
    yield head
    if head.data.shape[1] == problem.n_times:
        return
    for piece in islice(problem.pieces(), 1, None):
        data = matrix @ piece.data
        # A subtracted mean is common to all pieces; centring makes them independent.
        zeroed = None if piece.zeroed is None else (0, data.shape[1])
        temporal = transform(data.shape[1], zeroed)
        yield Segment(data, temporal.apply(data), temporal)


def _whiteness_warnings(problem: Problem, noise: Array) -> list[str]:
    """Say when the noise time courses contradict the user's covariance."""
    origin = problem.whitener.origin
    if origin not in ("covariance", "diagonal") or not problem.noise:
        return []
    faults = []
    level = mean_power(problem.whitener.matrix, problem.noise)
    # A diagonal covariance may be ad hoc, and then has no meaningful scale.
    if origin == "covariance" and not 1 / _FAR_POWER < level < _FAR_POWER:
        faults.append(f"its power is {level:.2g} instead of 1")
    spread, error = sample_spread(noise)
    if spread - 3 * error > _FAR_SPREAD:
        faults.append("some spatial patterns are much stronger than others")
    if not faults:
        return []
    return [
        f"The whitened baseline is far from white: {', and '.join(faults)}. Check nave, "
        "and that the covariance comes from data processed like these."
    ]
