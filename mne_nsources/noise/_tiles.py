"""Search time and time scale for where a time course has its power."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.fft import dct, idct

from .. import _constants as const
from .._utils import Array
from ..prepare._reader import Span

# Fields are taken so many values at a time, which a processor's cache holds, yet enough of them
# to vectorise.
_CHUNK_VALUES = 2**18
_LEAST_CHUNK = 16
# Up to so many modes, one matrix product is faster than a transform for each band.
_DENSE_MODES = 400
_MAX_CACHED = 4
_LARGEST = 1e12  # Sums of squares then stay within single precision.


@dataclass(frozen=True)
class Tile:
    """A band of frequencies during an interval of time.

    The inverse cosine transform of a band's modes gives as many cells, which follow
    one another in time, and in which white noise is white again. A tile is a run of
    them, so the power of noise in it is chi-square with ``size`` degrees of freedom.

    Attributes
    ----------
    band : tuple of int
        Its first mode, and one past its last.
    start, size : int
        Its first cell, and how many it has.
    n_tests : float
        The correction for the search: the chance of a false alarm in any tile is at most
        the largest of the tiles' own chances times their ``n_tests``.
    """

    band: Span
    start: int
    size: int
    n_tests: float

    def cells(self, modes: Array) -> Array:
        """Return the tile's part (..., size) of modes (..., n_modes)."""
        cells = idct(modes[..., slice(*self.band)], norm="ortho")
        return np.asarray(cells[..., self.start : self.start + self.size])

    def split(self, modes: Array) -> tuple[Array, Array]:
        """Return the cells of one time course that are in the tile, and the band's others."""
        cells = idct(modes[slice(*self.band)], norm="ortho")
        stop = self.start + self.size
        others = np.concatenate([cells[: self.start], cells[stop:]])
        return cells[self.start : stop], others

    def modes(self, cells: Array, n_modes: int) -> Array:
        """Return the modes (..., n_modes) of a time course that lies in the tile."""
        low, high = self.band
        band = np.zeros((*cells.shape[:-1], high - low))
        band[..., self.start : self.start + self.size] = cells
        modes = np.zeros((*cells.shape[:-1], n_modes))
        modes[..., low:high] = dct(band, norm="ortho")
        return modes

    def samples(self, n_times: int) -> slice:
        """Return the samples that the tile covers in a stretch of this length."""
        width = n_times / (self.band[1] - self.band[0])
        stop = (self.start + self.size) * width
        return slice(int(self.start * width), int(np.ceil(stop)))


