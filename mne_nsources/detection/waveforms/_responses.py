"""Find when something dipolar happens: matching pursuit over fields and tiles."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from scipy.special import chdtri

from ... import _constants as const
from ..._numerics import ROUNDING
from ..._typing import Array
from ...fitting._constraints import MAX_DIPOLES
from ...fitting._leadfield import Leadfield
from ...prepare._problem import components_of, leading_directions
from ...whitening._eigenvalues import noise_edge
from ...whitening._tiles import Tile, tiling_of
from .._geometry import geometry_of
from .._null import NullDistribution
from ._levels import Segment
from ._noise import NoiseModel

# The dipoles of so many principal components join the probes.
_N_LEADING = 4
# The median power of a cell of unit noise.
_MEDIAN_POWER = chdtri(1, 0.5)
# The evidence, its tile, and the field that it tests.
_Test = tuple[float, Tile, Array]


@dataclass(frozen=True)
class Response:
    """A time course in and around one tile, along which the data have a dipolar field.

    Attributes
    ----------
    tile : Tile
        When, and at which time scale.
    course : array, shape (n_modes,)
        A unit vector, orthogonal to those of earlier responses.
    evidence : float
        Against noise.
    """

    tile: Tile
    course: Array
    evidence: float


def find_responses(
    segment: Segment, noise: NoiseModel, leadfield: Leadfield
) -> list[Response]:
    """Take out responses until one is what noise gives.

    This is matching pursuit (Mallat and Zhang, 1993). The noise is measured again without
    each response, so that a strong one does not hide the next.
    """
    responses: list[Response] = []
    rest = segment.modes.copy()
    at = noise.modes.frequencies * segment.data.shape[1]
    columns = noise.modes.columns * segment.noise_gains
    gains = np.ones(rest.shape[1])
    while len(responses) < MAX_DIPOLES and norm(rest) > ROUNDING * norm(segment.modes):
        beside = _Background(columns * np.interp(at, np.arange(len(gains)), gains), at)
        evidence, tile, field = _dipole_test(rest * gains, leadfield, beside)
        course = _course(rest, tile, field, responses)
        responses.append(Response(tile, course, evidence))
        if evidence < 0:
            break
        rest -= np.outer(rest @ course, course)
        courses = np.array([response.course for response in responses]).T
        gains = segment.noise_beside(courses, geometry_of(leadfield)) ** -0.5
    return responses


@dataclass(frozen=True)
class _Background:
    """Columns (rank, n) of noise at unit level, and their frequencies in modes."""

    columns: Array
    at: Array

    def level(self, field: Array, tile: Tile, other_cells: Array) -> float:
        """Return the variance along a field in a tile's band, or in the next few modes.

        It is shrunk toward that of all fields, which is 1 (Smyth, 2004). A short baseline
        may miss a noisy field that a long window shows. So the field's ``other_cells``, in
        the band but outside the tile, can raise it. Their median ignores brief responses.
        """
        low, high = tile.band
        at = self.at
        reach = np.sort(at[at >= low])[: const.MIN_MODES].max(initial=0)
        noise = field @ self.columns[:, (at >= low) & ((at < high) | (at <= reach))]
        n_samples = const.LEVEL_PRIOR + len(noise)
        expected = float(const.LEVEL_PRIOR + noise @ noise) / n_samples
        n_cells = len(other_cells)
        if n_cells < const.MIN_MODES:
            return expected
        # One standard error below the median, so that chance seldom raises the level.
        rank = int((n_cells - np.sqrt(n_cells)) / 2)
        own = float(np.sort(other_cells**2)[rank] / _MEDIAN_POWER)
        own = min(max(own, expected), const.MAX_NOISE_GROWTH * expected)
        return (n_samples * expected + n_cells * own) / (n_samples + n_cells)


def _dipole_test(rest: Array, leadfield: Leadfield, noise: _Background) -> _Test:
    """Search with the probes, then improve the dipole and the tile in turn.

    A probe catches only part of a weak source, so several tiles get the full scan. The
    dipoles of the leading components join the probes, so that no strong one is missed.
    """
    tiling = tiling_of(rest.shape[1])
    geometry = geometry_of(leadfield)
    leading = leading_directions(rest, _N_LEADING)
    fields = np.vstack([geometry.probes, best_fields(leadfield, leading.T)])
    for _ in ("with the probes", "with the dipoles that those led to"):
        tiles, fields = tiling.ranked(fields, rest, const.N_FINALISTS)
        fields = best_fields(leadfield, _maps(rest, tiles, fields))
    tests = []
    for tile, field, seen in zip(tiles, fields, fields @ rest, strict=True):
        cells, other_cells = tile.split(seen)
        power = cells @ cells / noise.level(field, tile, other_cells)
        tests.append((NullDistribution.of(geometry, tile).evidence(power), tile, field))
    return max(tests, key=lambda test: test[0])


def _course(rest: Array, tile: Tile, field: Array, earlier: list[Response]) -> Array:
    """Return the unit time course of a field that was found in a tile, beside the earlier ones."""
    cells = tile.cells(rest)
    pattern = field
    directions, powers = components_of(cells)
    if powers[0] > const.CLEAR_COMPONENT * noise_edge(*cells.shape):
        pattern = directions[:, 0]  # Which has all of a response that is no dipole.
    course = tiling_of(rest.shape[1]).denoised(pattern @ rest)
    for response in earlier:
        course -= response.course * (response.course @ course)
    return _units(course)


def _maps(modes: Array, tiles: list[Tile], fields: Array) -> Array:
    """Return as rows the data along the time course that each field has in its tile."""
    courses = [
        tile.modes(tile.cells(seen), len(seen))
        for tile, seen in zip(tiles, fields @ modes, strict=True)
    ]
    return np.asarray(np.array(courses) @ modes.T)


def best_fields(leadfield: Leadfield, maps: Array) -> Array:
    """Return the unit field of the best dipole for each row of ``maps``."""
    weights = leadfield.project(_units(maps).T)
    places = np.sum(weights**2, axis=1).argmax(axis=1)
    fields = [
        w[:, p] @ leadfield.basis[:, p] for w, p in zip(weights, places, strict=True)
    ]
    return _units(np.array(fields, float))


def _units(rows: Array) -> Array:
    sizes = norm(rows, axis=-1, keepdims=True)
    return np.asarray(rows / np.where(sizes > 0, sizes, 1))
