"""The largest generalised eigenvalue of many tiny matrix pairs, in closed form."""

import numpy as np

from .._typing import Array


def largest_ratio(top: Array, bottom: Array) -> Array:
    """Return the maximum over w of ``(w' top w) / (w' bottom w)`` for each pair.

    Both have shape (n, n, n_pairs) with n up to 3, and are symmetric; ``bottom`` is
    positive definite.
    """
    size = len(top)
    top = top.copy()
    bottom = bottom.copy()
    # Symmetric elimination turns bottom into the identity and leaves the maximum.
    for pivot in range(size):
        for row in range(pivot + 1, size):
            factor = bottom[row, pivot] / bottom[pivot, pivot]
            bottom[row] -= factor * bottom[pivot]
            top[row] -= factor * top[pivot]
            top[:, row] -= factor * top[:, pivot]
    scales = np.array([bottom[axis, axis] for axis in range(size)]) ** -0.5
    return largest_eigenvalue(top * scales * scales[:, None])


def largest_eigenvalue(m: Array) -> Array:
    """Return the top eigenvalue of symmetric matrices of shape (n, n, ...), n up to 3."""
    if len(m) == 1:
        return np.asarray(m[0, 0])
    if len(m) == 2:
        half = (m[0, 0] - m[1, 1]) / 2
        return np.asarray(m[0, 0] - half + np.sqrt(half**2 + m[0, 1] ** 2))
    # The trigonometric solution of the characteristic cubic.
    mean = (m[0, 0] + m[1, 1] + m[2, 2]) / 3
    entries = np.array(
        [m[0, 0] - mean, m[1, 1] - mean, m[2, 2] - mean, m[0, 1], m[0, 2], m[1, 2]]
    )
    radius = np.sqrt(
        (np.sum(entries[:3] ** 2, 0) + 2 * np.sum(entries[3:] ** 2, 0)) / 6
    )
    a, b, c, d, e, f = entries / np.maximum(radius, 1e-30)
    half_det = (a * (b * c - f * f) - d * (d * c - f * e) + e * (d * f - b * e)) / 2
    return np.asarray(
        mean + 2 * radius * np.cos(np.arccos(np.clip(half_det, -1, 1)) / 3)
    )
