"""The information criteria of Bai and He (2006), and the classic ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._utils import Array, check_between, check_choice
from ..noise._whitening import WhitenedData, whiten_in_space
from ..prepare._problem import Problem
from ._eigenvalues import EigenMethod, Spectrum, Verdict

PENALTIES: dict[str, Callable[[int], float]] = {
    "C1": lambda h: 2.0,
    "C2": lambda h: 2 * np.log(np.log(h)),
    "C3": lambda h: np.log(h),
    "C4": lambda h: 2 * np.log(h),
    "C5": lambda h: 3 * np.log(h),
}
DEFAULT_PENALTY = {"wax_kailath": "C1", "knosche": "C4"}


@dataclass(frozen=True)
class InformationCriterion(EigenMethod):
    r"""The criteria of Bai and He; ``"wax_kailath"`` and ``"knosche"``.

    The paper is :footcite:t:`BaiHe2006`.

    Of :math:`m` whitened eigenvalues from :math:`w` samples, let the smallest
    :math:`q = m - k` have the mean :math:`\bar\lambda`, and let
    :math:`L_k = q \log \bar\lambda - \sum_{i>k} \log \lambda_i`. The count is the
    :math:`k` that minimises equation 12, of :footcite:t:`WaxKailath1985`, or equation
    13, of :footcite:t:`KnoscheEtAl1998`:

    .. math:: w L_k + \tfrac12 k (2m - k + 1) \, C(w)

    .. math:: \Big(w - 1 - k - \frac{2q^2 + q + 2}{6q} + \sum_{i \le k}
              \frac{\bar\lambda^2}{(\lambda_i - \bar\lambda)^2}\Big) L_k
              - \tfrac12 (q + 2)(q - 1) \, C(w - 1)

    Parameters
    ----------
    criterion : str
        ``"wax_kailath"`` or ``"knosche"``.
    penalty : str | None
        ``"C1"`` to ``"C5"`` for :math:`C(h) = 2`, :math:`2 \log\log h`,
        :math:`\log h`, :math:`2 \log h` and :math:`3 \log h`. The default is C1 for
        equation 12 and C4 for 13; :func:`choose_penalty` finds the best for an array.
    noise_estimate : str
        How to whiten; see :class:`SpikedEigenvalues`.

    See Also
    --------
    choose_penalty : Find the best penalty for your own array.
    ClassicCriterion : AIC, MDL and EIF.

    Notes
    -----
    Both penalties depart from the printed text. Equation 12 prints twice this one,
    but only this one makes C1 Akaike's criterion and gives the paper's tables.
    Equation 13 prints :math:`+k (q+2)(q-1) C`, which almost never finds the true
    count; Bartlett's degrees of freedom, subtracted, do.

    The paper assumes more samples than channels. With fewer, :math:`m` and
    :math:`w` swap roles.

    References
    ----------
    .. footbibliography::
    """

    criterion: str = "wax_kailath"
    penalty: str | None = None

    def __post_init__(self) -> None:
        """Check the options, and fill in the criterion's own penalty."""
        super().__post_init__()
        check_choice("criterion", self.criterion, DEFAULT_PENALTY)
        if self.penalty is None:
            object.__setattr__(self, "penalty", DEFAULT_PENALTY[self.criterion])
        check_choice("penalty", self.penalty, PENALTIES)

    @property
    def name(self) -> str:
        """The method's name, as the result reports it."""
        return self.criterion

    def _read(
        self, spectrum: Spectrum, limit: int, rng: np.random.Generator
    ) -> Verdict:
        values = FORMULAS[self.criterion](spectrum, PENALTIES[str(self.penalty)])
        return lowest(values[: limit + 1], f"Information criterion ({self.penalty})")


def lowest(values: Array, label: str) -> Verdict:
    """Choose the count at which a criterion is lowest."""
    return Verdict(int(values.argmin()), values, label)


def tail_sums(values: Array) -> Array:
    """Return the sum of each entry and all after it."""
    return np.cumsum(values[::-1])[::-1]


def log_sphericity(values: Array) -> Array:
    """Return L_k for every k: zero when the eigenvalues from k on are all equal."""
    sizes = np.arange(len(values), 0, -1)
    relative = values / values[-1]
    return np.asarray(
        sizes * np.log(tail_sums(relative) / sizes) - tail_sums(np.log(relative))
    )


def wax_kailath(spectrum: Spectrum, penalty: Callable[[int], float]) -> Array:
    """Return equation 12 for every k."""
    m = len(spectrum.values)
    w = spectrum.n_observations
    k = np.arange(m)
    return np.asarray(
        w * log_sphericity(spectrum.values) + k * (2 * m - k + 1) / 2 * penalty(w)
    )


def knosche(spectrum: Spectrum, penalty: Callable[[int], float]) -> Array:
    """Return equation 13 for every k."""
    values, w = spectrum.values, spectrum.n_observations
    k = np.arange(len(values))
    q = len(values) - k
    means = tail_sums(values) / q
    gaps = np.maximum(values / means[:, None] - 1, 1e-6)
    lawley = np.tril(gaps**-2.0, -1).sum(axis=1)
    samples = w - 1 - k - (2 * q**2 + q + 2) / (6 * q) + lawley
    return np.asarray(
        samples * log_sphericity(values) - (q + 2) * (q - 1) / 2 * penalty(w - 1)
    )


FORMULAS = {"wax_kailath": wax_kailath, "knosche": knosche}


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
