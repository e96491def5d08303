"""Find and read the noise that goes with a window, and doubt it where that is due."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy.fft import rfft
from scipy.special import betaincinv, chdtri

from .._utils import Array
from ._channels import DATA_TYPES, check_compensation, check_kind, find_channels
from ._reader import (
    MIN_NOISE_SAMPLES,
    Reader,
    Span,
    baseline_samples,
    bounded,
    find_span,
    good_spans,
    skip_gaps,
    stimulus_sample,
    time_axis,
)
from ._spectra import passband_of
from ._whitener import Whitener, is_noise_free

# So many times the usual amplitude is a response, and not noise. The three-sigma rule.
_RESPONSE_AMPLITUDE = 3.0
# In seconds. What peaks so near to time 0 is the stimulus, and no response.
_PULSE = 0.01

# A mean of three standard deviations is an offset, whatever filter the header states.
_PLAIN_OFFSET_POWER = 9.0
# A baseline's squared mean over its variance. Slow noise alone gives up to about a third.
_OFFSET_POWER = 0.5
# In seconds. Few responses stay level for so long.
_LEVEL_DURATION = 0.05
# In seconds, the least and half the most that is looked at for offsets under a high-pass.
_LASTING = 0.4
_LONG = 10.0
# Over such a time, the squared mean of filtered data stays under their variance.
_LASTING_POWER = 1.5

_TOO_FEW = (
    f"Too few samples of noise: it needs {MIN_NOISE_SAMPLES} in a row that are "
    "neither in the window nor marked bad. Give more, or pass noise=None."
)

# A steady rhythm has at least this share of its amplitude in the baseline.
_STEADY_SHARE = 0.5
# A covariance may be of this recording if their numbers of samples differ by less.
_SAME_LENGTH = 0.05
# It is, if the two differ by less than this share of what chance would give.
_CLOSER_THAN_CHANCE = 0.5
# These decide on warnings, and never on the count.
# A filter whose edges are within this factor rings for several cycles.
_NARROW = 3.0
# A steady rhythm's line is so many times its neighbours. The alpha that is left in real
# people's averages stays under that.
_LINE = 30.0
_MAINS = 50.0, 60.0
# In bins, how far a line spreads under a Hann taper, and how far its neighbours reach.
_SPREAD = 2
_NEIGHBOURS = 8

# With so many samples, the window shows its own noise and the scale does not matter.
_SHOWS_NOISE = 16
# Ordinary regularisation leaves the noise above this share of what the covariance says.
_FAR_BELOW = 0.1
_CHANCE = 0.001


def quiet_spans(reader: Reader, window: Span | None) -> list[Span]:
    """Return where ``noise="auto"`` is taken from.

    That is the baseline of an Evoked or Epochs, or else what precedes time 0, without
    the window and without a response or an artefact at its end. Where the window covers
    a baseline, the baseline serves all the same.
    """
    before = (0, stimulus_sample(reader.inst))
    declared = _declared(reader.inst)
    taken = sorted([window, *reader.bad] if window else reader.bad)
    choices = [good_spans(span, taken) for span in (declared, before) if span]
    if (
        declared
        and window
        and 0 < len(range(*declared)) < len(range(*window)) - MIN_NOISE_SAMPLES
    ):
        choices.append(good_spans(declared, reader.bad))
    for spans in choices:
        spans = [span for span in spans if span[1] - span[0] >= MIN_NOISE_SAMPLES]
        if spans:
            return [_trimmed(reader, span, window) for span in spans]
    return []


def _trimmed(reader: Reader, span: Span, window: Span | None) -> Span:
    """Return a span without a deflection at its end, or the start of the window's response."""
    data = reader.read(span)
    length = _quiet_length(data)
    # What precedes a stimulus is noise, but this window says that time 0 is no onset.
    if window and span[1] == window[0] < stimulus_sample(reader.inst):
        length = min(
            length, _before_response(data, reader.read(reader.pieces(window)[0]))
        )
    return span[0], span[0] + length


