"""Where the eigenvalues of noise end."""

import numpy as np
from scipy.special import gammainccinv

from .._typing import Array

# Chiani (2014): the Tracy-Widom law for real data is a shifted gamma distribution.
_GAMMA_SHAPE, _GAMMA_SCALE, _GAMMA_SHIFT = 46.446, 0.186054, 9.84801
# Noise this far below the strongest component is the rounding of single precision.
ROUNDING = 1e-9
# A short baseline can misjudge the noise up to about threefold, so only components
# beyond this multiple of the edge that it predicts are surely signal.
LOUD = 4.0


def tracy_widom_quantile(alpha: float) -> float:
    """Return the value that the Tracy-Widom law exceeds with probability alpha."""
    return float(_GAMMA_SCALE * gammainccinv(_GAMMA_SHAPE, alpha) - _GAMMA_SHIFT)


def largest_noise_power(
    rank: int, n_modes: int, alpha: float, spread: float = 0
) -> float:
    """Return the bound on the top eigenvalue of unit noise's scatter matrix.

    ``spread`` is the variance of the noise's true eigenvalues, whose mean is 1. At 0
    this is Johnstone's (2001) Wishart limit. Otherwise it is his (2008) limit for
    two Wishart matrices, as if whitened by a covariance from just so many samples
    as leave that spread.
    """
    quantile = tracy_widom_quantile(alpha)
    if spread < 1e-6:
        rows, columns = np.sqrt(rank - 0.5), np.sqrt(n_modes - 0.5)
        scale = (rows + columns) * (1 / rows + 1 / columns) ** (1 / 3)
        return float((rows + columns) ** 2 + quantile * scale)
    spare = rank / spread  # The covariance's samples beyond its dimension.
    total = rank + spare + 1 + n_modes - 1
    gamma = 2 * np.arcsin(np.sqrt((min(rank, n_modes) - 0.5) / total))
    phi = 2 * np.arcsin(np.sqrt((max(rank, n_modes) - 0.5) / total))
    centre = 2 * np.log(np.tan((phi + gamma) / 2))
    cubed = 16 / (total**2 * np.sin(phi + gamma) ** 2 * np.sin(phi) * np.sin(gamma))
    return float(spare * np.exp(centre + quantile * cubed ** (1 / 3)))


def bulk_level(powers: Array, rank: int, n_modes: int, n_spikes: int) -> float:
    """Return the noise variance that the eigenvalues past ``n_spikes`` show."""
    return float(powers[n_spikes:].sum() / ((rank - n_spikes) * (n_modes - n_spikes)))


def bulk_spread(powers: Array, rank: int, n_modes: int) -> tuple[float, float]:
    """Estimate the spread of the true eigenvalues from those of a sample of noise.

    Returns the estimate, and its standard error when the noise is white.
    """
    if n_modes < 2 or powers.sum() <= 0:
        return 0.0, np.inf
    first, second = powers.sum(), np.sum(powers**2)
    # Unbiased for the trace of the squared covariance, and for the squared trace.
    squares = n_modes * second - first**2
    square = (n_modes + 1) * first**2 - 2 * second
    return float(rank * squares / square - 1), 2 / np.sqrt(n_modes * (n_modes - 1))


def sample_spread(columns: Array) -> tuple[float, float]:
    """Return `bulk_spread` of independent columns of noise."""
    gram = (
        columns.T @ columns if columns.shape[1] < len(columns) else columns @ columns.T
    )
    return bulk_spread(np.linalg.eigvalsh(gram), *columns.shape)


def count_spikes(powers: Array, rank: int, n_modes: int, margin: float = 1.0) -> int:
    """Count the eigenvalues that exceed ``margin`` times the noise that the rest show.

    The last to stand clear decides, so that equal spikes cannot hide one another.
    """
    floor = ROUNDING * powers[0] / (rank * n_modes)
    for count in range(2 * min(rank, n_modes) // 3, 0, -1):
        level = max(bulk_level(powers, rank, n_modes, count), floor)
        edge = largest_noise_power(rank - count + 1, n_modes - count + 1, 0.01)
        if powers[count - 1] > margin * level * edge:
            return count
    return 0
