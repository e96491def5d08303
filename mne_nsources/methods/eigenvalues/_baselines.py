"""The classic criteria that the papers compare themselves with."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..._utils import check_between, check_choice
from ...prepare._problem import Problem
from ...whitening.autoregressive._whitened import WhitenedData
from ...whitening.autoregressive._window import whiten_in_space
from ._base import EigenMethod, Spectrum, Verdict
from ._information import PENALTIES, lowest, tail_sums, wax_kailath


@dataclass(frozen=True)
class ClassicCriterion(EigenMethod):
    r"""The three classic criteria ``"aic"``, ``"mdl"`` and ``"eif"``.

    AIC :footcite:p:`Akaike1974` and MDL :footcite:p:`Schwarz1978` are equation 12 of
    :class:`InformationCriterion` with the penalties C1 and C3. The empirical indicator
    function of :footcite:t:`Malinowski1977` is

    .. math:: \mathrm{EIF}(k) = \Big(\sum_{i>k} \lambda_i\Big)^{1/2}
              \Big/ \big(w^{1/2} (m - k)^{3/2}\big)

    for :math:`m` whitened eigenvalues from :math:`w` samples. The count is at the
    minimum.

    Parameters
    ----------
    criterion : str
        ``"aic"``, ``"mdl"`` or ``"eif"``.
    noise_estimate : str
        How to whiten; see :class:`SpikedEigenvalues`.

    Notes
    -----
    :footcite:t:`YaoEtAl2018` print AIC and MDL for complex data. MEG and EEG are
    real, with half the free parameters and half the log-likelihood.

    References
    ----------
    .. footbibliography::
    """

    criterion: Literal["aic", "mdl", "eif"] = "mdl"

    def __post_init__(self) -> None:
        """Check the options."""
        super().__post_init__()
        check_choice("criterion", self.criterion, ("aic", "mdl", "eif"))

    @property
    def name(self) -> str:
        """The method's name, as the result reports it."""
        return self.criterion

    def _read(
        self, spectrum: Spectrum, limit: int, rng: np.random.Generator
    ) -> Verdict:
        if self.criterion == "eif":
            sizes = np.arange(len(spectrum.values), 0, -1)
            values = np.sqrt(
                tail_sums(spectrum.values) / (spectrum.n_observations * sizes**3.0)
            )
        else:
            values = wax_kailath(
                spectrum, PENALTIES["C1" if self.criterion == "aic" else "C3"]
            )
        return lowest(values[: limit + 1], self.criterion.upper())


@dataclass(frozen=True)
class ExplainedVariance(EigenMethod):
    r"""The fewest principal components that hold a share of the variance; ``"pca"``.

    The count is the least :math:`k` with
    :math:`\sum_{i \le k} \lambda_i \ge s \sum_i \lambda_i`, after spatial whitening.
    It knows nothing of noise, and counts most of its components as sources.

    Parameters
    ----------
    share : float
        The share :math:`s`, between 0 and 1.
    noise_estimate : str
        How to whiten; see :class:`SpikedEigenvalues`.
    """

    share: float = 0.9

    def __post_init__(self) -> None:
        """Check the options."""
        super().__post_init__()
        check_between("share", self.share, 0, 1)

    @property
    def name(self) -> str:
        """The method's name, as the result reports it."""
        return "pca"

    def _whiten(self, problem: Problem) -> WhitenedData:
        return whiten_in_space(problem)

    def _read(
        self, spectrum: Spectrum, limit: int, rng: np.random.Generator
    ) -> Verdict:
        assert spectrum.sample is not None
        powers = spectrum.sample.powers
        # Entry k is what k components leave, so that it is compared like a test's.
        left = (tail_sums(powers) / (powers.sum() or 1))[:limit]
        count = int(np.sum(left > 1 - self.share))
        left = left[: count + 1]
        return Verdict(
            count, left, "Share of variance left", np.full(len(left), 1 - self.share)
        )
