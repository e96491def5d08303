"""Pairs of dipoles at mirrored places, which one dipole at a time cannot find.

Two synchronous sources draw a single dipole to the midline between them, and from
there no second dipole leads to the pair. The mirror halves the source space.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .. import _constants as const
from .._numerics import RIDGE
from .._typing import Array
from ._dipole import Source, positions_of, residual, span, unit_fit
from ._leadfield import Leadfield
from ._scan import grid_source


@dataclass(frozen=True)
class _Pairs:
    """Pairs of ``locations``, their joint ``basis`` (n_pairs, n, rank) and its ``gram``."""

    locations: Array
    basis: Array
    gram: Array


def midline(leadfield: Leadfield) -> float:
    """Return the x of the mirror, which moves with the source space."""
    if "midline" not in leadfield.cache:
        leadfield.cache["midline"] = float(leadfield.gain.positions[:, 0].mean())
    found: float = leadfield.cache["midline"]
    return found


def symmetry(leadfield: Leadfield, sources: list[Source]) -> float:
    """Count the pairs that lie at mirrored places, each by a Gaussian of ``MIRROR_WIDTH``."""
    places = positions_of(sources) - [midline(leadfield), 0, 0]
    # Neighbours are no pair, and the step between the two is gradual.
    apart = np.clip(cdist(places[:, :1], places[:, :1]) / const.PATCH_WIDTH - 1, 0, 1)
    misses = cdist(places, places * [-1, 1, 1]) / const.MIRROR_WIDTH
    shares = np.exp(-0.5 * misses**2) * apart**2
    total = 0.0
    while shares.any():  # Each dipole is in one pair at most.
        pair = list(np.unravel_index(shares.argmax(), shares.shape))
        total += shares.max()
        shares[pair], shares[:, pair] = 0, 0
    return float(total)


def split_into_pair(
    leadfield: Leadfield, data: Array, sources: list[Source]
) -> list[list[Source]]:
    """Return the sets in which a pair replaces one dipole; none without pairs."""
    return [
        [*sources[:k], *sources[k + 1 :], *pair]
        for k in range(len(sources))
        if (pair := mirrored_pair(leadfield, data, sources, k))
    ]


def mirrored_pair(
    leadfield: Leadfield, data: Array, sources: list[Source], k: int
) -> list[Source]:
    """Return the pair that best takes over the time course of dipole k, if any can."""
    pairs = mirrored_locations(leadfield)
    others = sources[:k] + sources[k + 1 :]
    target = residual(data, others) @ unit_fit(data, sources)[1][k]
    if not (len(pairs.locations) and target.any()):
        return []
    vectors = np.c_[target / np.linalg.norm(target), span(others, leadfield.rank)]
    products = pairs.basis.reshape(-1, leadfield.rank) @ vectors.astype(np.float32)
    products = products.reshape(*pairs.basis.shape[:2], -1).astype(float)
    seen = products[..., :1]
    overlap = products[..., 1:]
    weights = np.linalg.solve(pairs.gram - overlap @ overlap.transpose(0, 2, 1), seen)
    best = np.sum(weights * seen, axis=(1, 2)).argmax()
    halves = weights[best].reshape(2, -1)
    return [
        grid_source(leadfield, int(index), half)
        for index, half in zip(pairs.locations[best], halves, strict=True)
    ]


def mirrored_locations(leadfield: Leadfield) -> _Pairs:
    if "pairs" not in leadfield.cache:
        some = leadfield.visible
        positions = leadfield.positions - [midline(leadfield), 0, 0]
        right = some[positions[some, 0] >= const.PATCH_WIDTH]
        left = some[KDTree(positions[some]).query(positions[right] * [-1, 1, 1])[1]]
        locations = np.c_[right, left][positions[left, 0] < 0]
        n_axes = 2 * len(leadfield.basis)
        basis = leadfield.basis[:, locations].transpose(1, 2, 0, 3)
        basis = basis.reshape(len(locations), n_axes, leadfield.rank)
        gram = basis @ basis.transpose(0, 2, 1) + RIDGE * np.eye(n_axes)
        leadfield.cache["pairs"] = _Pairs(locations, basis, gram)
    found: _Pairs = leadfield.cache["pairs"]
    return found
