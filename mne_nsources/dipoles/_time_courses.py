"""The fitted sources' time courses, when they are active, and their spectra."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct, idct
from scipy.ndimage import label, maximum_filter1d, minimum_filter1d
from scipy.special import chdtrc, gammaln, ndtri

from .._utils import Array
from ..noise._tiles import Tile, tiling_of
from ..prepare._spectra import Band, Spectra, sidebands, within
from ._scan import Source, positions_of, split_turns, turning

# A source's own noise may have so many times the mean power along dipoles.
_NOISE_ALLOWANCE = 2.0
# The most tiles of one time course, or of a long one, one for so many modes.
_MAX_TILES = 16
_MODES_PER_TILE = 50

_ALPHA = 0.001


@dataclass(frozen=True)
class TimeCourses:
    """Some sources in whitened space, in the order that they are reported in.

    Attributes
    ----------
    dipoles : list of Source
        Empty for principal components.
    fields : array, shape (rank, n_sources)
        Their fields.
    filters : array, shape (n_sources, rank)
        The pseudo-inverse of those.
    values : array, shape (n_sources, n_times)
        The filtered data.
    signs : array, shape (n_sources,)
        What makes each one's peak positive.
    order : array of int, shape (n_sources,)
        Where each was among the method's own.
    turns : TimeCourses | None
        The same for the sources' second directions, with zeros for those that have none.
    """

    dipoles: list[Source]
    fields: Array
    filters: Array
    values: Array
    signs: Array
    order: Array
    turns: "TimeCourses | None" = None

    @classmethod
    def fit(
        cls, whitened: Array, fields: Array, dipoles: list[Source], fixed: bool
    ) -> "TimeCourses":
        """Fit data (rank, n_times), and put the dipoles with the largest moments first.

        The ``fields`` end with those of the dipoles' turns. Directions that the forward has
        ``fixed`` keep their signs.
        """
        filters = np.linalg.pinv(fields)
        turns = None
        if turning(dipoles):
            (fields, columns), (filters, rows) = (
                split_turns(fields, dipoles, 1),
                split_turns(filters, dipoles, 0),
            )
            ones = np.ones(len(dipoles))
            turns = cls([], columns, rows, rows @ whitened, ones, np.arange(len(ones)))
        values = filters @ whitened
        turned = (values.max(axis=1) < -values.min(axis=1)) & (not fixed)
        signs, order = 1.0 - 2 * turned, np.arange(len(values))
        found = cls(dipoles, fields, filters, values, signs, order, turns)
        return found[np.argsort(-np.sum(values**2, axis=1))] if dipoles else found

    def __getitem__(self, order: Array) -> "TimeCourses":
        """Return the sources in another order."""
        dipoles = [self.dipoles[k] for k in order] if self.dipoles else []
        rows = self.filters, self.values, self.signs, self.order
        filters, values, signs, places = (each[order] for each in rows)
        turns = self.turns[order] if self.turns else None
        return TimeCourses(
            dipoles, self.fields[:, order], filters, values, signs, places, turns
        )

    def goodness_of_fit(self, whitened: Array) -> Array:
        """Return the percentage of each column's power that all sources explain."""
        parts = (self, self.turns) if self.turns else (self,)
        fitted = sum(part.fields @ (part.filters @ whitened) for part in parts)
        return np.asarray(100 * np.sum(fitted**2, axis=0) / np.sum(whitened**2, axis=0))

    @property
    def amplitudes(self) -> Array:
        """The time courses as they are reported."""
        return np.asarray(self.values * self.signs[:, None])

    @property
    def positions(self) -> Array:
        """Of the dipoles, shape (n_dipoles, 3)."""
        return positions_of(self.dipoles)

    @property
    def orientations(self) -> Array:
        """Their directions, which go with ``amplitudes``."""
        signed = [d.orientation * self.signs[k] for k, d in enumerate(self.dipoles)]
        return np.reshape(signed, (-1, 3))

    def deviations(self, nave: float) -> Array:
        """Return the standard deviation of each time course's noise."""
        return np.asarray(np.linalg.norm(self.filters, axis=1) / np.sqrt(nave))


def residual_powers(whitened: Array, models: list[Array]) -> Array:
    """Return the sum of squares at each time that no fields leave, and each of ``models``."""
    total = np.sum(whitened**2, axis=0)
    fitted = (
        np.sum((np.linalg.qr(model)[0].T @ whitened) ** 2, axis=0) for model in models
    )
    return np.array([total, *(np.maximum(total - power, 0) for power in fitted)])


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


def plain_timing(courses: Array, deviations: Array) -> Timing:
    """Judge each sample of the time courses against their noise, one by one."""
    active = [
        stands_out(c, d, _ALPHA) for c, d in zip(courses, deviations, strict=True)
    ]
    return Timing(
        np.array(active, bool).reshape(courses.shape), np.abs(courses).argmax(axis=1)
    )


