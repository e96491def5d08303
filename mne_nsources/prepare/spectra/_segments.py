"""Cut a recording into segments of one length, and take their Fourier coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import mne
import numpy as np
from scipy.fft import rfft

from ..._typing import Array
from ..samples._reader import Reader
from ..samples._times import Span, good_spans, sample_at

# The share of a segment that each end of the Tukey taper takes. It keeps a strong rhythm
# from leaking into other bands, and leaves neighbouring bins nearly independent.
_TAPERED = 1 / 8
_BATCH_VALUES = 2**19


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
