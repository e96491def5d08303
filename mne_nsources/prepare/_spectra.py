"""The Fourier coefficients of a window and of its noise, in a band of frequencies."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from numbers import Real
from typing import Any

import mne
import numpy as np
from scipy.fft import rfft

from .._utils import ROUNDING, Array
from ._reader import MAX_VALUES, Reader, Span, good_spans, sample_at
from ._whitener import Whitener

Band = tuple[float, float]  # In Hz, with both ends included.
# In seconds. A rhythm keeps its amplitude for about so long, and 1 Hz is fine enough.
SEGMENT = 1.0
# A narrow band gets longer segments, so that it is so many bins wide.
_LEAST_BINS = 2
# FIF keeps a filter's edge in single precision.
_PRECISION = 1e-6

# The share of a segment that each end of the Tukey taper takes. It keeps a strong rhythm
# from leaking into other bands, and leaves neighbouring bins nearly independent.
_TAPERED = 1 / 8
_BATCH_VALUES = 2**19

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


def passband_of(*insts: Any) -> Band:
    """Return the frequencies that the filters of all the recordings pass."""
    infos = [inst.info for inst in insts]
    low = max(info["highpass"] or 0.0 for info in infos)
    high = min(min(info["lowpass"] or np.inf, info["sfreq"] / 2) for info in infos)
    return float(low), float(high)


def check_band(fmin: Any, fmax: Any, *insts: Any) -> Band | None:
    """Return the band, whose missing end is that of the recordings' filters."""
    given = [value for value in (fmin, fmax) if value is not None]
    if not given:
        return None
    if not all(isinstance(f, Real) and 0 <= float(f) < np.inf for f in given):
        raise ValueError(f"The band needs frequencies in Hz, got {fmin!r} to {fmax!r}.")
    low, high = passband_of(*insts)
    nyquist = insts[0].info["sfreq"] / 2
    band = float(low if fmin is None else fmin), float(high if fmax is None else fmax)
    if max(given) > nyquist:
        raise ValueError(
            f"{max(given):g} Hz is beyond the Nyquist frequency of {nyquist:g} Hz, which "
            "is half the sampling rate. Choose a lower band."
        )
    if min(given) < low * (1 - _PRECISION) or max(given) > high * (1 + _PRECISION):
        raise ValueError(
            f"The band {band[0]:g} to {band[1]:g} Hz reaches beyond the recording's "
            f"filters, which pass {low:g} to {high:g} Hz. Choose a band within them, or "
            "pass data that were filtered less."
        )
    if band[0] >= band[1]:
        raise ValueError(
            f"The band {band[0]:g} to {band[1]:g} Hz is empty. Give an fmin below fmax."
        )
    return band


def segment_length(band: Band, sfreq: float, available: int) -> int:
    """Return the samples of a segment, or 0 if so few cannot resolve the band."""
    width = band[1] - band[0]
    length = min(available, round(sfreq * max(SEGMENT, _LEAST_BINS / width)))
    # One sample is let off, since a baseline ends just before time 0.
    wide_enough = (length + 1) * width >= sfreq * (1 - ROUNDING)
    has_bins = wide_enough and within(bins_of(length, sfreq), band).any()
    return length if has_bins else 0


