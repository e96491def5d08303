"""What a counting method is, what it returns, and how far it may search."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from .._utils import Array
from ..dipoles._refine import DEFAULT_DIPOLES, MAX_DIPOLES, MIN_RANK
from ..prepare._problem import Problem
from ..selection._decision import Decision

# A dipole spends one dimension on its amplitude and up to five on its place and
# direction, though those five are shared by all samples.
_RANK_PER_DIPOLE = 3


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


def dipole_limit(problem: Problem, asked: int | None) -> int:
    """Check that dipoles can be fitted, and return how many to look for."""
    assert problem.gain is not None
    rank = problem.whitener.rank
    n_locations = len(problem.gain.positions)
    if problem.gain.fault:
        raise ValueError(problem.gain.fault)
    if problem.whitener.origin == "blind" and not problem.band:
        raise ValueError(
            "Fitting dipoles needs to know the noise. Pass noise_cov (for data without "
            "noise, mne.make_ad_hoc_cov), or data with a baseline or a noise recording; "
            "or use method='rmt', which needs neither."
        )
    if rank < MIN_RANK:
        raise ValueError(
            f"Too few channels to fit dipoles: their rank is {rank}, and {MIN_RANK} is "
            "the least. Use more channels, or method='rmt'."
        )
    allowed, reason = min(
        (rank // _RANK_PER_DIPOLE, f"the rank of {rank}"),
        (n_locations * problem.gain.directions.shape[1], "the size of the forward"),
        (MAX_DIPOLES, "the limit on dipole fits"),
    )
    return search_limit(asked, DEFAULT_DIPOLES, allowed, reason)


def dipole_limits(problem: Problem, asked: int | None) -> tuple[int, int]:
    """Return the most dipoles that may count, and the most that are fitted."""
    limit = dipole_limit(problem, asked)
    return limit, max(limit, dipole_limit(problem, None))


def n_eigenvalues(n_sources: int, multiplicities: Array | None) -> int:
    """Return how many eigenvalues so many sources stand for."""
    return n_sources if multiplicities is None else int(multiplicities.sum())
