"""A window after whitening, part by part."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .. import _constants as const
from .._typing import Array
from ..prepare._problem import (
    principal_components,
)
from ..prepare._whitener import Whitener
from ._autoregressive import ARModel
from ._eigenvalues import count_signal_components, noise_edge
from ._spatial import (
    WindowComponents,
    live_modes,
)
from ._temporal import TemporalWhitener


@dataclass(frozen=True)
class Segment:
    """An unbroken part of the window.

    Attributes
    ----------
    data : array, shape (rank, n_times)
        Whitened in space.
    modes : array, shape (rank, n_modes)
        Whitened in time too, by rising frequency. A column that holds no noise is zero.
    temporal : TemporalWhitener
        What leads from one to the other.
    noise_variance : float
        That of the noise time courses, whitened alike; 0 without any.
    unscaled : Segment | None
        The segment whose modes were rescaled to give this one.
    """

    data: Array
    modes: Array
    temporal: TemporalWhitener
    noise_variance: float = 0.0
    unscaled: "Segment | None" = None

    @cached_property
    def components(self) -> WindowComponents:
        """The principal components of the modes that hold noise."""
        return WindowComponents.of(self.modes)

    @cached_property
    def signal_patterns(self) -> Array:
        """The signal components, by the noise of the later ones or of the baseline."""
        if self.unscaled is not None:
            return self.unscaled.signal_patterns
        if not self.modes.any():
            return self.modes[:, :0]
        powers, shape = self.components.powers, self.components.shape
        count = count_signal_components(powers, *shape)
        if self.noise_variance:
            edge = self.noise_variance * noise_edge(*shape)
            count = max(count, int(np.sum(powers > const.SIGNAL_MARGIN * edge)))
        return self.components.directions[:, :count]


@dataclass(frozen=True)
class WhitenedData:
    """A window whose noise is, as nearly as can be had, white in space and time.

    Attributes
    ----------
    whitener : Whitener
        The spatial whitener that was used.
    segments : callable
        Yields the window part by part, so that a long one is never held whole.
    noise : array, shape (rank, n_columns)
        Noise whitened alike, as if it had no part in the whitener; may be empty.
    frequencies : array, shape (n_columns,)
        Of those columns, as fractions of the highest that can be sampled.
    model : ARModel
        The noise's spectrum.
    channels_per_sample : float
        The covariance's directions per independent sample.
    trust : float
        The covariance's share in the whitener: less after shrinkage, and 0 if the noise
        time courses went into it.
    corrected : bool
        Whether the spatial whitener had to be corrected.
    warnings : list of str
        What was found wrong with the covariance.
    has_artefacts : bool
        Whether this is real EEG, where a blink or a twitch in one trial is common.
    """

    whitener: Whitener
    segments: Callable[[], Iterator[Segment]]
    noise: Array
    frequencies: Array
    model: ARModel = field(default_factory=ARModel)
    channels_per_sample: float = 0.0
    trust: float = 1.0
    corrected: bool = False
    warnings: list[str] = field(default_factory=list)
    has_artefacts: bool = False

    @property
    def coloured(self) -> bool:
        """Whether the noise needed whitening in time."""
        return not self.model.is_white

    def rescaled(self, frequencies: Array, gains: Array) -> "WhitenedData":
        """Multiply the modes of window and noise by gains, given at some frequencies."""

        def segments() -> Iterator[Segment]:
            for old in self.segments():
                at = np.arange(old.modes.shape[1]) / old.data.shape[1]
                factors = np.interp(at, frequencies, gains)
                yield Segment(
                    old.data,
                    old.modes * factors,
                    old.temporal.rescaled(factors),
                    unscaled=old,
                )

        noise = self.noise * np.interp(self.frequencies, frequencies, gains)
        return replace(self, segments=segments, noise=noise)

    @cached_property
    def _components(self) -> tuple[Array, Array, int]:
        segments = self.segments()
        head = next(segments)
        first = live_modes(head.modes)
        scatter, n_modes = None, first.shape[1]
        for segment in segments:
            more = live_modes(segment.modes)
            scatter = (first @ first.T if scatter is None else scatter) + more @ more.T
            n_modes += more.shape[1]
        if scatter is None:
            return head.components.directions, head.components.powers, n_modes
        return *principal_components(scatter, n_modes), n_modes

    @property
    def directions(self) -> Array:
        """The window's principal components, shape (rank, n_components)."""
        return self._components[0]

    @property
    def powers(self) -> Array:
        """Their sums of squares, descending."""
        return self._components[1]

    @property
    def n_modes(self) -> int:
        """The independent columns that the window holds."""
        return self._components[2]
