"""Read the good samples of an Evoked, Epochs or Raw, in bounded memory."""

from collections.abc import Iterator
from copy import copy
from numbers import Real
from typing import Any

import mne
import numpy as np
from scipy.linalg import helmert

from .. import _constants as const
from .._utils import RIDGE, Array, logger, name_some
from ._whitener import is_noise_free

Span = tuple[int, int]  # First sample, and one past the last.
# A limit on the input: each half of a stretch of noise must give a variance.
MIN_NOISE_SAMPLES = 8

# The most values held at once for one purpose: 32 MB, or 13.7 s of 306 channels at
# 1 kHz, which is over 40 samples for each channel.
MAX_VALUES = 2**22
_MAX_GROUPS = 128
# Samples of noise that are kept. The variance of a pattern is then known to 10%.
_NOISE_PER_CHANNEL = 200
_MIN_CENTRED = 8

# The samples for each channel that show whether the data hold noise, and the fewest in all.
_SAMPLES_PER_CHANNEL = 16
_FEWEST_SAMPLES = 4
# A stretch is a straight line if it bends less than this share of what is usual.
_STRAIGHT = 1e-3
_N_WATCHED = 16  # Channels. What levels a stretch levels all of them.
# Up to this share of the channels are left out, rather than the spans that they are bad in.
_FEW_CHANNELS = 0.1


def time_axis(inst: Any) -> tuple[float, float, int]:
    """Return first time, sampling rate and length, without a long Raw's time array."""
    if isinstance(inst, mne.io.BaseRaw):
        return 0.0, inst.info["sfreq"], int(inst.n_times)
    sfreq = inst.info["sfreq"]
    first = float(inst.times[0])
    if abs(first * sfreq - round(first * sfreq)) < 1e-3:
        first = round(first * sfreq) / sfreq  # FIF keeps it in single precision.
    return first, sfreq, len(inst.times)


def stimulus_sample(inst: Any) -> int:
    """Return the first sample at or after time zero, or 0 if there is none."""
    first, sfreq, n_times = time_axis(inst)
    sample = max(int(np.ceil(-first * sfreq - 1e-3)), 0)
    return sample if sample < n_times else 0


def baseline_samples(inst: Any) -> Span | None:
    """Return the samples of ``inst.baseline``, which cropping may have cut off."""
    if getattr(inst, "baseline", None) is None:
        return None
    first, sfreq, _ = time_axis(inst)
    start, last = (round((time - first) * sfreq) for time in inst.baseline)
    return start, last + 1


def default_start(inst: Any, stop: int) -> int:
    """Return where a window that ends before ``stop`` starts by default.

    That is the end of a baseline that ends before time 0, and otherwise time 0. If that would
    leave a single sample, as in an epoch that is locked to a response, it is the first one.
    """
    onset, baseline = stimulus_sample(inst), baseline_samples(inst)
    if baseline and 0 < baseline[1] < min(onset, stop):
        return baseline[1]
    return 0 if onset == stop - 1 else onset


