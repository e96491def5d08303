"""Apply temporal whitening to a window and to its noise."""

import numpy as np

from .._typing import Array
from ..prepare._problem import Problem
from ..prepare._times import Span
from ._autoregressive import BLOCK, ARModel, blocks, is_centred

_COLUMNS_PER_DIRECTION = 40
_MIN_REPLICATES = 32
# With fewer values than this, a mode's variance is not known to within 10%.
_MIN_VALUES = 200
_MAX_CACHED = 8


class TemporalWhitener:
    """Turns spatially whitened time courses into independent columns.

    Parameters
    ----------
    colour : ARModel
        The noise's spectrum.
    problem : Problem
        The window, for its noise and single trials.
    matrix : array, shape (rank, n_channels)
        The spatial whitener for those.
    zeroed : tuple of int | None
        The samples whose mean was subtracted from the window.
    """

    def __init__(
        self, colour: ARModel, problem: Problem, matrix: Array, zeroed: Span | None
    ) -> None:
        self._colour, self._noise, self._matrix = colour, problem.noise, matrix
        self._cache: dict[tuple[int, Span | None], Array] = {}
        self._replicates: Array | None = None
        if problem.replicates is not None and problem.n_times <= BLOCK:
            self._measure(matrix @ problem.replicates, zeroed)

    def _measure(self, replicates: Array, zeroed: Span | None) -> None:
        """Scale each mode by the single trials, which also show drift and offsets."""
        modes = self._modes(replicates.shape[2], zeroed)
        columns = replicates @ modes
        if np.prod(columns.shape[:2]) < _MIN_VALUES or not columns.any():
            return
        sizes = np.sqrt(np.mean(columns**2, axis=(0, 1)))
        keep = sizes > 0.03 * np.median(sizes)
        sizes = sizes[keep] / np.median(sizes[keep])
        self._cache[replicates.shape[2], zeroed] = modes[:, keep] / sizes
        self._replicates = columns[..., keep] / sizes

    def _modes(self, n_times: int, zeroed: Span | None) -> Array:
        if (n_times, zeroed) not in self._cache:
            if len(self._cache) > _MAX_CACHED:
                self._cache.clear()  # Bad spans can make every length differ.
            self._cache[n_times, zeroed] = self._colour.modes(n_times, zeroed)
        return self._cache[n_times, zeroed]

    def apply(self, data: Array, zeroed: Span | None) -> Array:
        """Return the independent columns of an unbroken stretch."""
        if self._colour.is_white and self._replicates is None:
            if zeroed is None:
                return data
            if zeroed == (0, data.shape[1]):
                return _without_mean(data)
        return np.hstack(
            [part @ self._modes(part.shape[1], z) for part, z in blocks(data, zeroed)]
        )

    def noise_columns(self) -> tuple[Array, int]:
        """Return enough independent columns of noise, and how many replicates they are."""
        wanted = _COLUMNS_PER_DIRECTION * len(self._matrix)
        if self._replicates is not None:
            used = self._replicates[
                : max(wanted // self._replicates.shape[2], _MIN_REPLICATES)
            ]
            return np.hstack(list(used)), len(used)
        columns = [np.zeros((len(self._matrix), 0))]
        for segment in self._noise:
            columns.append(self._segment_columns(self._matrix @ segment))
            wanted -= columns[-1].shape[1]
            if wanted <= 0:
                break
        return np.hstack(columns), 0

    def _segment_columns(self, segment: Array) -> Array:
        if is_centred(segment):
            centred = segment - segment.mean(axis=1, keepdims=True)
            columns = self.apply(centred, (0, segment.shape[1]))
        else:
            columns = self.apply(segment, None)
        # A mode that the spectrum promised and the noise lacks is no sample of it.
        powers = np.mean(columns**2, axis=0)
        return np.asarray(columns[:, powers > 0.2 * np.median(powers)])


def _without_mean(data: Array) -> Array:
    """Reflect the constant time course onto the first sample, and drop that."""
    return np.asarray(
        data[:, 1:]
        - (data[:, :1] + data.sum(1, keepdims=True) / np.sqrt(data.shape[1]))
        / (1 + np.sqrt(data.shape[1]))
    )