def _before_response(data: Array, window: Array) -> int:
    """Return the samples before the field of the window's peak sets in, if it does.

    A focal source that began before the window hardly raises the power of all channels.
    """
    half = data.shape[1] // 2
    centre = data[:, :half].mean(axis=1, keepdims=True)
    scales = np.median(np.abs(data - centre), axis=1, keepdims=True)
    data, window = (
        (x - centre) / np.where(scales > 0, scales, np.inf) for x in (data, window)
    )
    peak = window[:, np.sum(window**2, axis=0).argmax()]
    power = (peak @ data) ** 2
    usual = power[:half].mean()
    plain = max(
        (2 * _RESPONSE_AMPLITUDE) ** 2 * usual,
        (peak @ peak / _RESPONSE_AMPLITUDE) ** 2,
    )
    if not power[half:].max() > plain:
        return len(power)
    first = half + np.argmax(power[half:] > _RESPONSE_AMPLITUDE**2 * usual)
    onset = np.flatnonzero(power[:first] <= usual).max(initial=0) + 1
    return int(max(onset, half, MIN_NOISE_SAMPLES))


def baseline_of(inst: Any) -> Span:
    """Return the declared baseline, or else what precedes time 0."""
    return _declared(inst) or (0, stimulus_sample(inst))


def _declared(inst: Any) -> Span | None:
    """Return the baseline; of one that runs through time 0, the part before it."""
    span, onset = baseline_samples(inst), stimulus_sample(inst)
    if span is None or (span == (0, len(inst.times)) and not onset):
        return None
    start = max(span[0], 0)
    stop = min(span[1], len(inst.times))
    return (start, onset) if start < onset < stop else (start, stop)


def _relative_power(data: Array) -> Array:
    """Return the channels' power at each time, over its median; 0 if they are level."""
    deviations = np.abs(data - np.median(data, axis=1, keepdims=True))
    scales = np.median(deviations, axis=1)
    if not scales.any():
        return np.zeros(data.shape[1])
    power = np.mean((deviations[scales > 0] / scales[scales > 0, None]) ** 2, axis=0)
    return np.asarray(power / np.median(power))


def _quiet_length(data: Array) -> int:
    """Return the samples before any large deflection in the later half sets in."""
    power = _relative_power(data)
    half = len(power) // 2
    large = np.flatnonzero(power[half:] > _RESPONSE_AMPLITUDE**2)
    if not len(large):
        return len(power)
    onset = np.flatnonzero(power[: half + large[0]] <= 1).max(initial=0) + 1
    return int(max(onset, half, MIN_NOISE_SAMPLES))


def response_warnings(reader: Reader, window: Span) -> list[str]:
    """Point to a response that comes and goes within the baseline, and so is not counted."""
    first, sfreq, _ = time_axis(reader.inst)
    for start, stop in good_spans(
        baseline_of(reader.inst), sorted([window, *reader.bad])
    ):
        if stop - start < MIN_NOISE_SAMPLES:
            continue
        power = _relative_power(reader.read(reader.pieces((start, stop))[0]))
        peak = int(power.argmax())
        time = first + (start + peak) / sfreq
        passes = all(np.any(side <= 1) for side in (power[:peak], power[peak:]))
        if power[peak] > _RESPONSE_AMPLITUDE**2 and passes and abs(time) > _PULSE:
            return [
                f"The baseline holds a clear response at {time:.3g} s, which is not counted, and "
                "may hide others. To count it, give an earlier tmin and a baseline before that."
            ]
    return []


def _is_uncorrected(inst: Any) -> bool:
    return not isinstance(inst, mne.io.BaseRaw) and inst.baseline is None


def _offset_powers(data: Array) -> Array:
    """Return each channel's squared mean over its variance; 0 for a flat one."""
    means, variances = data.mean(axis=1), data.var(axis=1)
    return np.divide(
        means**2, variances, np.zeros(len(data)), where=np.ptp(data, 1) > 0
    )


