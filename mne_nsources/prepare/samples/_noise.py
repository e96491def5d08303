"""Find the noise time courses that go with a window."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from ..._typing import Array
from .._inputs import DATA_TYPES, check_compensation, check_kind
from ..channels._match import find_channels
from ..covariance._rank import is_noise_free
from ._baseline import baseline_of, quiet_spans
from ._gaps import skip_gaps
from ._reader import Reader, bounded
from ._times import (
    MIN_NOISE_SAMPLES,
    Span,
    baseline_samples,
    find_span,
    good_spans,
    stimulus_sample,
    time_axis,
)

_TOO_FEW = (
    f"Too few samples of noise: it needs {MIN_NOISE_SAMPLES} in a row that are "
    "neither in the window nor marked bad. Give more, or pass noise=None."
)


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
