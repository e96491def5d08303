"""An autoregressive model of the noise."""

from dataclasses import dataclass, field

import numpy as np
from scipy.fft import dct, rfft

from ..._typing import Array
from ._constants import (
    AR_LENGTH,
    CENTRED_SHARE,
    MAX_ORDER,
    MEAN_CHECK_COSINES,
    SAMPLES_PER_TAP,
    SHORTEST_STRETCH,
    SPECTRUM_FLOOR,
    WHITE_SHARE,
)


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
        # Here, since it takes a second to load, and the default method never needs it.
        from scipy.signal import lfilter

        drive = np.zeros(n_lags + len(self.taps))
        drive[: len(self.taps)] = np.convolve(self.taps, self.start)[: len(self.taps)]
        return np.asarray(lfilter([1.0], self.taps, drive)[:n_lags])

    @property
    def independent_share(self) -> float:
        """The share of a long run's samples that count toward a covariance."""
        lags = self.autocorrelation(AR_LENGTH)
        return float(1 / (2 * np.sum(lags**2) - 1))

    def spectrum(self, n_times: int) -> Array:
        """Return the power at the frequencies of so many cosines."""
        response = rfft(self.taps, 2 * n_times)[:n_times]
        return np.asarray(self.taps @ self.start / np.abs(response) ** 2)


def fit_ar_model(stretches: list[Array]) -> ARModel:
    """Fit one model to all rows of spatially whitened noise.

    This is Burg's (1975) method, with the order that minimises the Bayesian information
    criterion. It is written out because SciPy has none, and those of statsmodels and
    librosa take one row at a time, where all rows must share one model.
    """
    length = min(max(stretch.shape[1] for stretch in stretches), AR_LENGTH)
    rows = np.vstack(
        [
            stretch[:, start : start + length]
            for stretch in stretches
            for start in _starts(stretch.shape[1], length)
        ]
    )
    if length < SHORTEST_STRETCH or not rows.any():
        return ARModel()
    gram = rows.T @ rows + _lost_mean_power(rows) / length
    gram += SPECTRUM_FLOOR * np.trace(gram) / length * np.eye(length)
    reflections = _burg(gram, min(length // SAMPLES_PER_TAP, MAX_ORDER))
    model = _from_reflections(reflections[: _best_order(reflections, rows.size)])
    return ARModel() if model.independent_share > WHITE_SHARE else model


def _lost_mean_power(rows: Array) -> float:
    """Return what baseline correction took from zero frequency, if it emptied that.

    The spectrum is continued to it, rising as it does from the next few cosines.
    """
    cosines = dct(rows, norm="ortho")[:, :MEAN_CHECK_COSINES]
    mean, slowest, *faster = np.sum(cosines**2, axis=0)
    if mean >= CENTRED_SHARE * slowest:
        return 0.0
    return float(slowest * max(slowest / (np.mean(faster) or slowest), 1) - mean)


def _starts(n_times: int, length: int) -> list[int]:
    """Return where to cut equal pieces that cover a stretch, overlapping if they must."""
    count = -(-n_times // length) * (n_times >= length)
    return [int(start) for start in np.linspace(0, n_times - length, count)]


def _burg(gram: Array, order: int) -> Array:
    """Return the reflection coefficients that minimise both prediction errors.

    ``gram`` (n_times, n_times) has the products of the samples, summed over the rows.
    The errors' sums of squares follow from its sums along the diagonals, so the cost
    does not grow with the rows.
    """
    n_times = len(gram)
    sums = np.zeros(np.add(gram.shape, 1))
    for row in range(n_times):
        sums[row + 1, 1:] = sums[row, :-1] + gram[row]
    taps, reflections = np.ones(1), np.zeros(order)
    for step in range(1, order + 1):
        lagged = sums[n_times - step :, n_times - step :] - sums[: step + 1, : step + 1]
        backward = np.append(taps, 0)
        forward = backward[::-1].copy()
        power = forward @ lagged @ forward + backward @ lagged @ backward
        k = reflections[step - 1] = -2 * (forward @ lagged @ backward) / power
        taps = backward + k * forward
    return reflections


def _best_order(reflections: Array, n_values: int) -> int:
    """Choose the order by the Bayesian information criterion."""
    steps = n_values * np.log1p(-(reflections**2)) + np.log(n_values)
    return int(np.argmin(np.r_[0, np.cumsum(steps)]))


def _from_reflections(reflections: Array) -> ARModel:
    """Run Levinson's recursion from reflection coefficients to autocorrelations.

    SciPy has it only in the other direction.
    """
    taps = np.ones(1)
    lags = np.ones(1)
    error = 1.0
    for k in reflections:
        lags = np.append(lags, -k * error - taps[1:] @ lags[:0:-1])
        taps = np.append(taps, 0)
        taps = taps + k * taps[::-1]
        error *= 1 - k**2
    return ARModel(taps, lags)