def without_offsets(reader: Reader, quiet: list[Span], window: Span) -> Reader:
    """Return a reader that subtracts the mean of a quiet span, if noise is not that large.

    A Raw has no such span, and loses the mean of each stretch that is read.
    """
    is_raw = isinstance(reader.inst, mne.io.BaseRaw)
    if not (is_raw or (quiet and _is_uncorrected(reader.inst))):
        return reader
    reader.has_offsets = reader.has_offsets or _has_lasting_offsets(reader, window)
    if is_raw:
        return reader
    # A high-pass filter leaves no offsets, so that takes much more evidence.
    most = _OFFSET_POWER if reader.has_offsets else _PLAIN_OFFSET_POWER
    if _offset_powers(reader.read(quiet[0])).mean() <= most:
        return reader
    return reader.keeping(slice(None), quiet[0])


def _has_lasting_offsets(reader: Reader, window: Span) -> bool:
    """Tell whether most channels keep one mean for longer than a response or drift would."""
    _, sfreq, n_times = time_axis(reader.inst)
    reach = round(_LONG * sfreq)
    around = max(window[0] - reach, 0), min(window[0] + reach, n_times)
    start, stop = max(reader.pieces(around), key=lambda piece: piece[1] - piece[0])
    data = np.nan_to_num(reader.unchecked((start, stop)).real)
    lasting = stop - start >= _LASTING * sfreq
    return bool(lasting and np.median(_offset_powers(data)) > _LASTING_POWER)


def highpass_warnings(reader: Reader, name: str) -> list[str]:
    """Say so if offsets were found although the header rules them out."""
    stated = reader.inst.info["highpass"]
    if not (stated and reader.has_offsets):
        return []
    return [
        f"The {name} has offsets, although its header states a high-pass of {stated:g} Hz. "
        "They were subtracted, but drift may remain. High-pass the Raw."
    ]


def offset_warnings(reader: Reader, survey: Array) -> list[str]:
    """Say so if offsets are left, because there was no baseline to measure them in."""
    inst = reader.inst
    if not _is_uncorrected(inst):
        return []
    brief = survey.shape[1] < _LEVEL_DURATION * inst.info["sfreq"]
    if brief or np.median(_offset_powers(survey)) <= _PLAIN_OFFSET_POWER:
        return []
    return [
        "The channels have constant offsets, which pass for a source, and there is no "
        "baseline to measure them in. Call apply_baseline before cropping, or high-pass "
        "the Raw."
    ]


@dataclass(frozen=True)
class Noise:
    """Stretches of noise: of single ``trials`` if there are any, and of the ``average``.

    They are the first part of the ``spans`` of their recording.
    """

    trials: list[Array]
    average: list[Array]
    spans: list[Span]


def check_noise(noise: Any, inst: Any) -> None:
    """Refuse a ``noise`` argument of the wrong form, or from an unlike recording."""
    if isinstance(noise, DATA_TYPES):
        ours = inst.info["sfreq"]
        theirs = noise.info["sfreq"]
        if not np.isclose(ours, theirs, rtol=1e-3):
            raise ValueError(
                f"The noise is sampled at {theirs:g} Hz and the data at {ours:g} Hz. "
                "Filter and resample the noise as the data were."
            )
        check_kind(noise, "noise")
        check_compensation(inst.info, noise.info, "noise recording")
        return
    is_pair = isinstance(noise, tuple | list) and len(noise) == 2
    if not (is_pair or noise is None or (isinstance(noise, str) and noise == "auto")):
        hint = (
            " A covariance goes in noise_cov."
            if isinstance(noise, mne.Covariance)
            else ""
        )
        raise TypeError(
            "noise must be 'auto', None, a (tmin, tmax) pair, or a Raw, Epochs or "
            f"Evoked, got {noise!r}.{hint}"
        )


