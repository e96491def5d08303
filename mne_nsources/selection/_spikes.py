"""Find the brief events of a continuous recording that a dipole in the brain explains.

The recording is its own noise. A first pass finds the plainest events, and these are left out of
the noise for the next.
"""

from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import chdtri

from .. import _constants as const
from .._utils import Array
from ..dipoles._leadfield import (
    Leadfield,
    thinned_fields,
    uncached_leadfield,
    with_own_cache,
)
from ..dipoles._scan import best_fields
from ..prepare._forward import Gain
from ..prepare._reader import MIN_NOISE_SAMPLES, Span, good_spans
from ..prepare._whitener import Whitener
from ._artefacts import Cause, cause_of, sensor_misfits

# In Hz, the rate that the filtered data are thinned to, and their independent samples a second.
_RATE = 125.0
_INDEPENDENT = 30.0
# In seconds: how much of a recording shows its noise, and how much is scanned at once.
LEARNT = 120.0
PIECE = 20.0
# In seconds to each side: what belongs to a spike, with its slow wave, and its background.
OWN = 0.2
BACKGROUND = 1.0
# A spike has so many times the amplitude of its own background. Real EEG.
_STANDS_OUT = 4.5
# While the noise is learnt, spikes are still in it and look small. So what has so many times its
# place's median power is left out of it.
_SUSPECT = 60.0
# A dipole just behind the eyes leaves at most this share of the whitened field. Real blinks.
_NEAR_EYES_MISFIT = 0.12
# Distant sources leave under this share of a heartbeat.
_HEARTBEAT = 0.1
_COLUMNS = 1500  # Of the gain, about a 15 mm grid.
_ROUNDS = 2


@dataclass(frozen=True)
class Scale:
    """What is asked of events of one length. Real EEG, against planted and real spikes.

    Attributes
    ----------
    widths : tuple of float
        The filter is the difference of two Gaussians, with these deviations in seconds.
    brief : float
        The event falls to half within so many seconds of its peak.
    loading : float
        The sensors' own noise that is assumed, as a share of the mean variance.
    power : float
        The least that its dipole explains, in noise variances.
    misfits : tuple of float
        The most that the dipole leaves beyond the noise, at the sensors and whitened.
    """

    widths: tuple[float, float]
    brief: float
    loading: float
    power: float
    misfits: tuple[float, float]


# Spikes, and sharp waves. Those have wide fields like the background's, and are judged as seen.
SCALES = (
    Scale((0.006, 0.04), 0.05, 0.03, 100.0, (0.3, 0.3)),
    Scale((0.02, 0.09), 0.1, 1.0, 40.0, (0.07, 1.0)),
)


def spike_finders(
    stretches: list[Array], start: Whitener, gain: Gain, sfreq: float
) -> list["SpikeFinder"]:
    """Learn a finder of each scale from some stretches (n_channels, n_times)."""
    return [SpikeFinder.of(scale, stretches, start, gain, sfreq) for scale in SCALES]


def find_spikes(
    finders: list["SpikeFinder"], data: Array
) -> tuple[Array, Counter[str]]:
    """Return the samples at which spikes of any scale peak, and what other loud events were."""
    peaks, others = finders[0].peaks(data)
    for finder in finders[1:]:
        more = finder.peaks(data)[0]
        apart = (
            np.abs(more[:, None] - peaks).min(axis=1, initial=len(data.T))
            > OWN * finder.sfreq
        )
        peaks = np.union1d(peaks, more[apart])
    return peaks, others


