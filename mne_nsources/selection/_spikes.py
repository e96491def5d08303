"""Find the brief events of a continuous recording that a dipole in the brain explains.

The recording is its own noise. A first pass finds the plainest events, and these are left out of
the noise for the next.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.signal import oaconvolve
from scipy.special import chdtri

from .._utils import Array
from ..detect._waveforms import best_fields
from ..dipoles._leadfield import (
    Leadfield,
    thinned_fields,
    uncached_leadfield,
    with_own_cache,
)
from ..prepare._forward import Gain
from ..prepare._reader import MIN_NOISE_SAMPLES, Span, good_spans
from ..prepare._whitener import Whitener
from ._artefacts import Cause, cause_of, sensor_misfits

# In seconds. The filter is the difference of two Gaussians with these standard deviations.
_FAST, _SLOW = 0.006, 0.04
# In Hz, the rate that the filtered data are thinned to, and their independent samples a second.
_RATE = 125.0
_INDEPENDENT = 30.0
# In seconds: how much of a recording shows its noise, and how much is scanned at once.
LEARNT = 120.0
PIECE = 20.0
# In seconds to each side: what belongs to a spike, with its slow wave, and its background.
OWN = 0.2
BACKGROUND = 1.0
# A spike's dipole has so many times the power of its usual noise, and it has so many times the
# amplitude of its own background. Real EEG, against planted and real spikes.
_LEAST_POWER = 60.0
_STANDS_OUT = 5.0
# In seconds. A spike falls to half within this of its peak, and a blink does not.
_BRIEF = 0.05
# The best dipole leaves at most this share of a spike at the sensors. Real spikes.
_MISFIT = 0.35
# Distant sources leave under this share of a heartbeat.
_HEARTBEAT = 0.1
# The sensors' own noise that is assumed, as a share of the mean variance. Real fields.
_LOADING = 0.03
_COLUMNS = 1500  # Of the gain, about a 15 mm grid.
_ROUNDS = 2


@dataclass(frozen=True)
class SpikeFinder:
    """A scan for spikes, against the noise that one recording has between them.

    Attributes
    ----------
    gain : Gain
        The forward.
    sfreq : float
        The sampling rate in Hz.
    whitener : Whitener
        For the filtered noise.
    leadfield : Leadfield
        A coarse grid in that space.
    levels : array, shape (n_locations,)
        The noise's variance at each location, from its median power.
    """

    gain: Gain
    sfreq: float
    whitener: Whitener
    leadfield: Leadfield
    levels: Array

    @classmethod
    def of(
        cls, stretches: list[Array], start: Whitener, gain: Gain, sfreq: float
    ) -> "SpikeFinder":
        """Learn the noise from some stretches (n_channels, n_times), without their spikes."""
        gain, step = with_own_cache(gain), _step(sfreq)
        filtered = [_filtered(data, sfreq) for data in stretches]
        finder = cls._for(
            np.hstack([x[:, ::step] for x in filtered]), start, gain, sfreq
        )
        for _ in range(_ROUNDS):
            found = [
                finder.peaks(*pair)[0] for pair in zip(stretches, filtered, strict=True)
            ]
            quiet = [
                x[:, a:b:step]
                for x, peaks in zip(filtered, found, strict=True)
                for a, b in between(peaks, x.shape[1], sfreq)
            ]
            if not (quiet and any(map(len, found))):
                break
            finder = cls._for(np.hstack(quiet), start, gain, sfreq)
        return finder

    @classmethod
    def _for(
        cls, noise: Array, start: Whitener, gain: Gain, sfreq: float
    ) -> "SpikeFinder":
        """Whiten for filtered noise. The less there is, the more it is taken to be usual."""
        whitened = start.matrix @ noise
        own = whitened @ whitened.T / noise.shape[1]
        sensors = start.matrix * start.scales
        brain = thinned_fields(gain, start.matrix).T
        n_samples = _INDEPENDENT * noise.shape[1] * _step(sfreq) / sfreq
        lacking = start.rank / (start.rank + n_samples)
        size = np.trace(own) or 1
        cov = (1 - lacking) * own + size * sum(
            share * root @ root.T / np.sum(root**2)
            for share, root in ((lacking, brain), (_LOADING + lacking / 10, sensors))
        )
        variances, vectors = np.linalg.eigh(cov)
        whitener = start.rewhitened(vectors, variances)
        leadfield = uncached_leadfield(gain, whitener.matrix, _COLUMNS)
        some = whitener.matrix @ noise[:, :: noise.shape[1] // 2000 + 1]
        medians = np.median(np.sum(leadfield.project(some) ** 2, axis=1), axis=0)
        levels = medians / chdtri(len(leadfield.basis), 0.5)
        return cls(
            gain, sfreq, whitener, leadfield, np.where(levels > 0, levels, np.inf)
        )

    def peaks(
        self, data: Array, filtered: Array | None = None
    ) -> tuple[Array, Counter[str]]:
        """Return the samples at which spikes peak, and how many loud events were something else."""
        filtered = _filtered(data, self.sfreq) if filtered is None else filtered
        step = _step(self.sfreq)
        whitened = self.whitener.matrix @ filtered[:, ::step]
        parts = np.array_split(whitened, whitened.shape[1] // 2000 + 1, axis=1)
        powers = np.concatenate(
            [
                (np.sum(self.leadfield.project(x) ** 2, axis=1) / self.levels).max(
                    axis=1
                )
                for x in parts
            ]
        )
        largest = maximum_filter1d(powers, 2 * round(OWN * self.sfreq / step) + 1)
        found, others = [], Counter[str]()
        for sample in np.flatnonzero((powers == largest) & (powers > _LEAST_POWER)):
            peak, kind = self._judged(data, filtered, step * int(sample))
            if kind:
                others[kind] += 1
            else:
                found.append(peak)
        return np.array(found, int), others

    def _judged(self, data: Array, filtered: Array, sample: int) -> tuple[int, str]:
        """Return an event's peak, and why it is no spike if it is not."""
        whitener, gain, sfreq = self.whitener, self.gain, self.sfreq
        field = whitener.matrix @ filtered[:, sample]
        weights = best_fields(self.leadfield, field[None])[0] @ whitener.matrix
        start = max(sample - round(BACKGROUND * sfreq), 0)
        around = slice(start, sample + round(BACKGROUND * sfreq) + 1)
        course, wave = (weights @ x[:, around] for x in (filtered, data))
        since = (start + np.arange(len(course)) - sample) / sfreq
        at = int(np.where(np.abs(since) <= 2 / _RATE, course, -np.inf).argmax())
        peak, since = start + at, since - since[at]
        # The median of a Gaussian's size is two thirds of its deviation.
        if course[at] < _STANDS_OUT * np.median(np.abs(course)) / np.sqrt(
            chdtri(1, 0.5)
        ):
            return peak, "part of a burst"
        wave = wave - np.median(wave[np.abs(since) <= OWN])
        sides = (wave[(side > 0) & (side <= _BRIEF)] for side in (since, -since))
        if not all(side.min(initial=np.inf) < wave[at] / 2 for side in sides):
            return peak, "too slow"
        field = whitener.matrix @ filtered[:, peak]
        cause = cause_of(field, whitener, gain)[0]
        if cause not in (Cause.BRAIN, Cause.BRAIN_OR_EYES):
            return peak, {Cause.EYES: "the eyes", Cause.CHANNEL: "single channels"}.get(
                cause, "the heart"
            )
        of_dipole, of_distant = sensor_misfits(field, whitener, gain)
        if of_distant < max(_HEARTBEAT, of_dipole):
            return peak, "the heart"
        noise = np.sum(whitener.to_sensors**2) / whitener.sensor_power(field)
        return peak, "no dipole" if of_dipole > _MISFIT + noise else ""


def between(peaks: Array, n_times: int, sfreq: float) -> list[Span]:
    """Return the spans that belong to no spike. Frequent ones leave the later part of each gap."""
    reach = min(
        OWN * sfreq, np.median(np.diff(peaks)) / 2.5 if len(peaks) > 1 else np.inf
    )
    taken = [(round(peak - reach / 2), round(peak + reach)) for peak in peaks.tolist()]
    spans = good_spans((0, n_times), taken)
    return [(start, stop) for start, stop in spans if stop - start >= MIN_NOISE_SAMPLES]


def _step(sfreq: float) -> int:
    return max(int(sfreq / _RATE), 1)


def _filtered(data: Array, sfreq: float) -> Array:
    """Keep what is about as brief as a spike, by a filter that neither delays nor rings."""
    reach = round(4 * _SLOW * sfreq)
    times = np.arange(-reach, reach + 1) / sfreq
    fast, slow = (np.exp(-0.5 * (times / width) ** 2) for width in (_FAST, _SLOW))
    padded = np.pad(data, ((0, 0), (reach, reach)), "reflect", reflect_type="odd")
    taps = fast / fast.sum() - slow / slow.sum()
    return np.asarray(oaconvolve(padded, taps[None], "valid", axes=1))
