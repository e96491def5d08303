"""An autoregressive model of the noise, and whitening in time by it.

Only the eigenvalue methods use it.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.fft import dct, dctn, rfft
from scipy.linalg import solve_triangular, toeplitz

from .._utils import ROUNDING, Array
from ..prepare._reader import Span

# The longest stretch whose covariance over time is factorised, at a cubic cost. In longer
# ones the cosines are independent already. Theory and speed.
EXACT_LENGTH = 1024
# The samples in a row that the spectrum is fitted to, at a quadratic cost. Speed.
AR_LENGTH = 256
# The samples in a row for each coefficient of the spectrum's model. With more, a short
# baseline cannot resolve a filter's edge. Phantom.
SAMPLES_PER_TAP = 3
# With less power at zero frequency than this share of the next one's, a stretch has had
# its mean removed. Phantom.
CENTRED_SHARE = 0.1
# Without a baseline, noise with this share of independent samples is white, since slow
# sources leave some colour behind. Arrays.
NEARLY_WHITE = 0.6
# Spectra are followed down to -40 dB, past which a filter leaks more than it passes.
# Filtered noise.
SPECTRUM_FLOOR = 1e-4
# How often the signal is taken out of a window and its spectrum fitted again; once leaves
# slow drift unmodelled. Real EEG noise.
SPECTRUM_ROUNDS = 2
# A mode with less than this share of the usual variance was emptied by a filter.
WEAKEST_MODE = 0.05
# With so many samples of noise for each direction, more no longer change a count.
SAMPLES_PER_DIRECTION = 16
# The trials that measure each mode's variance, however long the window is.
LEAST_REPLICATES = 16
# The samples for each direction that single events keep of their shared noise. Memory.
KEPT_PER_DIRECTION = 4
# So many baselines or trials fit the spectrum as well as all would. Speed.
FITTED_STRETCHES = 16
# Trials with more samples than this show the spectrum, even if the baseline is longer.
SHORTEST_TRIAL = 16
# A stretch with fewer samples shows no spectrum.
SHORTEST_STRETCH = 4
# The most coefficients of the spectrum's model.
MAX_ORDER = 64
# Noise with this share of independent samples is taken for white.
WHITE_SHARE = 0.95
# The slowest cosines, which show whether a stretch has had its mean removed.
MEAN_CHECK_COSINES = 4
# A correction of the covariance that gains less log-likelihood for each value may be chance.
LEAST_GAIN = 0.05
# A variance from fewer columns of noise is off by over 70%.
FEWEST_COLUMNS = 4
# A source with so many times the baseline's amplitude may have leaked into it.
LEAKAGE_AMPLITUDE = 3.0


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


class TemporalWhitener:
    r"""Whitens stretches of one length, and keeps their frequencies in order.

    With the cosine transform :math:`D` and the noise's covariance over time
    :math:`\Sigma`, the modes of data :math:`X` are

    .. math:: Y = X D^T L^{-T}, \qquad L L^T = D \Sigma D^T .

    Mode :math:`k` is thus cosine :math:`k` less what the slower ones predict of it.
    Modes that a filter has emptied are zero, and those above the last that it has
    not are left off. In a long stretch the cosines are independent already.

    Parameters
    ----------
    model : ARModel
        The noise's spectrum.
    n_times : int
        The length of a stretch.
    zeroed : tuple of int | None
        The samples, counted from its first, whose mean was subtracted. That adds the
        same noise to every sample, which would otherwise pass for a sustained source.
    """

    def __init__(self, model: ARModel, n_times: int, zeroed: Span | None) -> None:
        self._factor: Array | None = None
        if n_times > EXACT_LENGTH or (model.is_white and zeroed is None):
            variances = innovations = _cosine_variances(model, n_times, zeroed)
        else:
            cov = dctn(_covariance(model, n_times, zeroed), norm="ortho")
            self._factor = np.linalg.cholesky(cov + ROUNDING * np.eye(n_times))
            variances = np.diag(cov)
            innovations = np.diag(self._factor) ** 2
        live = _live_modes(innovations)
        n_modes = int(np.flatnonzero(live).max(initial=0)) + 1
        self._variances = np.maximum(variances[:n_modes], ROUNDING)
        self._live = live[:n_modes]
        if self._factor is not None:
            self._factor = self._factor[:n_modes, :n_modes]

    def apply(self, data: Array) -> Array:
        """Return the modes (..., n_modes) of data (..., n_times)."""
        n_modes = len(self._live)
        cosines = dct(data, norm="ortho")[..., :n_modes]
        if self._factor is None:
            return np.asarray(cosines * (self._live / np.sqrt(self._variances)))
        modes = solve_triangular(
            self._factor,
            cosines.reshape(-1, n_modes).T,
            lower=True,
            check_finite=False,
        )
        return np.asarray(modes.T.reshape(cosines.shape) * self._live)


def _live_modes(variances: Array) -> Array:
    """Return a mask without the modes in and beyond a filter's edge."""
    passband = variances >= min(SPECTRUM_FLOOR / WEAKEST_MODE, variances.max())
    weakest = WEAKEST_MODE * np.median(variances[passband])
    return np.asarray(variances > max(weakest, np.sqrt(ROUNDING)))


def _covariance(model: ARModel, n_times: int, zeroed: Span | None) -> Array:
    """Return the covariance over time of noise that lacks the mean of ``zeroed``."""
    cov = toeplitz(model.autocorrelation(n_times))
    if zeroed is None:
        return np.asarray(cov)
    shared = _mean_correlation(model, (0, n_times), zeroed)
    offset = _mean_correlation(model, zeroed, zeroed).mean()
    return np.asarray(cov + offset - shared - shared[:, None])


def _cosine_variances(model: ARModel, n_times: int, zeroed: Span | None) -> Array:
    """Return the spectrum at each cosine; the constant one has its exact variance."""
    variances = model.spectrum(n_times)
    whole = (0, n_times)
    mean = _mean_correlation(model, whole, whole).mean()
    if zeroed is not None:
        mean += _mean_correlation(model, zeroed, zeroed).mean()
        mean -= 2 * _mean_correlation(model, whole, zeroed).mean()
    variances[0] = n_times * mean
    return variances


def _mean_correlation(model: ARModel, samples: Span, span: Span) -> Array:
    """Return each sample's mean correlation with a span, from cumulative lags."""
    reach = max(samples[1], span[1]) - min(samples[0], span[0])
    lags = model.autocorrelation(reach)
    sums = np.r_[0, np.cumsum(np.r_[lags[:0:-1], lags])]
    at = np.arange(*samples)
    total = sums[reach - 1 + span[1] - at] - sums[reach - 1 + span[0] - at]
    return np.asarray(total / (span[1] - span[0]))