def with_rhythms(timing: Timing, ratios: Array, envelopes: Array | None) -> Timing:
    """Make the rhythms active throughout; one that falls peaks where its envelope is least."""
    peaks = timing.peaks
    if envelopes is not None:
        peaks = np.where(ratios < 1, envelopes.argmin(axis=1), peaks)
    return Timing(timing.active | ~np.isnan(ratios)[:, None], peaks)


def starts_early(sizes: Array) -> bool:
    """Tell whether a row's first sample stands out of unit noise, at over half its peak."""
    return bool(
        np.any(sizes[:, 0] > np.maximum(sizes.max(axis=1) / 2, -ndtri(_ALPHA / 2)))
    )


def active_stretches(active: Array, times: Array, sfreq: float) -> Array:
    """Return the source, the onset and the duration of each run, which a gap in ``times`` ends."""
    joined = active[:, 1:] & active[:, :-1] & (np.round(np.diff(times) * sfreq) == 1)
    sources, firsts = np.nonzero(active & ~np.pad(joined, ((0, 0), (1, 0))))
    lasts = np.nonzero(active & ~np.pad(joined, ((0, 0), (0, 1))))[1]
    return np.c_[sources, times[firsts], (lasts + 1 - firsts) / sfreq]


@dataclass(frozen=True)
class SourcePower:
    """The power of some sources. All but the densities are NaN for a transient.

    Attributes
    ----------
    peaks : array, shape (n_sources,)
        The frequency in Hz at which each differs most from the noise.
    window, noise : array, shape (n_sources,)
        The mean square of each one's time course in its band.
    densities : array, shape (n_sources, 2, n_bins)
        The spectra of the window and of the noise, in that unit for each Hz.
    """

    peaks: Array
    window: Array
    noise: Array
    densities: Array

    def __getitem__(self, order: Array) -> "SourcePower":
        """Return the sources in another order."""
        return SourcePower(*(values[order] for values in vars(self).values()))


def source_power(
    spectra: Spectra, filters: Array, bands: list[Band | None], nave: float
) -> SourcePower:
    """Measure the time courses that ``filters`` (n_sources, n_channels) give."""
    sfreq, frequencies = spectra.segments.sfreq, spectra.frequencies
    rows = filters @ spectra.whitener.colorer / np.sqrt(spectra.share * sfreq * nave)
    window = np.abs(spectra.window @ rows.T)
    noise = None if spectra.noise is None else np.abs(spectra.noise @ rows.T)
    ours, theirs = (
        _typical(x[:, None] ** 2).T
        for x in (window, window if noise is None else noise)
    )
    values = np.full((3, len(filters)), np.nan)
    for k, band in enumerate(bands):
        if band is not None:
            inside = within(frequencies, band)
            parts = spectra.in_band(window, noise, band)
            width = inside.sum() * sfreq / spectra.segments.length
            values[1:, k] = [width * _typical(part[..., k] ** 2) for part in parts]
            if noise is None:
                theirs[k] = _bridged(ours[k], frequencies, band)
            change = np.sign(values[1, k] - values[2, k]) * (ours[k] - theirs[k])
            values[0, k] = _peak(frequencies[inside], change[inside])
    return SourcePower(
        values[0], values[1], values[2], np.stack([ours, theirs], axis=1)
    )


def _typical(powers: Array) -> Array:
    """Return the mean of powers (n_segments, n_bins, ...), from the segments' cube roots.

    An artefact hardly moves that, and for Gaussian noise it has no bias.
    """
    n_bins = powers.shape[1]
    bias = np.exp(gammaln(n_bins + 1 / 3) - gammaln(n_bins)) / np.cbrt(n_bins)
    return np.asarray((np.cbrt(powers.mean(axis=1)).mean(axis=0) / bias) ** 3)


def _bridged(density: Array, frequencies: Array, band: Band) -> Array:
    """Return a spectrum whose band is replaced by the line between its sidebands."""
    beside = sidebands(frequencies, band)[0]
    inside = within(frequencies, band)
    below = frequencies[beside] < band[0]
    sides = [side for side in (beside[below], beside[~below]) if len(side)]
    centres, levels = (
        [x[side].mean() for side in sides] for x in (frequencies, density)
    )
    line = np.interp(frequencies, centres, levels)
    return np.where(inside, line, density)


def _peak(frequencies: Array, change: Array) -> float:
    """Return the centre of the largest bin and its neighbours."""
    top = int(change.argmax())
    near = slice(max(top - 1, 0), top + 2)
    weights = np.maximum(change[near], 0)
    return float(
        np.average(frequencies[near], weights=weights)
        if weights.any()
        else frequencies[top]
    )
