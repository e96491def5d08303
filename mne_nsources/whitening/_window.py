"""Whiten a window in space and time, into independent columns."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from itertools import islice

import numpy as np
from numpy.linalg import norm

from .. import _constants as const
from .._typing import Array
from ..prepare._problem import (
    Piece,
    Problem,
    mean_power,
)
from ..prepare._whitener import Whitener
from ._autoregressive import ARModel
from ._eigenvalues import sample_spread
from ._noise_modes import Transform, modes_and_noise
from ._noise_spectrum import components_under, rough_spectrum, window_spectrum
from ._spatial import (
    WindowComponents,
    balance_channel_types,
    blend_with_noise,
    shrink_covariance,
    without_leakage,
)
from ._temporal import TemporalWhitener
from ._whitened import Segment, WhitenedData

_MAX_CACHED = 4
# Beyond these, no regularisation or chance explains the whitened baseline.
_FAR_POWER = 3
_FAR_SPREAD = 3
_STANDARD_ERRORS = 3


def whiten_window(problem: Problem) -> WhitenedData:
    """Whiten in time, and correct the spatial whitener by what the noise shows.

    A single event is whitened as the average of all events is.
    """
    learnt = learnt_whitening(problem)
    if not problem.is_event:
        return learnt
    like, matrix = next(learnt.segments()), learnt.whitener.matrix
    data = matrix @ next(problem.pieces()).data
    event = Segment(data, like.temporal.apply(data), like.temporal, like.noise_variance)
    return replace(learnt, segments=partial(iter, [event]))


def learnt_whitening(problem: Problem) -> WhitenedData:
    """Return the whitened window; for a single event, the whitened average of all."""
    return problem.learnt("whitening", _learn_whitening)


def _learn_whitening(problem: Problem) -> WhitenedData:
    given, first = problem.whitener, next(problem.pieces())
    if first.zeroed == (0, 1) and first.data.shape[1] == 1:
        raise ValueError(
            "The window is all baseline, whose mean was removed. Use a longer one."
        )
    balanced = balance_channel_types(given, problem.quiet)
    start, model, window = _shrunk_whitener_and_spectrum(problem, first, balanced)
    transform = _transform_for(model)
    temporal = transform(first.data.shape[1], first.zeroed)
    modes, noise, frequencies = modes_and_noise(problem, first, start.matrix, transform)
    noise = without_leakage(balanced.matrix @ noise, window)
    # Shrinkage rescales the whitened directions, and does not turn them.
    shrunk = norm(start.matrix, axis=1) / norm(balanced.matrix, axis=1)
    noise *= shrunk[:, None]
    whitener, held_out = blend_with_noise(start, noise)
    variance = float(np.sum(held_out**2) / max(held_out.size, 1))
    head = Segment(
        whitener.matrix @ first.data, whitener.matrix @ modes, temporal, variance
    )
    segments = partial(_segments, problem, head, whitener.matrix, model)
    # Single events get a whitener from all the noise; for its level, little will do.
    kept = None if problem.cache is None else const.FEW_SAMPLES * whitener.rank
    return WhitenedData(
        whitener,
        segments,
        held_out[:, :kept],
        frequencies[:kept],
        model,
        given.rank / (given.n_samples * model.independent_share),
        float(np.mean(shrunk**2)) * (whitener is start),
        whitener is not given,
        _whiteness_warnings(problem, noise) + _unchecked_warnings(problem, model),
        bool(problem.gain and problem.gain.has_eeg and not model.is_white),
    )


def _shrunk_whitener_and_spectrum(
    problem: Problem, first: Piece, given: Whitener
) -> tuple[Whitener, ARModel, WindowComponents]:
    """Fit the noise's spectrum and the covariance's shrinkage, each given the other.

    In the very samples that it was made from, a short covariance blows up what a filter
    all but removed. A spectrum from those is fitted again once that is undone. Also
    returns the window's components before the shrinkage.
    """
    model, settled = rough_spectrum(problem, first, given.matrix)
    if settled:
        window = components_under(model, given.matrix @ first.data, first.zeroed)
    else:
        model, window = window_spectrum(first, given.matrix, model)
    whitener = shrink_covariance(given, window)
    if settled and whitener is not given:
        model = rough_spectrum(problem, first, whitener.matrix)[0]
    return whitener, model, window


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


def _transform_for(model: ARModel) -> Transform:
    # Bad spans can make every length differ, so few of these are kept.
    return lru_cache(_MAX_CACHED)(partial(TemporalWhitener, model))


def _segments(
    problem: Problem, head: Segment, matrix: Array, model: ARModel
) -> Iterator[Segment]:
    yield head
    if head.data.shape[1] == problem.n_times:
        return
    transform = _transform_for(model)
    for piece in islice(problem.pieces(), 1, None):
        data = matrix @ piece.data
        # A subtracted mean is common to all pieces; centring makes them independent.
        zeroed = None if piece.zeroed is None else (0, data.shape[1])
        temporal = transform(data.shape[1], zeroed)
        yield Segment(data, temporal.apply(data), temporal, head.noise_variance)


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
    if spread - _STANDARD_ERRORS * error > _FAR_SPREAD:
        faults.append("some spatial patterns are much stronger than others")
    if not faults:
        return []
    return [
        f"The whitened baseline is far from white: {', and '.join(faults)}. So the "
        "covariance does not describe the noise. Check nave and the baseline correction, "
        "and that the covariance comes from data processed like these."
    ]


def _unchecked_warnings(problem: Problem, model: ARModel) -> list[str]:
    """Say when real noise meets a diagonal covariance that no baseline can correct."""
    if problem.noise or problem.whitener.origin != "diagonal" or model.is_white:
        return []
    return [
        "The covariance is diagonal, and there is no baseline to check it with. Noise that "
        "is shared by channels, such as ongoing brain activity, then counts as sources. "
        "Pass uncropped data, a noise recording, or a full covariance."
    ]
