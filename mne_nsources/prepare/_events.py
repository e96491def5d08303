"""Prepare Epochs once, to count in each of them and in averages of some."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._typing import Array
from ._problem import Problem, SharedNoise
from ._recording import Recording
from ._setup import Setup
from .samples._times import Span, good_spans

Average = tuple[Recording, Span, Problem]


class Events:
    """Epochs whose channels, noise and forward are prepared for all of them together.

    Parameters
    ----------
    epochs : Epochs
        The data, which are not changed.
    setup : Setup
        How to prepare them.
    span : tuple of int
        The samples of each epoch to be counted in.

    Attributes
    ----------
    epochs : Epochs
        Those that their rejection limits leave.
    indices : array of int
        Where those are among the caller's.
    noise : SharedNoise
        What is learnt of their noise. It holds no MNE object.
    """

    def __init__(self, epochs: Any, setup: Setup, span: Span) -> None:
        given = np.asarray(epochs.selection)
        if not epochs.preload and len(epochs.events):
            epochs = epochs.copy()
            epochs.drop_bad(verbose="error")  # Which returns nothing in MNE 1.12.
        self.indices = np.flatnonzero(np.isin(given, epochs.selection))
        self.epochs = epochs
        self.span = span
        self._setup = setup
        self._cache: dict[str, Any] = {}
        self.recording = Recording(
            epochs, setup, span, full_covariance=True, cache=self._cache
        )
        reader = self.recording.reader
        parts = good_spans(span, reader.bad)
        self.span = span = parts[0][0], parts[-1][1]
        if len(parts) > 1:
            raise ValueError(
                "The window of each epoch has a flattened or zeroed gap in it. Give a tmin "
                "and tmax on one side of it."
            )
        if span[1] - span[0] > reader.longest:
            raise ValueError(
                f"The window of each epoch has {span[1] - span[0]:,} samples, past the "
                f"limit of {reader.longest:,} for these channels. Give tmin and tmax."
            )
        self.recording.reader = reader.holding(reader.average, reader.nave)
        # How the trials differ is no measure of the noise here: their sources differ too.
        problem = self.recording.problem(span)
        pieces = partial(iter, list(problem.pieces()))
        self.noise = SharedNoise(replace(problem, pieces=pieces))

    def trials(self) -> Iterator[Array]:
        """Yield each epoch up to the window's end, shape (n_channels, n_times)."""
        return (trial[:, : self.span[1]] for trial in self.recording.reader.trials())

    def as_trials(self, mask: Array) -> Average:
        """Return some epochs as `estimate` takes them, with their differences as noise."""
        recording = Recording(
            self.epochs[mask], self._setup, self.span, cache=self._cache
        )
        return recording, self.span, recording.problem(self.span)

    def averages(self, masks: Array) -> list[Average]:
        """Return the average of the epochs that each row of ``masks`` marks, in one pass."""
        reader = self.recording.reader
        prepared = []
        sums = np.zeros((len(masks), *reader.average.shape))
        for marked, trial in zip(masks.T, reader.trials(), strict=True):
            sums[marked] += trial
        for total, nave in zip(sums, masks.sum(axis=1).astype(float), strict=True):
            recording = copy(self.recording)
            recording.reader = reader.holding(total / nave, nave)
            problem = replace(recording.problem(self.span), shared=self.noise)
            prepared.append((recording, self.span, problem))
        return prepared
