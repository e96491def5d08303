"""Numbers of arithmetic, which are no choices of a method."""

import numpy as np

# Relative sizes under this are rounding.
ROUNDING = 1e-9
# The grid on which a weight is sought, from negligible to overwhelming.
POWERS_OF_TWO = 2.0 ** np.arange(-20, 21)
# A finer one, for the share of one of two parts.
WEIGHTS = 1 / (1 + 2.0 ** -np.linspace(-10, 10, 81))
# What single precision cannot tell from zero, in a difference of squared unit fields.
RIDGE = 1e-4
