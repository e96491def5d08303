"""Turn time courses into cosine coefficients whose noise is white."""

import numpy as np
from scipy.fft import dct, dctn
from scipy.linalg import solve_triangular, toeplitz

from ..._numerics import ROUNDING
from ..._typing import Array
from ...prepare.samples._times import Span
from ._constants import EXACT_LENGTH, SPECTRUM_FLOOR, WEAKEST_MODE
from ._model import ARModel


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
