"""What the methods that need no forward have in common."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ..._typing import Array
from ..._utils import check_choice
from ...prepare._problem import Problem
from ...whitening._eigenvalues import bulk_spread
from ...whitening.autoregressive._whitened import WhitenedData
from ...whitening.autoregressive._window import whiten_window
from .._base import Decision, Findings, Method, search_limit
from ._noise_estimates import ESTIMATORS, NoiseEstimate, with_estimated_noise

_ROUNDING = 1e-11
_MIN_DIMENSION = 3
_FEW = 10


@dataclass(frozen=True)
class Spectrum:
    """The eigenvalues of a whitened window.

    With fewer samples than channels the two swap roles: the same non-zero values
    are then those of a matrix of samples, observed once by each channel.

    Attributes
    ----------
    values : array, shape (n_values,)
        Positive and descending; about 1 for noise.
    n_observations : int
        The longer side of the data matrix.
    sample : WhitenedData | None
        Where they come from.
    """

    values: Array
    n_observations: int
    sample: WhitenedData | None = None


@dataclass(frozen=True)
class Verdict:
    """A count from eigenvalues; the attributes are those of `Decision`.

    A method that rescales the eigenvalues reports them times ``unit``.
    """

    n_sources: int
    statistic: Array
    label: str
    threshold: Array | None = None
    findings: Findings = Findings()
    unit: float = 1.0


@dataclass(frozen=True)
class EigenMethod(Method):
    """A method that reads the count from the eigenvalues of the whitened window."""

    noise_estimate: NoiseEstimate = field(default="auto", kw_only=True)
    _assumes_white_noise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        """Check the options."""
        check_choice(
            "noise_estimate", self.noise_estimate, ("auto", "none", *ESTIMATORS)
        )

    @abstractmethod
    def _read(
        self, spectrum: Spectrum, limit: int, rng: np.random.Generator
    ) -> Verdict:
        """Choose a count from 0 to ``limit``."""

    def _whiten(self, problem: Problem) -> WhitenedData:
        return whiten_window(problem)

    def _count(
        self, problem: Problem, max_sources: int | None, rng: np.random.Generator
    ) -> Decision:
        _check_size(self.name, problem.whitener.rank, problem.n_times)
        if self.noise_estimate != "auto":
            problem = with_estimated_noise(problem, self.noise_estimate, rng)
        sample = self._whiten(problem)
        _check_size(self.name, sample.whitener.rank, sample.n_modes)
        spectrum = make_spectrum(sample)
        size = len(spectrum.values)
        # The last two eigenvalues always look alike, and so say nothing.
        reason = f"the lesser of the rank and the independent samples, {size},"
        limit = search_limit(
            max_sources, max(2 * size // 3, 1), max(size - 2, 1), reason
        )
        verdict = self._read(spectrum, limit, rng)
        n_components = verdict.findings.n_components(verdict.n_sources)
        warnings = list(sample.warnings)
        if self._assumes_white_noise or sample.whitener.origin == "blind":
            warnings += _bulk_warnings(spectrum, n_components, verdict.n_sources)
        if self._assumes_white_noise and warnings == sample.warnings and n_components:
            warnings += _edge_warnings(problem, n_components, rng)
        shown = min(verdict.n_sources + 1, size)
        return Decision(
            n_sources=verdict.n_sources,
            statistic=verdict.statistic,
            threshold=verdict.threshold,
            label=verdict.label,
            limit=limit,
            whitener=sample.whitener,
            eigenvalues=verdict.unit * spectrum.values,
            n_columns=sample.n_modes,
            models=[sample.directions[:, : k + 1] for k in range(shown)],
            findings=verdict.findings,
            warnings=warnings,
        )


def make_spectrum(sample: WhitenedData) -> Spectrum:
    """Return the sample's eigenvalues, without the zeros that are no noise."""
    powers = sample.powers
    floor = _ROUNDING * powers[0] or 1.0
    n_live = int(np.sum(powers > floor))
    # A zero or two come from subtracting a mean. Many mean data without noise, where
    # equal values in their place let every criterion find the exact rank.
    kept = (
        n_live
        if n_live >= max(len(powers) - 2, 2 * len(powers) // 3 + 1)
        else len(powers)
    )
    n_observations = max(sample.whitener.rank, sample.n_modes)
    return Spectrum(
        np.maximum(powers[:kept], floor) / n_observations, n_observations, sample
    )


def _check_size(name: str, rank: int, n_samples: int) -> None:
    if rank < _MIN_DIMENSION:
        raise ValueError(
            f"Too few channels for {name!r}: their rank is {rank}, and {_MIN_DIMENSION} is "
            "the least. Pick more channels."
        )
    if n_samples < _MIN_DIMENSION:
        raise ValueError(
            f"Too few samples for {name!r}: the window holds {n_samples} independent ones, "
            f"and {_MIN_DIMENSION} is the least. Use a longer window, or method='dipoles' "
            "with a forward, which works on a single sample."
        )


def _edge_warnings(
    problem: Problem, n_components: int, rng: np.random.Generator
) -> list[str]:
    """Say so if the count has eigenvalues that noise as uneven as this one could give."""
    from ._random_matrix import RandomMatrix

    spectrum = make_spectrum(whiten_window(problem))
    limit = min(n_components, len(spectrum.values) - 2)
    if (
        limit < 1
        or (clear := RandomMatrix()._read(spectrum, limit, rng).n_sources) >= limit
    ):
        return []
    return [
        f"This method counts {n_components} eigenvalues, but only {clear} of them stand clear of "
        "noise that is as uneven as this recording's. It assumes exactly white noise, so the "
        "others may be no sources. Use method='dipoles' with a forward, or 'rmt' without."
    ]


def _bulk_warnings(spectrum: Spectrum, n_components: int, count: int) -> list[str]:
    """Say so when what is left after the sources is plainly not white noise."""
    rest = spectrum.values[n_components:]
    if len(rest) < 4:
        return []
    spread, error = bulk_spread(rest, len(rest), spectrum.n_observations - n_components)
    if spread - 3 * error < 0.25 and count <= _FEW:
        return []
    return [
        "The eigenvalues are not those of a few sources in white noise, so this count "
        "includes noise components. Pass a noise covariance from many samples of like "
        "data, or use method='dipoles' with a forward."
    ]
