"""What a counting method is, and what it returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np

from .._typing import Array
from ..fitting._dipole import Source
from ..fitting._precision import Fit
from ..prepare._band import Band
from ..prepare._problem import Problem
from ..prepare._whitener import Whitener
from ..whitening._activity import Timing


@dataclass(frozen=True)
class Decision:
    """A method's count, in whitened space.

    Attributes
    ----------
    n_sources : int
        The count.
    statistic, threshold : array
        For a sequential test, entry k is the step from k to k + 1 sources. For a
        criterion it is the value at k sources, and there is no threshold.
    label : str
        What the statistic is, for an axis.
    limit : int
        The highest count that could have come out.
    whitener : Whitener
        The space that the other attributes lie in.
    eigenvalues : array
        Of the whitened window's covariance, descending.
    n_columns : int
        The independent samples that those come from.
    models : list of array, shape (rank, k)
        The fields of the best 1, 2, ... sources, up to one past the count if known.
    sources : list of Source
        The dipoles, for methods that fit them.
    fit : Fit | None
        What those were fitted to.
    timing : Timing | None
        When those are active, for a method that searches time.
    rough : bool
        Whether they fit too badly to be sure of their places.
    bands : list of tuple | None
        The band of each of those, or None for a transient, if bands were searched.
    findings : dict
        Further attributes of the result, by name.
    warnings : list of str
        Reasons for doubt.
    """

    n_sources: int
    statistic: Array
    threshold: Array | None
    label: str
    limit: int
    whitener: Whitener
    eigenvalues: Array
    n_columns: int
    models: list[Array]
    sources: list[Source] = field(default_factory=list)
    fit: Fit | None = None
    timing: Timing | None = None
    rough: bool = False
    bands: list[Band | None] = field(default_factory=list)
    findings: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Method(ABC):
    """The options of one counting method, and its way of counting."""

    _fits_dipoles: ClassVar[bool] = False

    @property
    @abstractmethod
    def name(self) -> str:
        """The method's name, as the result reports it."""

    @abstractmethod
    def _count(
        self, problem: Problem, max_sources: int | None, rng: np.random.Generator
    ) -> Decision:
        """Count the sources in one window."""

    def _options(self) -> dict[str, Any]:
        """Return the options as plain values that a file can hold."""
        return {item.name: getattr(self, item.name) for item in fields(self)}


def search_limit(asked: int | None, default: int, allowed: int, reason: str) -> int:
    """Return where a search stops, refusing a request that the data cannot meet."""
    if asked is not None and asked > allowed:
        raise ValueError(
            f"Cannot look for {asked} sources: {reason} allows at most {allowed}. Lower "
            "max_sources (or n_dipoles)."
        )
    return min(default, allowed) if asked is None else asked
