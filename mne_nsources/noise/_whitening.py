"""Whiten a window in space and time, into the independent columns of the eigenvalue methods."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from itertools import islice

import numpy as np
from numpy.linalg import norm

from .._utils import POWERS_OF_TWO, ROUNDING, Array
from ..prepare._problem import (
    Piece,
    Problem,
    components_of,
    mean_power,
    principal_components,
    usable_replicates,
)
from ..prepare._reader import MIN_NOISE_SAMPLES, Span
from ..prepare._whitener import Whitener, is_noise_free
from ._autoregressive import (
    AR_LENGTH,
    EXACT_LENGTH,
    FEWEST_COLUMNS,
    FITTED_STRETCHES,
    KEPT_PER_DIRECTION,
    LEAKAGE_AMPLITUDE,
    LEAST_GAIN,
    LEAST_REPLICATES,
    NEARLY_WHITE,
    SAMPLES_PER_DIRECTION,
    SHORTEST_TRIAL,
    SPECTRUM_ROUNDS,
    WEAKEST_MODE,
    ARModel,
    TemporalWhitener,
    fit_ar_model,
)
from ._modes import (
    SIGNAL_MARGIN,
    balance_channel_types,
    check_window,
    count_signal_components,
    noise_edge,
    sample_spread,
    signal_bound,
    unchecked_warnings,
    whiteness_warnings,
)

Transform = Callable[[int, Span | None], TemporalWhitener]

_MAX_CACHED = 4


@dataclass(frozen=True)
class WindowComponents:
    """The principal ``directions`` and ``powers`` of a window with this ``shape``."""

    directions: Array
    powers: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, modes: Array) -> "WindowComponents":
        """Decompose whitened modes (rank, n_modes), without those that are zero."""
        modes = live_modes(modes)
        return cls(*components_of(modes), modes.shape)

    @property
    def is_signal(self) -> Array:
        """A mask of the signal components, if the median one is noise."""
        return np.asarray(self.powers > signal_bound(self.powers, self.shape))

    def costs(self, variances: Array) -> Array:
        r"""Return how much worse than white noise each row of variances suits the window.

        With power :math:`p_i` along whitened direction :math:`i`, twice the negative
        log-likelihood of a value is, at the best scale,

        .. math:: \overline{\log v_i} + \log \overline{p_i / v_i} .

        Signal components get the median power, so that they have no say.
        """
        powers = np.where(self.is_signal, np.median(self.powers), self.powers)
        shares = self.directions**2 @ powers
        if not shares.any():
            return np.zeros(len(variances))
        misfit = np.log((1 / variances) @ shares / shares.sum())
        return np.asarray(np.log(variances).mean(axis=1) + misfit)


def live_modes(modes: Array) -> Array:
    """Return the columns that hold noise; all of them for data that are zero."""
    return modes[:, modes.any(axis=0)] if modes.any() else modes


def shrink_covariance(whitener: Whitener, window: WindowComponents) -> Whitener:
    """Raise the small eigenvalues of a covariance, as far as the window asks for it.

    Those of a covariance from few samples are too low, and whitening blows new noise
    up along them. The window is such new noise, so the constant that is added to all
    eigenvalues is the one under which it is likeliest. The shrinkage of scikit-learn
    needs the samples behind the covariance, which are gone.
    """
    if whitener.origin != "covariance":
        return whitener
    loads = np.median(whitener.variances) * POWERS_OF_TWO
    variances = 1 + loads[:, None] / whitener.variances
    size = np.prod(window.shape)
    costs = window.costs(variances)
    # The second term is the Bayesian information criterion's price of one parameter.
    if -costs.min() < LEAST_GAIN + np.log(size) / size:
        return whitener
    return whitener.rewhitened(None, variances[costs.argmin()])


def without_leakage(noise: Array, window: WindowComponents) -> Array:
    """Turn down what zero-phase filters smeared into the baseline from strong sources."""
    if not noise.size:
        return noise
    level = np.mean(noise**2)
    powers = window.powers
    along = np.mean((window.directions.T @ noise) ** 2, axis=1)
    strong = powers > SIGNAL_MARGIN * level * noise_edge(*window.shape)
    strong &= powers / window.shape[1] > LEAKAGE_AMPLITUDE**2 * along
    sources = window.directions[:, strong]
    left, sizes, right = np.linalg.svd(sources.T @ noise, full_matrices=False)
    usual = np.sqrt(level * noise_edge(noise.shape[1], sources.shape[1]))
    return np.asarray(noise - sources @ (left * np.maximum(sizes - usual, 0)) @ right)


def blend_with_noise(whitener: Whitener, noise: Array) -> tuple[Whitener, Array]:
    r"""Mix the noise's own covariance into the whitener, as far as that predicts noise.

    In whitened space the blend is :math:`(1 - w) I + w S`, for the covariance :math:`S`
    of the independent columns of ``noise`` (rank, n_columns). The weight maximises the
    likelihood of each column given the others (Hoffbeck and Landgrebe, 1996), and must
    gain more than a negligible amount, by a standard error. Returns
    the whitener, and the columns as noise that had no part in it would look.
    """
    rank, n_columns = noise.shape
    if n_columns < FEWEST_COLUMNS or np.subtract(*sample_spread(noise)) < 0:
        return whitener, noise
    vectors, powers = components_of(noise)
    if n_columns < rank:
        vectors = np.linalg.qr(vectors, "complete")[0]
        powers = np.pad(powers, (0, rank - n_columns))
    powers = powers / n_columns
    scores = (vectors.T @ noise) ** 2 / powers.mean()
    weights = np.r_[0, POWERS_OF_TWO / (1 + POWERS_OF_TWO)]
    variances = 1 + np.outer(weights, np.maximum(powers, 0) / powers.mean() - 1)
    distances = (1 / variances) @ scores
    kept = np.maximum(1 - weights[:, None] / n_columns * distances, ROUNDING)
    costs = _held_out_costs(variances, distances / kept, kept) / rank
    gains = costs[0] - costs
    best = int(gains.mean(axis=1).argmax())
    if gains[best].mean() - gains[best].std() / np.sqrt(n_columns) < LEAST_GAIN:
        return whitener, noise
    held_out = (vectors / np.sqrt(variances[best])).T @ noise / kept[best]
    level = np.mean(held_out**2)
    blended = whitener.rewhitened(vectors, variances[best] * level)
    return blended, held_out / np.sqrt(level)


def _held_out_costs(variances: Array, distances: Array, kept: Array) -> Array:
    """Return twice each column's negative log-likelihood under each blend of the others."""
    rank = variances.shape[1]
    scales = distances.mean(axis=1, keepdims=True) / rank
    volumes = np.log(variances).sum(axis=1, keepdims=True) + rank * np.log(scales)
    return np.asarray(volumes + np.log(kept) + distances / scales)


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


