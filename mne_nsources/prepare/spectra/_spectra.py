"""The Fourier coefficients of a window and of its noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._typing import Array
from ..covariance._whitener import Whitener
from ..samples._reader import MAX_VALUES, Reader
from ..samples._times import Span, good_spans
from ._band import SEGMENT, Band, bins_of, segment_length, sidebands, within
from ._segments import Segments

# In Hz, where rhythms are sought if no band is given. It stops short of the mains.
SEARCHED = 1.0, 45.0
# A Raw of so many segments has a spectrum worth testing.
LEAST_SEGMENTS = 8
# With so many segments of a Raw, chance moves a ratio of powers by about 5%.
_MOST_SEGMENTS = 256
_NARROW = (
    "The band {:g} to {:g} Hz is too narrow for the {what}, whose longest good stretch "
    "of {has:.3g} s would have to be {needs:.3g} s. Widen the band, or the {what}."
)
_NO_NOISE = (
    "There is no noise to compare the band {:g} to {:g} Hz with: no baseline of "
    "{needs:.3g} s, and no room below the band within the recording's filters. Pass a "
    "recording without the rhythm as noise, or data that were filtered less."
)


@dataclass(frozen=True)
class NoiseSpans:
    """Where the noise is: in these ``spans`` of a ``reader``, of the kind ``origin``."""

    reader: Reader
    spans: list[Span]
    origin: str


@dataclass(frozen=True)
class Spectra:
    """A window and its noise, in segments of one length.

    Attributes
    ----------
    segments, noise_segments : Segments
        Without the second, the frequencies beside a band are its noise.
    origin : str
        Which noise that is, as the result reports it.
    band : tuple of float | None
        The band that was asked for.
    bins : array of int, shape (n_bins,)
        From an octave under the band to an octave over it, within the filters.
    whitener : Whitener
        The space that the coefficients lie in.
    """

    segments: Segments
    noise_segments: Segments | None
    origin: str
    band: Band | None
    bins: Array
    whitener: Whitener

    @cached_property
    def frequencies(self) -> Array:
        """Of the bins, in Hz."""
        sfreq = self.segments.sfreq
        return bins_of(self.segments.length, sfreq)[self.bins]

    @property
    def share(self) -> float:
        """The share of white noise's power that lies in the band, or else 1."""
        if self.band is None:
            return 1.0
        return float(
            2 * within(self.frequencies, self.band).sum() / self.segments.length
        )

    @cached_property
    def window(self) -> Array:
        """The window's whitened coefficients, shape (n_segments, n_bins, rank).

        Their variance is that of the data after filtering to the band. Past the bound on
        memory, they are from trials or segments that are spread evenly.
        """
        return self._held(self.segments)

    @cached_property
    def noise(self) -> Array | None:
        """The same for the noise, unless that is the sidebands."""
        return None if self.noise_segments is None else self._held(self.noise_segments)

    @property
    def n_pairs(self) -> int:
        """How many trials or segments have both a window and a noise of their own."""
        if self.noise_segments is None:
            return len(self.window)
        return len(self.window) // len(self.segments.starts) * self._same_trials

    @property
    def _same_trials(self) -> bool:
        other = self.noise_segments
        return bool(other and other.reader is self.segments.reader and other.n_trials)

    def _held(self, segments: Segments) -> Array:
        count = len(segments)
        if self._same_trials:
            count = max(len(self.segments), len(self.noise_segments or ()))
        step = -(-count * len(self.bins) * self.whitener.rank // MAX_VALUES)
        step = step if segments.n_trials else max(step, -(-count // _MOST_SEGMENTS))
        matrix = self.whitener.matrix.T * np.sqrt(self.share)
        parts = segments.coefficients(self.bins, step)
        return np.concatenate([_times(part, matrix) for part in parts])

    def in_band(
        self, window: Array, noise: Array | None, band: Band
    ) -> tuple[Array, Array]:
        """Return the band's part of arrays shaped like `window` and `noise`."""
        inside = within(self.frequencies, band)
        if noise is not None:
            return window[:, inside], noise[:, inside]
        beside, weights = sidebands(self.frequencies, band)
        scales = np.sqrt(weights).astype(np.float32)[:, None]
        return window[:, inside], window[:, beside] * scales


def _times(coefficients: Array, matrix: Array) -> Array:
    """Multiply by a real matrix, which is faster part by part, and keep single precision."""
    flat = coefficients.reshape(-1, len(matrix))
    product = np.empty((len(flat), matrix.shape[1]), np.complex64)
    product.real, product.imag = (
        np.array(part) @ matrix for part in (flat.real, flat.imag)
    )
    return product.reshape(*coefficients.shape[:2], -1)


def band_spectra(
    window: Segments, noise: NoiseSpans, band: Band, passband: Band, whitener: Whitener
) -> Spectra:
    """Choose the segments for a band, and its noise; refuse a band that has none."""
    sfreq = window.sfreq
    needs = 1 / (band[1] - band[0])
    ours = _longest(window.reader, window.spans)
    theirs = _longest(noise.reader, noise.spans)
    alone, shared = (segment_length(band, sfreq, n) for n in (ours, min(ours, theirs)))
    if not alone or (not shared and noise.origin in ("recording", "interval")):
        what, has = ("noise", theirs) if alone else ("window", ours)
        raise ValueError(_NARROW.format(*band, what=what, has=has / sfreq, needs=needs))
    frequencies = bins_of(shared or alone, sfreq)
    reach = band[1] - band[0]
    step = frequencies[0]
    near = min(band[0] / 2, band[0] - reach / 2 - 3 * step), 2 * band[1] + 3 * step
    bins = np.flatnonzero(within(frequencies, near) & within(frequencies, passband))
    if shared:
        other = Segments(noise.reader, noise.spans, shared)
        return Spectra(
            replace(window, length=shared), other, noise.origin, band, bins, whitener
        )
    if not len(sidebands(frequencies[bins], band)[0]):
        raise ValueError(_NO_NOISE.format(*band, needs=needs))
    return Spectra(
        replace(window, length=alone), None, "sidebands", band, bins, whitener
    )


def searched_spectra(
    window: Segments, noise: NoiseSpans, passband: Band, whitener: Whitener
) -> Spectra | None:
    """Return the spectra in which to look for bands, if the Raw is long enough."""
    sfreq = window.sfreq
    window = replace(window, length=max(round(SEGMENT * sfreq), 1))
    frequencies = bins_of(window.length, sfreq)
    bins = np.flatnonzero(within(frequencies, SEARCHED) & within(frequencies, passband))
    if len(window) < LEAST_SEGMENTS or not len(bins):
        return None
    other = Segments(noise.reader, noise.spans, window.length)
    if not len(other):
        return Spectra(window, None, "sidebands", None, bins, whitener)
    return Spectra(window, other, noise.origin, None, bins, whitener)


def _longest(reader: Reader, spans: list[Span]) -> int:
    parts = (part for span in spans for part in good_spans(span, reader.bad))
    return max((stop - start for start, stop in parts), default=0)
