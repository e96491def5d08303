"""Numbers and formulas of arithmetic, which are no choices of a method."""

import numpy as np

from ._typing import Array

# Relative sizes under this are rounding.
ROUNDING = 1e-9
# The grid on which a weight is sought, from negligible to overwhelming.
POWERS_OF_TWO = 2.0 ** np.arange(-20, 21)
# A finer one, for the share of one of two parts.
WEIGHTS = 1 / (1 + 2.0 ** -np.linspace(-10, 10, 81))
# What single precision cannot tell from zero, in a difference of squared unit fields.
RIDGE = 1e-4


def sphere_centre(places: Array) -> Array:
    """Return the centre of the sphere that fits some places (n, 3) best."""
    terms = np.c_[2 * places, np.ones(len(places))]
    return np.asarray(np.linalg.lstsq(terms, np.sum(places**2, axis=1))[0][:3])


def clip_to_median(powers: Array) -> Array:
    """Return the factors on amplitudes that bring each power above the median to that."""
    usual = np.median(powers) or powers.max() or 1
    return np.asarray(np.sqrt(usual / np.maximum(powers, usual)))