def find_span(inst: Any, tmin: Any, tmax: Any, what: str) -> Span:
    """Return the samples nearest to ``tmin`` and ``tmax``, both included.

    Without ``tmin``, a "window" starts at `default_start` and all else at the beginning.
    """
    first, sfreq, n_times = time_axis(inst)
    given = [time for time in (tmin, tmax) if time is not None]
    if not all(isinstance(time, Real) and np.isfinite(float(time)) for time in given):
        raise ValueError(
            f"The {what} needs times in seconds, got {tmin!r} to {tmax!r}."
        )
    last = n_times - 1 if tmax is None else int(round((tmax - first) * sfreq))
    start = default_start(inst, min(last + 1, n_times)) if what == "window" else 0
    start = start if tmin is None else int(round((tmin - first) * sfreq))
    if last == n_times and start < n_times:
        last -= 1  # The duration given as tmax lies one sample past the end.
    if start == -1 and last >= 0:
        start = (
            0  # Decimation can leave the first sample just short of the nominal one.
        )
    if min(start, last) < 0 or max(start, last) >= n_times:
        end = first + (n_times - 1) / sfreq
        in_ms = all(
            first - 1 / sfreq <= time / 1e3 <= end + 1 / sfreq for time in given
        )
        hint = (
            "Times are in seconds, and these look like milliseconds."
            if in_ms and max(map(abs, given)) >= max(5, 2 * end)
            else "Choose times within the data."
        )
        raise ValueError(
            f"The {what} {tmin} to {tmax} s lies outside the data, which run from "
            f"{first:g} to {end:g} s. {hint}"
        )
    if last < start:
        raise ValueError(
            f"The {what} is empty: it starts at {first + start / sfreq:g} s and ends at "
            f"{first + last / sfreq:g} s. Give a tmin that is not after tmax."
        )
    return start, last + 1


def bad_spans(inst: Any, picks: Array) -> list[Span]:
    """Return a Raw's spans annotated as bad for some channels; other objects have none."""
    if not isinstance(inst, mne.io.BaseRaw):
        return []
    notes = inst.annotations
    sfreq = inst.info["sfreq"]
    # Attached annotations count from the start of acquisition, not from first_samp.
    onsets = notes.onset - inst.first_time
    used = {inst.ch_names[pick] for pick in picks}
    return sorted(
        (round(onset * sfreq), round((onset + duration) * sfreq))
        for onset, duration, text, names in zip(
            onsets, notes.duration, notes.description, notes.ch_names, strict=True
        )
        if text.lower().startswith("bad") and (not names or used & set(names))
    )


def good_spans(span: Span, bad: list[Span]) -> list[Span]:
    """Return what is left of ``span`` between the bad ones."""
    start, stop = span
    pieces = []
    for bad_start, bad_stop in bad:
        if bad_start < stop and bad_stop > start:
            pieces.append((start, bad_start))
            start = bad_stop
    return [(a, b) for a, b in [*pieces, (start, stop)] if b > a]


def sample_at(pieces: list[Span], offsets: Any) -> Any:
    """Return the recording's samples at offsets that are counted through some pieces."""
    starts, stops = np.transpose(pieces)
    ends = np.cumsum(stops - starts)
    piece = np.searchsorted(ends, offsets, "right")
    return stops[piece] - ends[piece] + offsets


