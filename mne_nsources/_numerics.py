"""Numbers of arithmetic, which are no choices of a method."""

import numpy as np

# Relative sizes under this are rounding.
ROUNDING = 1e-9
# The grid on which a weight is sought, from negligible to overwhelming.
POWERS_OF_TWO = 2.0 ** np.arange(-20, 21)