def bins_of(length: int, sfreq: float) -> Array:
    """Return the frequencies of a segment that have both a cosine and a sine."""
    return np.arange(1, (length + 1) // 2) * sfreq / length


def within(frequencies: Array, band: Band) -> Array:
    """Return a mask of the bins in a band, or that a tenth of a bin would put there."""
    slack = np.diff(frequencies[:2]).sum() / 10
    return np.asarray(
        (frequencies >= band[0] - slack) & (frequencies <= band[1] + slack)
    )


def sidebands(frequencies: Array, band: Band) -> tuple[Array, Array]:
    """Return the bins on either side of a band, and weights that interpolate them.

    Both are one bin away, since a rhythm leaks into its neighbour. The lower side is half
    as wide as the band. The upper is twice as wide, to dilute a harmonic. A straight line
    lies above a 1/f spectrum, and so does the lower side alone. The upper side alone does
    not, so without the lower one there are no bins.
    """
    inside = np.flatnonzero(within(frequencies, band))
    steps = 2 + np.arange(max(2 * len(inside), _LEAST_BINS))
    below = inside[0] - steps[: max(len(inside) // 2, _LEAST_BINS)]
    above = inside[-1] + steps
    below = below[below >= 0]
    above = above[above < len(frequencies)]
    if not (len(below) and len(above)):
        return below, np.ones(len(below))
    share = (inside.mean() - below.mean()) / (above.mean() - below.mean())
    weights = [
        np.full(len(b), w / len(b)) for b, w in ((below, 1 - share), (above, share))
    ]
    return np.r_[below, above], np.concatenate(weights) * (len(below) + len(above))


@dataclass(frozen=True)
class Segments:
    """The good parts of some spans, in pieces of ``length`` samples; of Epochs, in each trial."""

    reader: Reader
    spans: list[Span]
    length: int

    @property
    def parts(self) -> list[Span]:
        """What is left of the spans between the bad ones."""
        return [part for s in self.spans for part in good_spans(s, self.reader.bad)]

    @cached_property
    def starts(self) -> Array:
        """The first samples, spread evenly over each good part."""
        starts = [
            np.linspace(a, b - self.length, count)
            if count > 1
            else [(a + b - self.length) / 2]
            for a, b in self.parts
            if b - a >= self.length and (count := round((b - a) / self.length))
        ]
        return np.concatenate([[], *starts]).astype(int)

    @property
    def sfreq(self) -> float:
        """The sampling rate in Hz."""
        return float(self.reader.inst.info["sfreq"])

    @property
    def n_trials(self) -> int:
        """The number of single trials; 0 for an Evoked or a Raw."""
        return int(self.reader.nave) * isinstance(self.reader.inst, mne.BaseEpochs)

    def __len__(self) -> int:
        """Return the number of segments."""
        return len(self.starts) * max(self.n_trials, 1)

    def time(self, offset: float) -> float:
        """Return the time in a Raw of a sample that is counted through the good parts."""
        return float(sample_at(self.parts, offset) / self.sfreq)

    def stretches(self) -> Iterator[Array]:
        """Yield the good parts whole, or in pieces that fit in memory."""
        pieces = [piece for span in self.spans for piece in self.reader.pieces(span)]
        if not self.n_trials:
            return map(self.reader.read, pieces)
        return (trial[:, a:b] for trial in self.reader.trials() for a, b in pieces)

    def coefficients(self, bins: Array, step: int = 1) -> Iterator[Array]:
        """Yield batches (n_segments, n_bins, n_channels), of every so many trials or segments.

        For white noise, the real and imaginary parts each have the samples' variance.
        ``bins`` counts from the first frequency above zero.
        """
        line = np.linspace(-1, 1, self.length)
        ramp = np.minimum(
            (1 - np.abs(line) * (1 - 1 / self.length)) / (2 * _TAPERED), 1
        )
        taper = np.sin(np.pi / 2 * ramp) ** 2
        taper *= np.sqrt(2 / (taper @ taper))
        # Offsets and drift would leak into every band, so a line is taken out.
        trend = np.linalg.qr(np.c_[np.ones(self.length), line])[0]
        leak = rfft(trend.T * taper)[:, bins + 1]
        kept = np.sqrt(np.maximum(1 - np.sum(np.abs(leak) ** 2, axis=0) / 2, _TAPERED))
        for batch in self._batches(step):
            found = rfft(batch * taper)[..., bins + 1] - (batch @ trend) @ leak
            yield (found / kept).transpose(0, 2, 1)

    def _batches(self, step: int) -> Iterator[Array]:
        size = max(_BATCH_VALUES // (self.length * len(self.reader.picks)), 1)
        segments = self._each(step, size)
        while batch := list(islice(segments, size)):
            yield np.array(batch)

    def _each(self, step: int, size: int) -> Iterator[Array]:
        if self.n_trials:
            for trial in islice(self.reader.trials(), 0, None, step):
                yield from (trial[:, a : a + self.length] for a in self.starts)
            return
        # Neighbours are read together, since each call to a Raw has its price.
        starts = self.starts[::step]
        bad = [start for start, _ in self.reader.bad]
        runs = np.searchsorted(bad, starts, "right") + starts // (size * self.length)
        for some in np.split(starts, np.flatnonzero(np.diff(runs)) + 1):
            data = self.reader.read((some[0], some[-1] + self.length))
            yield from (data[:, a : a + self.length] for a in some - some[0])


def as_columns(coefficients: Array) -> Array:
    """Return complex coefficients (..., n_channels) as real columns (n_channels, n)."""
    flat = coefficients.reshape(-1, coefficients.shape[-1])
    return np.vstack([flat.real, flat.imag]).T.astype(float)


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
