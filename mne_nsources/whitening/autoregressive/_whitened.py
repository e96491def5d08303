"""A window after whitening, part by part."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from ..._typing import Array
from ...prepare._problem import principal_components
from ...prepare.covariance._whitener import Whitener
from ._model import ARModel
from ._spatial import WindowComponents, live_modes
from ._temporal import TemporalWhitener


@dataclass(frozen=True)
class Segment:
    """An unbroken part of the window.

    Attributes
    ----------
    modes : array, shape (rank, n_modes)
        Whitened in space and time, by rising frequency. A column that holds no noise is zero.
    temporal : TemporalWhitener
        What whitened them in time.
    """

    modes: Array
    temporal: TemporalWhitener

    @cached_property
    def components(self) -> WindowComponents:
        """The principal components of the modes that hold noise."""
        return WindowComponents.of(self.modes)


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
    model : ARModel
        The noise's spectrum.
    channels_per_sample : float
        The covariance's directions per independent sample.
    trust : float
        The covariance's share in the whitener: less after shrinkage, and 0 if the noise
        time courses went into it.
    warnings : list of str
        What was found wrong with the covariance.
    """

    whitener: Whitener
    segments: Callable[[], Iterator[Segment]]
    noise: Array
    model: ARModel = field(default_factory=ARModel)
    channels_per_sample: float = 0.0
    trust: float = 1.0
    warnings: list[str] = field(default_factory=list)

    @property
    def coloured(self) -> bool:
        """Whether the noise needed whitening in time."""
        return not self.model.is_white

    @cached_property
    def _components(self) -> tuple[Array, Array, int]:
        segments = self.segments()
        head = next(segments)
        first = live_modes(head.modes)
        scatter = None
        n_modes = first.shape[1]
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
