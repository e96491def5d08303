"""Add what else is known of the noise to a covariance."""

import numpy as np

from .. import _constants as const
from .._numerics import ROUNDING, WEIGHTS
from .._typing import Array
from ..prepare._whitener import Whitener


def directions(columns: Array) -> Array:
    """Return the columns that are not zero, at unit length."""
    sizes = np.linalg.norm(columns, axis=0)
    return np.asarray(columns[:, sizes > 0] / sizes[sizes > 0])


def blend(whitener: Whitener, target: Array, test: Array) -> tuple[Whitener, float]:
    r"""Mix a covariance into the whitener, as far as that predicts unseen columns.

    In whitened space the blend is :math:`C = (1 - w) I + w T`, for the ``target``
    :math:`T` (rank, rank) at a mean variance of 1. The weight :math:`w` minimises

    .. math:: \frac1r \log\det C + \overline{\log u^T C^{-1} u}

    over the columns :math:`u` of ``test`` (n_channels, n), whitened and at unit length
    (Tyler, 1987). So a loud column has no more say than a quiet one. The median column
    must gain too, since a few may hold a response that a filter smeared into the target.

    Returns the whitener and the weight.
    """
    units = directions(whitener.matrix @ test)
    if not (units.size and target.any()):
        return whitener, 0.0
    powers, vectors = np.linalg.eigh(target)
    excess = np.maximum(powers, 0) / powers.mean() - 1
    variances = 1 + np.outer(WEIGHTS, excess)
    costs = np.log((1 / variances) @ (vectors.T @ units) ** 2)
    costs += np.log(variances).mean(axis=1, keepdims=True)
    best = costs.mean(axis=1).argmin()
    # A small gain may be chance, and the step to a real one is gradual.
    weight = WEIGHTS[best] * np.clip(-np.median(costs[best]) / const.NEGLIGIBLE, 0, 1)
    if weight * np.abs(excess).max() < const.NEGLIGIBLE:
        return whitener, 0.0
    return whitener.rewhitened(vectors, 1 + weight * excess), float(weight)


def blend_sample(
    whitener: Whitener, noise: Array, test: Array
) -> tuple[Whitener, Array]:
    """Blend in the covariance of independent columns of noise (n_channels, n).

    Noise looks too quiet to a whitener that it went into. So this also returns the
    factor that gives each column the size it would have had if it had been left out
    (Hoffbeck and Landgrebe, 1996).
    """
    whitened = whitener.matrix @ noise
    sizes = np.linalg.norm(whitened, axis=0)
    sizes[sizes == 0] = 1
    blended, weight = blend(whitener, whitened / sizes @ (whitened / sizes).T, test)
    if not weight:
        return whitener, np.ones(len(sizes))
    distances = np.sum((blended.matrix @ noise / sizes) ** 2, axis=0)
    own = weight * whitener.rank / len(sizes) * distances
    return blended, 1 / np.maximum(1 - own, ROUNDING)


def with_error(whitener: Whitener, fields: Array) -> Whitener:
    """Whiten for the noise and for errors along whitened ``fields`` (rank, n) together."""
    powers, vectors = np.linalg.eigh(fields @ fields.T)
    return whitener.rewhitened(vectors, 1 + np.maximum(powers, 0))
