"""Whiten a window in space and time, into independent columns."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from itertools import islice

import numpy as np
from numpy.linalg import norm

from ..._typing import Array
from ...prepare._problem import (
    Piece,
    Problem,
    mean_power,
)
from ...prepare.covariance._whitener import Whitener
from .._blend import balance_channel_types
from .._checks import check_window, unchecked_warnings, whiteness_warnings
from ._constants import KEPT_PER_DIRECTION
from ._model import ARModel
from ._noise_modes import Transform, modes_and_noise
from ._noise_spectrum import components_under, rough_spectrum, window_spectrum
from ._spatial import (
    WindowComponents,
    blend_with_noise,
    shrink_covariance,
    without_leakage,
)
from ._temporal import TemporalWhitener
from ._whitened import Segment, WhitenedData

_MAX_CACHED = 4


def whiten_window(problem: Problem) -> WhitenedData:
    """Whiten in time, and correct the spatial whitener by what the noise shows.

    A single event is whitened as the average of all events is.
    """
    if problem.band:
        return _whiten_band(problem)
    cached = learnt_whitening(problem)
    if problem.shared is None:
        return cached
    like = next(cached.segments())
    matrix = cached.whitener.matrix
    data = matrix @ next(problem.pieces()).data
    event = Segment(like.temporal.apply(data), like.temporal)
    return replace(cached, segments=partial(iter, [event]))


def _whiten_band(problem: Problem) -> WhitenedData:
    """Whiten Fourier coefficients by the noise's alone, since a covariance may hold the rhythm."""
    sensors = problem.whitener.matrix * problem.whitener.scales
    variances, vectors = np.linalg.eigh(sensors @ sensors.T)
    start = problem.whitener.rewhitened(vectors, variances)
    level = mean_power(start.matrix, problem.noise) or 1.0
    start = replace(start.rewhitened(None, np.full(start.rank, level)), origin="noise")
    whitener, noise = blend_with_noise(start, start.matrix @ problem.noise[0])
    return replace(whiten_in_space(problem.with_whitener(whitener)), noise=noise)


def learnt_whitening(problem: Problem) -> WhitenedData:
    """Return the whitened window; for a single event, the whitened average of all."""
    return problem.cached("whitening", _learn_whitening)


def _learn_whitening(problem: Problem) -> WhitenedData:
    given = problem.whitener
    first = next(problem.pieces())
    check_window(first)
    balanced = balance_channel_types(given, problem.average_noise)
    start, model, window = _shrunk_whitener_and_spectrum(problem, first, balanced)
    transform = _transform_for(model)
    temporal = transform(first.data.shape[1], first.zeroed)
    modes, noise = modes_and_noise(problem, first, start.matrix, transform)
    noise = without_leakage(balanced.matrix @ noise, window)
    # Shrinkage rescales the whitened directions, and does not turn them.
    shrunk = norm(start.matrix, axis=1) / norm(balanced.matrix, axis=1)
    noise *= shrunk[:, None]
    whitener, held_out = blend_with_noise(start, noise)
    head = Segment(whitener.matrix @ modes, temporal)
    segments = partial(_segments, problem, head, whitener.matrix, model)
    # Single events get a whitener from all the noise; for its level, little will do.
    kept = None if problem.shared is None else KEPT_PER_DIRECTION * whitener.rank
    return WhitenedData(
        whitener,
        segments,
        held_out[:, :kept],
        model,
        given.rank / (given.n_samples * model.independent_share),
        float(np.mean(shrunk**2)) * (whitener is start),
        whiteness_warnings(problem, noise)
        + unchecked_warnings(problem, not model.is_white),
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
    cached = problem.whitener.origin == "noise" or problem.band
    return window.whitener if cached else problem.whitener, window.warnings


def whiten_in_space(problem: Problem) -> WhitenedData:
    """Return the window whitened in space alone, each sample a column."""

    def segments() -> Iterator[Segment]:
        for piece in problem.pieces():
            data = problem.whitener.matrix @ piece.data
            yield Segment(data, TemporalWhitener(ARModel(), data.shape[1], None))

    empty = np.zeros((problem.whitener.rank, 0))
    return WhitenedData(problem.whitener, segments, empty)


def _transform_for(model: ARModel) -> Transform:
    # Bad spans can make every length differ, so few of these are kept.
    return lru_cache(_MAX_CACHED)(partial(TemporalWhitener, model))


def _segments(
    problem: Problem, head: Segment, matrix: Array, model: ARModel
) -> Iterator[Segment]:
    yield head
    transform = _transform_for(model)
    for piece in islice(problem.pieces(), 1, None):
        data = matrix @ piece.data
        # A subtracted mean is common to all pieces; centring makes them independent.
        zeroed = None if piece.zeroed is None else (0, data.shape[1])
        temporal = transform(data.shape[1], zeroed)
        yield Segment(temporal.apply(data), temporal)