@dataclass(frozen=True)
class SpikeFinder:
    """A scan for spikes, against the noise that one recording has between them.

    Attributes
    ----------
    scale : Scale
        What is sought.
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
    noise_powers : tuple of float
        Its mean power at the sensors, and whitened.
    """

    scale: Scale
    gain: Gain
    sfreq: float
    whitener: Whitener
    leadfield: Leadfield
    levels: Array
    noise_powers: tuple[float, float]

    @classmethod
    def of(
        cls,
        scale: Scale,
        stretches: list[Array],
        start: Whitener,
        gain: Gain,
        sfreq: float,
    ) -> "SpikeFinder":
        """Learn the noise from some stretches (n_channels, n_times), without their loud events."""
        gain, step = with_own_cache(gain), _step(sfreq)
        filtered = [_filtered(data, scale, sfreq)[:, ::step] for data in stretches]
        brain = thinned_fields(gain, start.matrix).T
        make = partial(cls._for, scale, start, brain @ brain.T, gain, sfreq)
        finder = make(np.hstack(filtered))
        for _ in range(_ROUNDS):
            found = [finder._loud(x, _SUSPECT * finder.levels) for x in filtered]
            quiet = [
                x[:, a:b]
                for x, peaks in zip(filtered, found, strict=True)
                for a, b in between(peaks, x.shape[1], sfreq / step)
            ]
            if not (quiet and any(map(len, found))):
                break
            finder = make(np.hstack(quiet))
        return finder

    @classmethod
    def _for(
        cls,
        scale: Scale,
        start: Whitener,
        brain: Array,
        gain: Gain,
        sfreq: float,
        noise: Array,
    ) -> "SpikeFinder":
        """Whiten for filtered noise. Where there is little, that of a usual ``brain`` stands in."""
        whitened = start.matrix @ noise
        own = whitened @ whitened.T / noise.shape[1]
        sensors = start.matrix * start.scales
        n_samples = _INDEPENDENT * noise.shape[1] * _step(sfreq) / sfreq
        lacking = start.rank / (start.rank + n_samples)
        sensors = (
            (scale.loading + lacking / 10) * sensors @ sensors.T / np.sum(sensors**2)
        )
        cov = (1 - lacking) * own + (np.trace(own) or 1) * (
            lacking * brain / np.trace(brain) + sensors
        )
        variances, vectors = np.linalg.eigh(cov)
        whitener = start.rewhitened(vectors, variances)
        leadfield = uncached_leadfield(gain, whitener.matrix, _COLUMNS)
        some = whitener.matrix @ noise[:, :: noise.shape[1] // 2000 + 1]
        medians = np.median(np.sum(leadfield.project(some) ** 2, axis=1), axis=0)
        levels = medians / chdtri(len(leadfield.basis), 0.5)
        levels[levels == 0] = np.inf
        powers = np.median(
            [whitener.sensor_power(some), np.sum(some**2, axis=0)], axis=1
        )
        return cls(scale, gain, sfreq, whitener, leadfield, levels, tuple(powers))

    def _loud(self, thinned: Array, least: Array | float) -> Array:
        """Return where some dipole passes its ``least`` power, and more so than nearby in time."""
        whitened = self.whitener.matrix @ thinned
        parts = np.array_split(whitened, whitened.shape[1] // 2000 + 1, axis=1)
        ratios = np.concatenate(
            [
                (np.sum(self.leadfield.project(x) ** 2, axis=1) / least).max(axis=1)
                for x in parts
            ]
        )
        largest = maximum_filter1d(
            ratios, 2 * round(OWN * self.sfreq / _step(self.sfreq)) + 1
        )
        return np.flatnonzero((ratios == largest) & (ratios > 1))

    def peaks(self, data: Array) -> tuple[Array, Counter[str]]:
        """Return the samples at which spikes peak, and how many loud events were something else."""
        filtered, step = _filtered(data, self.scale, self.sfreq), _step(self.sfreq)
        loud = step * self._loud(filtered[:, ::step], self.scale.power)
        events = [self._judged(data, filtered, sample) for sample in loud.tolist()]
        others = Counter(kind for _, kind in events if kind)
        return np.array([peak for peak, kind in events if not kind], int), others

    def _judged(self, data: Array, filtered: Array, sample: int) -> tuple[int, str]:
        """Return an event's peak, and why it is no spike if it is not."""
        whitener, gain, sfreq = self.whitener, self.gain, self.sfreq
        field = whitener.matrix @ filtered[:, sample]
        weights = best_fields(self.leadfield, field[None])[0] @ whitener.matrix
        start = max(sample - round(BACKGROUND * sfreq), 0)
        around = slice(start, sample + round(BACKGROUND * sfreq) + 1)
        course, wave = (weights @ x[:, around] for x in (filtered, data))
        since = (start + np.arange(len(course)) - sample) / sfreq
        at = int(
            np.where(np.abs(since) <= self.scale.brief / 3, course, -np.inf).argmax()
        )
        peak, since = start + at, since - since[at]
        # The louder side decides, since a burst's last wave has quiet after it.
        usual = max(np.median(np.abs(x)) for x in (course[: at + 1], course[at:]))
        # The median of a Gaussian's size is two thirds of its deviation.
        if course[at] < _STANDS_OUT * usual / np.sqrt(chdtri(1, 0.5)):
            return peak, "part of a burst"
        wave = wave - np.median(wave[np.abs(since) <= OWN])
        sides = (
            wave[(side > 0) & (side <= self.scale.brief)] for side in (since, -since)
        )
        if not all(side.min(initial=np.inf) < wave[at] / 2 for side in sides):
            return peak, "too slow"
        field = whitener.matrix @ filtered[:, peak]
        of_dipole, of_distant = sensor_misfits(field, whitener, gain)
        if of_distant < max(_HEARTBEAT, of_dipole):
            return peak, "the heart"
        cause = cause_of(field, whitener, gain)[0]
        # Only its briefness tells a spike behind the eyes from a blink.
        if cause is not Cause.BRAIN and not (
            cause is Cause.BRAIN_OR_EYES and self.scale is SCALES[0]
        ):
            return peak, {
                Cause.OUTSIDE: "the heart",
                Cause.CHANNEL: "single channels",
            }.get(cause, "the eyes")
        powers = np.array([whitener.sensor_power(field), field @ field])
        left = (
            np.array([of_dipole, 1 - course[at] ** 2 / powers[1]])
            - self.noise_powers / powers
        )
        return peak, "no dipole" if np.any(left > self._most_left(field)) else ""

    def _most_left(self, field: Array) -> Array:
        """Return the misfits that are allowed. The whitened one is for muscles and the eyes."""
        at_sensors, whitened = self.scale.misfits
        if not self.gain.is_eeg.any():  # MEG then sees finer detail than this grid has.
            return np.array([at_sensors, 1])
        powers = np.sum(self.leadfield.project(field[:, None])[0] ** 2, axis=0)
        distances = np.linalg.norm(
            self.gain.eye_places - self.leadfield.positions[powers.argmax()], axis=1
        )
        return np.array(
            [
                at_sensors,
                _NEAR_EYES_MISFIT if distances.min() < const.NEAR_EYES else whitened,
            ]
        )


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


def _filtered(data: Array, scale: Scale, sfreq: float) -> Array:
    """Keep what is about as brief as a spike, by a filter that neither delays nor rings."""
    from scipy.signal import oaconvolve  # It takes a second to load.

    reach = round(4 * scale.widths[1] * sfreq)
    times = np.arange(-reach, reach + 1) / sfreq
    fast, slow = (np.exp(-0.5 * (times / width) ** 2) for width in scale.widths)
    padded = np.pad(data, ((0, 0), (reach, reach)), "reflect", reflect_type="odd")
    taps = fast / fast.sum() - slow / slow.sum()
    return np.asarray(oaconvolve(padded, taps[None], "valid", axes=1))
