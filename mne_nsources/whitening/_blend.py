"""Add what else is known of the noise to a covariance."""

import numpy as np

from .. import _constants as const
from .._numerics import ROUNDING, WEIGHTS
from .._typing import Array
from ..prepare.covariance._whitener import Whitener, type_scales

# A blend that changes no variance by this share is skipped, which keeps the cached gain.
_NO_CHANGE = 0.05


def directions(columns: Array) -> Array:
    """Return the columns that are not zero, at unit length."""
    sizes = np.linalg.norm(columns, axis=0)
    return np.asarray(columns[:, sizes > 0] / sizes[sizes > 0])


def blend(whitener: Whitener, target: Array, test: Array) -> tuple[Whitener, float]:
    r"""Mix a covariance into the whitener, as far as that predicts unseen columns.

    In whitened space the blend is :math:`C = (1 - w) I + w T`, for the covariance
    :math:`T` of the columns of ``target`` (rank, n) at a mean variance of 1. The weight
    :math:`w` minimises

    .. math:: \frac1r \log\det C + \overline{\log u^T C^{-1} u}

    over the columns :math:`u` of ``test`` (n_channels, n), whitened and at unit length
    (Tyler, 1987). So a loud column weighs no more than a quiet one. The median column
    must gain too, since a few may hold a response that a filter smeared into the target.

    Returns the whitener and the weight.
    """
    units = directions(whitener.matrix @ test)
    if not (units.size and target.any()):
        return whitener, 0.0
    powers, vectors = _eigenbasis(target)
    excess = np.maximum(powers, 0) / powers.mean() - 1
    variances = 1 + np.outer(WEIGHTS, excess)
    along = units if vectors is None else vectors.T @ units
    costs = np.log((1 / variances) @ along**2)
    costs += np.log(variances).mean(axis=1, keepdims=True)
    best = costs.mean(axis=1).argmin()
    # A small gain may be chance, and the step to a real one is gradual.
    weight = WEIGHTS[best] * np.clip(-np.median(costs[best]) / const.BLEND_GAIN, 0, 1)
    if weight * np.abs(excess).max() < _NO_CHANGE:
        return whitener, 0.0
    return whitener.rewhitened(vectors, 1 + weight * excess), float(weight)


def _eigenbasis(columns: Array) -> tuple[Array, Array | None]:
    """Decompose the columns' scatter; with no vectors if it is diagonal already."""
    n_spare = len(columns) - columns.shape[1]
    if n_spare > columns.shape[1]:  # As for a baseline, where this is twice as fast.
        basis, triangle = np.linalg.qr(columns, "complete")
        powers, turn = np.linalg.eigh(triangle[:-n_spare] @ triangle[:-n_spare].T)
        basis[:, :-n_spare] = basis[:, :-n_spare] @ turn
        return np.pad(powers, (0, n_spare)), basis
    scatter = columns @ columns.T
    sizes = np.sqrt(np.diag(scatter))
    if np.sum(np.abs(scatter) > ROUNDING * np.outer(sizes, sizes)) == len(sizes):
        return sizes**2, None
    return np.linalg.eigh(scatter)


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
    blended, weight = blend(whitener, whitened / sizes, test)
    if not weight:
        return whitener, np.ones(len(sizes))
    distances = np.sum((blended.matrix @ noise / sizes) ** 2, axis=0)
    own = weight * whitener.rank / len(sizes) * distances
    return blended, 1 / np.maximum(1 - own, ROUNDING)


def with_error(whitener: Whitener, fields: Array) -> Whitener:
    """Whiten for the noise and for errors along whitened ``fields`` (rank, n) together."""
    powers, vectors = np.linalg.eigh(fields @ fields.T)
    return whitener.rewhitened(vectors, 1 + np.maximum(powers, 0))


def balance_channel_types(whitener: Whitener, noise: list[Array]) -> Whitener:
    """Scale each channel type of a diagonal covariance to the noise that it really has.

    An ad hoc covariance can misjudge magnetometers against gradiometers fifty-fold, and
    then the noisier type drowns the other.
    """
    types = np.unique(whitener.scales, return_inverse=True)[1]
    if not (whitener.origin == "diagonal" and noise and types.any()):
        return whitener
    colorer = whitener.colorer
    found = np.mean((colorer @ (whitener.matrix @ np.hstack(noise))) ** 2, axis=1)
    sizes = type_scales(found, types) / type_scales(np.sum(colorer**2, axis=1), types)
    root = whitener.matrix * (sizes / np.sqrt(np.mean(sizes**2))) @ colorer
    variances, vectors = np.linalg.eigh(root @ root.T)
    return whitener.rewhitened(vectors, variances)
