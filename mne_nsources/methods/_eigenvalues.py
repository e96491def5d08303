"""What the methods that need no forward have in common, and the random-matrix test."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal

import numpy as np
from scipy.special import ndtri

from .._utils import Array, check_between, check_choice
from ..noise._modes import bulk_spread, largest_noise_power, sample_spread
from ..noise._whitening import WhitenedData, whiten_window
from ..prepare._problem import Problem
from ..selection._decision import Decision
from ._base import Method, n_eigenvalues, search_limit

NoiseEstimate = Literal[
    "auto", "none", "fourier", "residual", "residual_sparse", "threshold"
]
_MAX_SPLITS = 30
_N_CUTOFFS = 20

_ROUNDING = 1e-11
_MIN_DIMENSION = 3
_FEW = 10

# A fitted spectrum leaves the modes' variances this far apart (in variance), which
# lifts the top eigenvalue of noise.
_COLOUR_SPREAD = 0.05


def fourier(data: Array, rng: np.random.Generator) -> Array:
    r"""Estimate each channel's variance from its median Fourier modulus (equation 4.1).

    For white noise :math:`|C|^2 / T` is exponential with mean :math:`\sigma^2`, so its
    median is :math:`\sigma^2 \ln 2`. That is the exact form of the paper's simulated
    constant, :math:`1.5247 \times 0.6745^2`. The paper prints the matrix's inverse.
    """
    moduli = np.abs(np.fft.rfft(data, axis=1)[:, 1:])
    return np.diag(np.median(moduli, axis=1) ** 2 / (data.shape[1] * np.log(2)))


def residual(data: Array, rng: np.random.Generator) -> Array:
    """Take what all other channels cannot predict of each as its noise (equation 4.2)."""
    n_channels, n_times = data.shape
    if n_times < 2 * n_channels:
        raise ValueError(
            f"Too few samples for the residual noise estimate: {n_channels} channels need "
            f"{2 * n_channels}, got {n_times}. Use noise_estimate='fourier', or a longer window."
        )
    correlation = np.corrcoef(data)
    # The pseudo-inverse ignores what a reference or a projector makes predictable.
    precision = np.linalg.pinv(correlation, rcond=1e-10, hermitian=True)
    return np.diag(data.var(axis=1) / np.diag(precision))


def residual_sparse(data: Array, rng: np.random.Generator) -> Array:
    """Do likewise, predicting each channel only from those it is correlated with.

    The paper leaves "significant" open. Here it is 5% after Bonferroni's correction,
    and at most the strongest tenth of the samples or half of the channels, so that
    the regression cannot fit the noise.
    """
    n_channels, n_times = data.shape
    correlation = np.corrcoef(data)
    bound = np.tanh(-ndtri(0.025 / n_channels) / np.sqrt(n_times - 3))
    most = min(n_times // 10, n_channels // 2)
    unexplained = np.ones(n_channels)
    for channel, row in enumerate(correlation):
        order = np.argsort(-np.abs(row))[1 : 1 + most]
        used = order[np.abs(row[order]) > bound]
        block = correlation[np.ix_(used, used)] + 1e-9 * np.eye(len(used))
        unexplained[channel] -= row[used] @ np.linalg.solve(block, row[used])
        unexplained[channel] *= n_times / (n_times - len(used))
    return np.diag(data.var(axis=1) * np.maximum(unexplained, 1e-9))


def threshold(data: Array, rng: np.random.Generator) -> Array:
    """Keep the small covariances between channels as noise, on a Fourier diagonal.

    The paper's formula keeps the large entries where its text removes them; the text
    is followed. Its cutoff is the lesser of a tenth of the top eigenvalue and Bickel
    and Levina's, all in units of the Fourier estimate.
    """
    scales = np.sqrt(np.diag(fourier(data, rng)))
    scales[scales == 0] = 1
    unit = data / scales[:, None]
    cov = np.cov(unit)
    cutoff = min(np.linalg.eigvalsh(cov)[-1] / 10, _split_cutoff(unit, cov, rng))
    noise = np.where(np.abs(cov) < cutoff, cov, 0)
    np.fill_diagonal(noise, 1)
    # Thresholding does not keep a matrix positive definite.
    values, vectors = np.linalg.eigh(noise)
    noise = (vectors * np.maximum(values, 0.1)) @ vectors.T
    return np.asarray(noise * scales * scales[:, None])


def _split_cutoff(data: Array, cov: Array, rng: np.random.Generator) -> float:
    """Choose the cutoff at which one part's large entries best predict the other's."""
    n_times = data.shape[1]
    upper = np.triu_indices(len(cov), 1)
    cutoffs = np.linspace(0, np.abs(cov[upper]).max(), _N_CUTOFFS)
    losses = np.zeros(_N_CUTOFFS)
    n_first = max(int(n_times / np.log(n_times)), 2)
    for _ in range(min(int(np.sqrt(n_times)), _MAX_SPLITS)):
        first = np.cov(data[:, rng.choice(n_times, n_first, replace=False)])[upper]
        second = (n_times * cov[upper] - n_first * first) / (n_times - n_first)
        losses += [
            np.sum((first * (np.abs(first) >= c) - second) ** 2) for c in cutoffs
        ]
    return float(cutoffs[losses.argmin()])


ESTIMATORS: dict[str, Callable[[Array, np.random.Generator], Array]] = {
    "fourier": fourier,
    "residual": residual,
    "residual_sparse": residual_sparse,
    "threshold": threshold,
}


def with_estimated_noise(
    problem: Problem, estimate: str, rng: np.random.Generator
) -> Problem:
    """Replace the problem's whitener by one from the window's first pieces."""
    given = problem.whitener
    data = problem.head()
    if estimate == "none":
        cov = np.diag(given.scales**2)
    elif data.shape[1] < 20:
        raise ValueError(
            f"Too few samples to estimate the noise from the window: {data.shape[1]}, where "
            "20 is the least. Pass noise_cov, with noise_estimate='auto'."
        )
    else:
        cov = ESTIMATORS[estimate](given.colorer @ (given.matrix @ data), rng)
    variances, vectors = np.linalg.eigh(given.matrix @ cov @ given.matrix.T)
    if variances[-1] <= 0:
        return problem  # There is no noise, and any whitener serves.
    whitener = given.rewhitened(vectors, np.maximum(variances, 1e-12 * variances[-1]))
    whitener = replace(whitener, origin="blind", n_samples=np.inf)
    return replace(
        problem.with_whitener(whitener), noise=[], average_noise=[], replicates=None
    )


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
    spikes: Array | None = None
    multiplicities: Array | None = None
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
        n_components = n_eigenvalues(verdict.n_sources, verdict.multiplicities)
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
            spikes=verdict.spikes,
            multiplicities=verdict.multiplicities,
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


@dataclass(frozen=True)
class RandomMatrix(EigenMethod):
    r"""Tests of each eigenvalue against the largest that noise gives; ``"rmt"``.

    Following :footcite:t:`KritchmanNadler2008`, eigenvalue :math:`k` counts if

    .. math:: \lambda_k > \hat\sigma_k^2 \, (\mu + s_\alpha \xi),

    where :math:`\hat\sigma_k^2` is the noise variance shown by the later eigenvalues,
    :math:`s_\alpha` a quantile of the Tracy-Widom law, and :math:`\mu` and :math:`\xi`
    its centre and scale for a matrix of this size. The window is first whitened in
    time. Where the covariance was estimated, :math:`\mu` and :math:`\xi` are those
    for the ratio of two Wishart matrices :footcite:p:`Johnstone2008`.

    Parameters
    ----------
    alpha : float
        The chance of counting one component too many.
    noise_estimate : str
        How to whiten; see :class:`SpikedEigenvalues`.

    See Also
    --------
    DipoleTest : The default with a forward.
    SpikedEigenvalues : The method of Yao et al.

    Notes
    -----
    It counts independent time courses, so fully coherent sources count as one.

    References
    ----------
    .. footbibliography::
    """

    alpha: float = 0.01
    _assumes_white_noise: ClassVar[bool] = False

    def __post_init__(self) -> None:
        """Check the options."""
        super().__post_init__()
        check_between("alpha", self.alpha, 0, 0.5)

    @property
    def name(self) -> str:
        """The method's name, as the result reports it."""
        return "rmt"

    def _read(
        self, spectrum: Spectrum, limit: int, rng: np.random.Generator
    ) -> Verdict:
        assert spectrum.sample is not None
        sample = spectrum.sample
        powers = spectrum.values * spectrum.n_observations
        shape = _shape(sample, len(powers))
        known = _known_spread(sample)
        ratios = np.array(
            [
                _over_edge(powers, k, shape, self.alpha, known, sample)
                for k in range(limit)
            ]
        )
        # The last eigenvalue to pass decides, so that equal ones cannot hide each other.
        passed = np.flatnonzero(ratios > 1)
        count = int(passed[-1]) + 1 if len(passed) else 0
        # All are shown against the noise that the last of them leaves.
        edges = powers[:limit] / ratios
        edges[:count] = edges[count - 1]
        shown = slice(min(count + 1, limit))
        scale = spectrum.n_observations
        return Verdict(
            count, powers[shown] / scale, "Whitened eigenvalue", edges[shown] / scale
        )