def split_span(span: Span, longest: int) -> list[Span]:
    """Cut a span into nearly equal pieces of at most ``longest`` samples."""
    count = -(-(span[1] - span[0]) // longest)
    edges = np.linspace(*span, count + 1).round().astype(int).tolist()
    return list(zip(edges[:-1], edges[1:], strict=True))


class Reader:
    """The data to count in: an Evoked as it is, the average of Epochs, or a Raw.

    Parameters
    ----------
    inst : Evoked | Epochs | Raw
        The recording, which is not changed.
    picks : array of int
        The channels to read.
    zeroed : tuple of int | None
        For an Evoked or Epochs, samples whose mean is subtracted.
    """

    def __init__(self, inst: Any, picks: Array, zeroed: Span | None = None) -> None:
        self.inst = inst
        self.picks = picks
        self.zeroed = zeroed
        self.longest = MAX_VALUES // len(picks)
        self.annotated = self.bad = bad_spans(inst, picks)
        self.nave = 1.0
        self.has_offsets = not inst.info["highpass"]
        self._average: Array | None = None
        self._groups: Array | None = None
        self._ranks = np.zeros(0, int)
        if isinstance(inst, mne.Evoked):
            self._average, self.nave = self._picked(inst.data), float(inst.nave)
            if not 0 < self.nave < np.inf:
                raise ValueError(
                    f"nave is {inst.nave}. Set it to the number of trials."
                )
        elif isinstance(inst, mne.BaseEpochs):
            self._average_trials()

    @property
    def average(self) -> Array:
        """The data of an Evoked, or the average of Epochs."""
        assert self._average is not None
        return self._average

    @property
    def warnings(self) -> list[str]:
        """Say so if trials were left out as copies."""
        if not (n_copies := np.sum(self._ranks < 0)):
            return []
        return [
            f"{n_copies} of the {len(self._ranks)} trials are copies of others, and were left "
            "out. Check whether a run was joined twice."
        ]

    def trials(self) -> Iterator[Array]:
        """Yield each trial of Epochs."""
        # Iterating a copy reads one trial at a time, and neither drops the caller's
        # bad trials nor moves their iterator.
        epochs = self.inst
        if epochs.preload:
            yield from map(self._picked, epochs.get_data(copy=False, verbose="error"))
            return
        trials = iter(epochs.copy() if len(epochs.events) else [])
        while True:
            # Not across the yield, where the caller's error would leave MNE silenced.
            with mne.use_log_level("error"):
                trial = next(trials, None)
            if trial is None:
                return
            yield self._picked(trial)

    def _picked(self, data: Array) -> Array:
        data = data[self.picks]
        if self.zeroed is None:
            return data
        return np.asarray(
            data - data[:, slice(*self.zeroed)].mean(axis=1, keepdims=True)
        )

    def _rank_trials(self) -> Array:
        """Return each trial's place in an order that the data set, or -1 for a copy.

        Trials are grouped and get random signs by their place, so the order in which they came
        changes nothing. A copy is no replicate, since it shares its noise.
        """
        ramp = np.linspace(1, 2, len(self.inst.times))
        firsts: dict[bytes, int] = {}
        powers = []
        for index, trial in enumerate(self.trials()):
            trial = np.nan_to_num(self._real(trial), posinf=0, neginf=0)
            firsts.setdefault(np.float32(trial @ ramp).tobytes(), index)
            # Which no offset, reference or order of the channels changes.
            powers.append(np.diff(trial).var(axis=0).sum())
        # Trials that are all alike are a simulation without noise.
        kept = list(firsts.values()) if len(firsts) > 1 else range(len(powers))
        ranks = np.full(len(powers), -1)
        ranks[sorted(kept, key=powers.__getitem__)] = np.arange(len(kept))
        return ranks

    def _ranked_trials(self) -> Iterator[tuple[int, Array]]:
        pairs = zip(self._ranks.tolist(), self.trials(), strict=True)
        return ((rank, trial) for rank, trial in pairs if rank >= 0)

    @property
    def has_trials(self) -> bool:
        """Whether the average is that of all trials of Epochs."""
        return self._groups is not None

    def distinct_trials(self) -> Iterator[Array]:
        """Yield the trials that went into the average."""
        return (np.nan_to_num(trial) for _, trial in self._ranked_trials())

    def _average_trials(self) -> None:
        """Sum the trials into a few groups, which keep what noise estimates need."""
        shape = len(self.picks), len(self.inst.times)
        n_groups = int(np.clip(2 * MAX_VALUES // np.prod(shape), 4, _MAX_GROUPS))
        sums = np.zeros((n_groups, *shape))
        sizes = np.zeros(n_groups)
        self._ranks = self._rank_trials()
        for index, trial in self._ranked_trials():
            # Infinities become NaN, which sums without a word and is refused where it is read.
            sums[index % n_groups] += np.where(
                np.isinf(trial), np.nan, self._real(trial)
            )
            sizes[index % n_groups] += 1
        if not sizes.any():
            raise ValueError("The Epochs hold no trials. See drop_log for the reasons.")
        self.nave = float(sizes.sum())
        self._average = sums.sum(axis=0) / self.nave
        sums = sums[sizes > 0]
        sizes = sizes[sizes > 0, None, None]
        self._groups = (sums - sizes * self._average) / np.sqrt(sizes)

    @staticmethod
    def _real(data: Array) -> Array:
        if np.iscomplexobj(data):
            raise ValueError("The data are complex. Pass real-valued time courses.")
        return data

    def unchecked(self, span: Span) -> Array:
        """Return a span as it is stored."""
        if self._average is not None:
            return self._average[:, slice(*span)]
        return np.asarray(self.inst.get_data(self.picks, *span, verbose="error"))

    def keeping(self, keep: Array | slice, zeroed: Span | None) -> "Reader":
        """Return a reader of some of the channels, which skips the same gaps."""
        other = Reader(self.inst, self.picks[keep], zeroed)
        other.bad, other.has_offsets = self.bad, self.has_offsets
        return other

    def _checked(self, data: Array) -> Array:
        broken = self.picks[~np.isfinite(self._real(data)).all(axis=1)]
        if len(broken):
            names = name_some(self.inst.ch_names[pick] for pick in broken)
            raise ValueError(
                f"NaN or infinity in {names}. Mark such channels in info['bads'], or "
                "leave out the affected times."
            )
        return np.asarray(data, float)

    def pieces(self, span: Span) -> list[Span]:
        """Return the good parts of a span, each short enough to hold in memory."""
        parts = good_spans(span, self.bad)
        return [piece for part in parts for piece in split_span(part, self.longest)]

    def centres(self, span: Span) -> bool:
        """Tell whether ``read`` removes the mean: only a Raw has offsets left."""
        long_enough = span[1] - span[0] >= _MIN_CENTRED
        return self._average is None and self.has_offsets and long_enough

    def read(self, span: Span, lead: int = 0) -> Array:
        """Return a span at single-trial noise level, after up to ``lead`` samples."""
        start = good_spans((max(span[0] - lead, 0), span[1]), self.bad)[-1][0]
        if self._average is not None:
            return self._checked(self._average[:, start : span[1]]) * np.sqrt(self.nave)
        data = self._checked(
            self.inst.get_data(self.picks, start, span[1], verbose="error")
        )
        if self.centres(span):
            return data - data[:, span[0] - start :].mean(axis=1, keepdims=True)
        return data

    def segments(self, span: Span) -> list[Array]:
        """Return the first good parts of a span, up to the memory bound."""
        return bounded(self.read(piece) for piece in self.pieces(span))

    def single_trials(self, span: Span) -> list[Array]:
        """Return a span of all single trials, or of enough from all over the recording.

        Without trials, return its segments.
        """
        if self._groups is None:
            return self.segments(span)
        wanted = min(_NOISE_PER_CHANNEL * len(self.picks), self.longest)
        n_kept = max(wanted // (span[1] - span[0]), const.MIN_TRIALS)
        step = int(np.ceil(self.nave / n_kept))
        n_kept = -(-self.longest // (span[1] - span[0]))  # The bound on memory.
        kept = {
            rank: trial[:, span[0] : span[1]].copy()
            for rank, trial in self._ranked_trials()
            if rank % step == 0 and rank // step < n_kept
        }
        return [kept[rank] for rank in sorted(kept)]

    def holding(self, average: Array, nave: float) -> "Reader":
        """Return a reader of another average of these Epochs, without single trials."""
        other = copy(self)
        other._average = average
        other.nave = nave
        other._groups = None
        return other

    def replicates(self, span: Span) -> Array | None:
        """Return contrasts of the trials: the average's noise without its signal.

        The shape is (n_replicates, n_channels, n_times). Under Gaussian noise they
        are independent of one another and of the average.
        """
        if self._groups is None or len(self._groups) < 2:
            return None
        groups = self._groups[:, :, span[0] : span[1]]
        return np.tensordot(helmert(len(groups)), groups, axes=1)


def bounded(segments: Iterator[Array]) -> list[Array]:
    """Collect segments until they fill the memory bound."""
    kept = []
    size = 0
    for segment in segments:
        kept.append(segment)
        size += segment.size
        if size >= MAX_VALUES:
            break
    return kept


def runs(mask: Array, offset: int = 0) -> list[Span]:
    """Return the spans in which a mask is true."""
    edges = offset + np.flatnonzero(np.diff(np.r_[0, mask, 0]))
    return [(int(a), int(b)) for a, b in edges.reshape(-1, 2)]


def skip_gaps(reader: Reader, around: list[Span], needed: list[Span]) -> list[Span]:
    """Mark the gaps ``around`` as bad in the reader, and return the levelled ones.

    NaN within the ``needed`` spans is left for the reader to refuse.
    """
    levelled = []
    missing = []
    for start, stop in (piece for span in around for piece in reader.pieces(span)):
        data = reader.unchecked((start, stop))
        finite = np.asarray(np.isfinite(data).all(axis=0))
        missing += runs(~finite, start)
        if not np.iscomplexobj(data):
            levelled += [
                g
                for a, b in runs(finite)
                for g in runs(_straight(data[:, a:b]), start + a)
            ]
    missing = [part for span in missing for part in good_spans(span, sorted(needed))]
    reader.bad = sorted(reader.bad + levelled + missing)
    return levelled


def _straight(data: Array) -> Array:
    """Return a mask of the samples that lie on a line with their neighbours, in noisy data."""
    mask = np.zeros(data.shape[1], bool)
    bends = np.abs(np.diff(data[:: max(len(data) // _N_WATCHED, 1)], 2))
    scales = bends.max(axis=1, initial=0)
    if not scales.any():
        return mask
    bends = np.mean(bends[scales > 0] / scales[scales > 0, None], axis=0)
    straight = bends < _STRAIGHT * np.median(bends[bends > RIDGE * _STRAIGHT])
    for start, stop in runs(straight):
        mask[start : stop + 2] = stop - start > 1
    rest = data[:, ~mask][:, : _SAMPLES_PER_CHANNEL * len(data)]
    # A simulation without noise is level wherever it has no signal.
    if not mask.any() or rest.shape[1] < _FEWEST_SAMPLES or is_noise_free(rest):
        mask[:] = False
    return mask


def gap_warnings(reader: Reader, levelled: list[Span], window: Span) -> list[str]:
    """Say what was levelled, and if annotations take most of the window."""
    first, sfreq, _ = time_axis(reader.inst)
    messages = []
    if levelled:
        times = (
            f"{first + a / sfreq:.4g} to {first + (b - 1) / sfreq:.4g} s"
            for a, b in levelled
        )
        messages.append(
            f"The data were flattened, zeroed or padded from {name_some(times, 3)}. That gap "
            "was left out, so a source within it is not counted."
        )
    kept = sum(b - a for a, b in good_spans(window, reader.annotated))
    if kept < (window[1] - window[0]) / 2:
        messages.append(
            f"Most of the window is annotated as bad, so only {kept / sfreq:.4g} s of it "
            "were counted. Check the annotations."
        )
    return messages


def without_marked_channels(inst: Any, picks: Array, window: Span) -> Array:
    """Leave out the few channels that a Raw's annotations mark as bad within the window."""
    if not isinstance(inst, mne.io.BaseRaw):
        return picks
    notes = inst.annotations
    sfreq = inst.info["sfreq"]
    marked = set()
    starts = (notes.onset - inst.first_time) * sfreq
    for k in np.flatnonzero(
        (starts < window[1]) & (starts + notes.duration * sfreq > window[0])
    ):
        marked |= (
            set(notes.ch_names[k])
            if notes.description[k].lower().startswith("bad")
            else set()
        )
    bad = np.isin(np.array(inst.ch_names)[picks], list(marked))
    if not bad.any() or bad.mean() > _FEW_CHANNELS:
        return picks
    logger.info(
        f"{bad.sum()} channels are annotated as bad in the window, and are left out"
    )
    return np.asarray(picks[~bad])
