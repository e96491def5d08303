"""The loudest moments of a continuous recording, and how rare each is in the noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.fft import idct

from ..._typing import Array
from ...fitting._leadfield import Leadfield
from ...prepare._problem import Piece, Problem
from ...prepare.spectra._band import SEGMENT
from ...prepare.spectra._segments import Segments
from .._geometry import geometry_of
from ..waveforms._levels import Segment, segments
from ..waveforms._noise import NoiseModel
from ..waveforms._responses import best_fields

# So many of the loudest cells of each length are kept of the noise, which bounds memory.
_N_USUAL = 4096
# So many of those, of each length, are scanned for the largest power of a dipole.
_N_SCANNED = 4


@dataclass(frozen=True)
class Cells:
    """Whitened ``columns`` (rank, n), each of ``length`` samples from one of ``starts``."""

    columns: Array
    starts: Array
    length: float


def loudest_cells(
    segment: Segment, sfreq: float, projector: Array, count: int
) -> Iterator[Cells]:
    """Yield the cells of 1, 2, 4, ... samples, up to half a second, from the loudest down.

    Only their power within the projector ``projector`` counts.
    """
    n_times = segment.data.shape[1]
    modes = segment.modes.astype(np.float32)
    for step in 2 ** np.arange(max(int(np.log2(SEGMENT * sfreq / 2)), 0) + 1):
        n_cells = int(np.clip(round(n_times / step), 1, modes.shape[1]))
        cells = idct(modes[:, :n_cells], norm="ortho")
        order = np.argsort(
            -np.sum((projector.astype(np.float32) @ cells) ** 2, axis=0)
        )[:count]
        yield Cells(cells[:, order], order * n_times / n_cells, n_times / n_cells)


@dataclass(frozen=True)
class NoiseEvents:
    """What the noise recording holds.

    Attributes
    ----------
    columns : list of array, shape (rank, n)
        Its loudest cells, for each length.
    largest : float
        The most power that a dipole finds in one of them.
    longer : float
        How many times as long the window is.
    """

    columns: list[Array]
    largest: float
    longer: float

    @classmethod
    def of(
        cls, problem: Problem, other: Segments, noise: NoiseModel, leadfield: Leadfield
    ) -> "NoiseEvents":
        """Read the noise recording."""
        found: list[Array] = []
        everything = np.eye(leadfield.rank)
        rest = replace(problem, pieces=partial(_pieces, other))
        for segment in segments(rest, noise, geometry_of(leadfield)):
            new = [
                c.columns
                for c in loudest_cells(segment, problem.sfreq, everything, _N_USUAL)
            ]
            found = (
                [_loudest(np.hstack(p)) for p in zip(found, new, strict=True)]
                if found
                else new
            )
        top = np.hstack([cells[:, :_N_SCANNED] for cells in found]).T
        largest = np.max(np.sum(best_fields(leadfield, top) * top, axis=1) ** 2)
        return cls(found, float(largest), problem.n_times / (len(other) * other.length))

    def along(self, fields: Array, scale: int) -> Array:
        """Return the most power along each of some fields (n, rank), at one length."""
        powers = (fields.astype(np.float32) @ self.columns[scale]) ** 2
        return np.asarray(np.maximum(powers.max(axis=1), 1))


def _loudest(columns: Array) -> Array:
    return columns[:, np.argsort(-np.sum(columns**2, axis=0))[:_N_USUAL]]


def _pieces(noise: Segments) -> Iterator[Piece]:
    return (Piece(data, data[:, :0], (0, data.shape[1])) for data in noise.stretches())
