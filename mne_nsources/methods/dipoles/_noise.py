"""The noise of one part of the window, as dipoles see it."""

from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import polygamma

from ... import _constants as const
from ..._numerics import ROUNDING
from ..._typing import Array
from ...prepare._times import Span
from ...whitening._eigenvalues import most_signal
from ...whitening._tiles import Tile
from ...whitening._whitened import Segment, WhitenedData
from ._geometry import Geometry
from ._null import Null


class NoiseLevels:
    """The noise variance by band and by field, measured beside the signal.

    Random dipole fields probe the window and the noise recording, after the signal's
    patterns and time courses are projected out. Their mean power is a band's level.
    How much more their powers differ than chance allows says how far one field can
    depart from it, and that field's own noise is weighed against this (Smyth, 2004).

    Parameters
    ----------
    window : WhitenedData
        For its noise.
    geometry : Geometry
        For the probes.
    segment : Segment
        The part of the window.
    signal : tuple of array | None
        Orthonormal patterns (rank, n) and time courses (n_modes, n) that hold all the
        signal. Before the search, ``None`` takes the signal components.
    """

    def __init__(
        self,
        window: WhitenedData,
        geometry: Geometry,
        segment: Segment,
        signal: tuple[Array, Array] | None = None,
    ) -> None:
        modes, n_times = segment.modes, segment.data.shape[1]
        patterns, courses = signal or _signal_components(segment)
        self._has_artefacts = window.has_artefacts
        self._geometry, self._coloured = geometry, window.coloured
        # A whitener that had to be learnt is never exact, least of all from few samples.
        learnt = window.coloured or window.corrected
        overfit = min(window.channels_per_sample, 1)
        self._blur = learnt * (1 + overfit) / const.WHITENER_DOF
        self._n_modes = modes.shape[1]
        self._columns = np.hstack([modes - modes @ courses @ courses.T, window.noise])
        self._in_window = np.arange(self._columns.shape[1]) < self._n_modes
        self._at = np.r_[np.arange(self._n_modes), window.frequencies * n_times]
        free = (1 - np.sum(courses**2, axis=1)) * modes.any(axis=0)
        self._counts = np.r_[np.maximum(free, 0), np.ones(window.noise.shape[1])]
        # With so little, the covariance has to be taken at its word.
        self._unchecked = self._counts.sum() + 1 < const.FEW_SAMPLES
        self._floor = max(ROUNDING * np.mean(modes**2), np.finfo(float).tiny ** 0.5)
        patterns = patterns[:, : most_signal(len(patterns))]
        powers = (beside(geometry.probes, patterns) @ self._columns) ** 2
        self._powers = powers.mean(axis=0)
        self._levels: dict[Span, float] = {}
        self._patterns = patterns
        # Weak sources in the window would pass for a difference between fields.
        in_window = signal is not None and not window.noise.size
        self._spread = self._excess_spread(powers, self._in_window == in_window)

    def level(self, band: Span) -> float:
        """Return the variance along a typical dipole field."""
        if band not in self._levels:
            self._levels[band] = self._mean(self._powers, band)
        return self._levels[band]

    def octaves(self) -> list[Span]:
        """Return the modes by octave. The first reaches up to the baseline's slowest."""
        reach = np.sort(self._at[~self._in_window])[: const.FEW_SAMPLES].max(initial=0)
        first = max(const.FEW_SAMPLES, int(reach) + 1)
        lows = np.r_[0, first << np.arange(self._n_modes.bit_length())]
        return list(pairwise([*lows[lows < self._n_modes].tolist(), self._n_modes]))

    def split(self, courses: Array) -> Array:
        """Return the variance in the dipolar directions and in the rest, shape (2, n).

        Each of the unit ``courses`` (n_modes, n) weighs the octaves by its own spectrum.
        """
        octaves = self.octaves()
        shares = np.add.reduceat(courses**2, [low for low, _ in octaves])
        levels = [[self._mean(part, band) for band in octaves] for part in self._split]
        return np.asarray(levels @ shares)

    @cached_property
    def _split(self) -> tuple[Array, Array]:
        columns, patterns = self._columns, self._patterns
        inside, outside = self._geometry.split(
            columns - patterns @ (patterns.T @ columns)
        )
        n_free = max(self._geometry.dipolar.shape[1] - patterns.shape[1], 1)
        return inside / n_free, outside

    def dof(self, band: Span, n_own: float = 0.0) -> float:
        """Return the degrees of freedom of one field's variance, given its own samples."""
        return 1 / (1 / (self.prior_dof(band) + n_own) + self._blur)

    def null(self, tile: Tile, n_own: float = 0.0) -> Null:
        """Return the distribution of the best dipole's power over its noise in a tile."""
        dof = self.dof(tile.band, n_own)
        return Null(self._geometry, tile.size, tile.size, dof, tile.n_tests)

    def along(self, field: Array, tile: Tile) -> tuple[float, Null]:
        """Return the variance along a unit field outside a tile, and the null."""
        used, prior = self._in_band(tile.band), self.prior_dof(tile.band)
        own = np.sum((field @ self._columns[:, used]) ** 2)
        own -= np.sum(tile.cells(field @ self._columns[:, : self._n_modes]) ** 2)
        n_own = max(self._counts[used].sum() - (tile.size - 1), 0)
        level = (prior * self.level(tile.band) + own) / (prior + n_own)
        null = self.null(tile, n_own)
        if self._has_artefacts:
            # Twitches give heavy tails, and each cell is one more chance to catch one.
            dof = min(null.noise_dof, const.ARTEFACT_DOF)
            null = replace(null, noise_dof=dof, n_tests=null.n_tests * tile.size)
        return float(level), null

    def _in_band(self, band: Span) -> Array:
        if not self._coloured:
            return np.ones(len(self._at), bool)
        return (self._at >= band[0]) & (
            self._at < max(band[1], band[0] + const.FEW_SAMPLES)
        )

    def _mean(self, powers: Array, band: Span) -> float:
        """Return the mean power in a band, of the window and the noise together.

        The window decides if it is the noisier, since a baseline that went into the
        covariance looks quieter than new noise. Each mean starts from the next wider
        one, with the weight of one sample.
        """
        if self._unchecked:
            return 1.0
        level, levels = powers.sum() / self._counts.sum(), [self._floor]
        for part in (self._in_band(band), self._in_band(band) & self._in_window):
            level = (powers[part].sum() + level) / (self._counts[part].sum() + 1)
            levels.append(level)
        return float(max(levels))

    def prior_dof(self, band: Span) -> float:
        """Return the degrees of freedom with which a band's level holds for one field."""
        if self._unchecked:
            return 1 / ROUNDING
        count = self._counts[self._in_band(band)].sum() + 1
        return float(
            1 / (self._spread / 2 + 1 / (self._geometry.n_independent * count))
        )

    def _excess_spread(self, powers: Array, part: Array) -> float:
        """Return the variance of the probes' log levels beyond that of chance."""
        count = self._counts[part].sum()
        if count < 2:
            return 0.0
        chance = polygamma(1, count / 2) * (
            1 + np.sqrt(2 / self._geometry.n_independent)
        )
        logs = np.log(powers[:, part].sum(axis=1) + self._floor)
        return float(max(np.var(logs) - chance, 0))


def beside(fields: Array, patterns: Array) -> Array:
    """Return rows as unit vectors, after orthonormal columns are projected out."""
    rest = fields - fields @ patterns @ patterns.T
    return np.asarray(
        rest / np.maximum(np.linalg.norm(rest, axis=-1, keepdims=True), ROUNDING)
    )


def _signal_components(segment: Segment) -> tuple[Array, Array]:
    """Return the signal components' patterns and time courses, as orthonormal columns."""
    patterns = segment.signal_patterns
    return patterns, np.linalg.qr(segment.modes.T @ patterns)[0]
