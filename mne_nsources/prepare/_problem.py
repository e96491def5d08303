"""What every counting method is given."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any, TypeVar

import mne
import numpy as np
from scipy.fft import dct, idct, idst
from scipy.linalg import eigh

from .. import _constants as const
from .._utils import Array
from ._forward import Gain
from ._reader import Span, bounded
from ._spectra import Band, Spectra, as_columns, within
from ._whitener import Whitener

# Squaring a matrix whose powers span no more than this keeps six digits of them.
_WELL_CONDITIONED = 1e-10
_Cached = TypeVar("_Cached")


@dataclass(frozen=True)
class Piece:
    """An unbroken part of the window.

    Attributes
    ----------
    data : array, shape (n_channels, n_times)
        Sensor data.
    before : array, shape (n_channels, n_before)
        The samples just before it, for starting a filter; there may be none.
    zeroed : tuple of int | None
        The samples, counted from the piece's first, whose mean was subtracted.
    """

    data: Array
    before: Array
    zeroed: Span | None


@dataclass(frozen=True)
class Trials:
    """The single trials of Epochs that hold their own noise.

    Attributes
    ----------
    read : callable
        Yields each whole trial, shape (n_channels, n_times).
    window, quiet : list of tuple
        The samples of the window's pieces, and those of the noise.
    cache : dict
        What was derived from the trials, for all windows of the recording.
    """

    read: Callable[[], Iterator[Array]]
    window: list[Span]
    quiet: list[Span]
    cache: dict[Any, Array]


@dataclass(frozen=True)
class Problem:
    """One window of one recording, as arrays.

    All data are scaled by the root of ``nave``, so that their noise has the
    single-trial covariance.

    Attributes
    ----------
    pieces : callable
        Yields the window piece by piece, so that a long one is never held whole.
    n_times : int
        The samples in the window.
    whitener : Whitener
        From the covariance as the user gave it.
    noise : list of array
        Unbroken stretches of noise, of single trials where there are any.
    average_noise : list of array
        The same for the average, which the SNR is measured against.
    replicates : array, shape (n_replicates, n_channels, n_times) | None
        Independent copies of the first piece's noise, from single trials.
    nave : float
        The number of averaged trials.
    sfreq : float
        The sampling rate in Hz.
    gain : Gain | None
        The forward's arrays.
    warnings : list of str
        Doubts that the preparation raised.
    shared : SharedNoise | None
        For a single event, or an average of some, the noise of all the events.
    spectra : Spectra | None
        For a band, or for a long Raw. With a band, the pieces and the noise are its
        Fourier coefficients, which are independent samples.
    continuous : bool
        Whether the data are a Raw.
    trials : Trials | None
        For a method that filters each trial on its own.
    spikes : array of int
        The samples, counted through the window, at which a Raw that is its own noise has spikes.
    """

    pieces: Callable[[], Iterator[Piece]]
    n_times: int
    whitener: Whitener
    noise: list[Array] = field(default_factory=list)
    average_noise: list[Array] = field(default_factory=list)
    replicates: Array | None = None
    nave: float = 1.0
    sfreq: float = 1.0
    gain: Gain | None = None
    warnings: list[str] = field(default_factory=list)
    shared: "SharedNoise | None" = None
    spectra: Spectra | None = None
    continuous: bool = False
    trials: Trials | None = None
    spikes: Array = field(default_factory=lambda: np.zeros(0, int))

    @property
    def band(self) -> Band | None:
        """The band that was asked for."""
        return self.spectra.band if self.spectra else None

    def cached(self, name: str, compute: Callable[["Problem"], _Cached]) -> _Cached:
        """Return what ``compute`` finds in this window, or in the average of its events."""
        return self.shared.cached(name, compute) if self.shared else compute(self)

    def with_whitener(self, whitener: Whitener) -> "Problem":
        """Return the window in another space, where its noise must be learnt anew."""
        return replace(self, whitener=whitener, shared=None)

    def head(self) -> Array:
        """Return the window's first pieces side by side, up to the memory bound."""
        return np.hstack(bounded(piece.data for piece in self.pieces()))

    @cached_property
    def scatter(self) -> Array:
        """The whitened window times its transpose, shape (rank, rank)."""
        total = np.zeros((self.whitener.rank,) * 2)
        for piece in self.pieces():
            whitened = self.whitener.matrix @ piece.data
            total += whitened @ whitened.T
        return total

    @cached_property
    def snr(self) -> float:
        """The whitened window's power over the whitened baseline's, in dB.

        This is the estimate of Giri et al. (2023): noise alone gives 0 dB. Without
        a baseline the covariance stands in for it; with neither, it is NaN.
        """
        if self.whitener.origin == "blind":
            return np.nan
        noise = (
            mean_power(self.whitener.matrix, self.average_noise)
            if self.average_noise
            else 1.0
        )
        power = np.trace(self.scatter) / (self.whitener.rank * self.n_times)
        return decibels(power, noise)


@dataclass(frozen=True)
class SharedNoise:
    """The ``average`` of many events, on which their noise is learnt once for all."""

    average: Problem
    _cache: dict[str, Any] = field(default_factory=dict)

    def cached(self, name: str, compute: Callable[[Problem], _Cached]) -> _Cached:
        """Return what ``compute`` finds in the average."""
        if name not in self._cache:
            self._cache[name] = compute(self.whole())
        found: _Cached = self._cache[name]
        return found

    def whole(self) -> Problem:
        """Return the average, to be counted like that of some of the events."""
        return replace(self.average, shared=self)

    def event(self, trial: Array) -> Problem:
        """Return the window at the end of one trial (n_channels, n_times)."""
        like = next(self.average.pieces())
        start = trial.shape[1] - self.average.n_times
        before = trial[:, start - like.before.shape[1] : start]
        pieces = partial(iter, [Piece(trial[:, start:], before, like.zeroed)])
        return replace(self.average, pieces=pieces, nave=1.0, shared=self)


