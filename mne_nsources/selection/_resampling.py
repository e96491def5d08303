"""Refit the dipoles to resampled replicates, which shows how well those fix them."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from .. import _constants as const
from .._typing import Array
from ..fitting._dipole import Source, positions_of
from ..fitting.inference._precision import fixed_directions
from ._search import DipoleSearch

_UPPER_QUANTILE = 0.975
# In metres. Two or three replicates cannot show an error in every direction.
_LEAST_ERROR = 0.001


def resampled_fits(
    search: DipoleSearch, sources: list[Source], own: Array
) -> list[list[Source]]:
    """Return the dipoles of each bootstrap sample (Efron, 1979).

    ``own`` (n_replicates, rank, n_fields) are the replicates' fields, of whose mean the data of
    the ``search`` are combinations. Each fit starts from the ``sources``, and keeps their order.
    """
    count = len(own)
    rng = np.random.default_rng(0)
    columns = own @ np.linalg.lstsq(own.mean(axis=0), search.data)[0]
    shares = (
        rng.multinomial(count, np.full(count, 1 / count), const.N_RESAMPLINGS) / count
    )
    return [
        replace(search, data=np.tensordot(share, columns, 1)).refined(sources)
        for share in shares
    ]


def resampled_errors(
    sources: list[Source], fits: list[list[Source]], n_replicates: int
) -> tuple[Array, Array]:
    """Return the covariances (n_sources, 3, 3) of the positions, and those of the directions.

    Few replicates understate their own spread, so these grow as Student's t does.
    """
    student = stdtrit(n_replicates - 1, _UPPER_QUANTILE) / ndtri(_UPPER_QUANTILE)
    factor = student**2 * n_replicates / (n_replicates - 1) / len(fits)
    moves = np.array([positions_of(fit) for fit in fits]) - positions_of(sources)
    first = np.array([source.orientation for source in sources])
    turned = np.array([[source.orientation for source in fit] for fit in fits])
    turns = turned * np.sign(np.sum(turned * first, axis=-1, keepdims=True)) - first
    places, directions = (
        factor * np.einsum("dsi,dsj->sij", x, x) for x in (moves, turns)
    )
    fixed = np.array([fixed_directions(source) for source in sources])
    return places + _LEAST_ERROR**2 * np.eye(3), fixed @ directions @ fixed
