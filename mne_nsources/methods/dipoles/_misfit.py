"""The error of a set of dipoles, measured on what they leave."""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array

# The least model error, as a share of a component's power, that a dipole could
# remove: that of a few millimetres of head position for MEG, and of the skull's
# unknown conductivity for EEG.
MEG_FLOOR, EEG_FLOOR = 0.0003, 0.015
# With a sphere fitted to BEM fields, a false dipole removes up to about this many
# times the dipolar error that it leaves.
_AMPLIFICATION = 12.0
# No head model in use misplaces more of a field than this.
_CEILING = 0.15
# The noise dimensions that one dipole, free to search the head, takes from a component.
_FREEDOM_PER_DIPOLE = 12
# A component with more than this left over is not made of the fitted dipoles.
_UNEXPLAINED = 1 / 3


@dataclass(frozen=True)
class Misfit:
    """What a fit leaves of each of the window's components, beyond noise.

    Attributes
    ----------
    excess : array, shape (n_components,)
        All of it, as a sum of squares.
    scattered : array, shape (n_components,)
        The variance of the part spread over all directions, as sensor calibration and
        interference are. It acts as more noise.
    tolerance : array, shape (n_components,)
        The sum of squares that a dipole may remove and still be model error.
    explained : array of bool, shape (n_components,)
        Whether the component is mostly made of the dipoles.
    share : float
        The dipolar error over the fitted power.
    """

    excess: Array
    scattered: Array
    tolerance: Array
    explained: Array
    share: float

    def scaled_tolerance(self, factor: float, powers: Array) -> Array:
        """Return the tolerance times a factor, which cannot lift it past the ceiling."""
        return np.asarray(
            np.minimum(
                factor * self.tolerance, np.maximum(self.tolerance, _CEILING * powers)
            )
        )


def noise_residuals(powers: Array, rank: int, n_modes: int) -> Array:
    """Return the noise that each component holds beside its signal.

    In the spiked model a signal of power ``s`` gives a component of power
    ``(s + rank) (s + n_modes) / s``, of which ``rank (1 + n_modes / s)**2`` is noise.
    """
    above = powers > (np.sqrt(rank) + np.sqrt(n_modes)) ** 2
    spare = powers[above] - rank - n_modes
    signal = (spare + np.sqrt(np.maximum(spare**2 - 4 * rank * n_modes, 0))) / 2
    residuals = powers.copy()
    residuals[above] = rank * (1 + n_modes / signal) ** 2
    return residuals


def measure_misfit(
    rest: Array,
    powers: Array,
    expected: Array,
    dipolar: Array,
    n_dipoles: int,
    counts: tuple[int, int],
    floors: Array,
) -> Misfit:
    """Split the residual ``rest`` (rank, n_components) into noise and kinds of error.

    Head-model error is proportional to the signal and shares its time course. Unlike
    other errors it lies in the ``dipolar`` directions, where dipoles can fit it.
    ``counts`` are the numbers of clear and of loud components.
    """
    rank, n_dipolar = dipolar.shape
    left, inside = np.sum(rest**2, axis=0), np.sum((dipolar.T @ rest) ** 2, axis=0)
    outside = (left - inside) / (rank - n_dipolar)
    excess = np.maximum(left - expected * (1 + np.sqrt(2 / rank)), 0)
    explained = excess <= _UNEXPLAINED * powers
    clear, loud = (np.arange(len(powers)) < count for count in counts)
    # A component near the noise was picked for being large, so chance explains more.
    deviations = np.where(clear, 0.5, 2.0)
    chance = max(n_dipolar - n_dipoles, 0) + deviations * np.sqrt(2 * n_dipolar)
    error = np.maximum(inside - np.maximum(outside, 1) * chance, 0) * loud
    # One head makes all the errors, so a strong component speaks for the weak ones.
    share = error[explained & clear].sum() / max(
        np.sum((powers - left)[explained & clear]), 1.0
    )
    # With few channels, many dipoles fit anything, and leave no error to measure.
    spent = _FREEDOM_PER_DIPOLE * n_dipoles / (rank * max(counts[0], 1))
    floors = np.maximum(
        floors, np.clip(2 * spent - 1, 0, 1) * _CEILING * powers * clear
    )
    shared = np.minimum(
        _AMPLIFICATION * np.maximum(error * clear, share * powers), _CEILING * powers
    )
    tolerance = np.maximum(np.where(explained, shared, _AMPLIFICATION * error), floors)
    return Misfit(
        excess,
        np.maximum(outside - expected / rank, 0),
        tolerance,
        explained,
        float(share),
    )