def own_noise_spans(noise: Any, reader: Reader, window: Span | None) -> list[Span]:
    """Return where the recording itself is quiet: where ``noise`` says, or by default."""
    if not isinstance(noise, tuple | list):
        return quiet_spans(reader, window)
    span = find_span(reader.inst, noise[0], noise[1], "noise interval")
    spans = good_spans(span, sorted([window, *reader.bad] if window else reader.bad))
    return [(start, stop) for start, stop in spans if stop - start >= MIN_NOISE_SAMPLES]


def reader_like(other: Any, reader: Reader) -> Reader:
    """Return a reader of the same channels in another recording."""
    index = find_channels(reader.inst.ch_names, other.ch_names)
    found = Reader(other, index[reader.picks])
    whole = (0, time_axis(other)[2])
    skip_gaps(found, [whole], [whole])
    if not found.pieces(whole):
        raise ValueError(_TOO_FEW)
    return found


def own_interval(noise: Any, inst: Any) -> list[Span]:
    """Return where the recording's own noise may be, if that is used."""
    if isinstance(noise, tuple | list):
        return [find_span(inst, noise[0], noise[1], "noise interval")]
    return [baseline_of(inst)] if isinstance(noise, str) else []


def noise_origin(noise: Any) -> str:
    """Return the kind of noise that the ``noise`` argument names."""
    if isinstance(noise, DATA_TYPES):
        return "recording"
    return "interval" if isinstance(noise, tuple | list) else "baseline"


def read_noise(noise: Any, reader: Reader, window: Span | None) -> Noise:
    """Read what the ``noise`` argument names, from its ``reader``, without the ``window``."""
    spans: list[Span] = []
    if isinstance(noise, DATA_TYPES):
        spans = [(0, time_axis(noise)[2])]
    elif noise is not None:
        spans = own_noise_spans(noise, reader, window)
    spans = [part for span in spans for part in good_spans(span, reader.bad)]
    average = bounded(part for span in spans for part in reader.segments(span))
    trials = bounded(trial for span in spans for trial in reader.single_trials(span))
    found = Noise(_long_enough(trials), _long_enough(average), spans)
    if not found.trials and noise is not None and not isinstance(noise, str):
        raise ValueError(_TOO_FEW)
    if found.trials and is_noise_free(found.trials[0]):
        return Noise([], [], [])
    return found


def _long_enough(segments: list[Array]) -> list[Array]:
    return [segment for segment in segments if segment.shape[1] >= MIN_NOISE_SAMPLES]


def baseline_span(reader: Reader, survey: Array) -> Span | None:
    """Return the samples whose mean was subtracted from an Evoked or Epochs."""
    inst = reader.inst
    if isinstance(inst, mne.io.BaseRaw):
        return None
    if reader.zeroed or inst.baseline is not None:
        return reader.zeroed or baseline_samples(inst)
    # Averaging and combining can lose the attribute, but not the zero mean.
    onset = stimulus_sample(inst)
    for stop in (onset + 1, onset) if onset >= MIN_NOISE_SAMPLES else ():
        before = survey[:, :stop]
        if before.any() and np.all(np.abs(before.mean(1)) <= 1e-4 * before.std(1)):
            return 0, stop
    return None


def ringing_warnings(inst: Any) -> list[str]:
    """Say so if waveforms are to be counted in data that were filtered to a narrow band."""
    low, high = passband_of(inst)
    if not low < high <= _NARROW * low:
        return []
    return [
        f"The data were filtered to the narrow band {low:g} to {high:g} Hz. The filter's "
        "ringing spreads a response over the baseline, where it passes for noise, so "
        "sources can be missed. Count data that were filtered less, with fmin and fmax if "
        "it is the band's power that matters."
    ]