@dataclass(frozen=True)
class Segment:
    """An unbroken part of the window.

    Attributes
    ----------
    modes : array, shape (rank, n_modes)
        Whitened in space and time, by rising frequency. A column that holds no noise is zero.
    temporal : TemporalWhitener
        What whitened them in time.
    """

    modes: Array
    temporal: TemporalWhitener

    @cached_property
    def components(self) -> WindowComponents:
        """The principal components of the modes that hold noise."""
        return WindowComponents.of(self.modes)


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
    model : ARModel
        The noise's spectrum.
    channels_per_sample : float
        The covariance's directions per independent sample.
    trust : float
        The covariance's share in the whitener: less after shrinkage, and 0 if the noise
        time courses went into it.
    warnings : list of str
        What was found wrong with the covariance.
    """

    whitener: Whitener
    segments: Callable[[], Iterator[Segment]]
    noise: Array
    model: ARModel = field(default_factory=ARModel)
    channels_per_sample: float = 0.0
    trust: float = 1.0
    warnings: list[str] = field(default_factory=list)

    @property
    def coloured(self) -> bool:
        """Whether the noise needed whitening in time."""
        return not self.model.is_white

    @cached_property
    def _components(self) -> tuple[Array, Array, int]:
        segments = self.segments()
        head = next(segments)
        first = live_modes(head.modes)
        scatter = None
        n_modes = first.shape[1]
        for segment in segments:
            more = live_modes(segment.modes)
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
