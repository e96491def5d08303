"""Read the picked channels of an Evoked, Epochs or Raw, in bounded memory."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import mne
import numpy as np
from scipy.linalg import helmert

from ... import _constants as const
from ..._typing import Array
from ..._utils import name_some
from ._times import Span, bad_spans, good_spans, split_span

# The most values held at once for one purpose: 32 MB, or 13.7 s of 306 channels at
# 1 kHz, which is over 40 samples for each channel.
MAX_VALUES = 2**22
_MAX_GROUPS = 128
# Samples of noise that are kept. The variance of a pattern is then known to 10%.
_NOISE_PER_CHANNEL = 200
_MIN_CENTRED = 8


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
