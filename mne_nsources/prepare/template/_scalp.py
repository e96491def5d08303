"""Put a cap on the template's scalp."""

import numpy as np
from numpy.linalg import norm
from scipy.optimize import least_squares

from ..._typing import Array
from ..forward._fsaverage import RAY_ORIGIN, radii
from ._cap import RADIUS

# How much a stretch or shift of the cap by one head's radius costs, in metres off the scalp.
_STIFFNESS = 0.01
# In metres. Electrodes further off, on the face or the neck, would pull the cap away.
_LOOSE = 0.008


def on_scalp(positions: Array) -> Array:
    """Stretch a cap (n, 3) along each axis, shift it to the front or back, and project it."""

    def rays(change: Array) -> tuple[Array, Array]:
        offsets = positions * (1 + change[:3]) + [0, RADIUS * change[3], 0] - RAY_ORIGIN
        return offsets / norm(offsets, axis=1, keepdims=True), norm(offsets, axis=1)

    def misfit(change: Array) -> Array:
        directions, lengths = rays(change)
        return np.r_[lengths - radii("scalp", directions), _STIFFNESS * change]

    fit = least_squares(
        misfit,
        np.full(4, 0.01),
        diff_step=0.1,
        loss="soft_l1",
        f_scale=_LOOSE,
        xtol=1e-3,
    )
    directions = rays(fit.x)[0]
    return np.asarray(RAY_ORIGIN + directions * radii("scalp", directions)[:, None])
