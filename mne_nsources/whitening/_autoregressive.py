"""The noise's covariance over time, and the modes that make it white."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import lfilter, lfiltic

from .._typing import Array
from ..prepare._times import Span, split_span

# Longer windows are whitened block by block, as the cost is cubic in the length.
BLOCK = 1024
_FIT_LENGTH = 256
_MAX_ORDER = 64
# A white floor keeps the model from spending its order on a filter's stop band.
_FLOOR = 1e-4
# Modes this far below the typical one lie on the filter's edge. Their variance is
# the least certain, and raising them would amplify the filter's ringing.
_WEAKEST_MODE = 0.05


@dataclass(frozen=True)
class ARModel:
    """An autoregressive model of the noise, with unit variance.

    ``taps`` is its prediction-error filter and ``start`` its first autocorrelations;
    both are ``[1]`` for white noise.
    """

    taps: Array = field(default_factory=lambda: np.ones(1))
    start: Array = field(default_factory=lambda: np.ones(1))

    @property
    def is_white(self) -> bool:
        """Whether successive samples are independent."""
        return len(self.taps) == 1

    def autocorrelation(self, n_lags: int) -> Array:
        """Return the first ``n_lags`` autocorrelations."""
        rest = np.zeros(max(n_lags - len(self.start), 0))
        if len(rest) and not self.is_white:
            state = lfiltic([1.0], self.taps, self.start[::-1])
            rest = lfilter([1.0], self.taps, rest, zi=state)[0]
        return np.r_[self.start, rest][:n_lags]

    @property
    def independent_share(self) -> float:
        """The share of a long run's samples that count toward a covariance."""
        return float(1 / (2 * np.sum(self.autocorrelation(_FIT_LENGTH) ** 2) - 1))

    def modes(self, n_times: int, zeroed: Span | None = None) -> Array:
        """Return columns (n_times, n_modes) that turn noise into unit white samples.

        ``zeroed`` names the samples whose mean was subtracted: that adds the same
        noise to every sample, which would otherwise pass for a sustained source.
        """
        if self.is_white and zeroed is None:
            return np.eye(n_times)
        samples = np.arange(n_times)
        reach = (
            n_times if zeroed is None else max(n_times, zeroed[1]) - min(0, zeroed[0])
        )
        lags = self.autocorrelation(reach)
        cov = toeplitz(lags[:n_times])
        if zeroed is not None:
            base = np.arange(*zeroed)
            sums = np.r_[0, np.cumsum(np.r_[lags[:0:-1], lags])]
            shared = _mean_over(sums, samples, zeroed)
            cov += _mean_over(sums, base, zeroed).mean() - shared - shared[:, None]
        variances, vectors = np.linalg.eigh(cov)
        live = variances[variances >= min(10 * _FLOOR, variances[-1])]
        keep = variances > max(_WEAKEST_MODE * np.median(live), 1e-12)
        return vectors[:, keep] / np.sqrt(variances[keep])


def _mean_over(sums: Array, samples: Array, span: Span) -> Array:
    """Return each sample's mean correlation with a span, from cumulative lags."""
    zero = (len(sums) - 2) // 2
    total = sums[zero + span[1] - samples] - sums[zero + span[0] - samples]
    return np.asarray(total / (span[1] - span[0]))


def blocks(data: Array, zeroed: Span | None) -> list[tuple[Array, Span | None]]:
    """Cut a stretch into blocks, each with the span whose mean it lacks."""
    if data.shape[1] <= BLOCK:
        return [(data, zeroed)]
    parts = [data[:, a:b] for a, b in split_span((0, data.shape[1]), BLOCK // 2)]
    if zeroed is None:
        return [(part, None) for part in parts]
    # The subtracted mean is common to all blocks; centring each makes them independent.
    return [(p - p.mean(axis=1, keepdims=True), (0, p.shape[1])) for p in parts]


def is_centred(segment: Array) -> bool:
    """Tell whether the mean over time was subtracted, give or take a few samples."""
    n_times = segment.shape[1]
    slowest = np.cos(np.pi * (np.arange(n_times) + 0.5) / n_times)
    return bool(
        np.sum(segment.sum(axis=1) ** 2) < 0.1 * np.sum((segment @ slowest) ** 2)
    )


def fit_ar_model(segments: list[Array]) -> ARModel:
    """Fit one model to all rows of spatially whitened noise, by Burg's method."""
    length = min(max(segment.shape[1] for segment in segments), _FIT_LENGTH)
    rows = np.vstack(
        [
            segment[:, start : start + length]
            for segment in segments
            for start in _starts(segment.shape[1], length)
        ]
    )
    if length < 4 or not rows.any():
        return ARModel()
    gram = rows.T @ rows
    if is_centred(rows):
        gram += _lost_mean_power(gram) / length
    gram += _FLOOR * np.trace(gram) / length * np.eye(length)
    reflections = _burg(np.linalg.cholesky(gram).T, min(length // 3, _MAX_ORDER))
    colour = _from_reflections(reflections[: _best_order(reflections, rows.size)])
    # So faint a colour changes no count, and white data then meet the papers' formulas.
    return ARModel() if colour.independent_share > 0.97 else colour


def _starts(n_times: int, length: int) -> list[int]:
    """Return where to cut equal pieces that cover a segment, overlapping if they must."""
    if n_times < length:
        return []
    return (
        np.linspace(0, n_times - length, round(n_times / length + 0.25))
        .astype(int)
        .tolist()
    )


def _lost_mean_power(gram: Array) -> float:
    """Extrapolate the spectrum to zero frequency, which baseline correction emptied."""
    phases = np.pi * (np.arange(len(gram)) + 0.5) / len(gram)
    slow = np.sqrt(2 / len(gram)) * np.cos(np.outer([1, 2, 3], phases))
    first, *others = np.einsum("it,tu,iu->i", slow, gram, slow)
    return float(first * np.clip(first / max(np.mean(others), 1e-300), 1, 10))


def _burg(rows: Array, order: int) -> Array:
    """Return the reflection coefficients that minimise both prediction errors."""
    forward = backward = rows
    reflections = np.zeros(order)
    for step in range(order):
        forward, backward = forward[:, 1:], backward[:, :-1]
        power = np.einsum("ij,ij", forward, forward) + np.einsum(
            "ij,ij", backward, backward
        )
        k = reflections[step] = -2 * np.einsum("ij,ij", forward, backward) / power
        forward, backward = forward + k * backward, backward + k * forward
    return reflections


def _best_order(reflections: Array, n_values: int) -> int:
    """Choose the order by the Bayesian information criterion."""
    steps = n_values * np.log1p(-(reflections**2)) + np.log(n_values)
    return int(np.argmin(np.r_[0, np.cumsum(steps)]))


def _from_reflections(reflections: Array) -> ARModel:
    """Run Levinson's recursion from reflection coefficients to autocorrelations."""
    taps, lags, error = np.ones(1), np.ones(1), 1.0
    for k in reflections:
        lags = np.r_[lags, -k * error - taps[1:] @ lags[:0:-1]]
        taps = np.r_[taps, 0] + k * np.r_[0, taps[::-1]]
        error *= 1 - k**2
    return ARModel(taps, lags)
