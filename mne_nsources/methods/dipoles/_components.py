"""The few columns that the dipoles are fitted to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ... import _constants as const
from ..._typing import Array
from ...prepare._problem import components_of
from ._geometry import Geometry
from ._null import Null
from ._responses import Findings, Response


@dataclass(frozen=True)
class Components:
    """The data along the responses' time courses, in units of the noise along dipoles.

    Attributes
    ----------
    data : array, shape (rank, n_columns)
        First the principal components of the responses, then the rest of their tiles.
    weights : array, shape (n_columns,)
        1 for a principal component, and less for the rest.
    noise : array, shape (2, n_columns)
        The noise variance in the directions that dipoles have, and in the others.
    null : Null
        Of the weighted sum of what one more dipole gains from noise.
    responses : array, shape (rank, n_responses)
        The data along each response.
    evidence : array, shape (n_responses,)
        For each response.
    """

    data: Array
    weights: Array
    noise: Array
    null: Null
    responses: Array
    evidence: Array

    @property
    def noise_powers(self) -> Array:
        """Each column's sum of squares if it held only noise."""
        rank, n_dipolar = self.null.geometry.dipolar.shape
        return np.asarray(
            n_dipolar * self.noise[0] + (rank - n_dipolar) * self.noise[1]
        )

    @cached_property
    def powers(self) -> Array:
        """Each column's sum of squares beyond the noise; zero for the rest of the tiles."""
        excess = np.sum(self.data**2, axis=0) - self.noise_powers
        return np.asarray(np.maximum(excess, 0) * (self.weights == 1))


@dataclass(frozen=True)
class Part:
    """What one segment adds to `Components`; it is small however long that is."""

    responses: Array
    evidence: Array
    noise: Array
    rest: Array
    weights: Array
    dof: float


def reduce_segment(found: Findings, keep: Array) -> Part:
    """Return the data along the responses that ``keep`` marks, and their tiles' rest."""
    kept = [found.responses[k] for k in np.flatnonzero(keep)]
    levels = np.array([found.noise.level(r.tile.band) for r in kept])
    courses = np.array([r.course for r in kept]).T
    others, weights = _rest_of_tiles(kept, courses)
    return Part(
        found.modes @ courses / np.sqrt(levels),
        found.evidence[keep],
        found.noise.split(courses) / levels,
        found.modes @ others / np.sqrt(levels.mean()),
        weights,
        found.noise.prior_dof(kept[0].tile.band),
    )


def _rest_of_tiles(responses: list[Response], courses: Array) -> tuple[Array, Array]:
    r"""Return the tiles' other time courses, and the weight of each.

    A source that is merged with another shows mostly along that one's time course, and
    a little in the rest of its tile. Each tile spreads a fixed prior variance over its
    cells, and a direction with variance :math:`\gamma` gets the Wiener weight
    :math:`\gamma / (1 + \gamma)`.
    """
    rows = [np.zeros((0, len(courses)))]
    for tile in (
        r.tile for r in responses if const.TILE_REST / r.tile.size > const.WEAKEST_MODE
    ):
        spread = np.sqrt(const.TILE_REST / tile.size) * np.eye(tile.size)
        rows.append(tile.modes(spread, len(courses)))
    prior = np.vstack(rows).T
    others, variances = components_of(prior - courses @ (courses.T @ prior))
    useful = variances > const.WEAKEST_MODE
    return others[:, useful], variances[useful] / (1 + variances[useful])


def join(parts: list[Part], geometry: Geometry) -> Components:
    """Pool the segments' responses, and keep the rest of the strongest one's tiles."""
    responses = np.hstack([part.responses for part in parts])
    main = max(parts, key=lambda part: float(np.sum(part.responses**2)))
    patterns, sizes, mixing = np.linalg.svd(responses, full_matrices=False)
    count = responses.shape[1]
    noise = np.hstack([part.noise for part in parts]) @ mixing.T**2
    # Satterthwaite's chi-square for the weighted sum.
    mean, square = count + main.weights.sum(), count + np.sum(main.weights**2)
    return Components(
        np.hstack([patterns * sizes, main.rest]),
        np.r_[np.ones(len(sizes)), main.weights],
        np.c_[
            noise, np.tile(main.noise.mean(axis=1, keepdims=True), len(main.weights))
        ],
        Null(geometry, mean, mean**2 / square, main.dof),
        responses,
        np.concatenate([part.evidence for part in parts]),
    )
