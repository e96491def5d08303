"""Estimates of the noise covariance from the data alone (Yao et al., 2018, supplement)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.special import ndtri

from ..._typing import Array
from ...prepare._problem import Problem

NoiseEstimate = Literal[
    "auto", "none", "fourier", "residual", "residual_sparse", "threshold"
]
_MAX_SPLITS = 30
_N_CUTOFFS = 20


def fourier(data: Array, rng: np.random.Generator) -> Array:
    r"""Estimate each channel's variance from its median Fourier modulus (equation 4.1).

    For white noise :math:`|C|^2 / T` is exponential with mean :math:`\sigma^2`, so its
    median is :math:`\sigma^2 \ln 2`. That is the exact form of the paper's simulated
    constant, :math:`1.5247 \times 0.6745^2`. The paper prints the matrix's inverse.
    """
    moduli = np.abs(np.fft.rfft(data, axis=1)[:, 1:])
    return np.diag(np.median(moduli, axis=1) ** 2 / (data.shape[1] * np.log(2)))


def residual(data: Array, rng: np.random.Generator) -> Array:
    """Take what all other channels cannot predict of each as its noise (equation 4.2)."""
    n_channels, n_times = data.shape
    if n_times < 2 * n_channels:
        raise ValueError(
            f"Too few samples for the residual noise estimate: {n_channels} channels need "
            f"{2 * n_channels}, got {n_times}. Use noise_estimate='fourier', or a longer window."
        )
    correlation = np.corrcoef(data)
    # The pseudo-inverse ignores what a reference or a projector makes predictable.
    precision = np.linalg.pinv(correlation, rcond=1e-10, hermitian=True)
    return np.diag(data.var(axis=1) / np.diag(precision))


def residual_sparse(data: Array, rng: np.random.Generator) -> Array:
    """Do likewise, predicting each channel only from those it is correlated with.

    The paper leaves "significant" open. Here it is 5% after Bonferroni's correction,
    and at most the strongest tenth of the samples or half of the channels, so that
    the regression cannot fit the noise.
    """
    n_channels, n_times = data.shape
    correlation = np.corrcoef(data)
    bound = np.tanh(-ndtri(0.025 / n_channels) / np.sqrt(n_times - 3))
    most = min(n_times // 10, n_channels // 2)
    unexplained = np.ones(n_channels)
    for channel, row in enumerate(correlation):
        order = np.argsort(-np.abs(row))[1 : 1 + most]
        used = order[np.abs(row[order]) > bound]
        block = correlation[np.ix_(used, used)] + 1e-9 * np.eye(len(used))
        unexplained[channel] -= row[used] @ np.linalg.solve(block, row[used])
        unexplained[channel] *= n_times / (n_times - len(used))
    return np.diag(data.var(axis=1) * np.maximum(unexplained, 1e-9))


def threshold(data: Array, rng: np.random.Generator) -> Array:
    """Keep the small covariances between channels as noise, on a Fourier diagonal.

    The paper's formula keeps the large entries where its text removes them; the text
    is followed. Its cutoff is the lesser of a tenth of the top eigenvalue and Bickel
    and Levina's, all in units of the Fourier estimate.
    """
    scales = np.sqrt(np.diag(fourier(data, rng)))
    scales[scales == 0] = 1
    unit = data / scales[:, None]
    cov = np.cov(unit)
    cutoff = min(np.linalg.eigvalsh(cov)[-1] / 10, _split_cutoff(unit, cov, rng))
    noise = np.where(np.abs(cov) < cutoff, cov, 0)
    np.fill_diagonal(noise, 1)
    # Thresholding does not keep a matrix positive definite.
    values, vectors = np.linalg.eigh(noise)
    noise = (vectors * np.maximum(values, 0.1)) @ vectors.T
    return np.asarray(noise * scales * scales[:, None])


def _split_cutoff(data: Array, cov: Array, rng: np.random.Generator) -> float:
    """Choose the cutoff at which one part's large entries best predict the other's."""
    n_times = data.shape[1]
    upper = np.triu_indices(len(cov), 1)
    cutoffs = np.linspace(0, np.abs(cov[upper]).max(), _N_CUTOFFS)
    losses = np.zeros(_N_CUTOFFS)
    n_first = max(int(n_times / np.log(n_times)), 2)
    for _ in range(min(int(np.sqrt(n_times)), _MAX_SPLITS)):
        first = np.cov(data[:, rng.choice(n_times, n_first, replace=False)])[upper]
        second = (n_times * cov[upper] - n_first * first) / (n_times - n_first)
        losses += [
            np.sum((first * (np.abs(first) >= c) - second) ** 2) for c in cutoffs
        ]
    return float(cutoffs[losses.argmin()])


ESTIMATORS: dict[str, Callable[[Array, np.random.Generator], Array]] = {
    "fourier": fourier,
    "residual": residual,
    "residual_sparse": residual_sparse,
    "threshold": threshold,
}


def with_estimated_noise(
    problem: Problem, estimate: str, rng: np.random.Generator
) -> Problem:
    """Replace the problem's whitener by one from the window's first pieces."""
    given = problem.whitener
    data = problem.head()
    if estimate == "none":
        cov = np.diag(given.scales**2)
    elif data.shape[1] < 20:
        raise ValueError(
            f"Too few samples to estimate the noise from the window: {data.shape[1]}, where "
            "20 is the least. Pass noise_cov, with noise_estimate='auto'."
        )
    else:
        cov = ESTIMATORS[estimate](given.colorer @ (given.matrix @ data), rng)
    variances, vectors = np.linalg.eigh(given.matrix @ cov @ given.matrix.T)
    if variances[-1] <= 0:
        return problem  # There is no noise, and any whitener serves.
    whitener = given.rewhitened(vectors, np.maximum(variances, 1e-12 * variances[-1]))
    whitener = replace(whitener, origin="blind", n_samples=np.inf)
    return replace(
        problem.with_whitener(whitener), noise=[], average_noise=[], replicates=None
    )
