"""Find the people who are inverted, who lack the response, or who appear twice."""

import numpy as np

from ..._typing import Array
from .._replicates import leading_directions, whitened_replicates
from ._waveforms import passband_modes

# Agreements, which are z-scores. Each of 61 real people has over 2.6 with their study.
_CLEAR = 2.5
_LITTLE = 1.0
# A person is said to lack the response only if the others' is so plain.
_PLAIN = 3.0
# One less the correlation of a copy is under this share of what is usual. Two
# real people correlate by at most 0.81.
_COPY = 0.01
# What single precision leaves of a perfect correlation.
_IDENTICAL = 1e-6


def find_unlike(data: Array) -> tuple[list[int], list[int]]:
    """Return the people who are inverted, and those who show little of the others' response.

    ``data`` has the shape (n_people, rank, n_conditions, n_times). People count as inverted only
    if they are a minority, and the rest agree clearly.
    """
    modes = whitened_replicates(leading_directions(passband_modes(data)))[0]
    kept = list(range(len(data)))
    scores = _agreements(modes)
    while scores.min() < -_CLEAR and 2 * (len(kept) - 1) > len(data):
        kept.pop(int(scores.argmin()))
        scores = _agreements(modes[kept])
    if scores.min() < -_CLEAR or np.median(scores) < _CLEAR:
        return [], []
    lacking = (scores < _LITTLE) & (np.median(scores) > _PLAIN)
    inverted = [k for k in range(len(data)) if k not in kept]
    return inverted, [kept[k] for k in np.flatnonzero(lacking)]


def _agreements(modes: Array) -> Array:
    r"""Return each person's z-score for being like the sum of the others.

    With the product :math:`c_m` of the two in mode :math:`m`, it is
    :math:`\sum c_m / \sqrt{\sum c_m^2}`, as random signs of the modes would give.
    """
    total = modes.sum(axis=0)
    products = np.array([np.sum(one * (total - one), axis=0) for one in modes], float)
    sizes = np.linalg.norm(products, axis=1)
    return np.asarray(products.sum(axis=1) / np.where(sizes, sizes, 1))


def find_copies(data: Array) -> dict[int, int]:
    """Map each person who repeats an earlier one in some condition, at any scale, to that one."""
    copies: dict[int, int] = {}
    for condition in np.moveaxis(data, 2, 0):
        has = np.flatnonzero(condition.any(axis=(1, 2)))
        rows = condition.reshape(len(data), -1)[has].astype(float)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        later, earlier = np.tril_indices(len(has), -1)
        gaps = 1 - np.abs(rows @ rows.T)[later, earlier]
        bound = max(_COPY * np.median(gaps), _IDENTICAL) if len(gaps) else 0
        for pair in np.flatnonzero(gaps < bound):
            copies.setdefault(int(has[later[pair]]), int(has[earlier[pair]]))
    return copies
