"""Say when a source is active, from its time course."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct, idct
from scipy.ndimage import label, maximum_filter1d, minimum_filter1d
from scipy.special import chdtrc, ndtri

from ..._typing import Array
from ...whitening._tiles import Tile, tiling_of

# A source's own noise may have so many times the mean power along dipoles.
_NOISE_ALLOWANCE = 2.0
# The most tiles of one time course, or of a long one, one for so many modes.
_MAX_TILES = 16
_MODES_PER_TILE = 50


@dataclass(frozen=True)
class Timing:
    """When the sources are ``active`` (n_sources, n_times), and the sample of their ``peaks``.

    Samples are counted through the window, without its bad spans.
    """

    active: Array
    peaks: Array


def stands_out(course: Array, deviation: float, alpha: float) -> Array:
    """Return where a time course exceeds the noise, or else half of its own peak."""
    sizes = np.abs(course)
    return np.asarray(sizes >= min(-ndtri(alpha / 2) * deviation, sizes.max() / 2))


def activity(
    course: Array, modes: Array, levels: Array, alpha: float
) -> tuple[Array, float]:
    """Return when a time course is more than noise.

    It is smoothed to the fastest of its significant tiles, and is active where, within
    them, it stands out. Gaps as short as a zero crossing at that speed are closed.
    ``modes`` are its cosines at unit noise, and ``levels`` their noise before that.

    Returns the mask, and the chance of the best tile.
    """
    n_times = len(course)
    tiles, chance = _significant_tiles(modes, alpha)
    covered = np.zeros(n_times, bool)
    top = max(tile.band[1] for tile in tiles)
    for tile in tiles:
        covered[tile.samples(n_times)] = True
    smooth = idct(dct(course, norm="ortho")[:top], n=n_times, norm="ortho")
    deviation = np.sqrt(levels[:top].sum() / n_times)
    active = stands_out(smooth * covered, deviation, alpha)
    period = 2 * (n_times // top) + 1
    active = (
        minimum_filter1d(
            maximum_filter1d(active, period, mode="constant"), period, mode="constant"
        )
        | active
    )
    return _with_a_peak(
        active, smooth * covered, deviation, alpha / max(top * covered.mean(), 1)
    ), chance


def _with_a_peak(active: Array, course: Array, deviation: float, alpha: float) -> Array:
    """Keep the runs in which some sample stands out at a stricter ``alpha``.

    In a long tile, noise alone passes the usual one many times.
    """
    runs = label(active)[0]
    return np.asarray(
        active & np.isin(runs, runs[stands_out(course, deviation, alpha)])
    )


def _significant_tiles(modes: Array, alpha: float) -> tuple[list[Tile], float]:
    """Return the best tile and all further significant ones, and the first's chance."""
    tiles: list[Tile] = []
    tiling = tiling_of(len(modes))
    chances = []
    while len(tiles) < max(_MAX_TILES, len(modes) // _MODES_PER_TILE):
        tile = tiling.best(modes)
        cells = tile.cells(modes)
        power = cells @ cells / _NOISE_ALLOWANCE
        chances.append(tile.n_tests * chdtrc(tile.size, power))
        if tiles and chances[-1] > alpha:
            break
        tiles.append(tile)
        modes = modes - tile.modes(cells, len(modes))
    return tiles, float(chances[0])