def _shape(sample: WhitenedData, n_values: int) -> tuple[int, int]:
    """Return the data matrix's sides, less what a subtracted mean took."""
    rank, n_modes = sample.whitener.rank, sample.n_modes
    return (rank, n_values) if n_modes <= rank else (n_values, n_modes)


def _known_spread(sample: WhitenedData) -> float:
    """Return how uneven the whitened noise is, by the covariance's size or the noise."""
    short = min(sample.channels_per_sample, 0.5)
    spread, error = sample_spread(sample.noise)
    return max(sample.trust**2 * short / (1 - short), spread - error, 0.0)


def _over_edge(
    powers: Array,
    k: int,
    shape: tuple[int, int],
    alpha: float,
    known: float,
    sample: WhitenedData,
) -> float:
    """Return eigenvalue k over the bound that the later ones set for noise."""
    rank, n_modes = shape[0] - k, shape[1] - k
    rest = powers[k + 1 :]
    spread = known
    if sample.coloured:
        spread += _COLOUR_SPREAD * rank / n_modes
    # Whitening is often worse than expected, and the window shows by how much. With
    # no word on the noise, though, unevenness across the sensors is signal.
    measured, error = bulk_spread(rest, rank - 1, n_modes - 1)
    if measured > 2 * error:
        blind = sample.whitener.origin == "blind"
        spread = max(spread, min(measured, 4 * spread) if blind else measured)
    edge = largest_noise_power(rank, n_modes, alpha, spread)
    # If eigenvalue k is noise at its bound, it is part of the noise's sum too.
    level = rest.sum() / max(rank * n_modes - edge, 0.1 * rank * n_modes)
    return float(powers[k] / (level * edge))
