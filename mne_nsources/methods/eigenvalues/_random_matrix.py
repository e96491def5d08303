"""Sequential Tracy-Widom tests, after Kritchman and Nadler (2008)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._typing import Array
from ..._utils import check_between
from ...whitening._eigenvalues import bulk_spread, largest_noise_power, sample_spread
from ...whitening.autoregressive._whitened import WhitenedData
from ._base import EigenMethod, Spectrum, Verdict

# A fitted spectrum leaves the modes' variances this far apart (in variance), which
# lifts the top eigenvalue of noise.
_COLOUR_SPREAD = 0.05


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
