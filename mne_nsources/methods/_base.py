"""What a counting method is, what it returns, and how far it may search."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar

import numpy as np

from .._utils import Array
from ..dipoles._confidence import Fit
from ..dipoles._refine import DEFAULT_DIPOLES, MAX_DIPOLES, MIN_RANK
from ..dipoles._scan import Source
from ..dipoles._time_courses import Timing
from ..prepare._problem import Problem
from ..prepare._spectra import Band
from ..prepare._whitener import Whitener

# A dipole spends one dimension on its amplitude and up to five on its place and
# direction, though those five are shared by all samples.
_RANK_PER_DIPOLE = 3


@dataclass(frozen=True)
class Findings:
    """The attributes of `SourceCountResult` that only some methods give.

    Those with an entry for each source are in the order of `Decision.sources`. The
    ``snr`` is given only by a method that has its own measure of it.
    """

    evidence: Array | None = None
    unexplained: float | None = None
    n_unexplained: int | None = None
    count_probabilities: Array | None = None
    n_sources_range: tuple[int, int] | None = None
    detection_limit: float | None = None
    peak_detection_limit: float | None = None
    spikes: Array | None = None
    multiplicities: Array | None = None
    snr: float | None = None

    def n_components(self, n_sources: int) -> int:
        """Return how many eigenvalues so many sources stand for."""
        return (
            n_sources if self.multiplicities is None else int(self.multiplicities.sum())
        )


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
    scatter : array, shape (n_sources, 3, 3) | None
        What the choice of the count adds to the covariances of their positions.
    timing : Timing | None
        When those are active, for a method that searches time.
    ordered : bool
        Whether they keep their order, since the user has named them by it.
    fits_poorly : bool
        Whether they fit too badly to be sure of their places.
    bands : list of tuple | None
        The band of each of those, or None for a transient, if bands were searched.
    findings : Findings
        What only some methods give.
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
    scatter: Array | None = None
    timing: Timing | None = None
    ordered: bool = False
    fits_poorly: bool = False
    bands: list[Band | None] = field(default_factory=list)
    findings: Findings = Findings()
    warnings: list[str] = field(default_factory=list)

    def with_limits(self, sustained: float, peak: float) -> "Decision":
        """Add the detection limits, in Am."""
        findings = replace(
            self.findings, detection_limit=sustained, peak_detection_limit=peak
        )
        return replace(self, findings=findings)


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
