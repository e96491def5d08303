"""The error of a set of dipoles, measured on what they leave."""

from dataclasses import dataclass

import numpy as np

from ... import _constants as const
from ..._typing import Array
from ...fitting._dipole import Source, residual
from ._components import Components


@dataclass(frozen=True)
class Misfit:
    """What a fit leaves of the components, beyond noise.

    Attributes
    ----------
    scattered : array, shape (n_columns,)
        The variance of the part that is spread over all directions, as sensor
        calibration and interference are. It acts as more noise.
    share : float
        The part that lies where dipoles can fit it, over the signal's power. This is
        the error of the head model and of the dipole as a model of a source.
    least_share : float
        What ``share`` would be if the dipoles left nothing but noise.
    """

    scattered: Array
    share: float
    least_share: float


def measure_misfit(components: Components, rest: Array, n_dipoles: int) -> Misfit:
    r"""Split the residual ``rest`` (rank, n_columns) into noise and two kinds of error.

    Component :math:`j` of power :math:`\lambda_j` leaves a dipolar error
    :math:`e_j \approx \epsilon \lambda_j`, which noise blurs with variance :math:`w_j`.
    With a typical share :math:`\epsilon_0`, as uncertain as it is large,

    .. math:: \hat\epsilon = \frac{1 / \epsilon_0 + \sum_j \lambda_j e_j / w_j}
                                  {1 / \epsilon_0^2 + \sum_j \lambda_j^2 / w_j} .

    So a strong response measures its own error, and a weak one assumes the typical.
    """
    geometry, powers = components.null.geometry, components.powers
    inside, outside = geometry.split(rest)
    scattered = np.maximum(outside - components.noise[1], 0)
    n_free = max(geometry.dipolar.shape[1] - n_dipoles, 1)
    # Each dipole's place and direction take some of the noise, most from strong components.
    taken = geometry.dimension * n_dipoles * powers / (powers.sum() or 1)
    errors = inside - (components.noise[0] + scattered) * np.maximum(n_free - taken, 0)
    gains = powers / (2 * n_free * (1 + scattered) ** 2)
    typical = const.TYPICAL_ERROR
    precision = 1 / typical**2 + gains @ powers
    share = max(1 / typical + gains @ errors, 0) / precision
    return Misfit(scattered, float(share), float(1 / typical / precision))


def column_weights(
    components: Components, misfit: Misfit, floor: float, margin: float
) -> Array:
    r"""Return the weight of each column in fits and tests.

    This is weighted subspace fitting (Viberg and Ottersten, 1991), with the variance

    .. math:: v_j^2 = (1 + c \, s_j)^2 + (\tau \lambda_j / g)^2 .

    :math:`s_j` is the scattered error, and :math:`\tau` the share of a component that
    a false dipole may gain from model error. Dividing by the ``margin`` :math:`g` that
    significance takes makes a gain of just that share just significant.
    """
    tolerance = np.clip(const.ERROR_GAIN * misfit.share, floor, const.POOR_FIT)
    variances = 1 + const.SCATTER_GAIN * misfit.scattered
    return np.asarray(
        components.weights / np.hypot(variances, tolerance * components.powers / margin)
    )


def unexplained(components: Components, sources: list[Source]) -> tuple[float, int]:
    """Return the share of the signal that dipoles leave, and the components mostly left.

    What is left of a component counts only if it stands clear of the noise.
    """
    noise, powers = components.noise_powers, components.powers
    left = np.sum(residual(components.data, sources) ** 2, axis=0)
    excess = np.where(
        (left > const.SIGNAL_MARGIN * noise) & (powers > 0), left - noise, 0
    )
    share = min(excess.sum() / (powers.sum() or 1), 1)
    return float(share), int(np.sum(excess > powers / 2))
