"""Where the eigenvalues of noise end."""

import numpy as np
from scipy.special import gammainccinv

from .._numerics import ROUNDING
from .._typing import Array

# A signal component has so many times the power of the noise's largest, which allows for
# noise that is not quite white. The spiked model.
SIGNAL_MARGIN = 2.0
# Chiani (2014): the Tracy-Widom law for real data is a shifted gamma distribution.
_GAMMA_SHAPE = 46.446
_GAMMA_SCALE = 0.186054
_GAMMA_SHIFT = 9.84801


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


def bulk_spread(powers: Array, rank: int, n_modes: int) -> tuple[float, float]:
    """Estimate the spread of the true eigenvalues from those of a sample of noise.

    Returns the estimate, and its standard error when the noise is white.
    """
    return _spread(powers.sum(), np.sum(powers**2), rank, n_modes)


def _spread(
    first: float, second: float, rank: int, n_modes: int
) -> tuple[float, float]:
    """Return `bulk_spread` from the sums of the eigenvalues and of their squares."""
    if n_modes < 2 or first <= 0:
        return 0.0, np.inf
    # Unbiased for the trace of the squared covariance, and for the squared trace.
    squares = n_modes * second - first**2
    square = (n_modes + 1) * first**2 - 2 * second
    return float(rank * squares / square - 1), 2 / np.sqrt(n_modes * (n_modes - 1))


def sample_spread(columns: Array) -> tuple[float, float]:
    """Return `bulk_spread` of independent columns of noise."""
    gram = (
        columns.T @ columns if columns.shape[1] < len(columns) else columns @ columns.T
    )
    return _spread(np.trace(gram), np.sum(gram**2), *columns.shape)


def noise_edge(rank: int, n_modes: int) -> float:
    r"""Return :math:`(\sqrt{r} + \sqrt{n})^2`, where unit noise's eigenvalues end.

    This is the upper edge of the law of Marchenko and Pastur (1967).
    """
    return float((np.sqrt(rank) + np.sqrt(n_modes)) ** 2)


def most_signal(n_directions: int) -> int:
    """Return how many of so many directions may be signal, for a median to be noise."""
    return n_directions // 2


def count_signal_components(powers: Array, rank: int, n_modes: int) -> int:
    """Count the principal components that stand a margin above the noise's edge.

    This is the spiked model (Johnstone, 2001), with the noise variance that the later
    eigenvalues show. The last to stand clear decides, so that equal ones cannot hide
    one another.
    """
    counts = np.arange(1, most_signal(min(rank, n_modes, len(powers))) + 1)
    levels = np.cumsum(powers[::-1])[::-1][counts] / (
        (rank - counts) * (n_modes - counts)
    )
    levels = np.maximum(levels, ROUNDING * powers[0] / (rank * n_modes))
    edges = (np.sqrt(rank - counts + 1) + np.sqrt(n_modes - counts + 1)) ** 2
    return int(
        counts[powers[counts - 1] > SIGNAL_MARGIN * levels * edges].max(initial=0)
    )


def signal_bound(powers: Array, shape: tuple[int, int]) -> float:
    """Return the power that makes a signal component, if the median one is noise."""
    return float(SIGNAL_MARGIN * np.median(powers) / max(shape) * noise_edge(*shape))