def steady_warnings(reader: Reader, quiet: Span, whitener: Whitener) -> list[str]:
    """Say so if one phase-locked rhythm runs through an epoch and its baseline.

    It is sought whitened, and also at the sensors, since the covariance may hold it.
    """
    data = reader.average[:, quiet[0] : quiet[0] + reader.longest]
    data = np.nan_to_num(data.astype(float))
    sfreq = reader.inst.info["sfreq"]
    data -= data.mean(axis=1, keepdims=True)
    spectrum = np.ascontiguousarray(rfft(data * np.hanning(data.shape[1]))).view(float)
    for matrix in whitener.matrix, whitener.to_sensors @ whitener.matrix:
        seen = (matrix @ spectrum).view(complex)
        line = _steady_line(seen, matrix, data, quiet[1] - quiet[0])
        hertz = line * sfreq / data.shape[1]
        if line and np.abs(np.subtract(_MAINS, hertz)).min() >= hertz / line:
            return [
                f"A steady rhythm near {hertz:.0f} Hz runs through the baseline too, and so "
                "is taken for noise. To count its sources, pass fmin and fmax around it "
                "with noise=None, which compares it with the frequencies on either side."
            ]
    return []


def _steady_line(spectrum: Array, matrix: Array, data: Array, n_quiet: int) -> int:
    """Return the bin of a sharp line that the first samples have too, or else 0.

    The ``spectrum`` is that of ``matrix @ data``.
    """
    n_times = data.shape[1]
    powers = np.sum(spectrum.real**2 + spectrum.imag**2, axis=0)
    # A rhythm has two cycles in the baseline, and a neighbour on either side.
    first = max(int(np.ceil(2 * n_times / n_quiet)), _SPREAD + 2)
    if len(powers) <= first + _SPREAD + 1:
        return 0
    top = first + int(powers[first : -_SPREAD - 1].argmax())
    below = powers[max(top - _NEIGHBOURS, 1) : top - _SPREAD]
    above = powers[top + _SPREAD + 1 : top + _NEIGHBOURS]
    if not powers[top] > _LINE * max(np.median(below), np.median(above)):
        return 0
    carrier = np.exp(-2j * np.pi * top * np.arange(n_times) / n_times)
    wave = spectrum[:, top].conj() @ matrix @ data * carrier
    is_steady = abs(wave[:n_quiet].mean()) > abs(wave.mean()) * _STEADY_SHARE
    return top if is_steady else 0


def own_covariance_warnings(reader: Reader, whitener: Whitener) -> list[str]:
    """Say so if a Raw's covariance is its own, which whitens it better than chance could."""
    raw = reader.inst
    if not isinstance(raw, mne.io.BaseRaw):
        return []
    pieces = reader.pieces((0, raw.n_times))
    n_times = sum(stop - start for start, stop in pieces)
    rank = whitener.rank
    if not np.isclose(whitener.n_samples, n_times, rtol=_SAME_LENGTH):
        return []
    whitened = (whitener.matrix @ reader.read(piece) for piece in pieces)
    cov = sum(part @ part.T for part in whitened) / n_times
    if np.sum((cov - np.eye(rank)) ** 2) > rank**2 / n_times * _CLOSER_THAN_CHANCE:
        return []
    return [
        "The covariance was computed from this very recording, so it holds every lasting "
        "source and takes it for noise. Count rhythms with fmin and fmax, or pass the "
        "covariance of a recording without the sources."
    ]


def scale_warnings(whitener: Whitener, survey: Array) -> list[str]:
    """Say so if the data, signal and all, are much smaller than their noise should be.

    Signal only raises the median of the whitened squares, which for noise is that of a
    chi-square with one degree of freedom. In longer data the methods measure the noise's
    level themselves.
    """
    given = whitener.origin in ("covariance", "diagonal")
    if not given or survey.shape[1] >= _SHOWS_NOISE or is_noise_free(survey):
        return []
    squares = (whitener.matrix @ survey) ** 2
    half = (whitener.rank + 1) / 2
    by_chance = chdtri(1, 1 - betaincinv(half, half, _CHANCE))
    lowest = min(by_chance, _FAR_BELOW * chdtri(1, 0.5))
    if min(squares.mean(), np.median(squares) / lowest) >= 1:
        return []
    return [
        "The data are much smaller than the noise that the covariance and nave imply, so "
        "sources may be missed. Set nave to the number of averaged trials, and check that "
        "the covariance is in the data's units and from data filtered alike."
    ]
