"""Look at a sample of each recording, to find the channels that it really has."""

from dataclasses import dataclass
from functools import cached_property

import mne
import numpy as np

from ..._typing import Array
from ..channels._match import channel_types
from ..channels._quality import flat_channels
from ..channels._reference import common_modes, is_rereferenced
from ..covariance._rank import known_projector, modalities, redundant_channels
from ..covariance._whitener import type_scales
from ..samples._reader import Reader
from ..samples._times import Span

SURVEYED = 4  # Samples for each channel, which show lost rank.


@dataclass(frozen=True)
class Survey:
    """A sample of one recording.

    Attributes
    ----------
    name : str
        What messages call the recording.
    reader : Reader
        Its channels.
    span : tuple of int
        The samples that are used.
    data : array, shape (n_channels, n_times)
        From in and around those, at the level of single trials.
    """

    name: str
    reader: Reader
    span: Span
    data: Array

    @classmethod
    def of(cls, name: str, reader: Reader, span: Span) -> "Survey":
        """Read enough to show lost rank, if there is that much."""
        wanted = SURVEYED * len(reader.picks)
        first = reader.pieces(span)[0][0]
        if isinstance(reader.inst, mne.io.BaseRaw):
            around = (
                max(first - wanted, 0),
                min(first + 2 * wanted, reader.inst.n_times),
            )
            return cls(name, reader, span, np.hstack(reader.segments(around)))
        around = 0, min(first + 2 * wanted, len(reader.inst.times))
        parts, replicates = reader.segments(around), reader.replicates(around)
        if replicates is not None:
            good = np.concatenate(
                [np.arange(*piece) for piece in reader.pieces(around)]
            )
            parts += list(replicates[: wanted // around[1]][..., good])
        return cls(name, reader, span, np.hstack(parts))

    def keeping(self, keep: Array) -> "Survey":
        """Return the survey of some channels."""
        if keep.all():
            return self
        reader = self.reader.keeping(keep, self.reader.zeroed)
        return Survey(self.name, reader, self.span, self.data[keep])

    @cached_property
    def types(self) -> Array:
        """The type of each channel."""
        return np.asarray(channel_types(self.reader.inst.info)[self.reader.picks])

    @cached_property
    def names(self) -> Array:
        """The name of each channel."""
        return np.asarray(np.array(self.reader.inst.ch_names)[self.reader.picks])

    @cached_property
    def flat(self) -> Array:
        """Which channels have no signal."""
        return flat_channels(
            self.data, self.types, is_rereferenced(self.reader.inst.info)
        )

    def usable(self) -> Array:
        """Return a mask of the channels that are neither flat nor interpolated."""
        info = self.reader.inst.info
        keep = ~self.flat
        live = np.flatnonzero(~self.flat)
        data, types = self.data[live], self.types[live]
        common = common_modes(info)[:, self.reader.picks[live]]
        projector = known_projector(self.names[live].tolist(), common, info["projs"])
        scaled = data / type_scales(data.var(axis=1), types)[:, None]
        for index in modalities(types).values():
            repeats = redundant_channels(scaled[index], projector[np.ix_(index, index)])
            keep[live[index[repeats]]] = False
        return keep

    def longer(self) -> Array:
        """Return as much of the recording as is held at once, which shows its covariance."""
        return np.hstack([self.data, *self.reader.single_trials(self.span)])