def mean_power(matrix: Array, segments: list[Array]) -> float:
    """Return the mean square of the segments after a spatial map."""
    return float(np.mean((matrix @ np.hstack(segments)) ** 2))


def decibels(power: float, reference: float) -> float:
    """Return a ratio of powers in dB, which is infinite where one of them is zero."""
    if power <= 0 or reference <= 0:
        return np.inf if power > 0 else -np.inf
    return float(10 * np.log10(power / reference))


def principal_components(scatter: Array, n_columns: int) -> tuple[Array, Array]:
    """Return the directions (columns) and descending powers of data with this scatter."""
    powers, vectors = np.linalg.eigh(scatter)
    keep = min(len(powers), n_columns)
    return vectors[:, ::-1][:, :keep], np.maximum(powers[::-1][:keep], 0)


def components_of(columns: Array) -> tuple[Array, Array]:
    """Return the principal components of data, the cheaper way round."""
    if columns.shape[1] >= len(columns):
        return principal_components(columns @ columns.T, columns.shape[1])
    courses, powers = principal_components(columns.T @ columns, len(columns))
    if len(powers) and powers[-1] > _WELL_CONDITIONED * powers[0]:
        return columns @ (courses / np.sqrt(powers)), powers
    directions, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return directions, sizes**2


def leading_directions(columns: Array, count: int) -> Array:
    """Return the first few directions of `components_of`, at any length."""
    wide = columns.shape[1] >= len(columns)
    gram = columns @ columns.T if wide else columns.T @ columns
    last = len(gram) - 1
    vectors = eigh(gram, subset_by_index=(max(last - count + 1, 0), last))[1][:, ::-1]
    return np.asarray(vectors if wide else columns @ vectors)


def usable_replicates(problem: Problem) -> Array | None:
    """Return how the trials differ, unless they are few and there are baselines.

    Among few trials, a response that varies from one to the next would pass for noise.
    """
    trials = problem.replicates
    if trials is None or (len(trials) < const.MIN_TRIALS and problem.noise):
        return None
    return trials if trials.any() else None


def fourier_problem(
    spectra: Spectra, gain: Gain | None, warnings: list[str]
) -> Problem:
    """Return the problem whose samples are the real and imaginary parts in the band."""
    assert spectra.band is not None
    segments, whitener = spectra.segments, spectra.whitener
    bins = spectra.bins[within(spectra.frequencies, spectra.band)]
    beside = spectra.in_band(spectra.window, spectra.noise, spectra.band)[1]
    noise = [whitener.colorer @ as_columns(beside)]
    return Problem(
        pieces=partial(_pieces, spectra, bins),
        n_times=2 * len(bins) * len(segments),
        whitener=whitener,
        noise=noise,
        average_noise=noise,
        nave=1.0 if segments.n_trials else segments.reader.nave,
        sfreq=segments.sfreq,
        gain=gain,
        warnings=warnings,
        spectra=spectra,
    )


def _pieces(spectra: Spectra, bins: Array) -> Iterator[Piece]:
    for batch in spectra.segments.coefficients(bins):
        columns = as_columns(batch) * np.sqrt(spectra.share)
        yield Piece(columns, columns[:, :0], None)


def band_passed(spectra: Spectra, pieces: list[Span]) -> Array:
    """Return some pieces side by side and filtered, shape (n_channels, n_copies, n_times).

    An Evoked or a Raw gives one copy. Epochs give two for each of as many trials as fit
    in memory: the filtered trial and its Hilbert transform, whose squares sum smoothly.
    """
    segments = spectra.segments
    reader = segments.reader
    samples = np.concatenate([np.arange(*piece) for piece in pieces])
    if isinstance(reader.inst, mne.io.BaseRaw):
        parts = [
            idct(_band_modes(spectra, reader.read(p)), norm="ortho") for p in pieces
        ]
        return np.hstack(parts)[:, None]
    if not segments.n_trials:
        whole = idct(_band_modes(spectra, reader.average), norm="ortho")
        return np.asarray(whole[:, None, samples])
    step = -(-2 * segments.n_trials * len(samples) // reader.longest)
    copies = []
    for trial in islice(reader.trials(), 0, None, step):
        modes = _band_modes(spectra, trial)
        both = idct(modes, norm="ortho"), idst(np.roll(modes, -1, axis=1), norm="ortho")
        copies += [copy[:, samples] for copy in both]
    return np.stack(copies, axis=1)


def _band_modes(spectra: Spectra, data: Array) -> Array:
    """Return the cosines of data, without those outside the band's bins."""
    assert spectra.band is not None
    sfreq = spectra.segments.sfreq
    n_times = data.shape[1]
    inside = spectra.frequencies[within(spectra.frequencies, spectra.band)]
    reach = (inside[-1] - inside[0] + sfreq / spectra.segments.length) / 2
    frequencies = np.arange(n_times) * sfreq / (2 * n_times)
    kept = np.abs(frequencies - inside.mean()) <= reach
    return np.asarray(dct(np.nan_to_num(data), norm="ortho") * kept)
