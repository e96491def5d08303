"""Explain each shared component by one dipole, or by a mirrored pair."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ... import _constants as const
from ..._typing import Array
from ...fitting._dipole import Source, positions_of
from ...fitting._leadfield import Leadfield
from ...fitting._mirror import mirrored_locations
from ...fitting._scan import grid_source
from ._constants import PAIR_SHARE


@dataclass(frozen=True)
class Topography:
    """Dipoles with one time course.

    Attributes
    ----------
    field : array, shape (rank,)
        Their joint whitened field.
    sources : list of Source
        One dipole or a pair, of which the stronger comes first.
    pair_share : float
        What the best pair left, over what the best single dipole left.
    """

    field: Array
    sources: list[Source]
    pair_share: float


def fit_topographies(
    leadfield: Leadfield, subspace: Array, limit: int
) -> list[Topography]:
    """Return a topography for each column of a ``subspace``, up to ``limit`` dipoles.

    This is RAP-MUSIC with independent topographies (Mosher and Leahy, 1999). Each step
    takes the field that lies most nearly in the subspace, beside the earlier ones.
    """
    pairs, found = mirrored_locations(leadfield), list[Topography]()
    singles = leadfield.basis[:, leadfield.visible].swapaxes(0, 1)
    for n_left in range(subspace.shape[1], 0, -1):
        room = limit - sum(len(one.sources) for one in found)
        free = _free_locations(leadfield, found)
        if not (room and free[leadfield.visible].any()):
            break
        taken = np.linalg.qr(
            np.reshape([one.field for one in found], (-1, leadfield.rank)).T
        )[0]
        left = np.linalg.svd(
            subspace - taken @ (taken.T @ subspace), full_matrices=False
        )[0][:, :n_left]
        misfit, one = _best(
            leadfield, singles, leadfield.visible[:, None], free, left, taken
        )
        both, pair = _best(leadfield, pairs.basis, pairs.locations, free, left, taken)
        # Under the error of any head model, there is nothing left for a pair to explain.
        share = max(both, const.EEG_ERROR / const.LOUDER) / max(
            misfit, const.EEG_ERROR / const.LOUDER
        )
        field, sources = pair if share < PAIR_SHARE and room > 1 else one
        found.append(Topography(field, sources, share))
    return found


def _free_locations(leadfield: Leadfield, found: list[Topography]) -> Array:
    places = positions_of([source for one in found for source in one.sources])
    return np.asarray(
        cdist(leadfield.positions, places).min(axis=1, initial=np.inf)
        >= const.PATCH_WIDTH
    )


def _best(
    leadfield: Leadfield,
    bases: Array,
    locations: Array,
    free: Array,
    subspace: Array,
    taken: Array,
) -> tuple[float, tuple[Array, list[Source]]]:
    """Return the least share of a field that lies outside the subspace, and its dipoles.

    ``bases`` (n, n_axes, rank) span the fields of each row of ``locations``. The ridge keeps
    two dipoles from gaining by cancelling.
    """
    allowed = free[locations].all(axis=1)
    if not allowed.any():
        return np.inf, (subspace[:, 0], [])
    bases, locations = bases[allowed].astype(float), locations[allowed]
    beside = bases - (bases @ taken) @ taken.T
    root = np.linalg.inv(
        np.linalg.cholesky(
            beside @ beside.mT + const.EEG_ERROR * np.eye(bases.shape[1])
        )
    )
    seen = root @ (beside @ subspace)
    powers, vectors = np.linalg.eigh(seen @ seen.mT)
    k = powers[:, -1].argmax()
    weights = root[k].T @ vectors[k, :, -1]
    own, halves = weights @ beside[k], weights.reshape(len(locations[k]), -1)
    order = np.argsort(-np.linalg.norm(halves, axis=1))
    sources = [grid_source(leadfield, int(locations[k, j]), halves[j]) for j in order]
    return float(1 - np.sum((own @ subspace) ** 2) / (own @ own)), (
        weights @ bases[k],
        sources,
    )