class Tiling:
    """All tiles of a stretch with so many modes.

    Bands end half an octave apart, and start at zero (for peaks and plateaus) or an
    octave lower (for oscillations). Runs have 1, 2, 4, ... cells, up to the whole band,
    and overlap by half. Each shape of tile gets an equal share of the false alarms, so
    a sustained source does not pay for the many places where a brief one could be.

    The arrays ``sizes``, ``lows``, ``tops`` and ``n_tests`` have each tile's number of cells,
    the two ends of its band, and its Bonferroni correction.
    """

    def __init__(self, n_modes: int) -> None:
        steps = np.arange(2 * np.log2(n_modes) + 1) / 2
        tops = np.unique(np.maximum(np.round(n_modes / 2**steps), 1)).astype(int)
        self.bands = [(0, top) for top in tops.tolist()]
        self.bands += [(top // 2, top) for top in tops.tolist() if top > 1]
        lengths = [high - low for low, high in self.bands]
        shapes = [
            (band, size, _starts(length, max(size // 2, 1), size))
            for band, length in enumerate(lengths)
            for size in _sizes(length)
        ]
        counts = [len(starts) for _, _, starts in shapes]
        self._band = np.repeat([band for band, _, _ in shapes], counts)
        self.sizes = np.repeat([size for _, size, _ in shapes], counts)
        self._start = np.concatenate([starts for _, _, starts in shapes])
        self._first = self._start + np.cumsum([0, *lengths])[self._band]
        self.n_tests = np.repeat(counts, counts) * float(len(shapes))
        self.lows, self.tops = np.array(self.bands)[self._band].T
        self._matrix = None
        if n_modes <= _DENSE_MODES:
            self._matrix = self._cells(np.eye(n_modes, dtype=np.float32))

    def best(self, course: Array) -> Tile:
        """Return the first tile of `ranked`, for the modes of one time course."""
        return self.ranked(np.ones((1, 1)), course[None], 1)[0][0]

    def ranked(
        self, fields: Array, modes: Array, count: int
    ) -> tuple[list[Tile], Array]:
        r"""Return the tiles whose power is least likely to be noise, and their fields.

        Tiles are ranked by the exponent of the chi-square tail, less that correction,

        .. math:: \tfrac12 \big(t - d - d \log(t / d)\big) - \log n_{tests},

        for the power :math:`t` of the best field in :math:`d` cells, over ``RANKING_NOISE``.
        Against the mean noise, a long tile along a noisy field would outrank any brief one.
        ``fields`` (n_fields, rank) are unit rows, and ``modes`` (rank, n_modes) the data.
        """
        step = max(_CHUNK_VALUES // len(self.sizes), _LEAST_CHUNK)
        powers = np.zeros(len(self.sizes))
        winners = np.zeros(len(self.sizes), int)
        for start in range(0, len(fields), step):
            some = self._powers(fields[start : start + step] @ modes)
            best = some.argmax(axis=1)
            most = some[np.arange(len(best)), best]
            winners = np.where(most > powers, start + best, winners)
            powers = np.maximum(powers, most)
        order = np.argsort(-self._scores(powers), kind="stable")[:count]
        return [self.tile(int(k)) for k in order], fields[winners[order]]

    def total_powers(self, courses: Array) -> Array:
        """Return each tile's power, summed over some time courses (n, n_modes)."""
        return np.asarray(self._powers(courses).sum(axis=1), float)

    def denoised(self, course: Array) -> Array:
        """Return the mean of a time course's parts in its best tiles, weighted by their odds.

        Overlapping tiles are often almost as good as the best. The mean then changes
        little with the data, where the best alone would jump.
        """
        scores = self._scores(self._powers(course[None])[:, 0])
        best = np.argsort(-scores, kind="stable")[: const.AVERAGED_TILES]
        odds = np.exp(scores[best] - scores[best[0]])
        tiles = map(self.tile, best.tolist())
        parts = [tile.modes(tile.cells(course), len(course)) for tile in tiles]
        return np.asarray(odds @ parts / odds.sum())

    def _scores(self, powers: Array) -> Array:
        ratios = np.maximum(powers / (const.RANKING_NOISE * self.sizes), 1)
        tails = self.sizes * (ratios - 1 - np.log(ratios)) / 2
        return np.asarray(tails - np.log(self.n_tests))

    def whole(self) -> Tile:
        """Return the tile that holds everything."""
        return self.tile(int(self.sizes.argmax()))

    def tile(self, index: int) -> Tile:
        """Return one tile."""
        return Tile(
            self.bands[self._band[index]],
            int(self._start[index]),
            int(self.sizes[index]),
            float(self.n_tests[index]),
        )

    def _powers(self, courses: Array) -> Array:
        """Return each tile's power, shape (n_tiles, n_courses)."""
        scaled = np.clip(courses.T, -_LARGEST, _LARGEST)
        columns = np.ascontiguousarray(scaled, np.float32)
        cells = self._cells(columns) if self._matrix is None else self._matrix @ columns
        cells **= 2
        sums = np.zeros((len(cells) + 1, len(courses)), np.float32)
        np.cumsum(cells, axis=0, out=sums[1:])
        powers = sums.take(self._first + self.sizes, axis=0)
        powers -= sums.take(self._first, axis=0)
        return powers

    def _cells(self, columns: Array) -> Array:
        """Return the cells of all bands, one below another, of modes (n_modes, n)."""
        return np.vstack(
            [idct(columns[low:high], axis=0, norm="ortho") for low, high in self.bands]
        )


@lru_cache(_MAX_CACHED)
def tiling_of(n_modes: int) -> Tiling:
    """Return the tiling, which depends on nothing but the number of modes."""
    return Tiling(n_modes)


def _sizes(length: int) -> list[int]:
    return sorted({min(2**k, length) for k in range(length.bit_length() + 1)})


def _starts(length: int, step: int, size: int) -> Array:
    last = length - size
    return np.unique(np.r_[np.arange(0, last, step), last])
