"""The spiked population eigenvalues of Yao et al. (2018)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from .._utils import Array, check_between, check_choice, check_integer
from ..noise._modes import largest_noise_power
from ._eigenvalues import EigenMethod, Spectrum, Verdict

Draw = Callable[[np.random.Generator, tuple[int, ...]], Array]
_T_FREEDOM = (
    10  # Heavy tails that keep the finite fourth moment which the theory needs.
)
DISTRIBUTIONS: dict[str, Draw] = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "uniform": lambda rng, shape: rng.uniform(-np.sqrt(3), np.sqrt(3), shape),
    "t": lambda rng, shape: (
        rng.standard_t(_T_FREEDOM, shape) * np.sqrt(1 - 2 / _T_FREEDOM)
    ),
}
_MAX_DRAWN = 2**21
_TOLERANCE = 4.0  # Standard deviations by which a group may be too wide.


@dataclass(frozen=True)
class SpikedEigenvalues(EigenMethod):
    r"""The intrinsic dimensionality of Yao et al.; the name ``"spe"``.

    The paper is :footcite:t:`YaoEtAl2018`.

    The whitened eigenvalues above the bulk (their Algorithm 3) are grouped within a
    radius :math:`\epsilon` (Algorithm 2). A group with mean :math:`\bar\lambda`
    estimates the population spike :math:`-1/s` (Theorem 3), where

    .. math:: s = \frac{K/T - 1}{\bar\lambda}
                  + \frac1T \sum_{j \notin \text{group}} \frac{1}{\lambda_j - \bar\lambda}

    for :math:`K` channels and :math:`T` samples. The count is the number of groups,
    so equally strong sources count once; ``result.multiplicities`` has their sizes.

    Parameters
    ----------
    epsilon : str | float
        ``"eigenvalues"`` gives each group the radius that simulated eigenvalues of
        one spike have. ``"printed"`` is the paper's rule, which
        compares simulated with observed means. A number is a share of the top
        eigenvalue.
    distribution : str
        Of the simulated samples: ``"gaussian"``, ``"uniform"`` or ``"t"``.
    n_draws : int
        Simulations for each radius.
    normalize : bool
        Scale the top eigenvalue to :math:`K`, as in the paper's section 3.2. The
        count does not change. Otherwise the spikes are in units of the noise.
    noise_estimate : str
        ``"auto"`` whitens with the covariance or the noise that you gave, if any.
        The paper's estimates from the window alone are ``"fourier"``, ``"residual"``,
        ``"residual_sparse"`` and ``"threshold"``; ``"none"`` only evens out the
        sensor types. These five take the place of a covariance.

    See Also
    --------
    RandomMatrix : The default without a forward.

    Notes
    -----
    The printed rule measures only how far a random sample's mean lies from the mean
    it was drawn with, which says almost nothing about :math:`\epsilon`.

    Algorithm 3 ends the bulk at the first gap of half the smallest eigenvalue. That
    vanishes as :math:`K` nears :math:`T`, so here a gap must also reach the
    Tracy-Widom bound of the eigenvalues below it. Noise alone gives 0, not an error.

    Equation 11 leaves out the eigenvalues within 1% of the top one from a group's
    mean. Here the group itself is left out, as in Theorem 3, because
    one strong source would otherwise exclude the whole bulk.

    References
    ----------
    .. footbibliography::
    """

    epsilon: Literal["eigenvalues", "printed"] | float = "eigenvalues"
    distribution: Literal["gaussian", "uniform", "t"] = "gaussian"
    n_draws: int = 20
    normalize: bool = False

    def __post_init__(self) -> None:
        """Check the options."""
        super().__post_init__()
        if isinstance(self.epsilon, str):
            check_choice("epsilon", self.epsilon, ("eigenvalues", "printed"))
        else:
            check_between("epsilon", self.epsilon, 0, 1)
        check_choice("distribution", self.distribution, DISTRIBUTIONS)
        check_integer("n_draws", self.n_draws, 5, 1000)

    @property
    def name(self) -> str:
        """The method's name, as the result reports it."""
        return "spe"

    def _read(
        self, spectrum: Spectrum, limit: int, rng: np.random.Generator
    ) -> Verdict:
        n_samples = spectrum.n_observations
        n_spiked = count_spiked(spectrum.values, n_samples)
        noise = spectrum.values[n_spiked:].mean() * n_samples / (n_samples - n_spiked)
        values = spectrum.values / noise
        groups = (
            self._groups(values, n_spiked, n_samples, rng)[:limit] if n_spiked else []
        )
        spikes = population_spikes(values, groups, n_samples)
        unit = len(values) / values[0] if self.normalize else 1.0
        # The first value past the count is the top of the bulk, under its own bound.
        edge = (
            (values[n_spiked - 1] + values[n_spiked]) / 2
            if n_spiked
            else _bulk_edge(values, 0, n_samples)
        )
        tops = values[[*(group[0] for group in groups), n_spiked]][:limit]
        sizes = np.array([len(group) for group in groups], int)
        return Verdict(
            len(groups),
            unit * tops,
            "Top eigenvalue of the group",
            np.full(len(tops), unit * edge),
            unit * spikes,
            sizes,
            unit / noise,
        )

    def _groups(
        self, values: Array, n_spiked: int, n_samples: int, rng: np.random.Generator
    ) -> list[Array]:
        draw = DISTRIBUTIONS[self.distribution]
        if self.epsilon == "eigenvalues":
            return radius_by_eigenvalues(
                values, n_spiked, n_samples, draw, self.n_draws, rng
            )
        if self.epsilon == "printed":
            return radius_by_means(values, n_spiked, n_samples, draw, self.n_draws, rng)
        return group_by_radius(values[:n_spiked], self.epsilon * values[0])


def count_spiked(values: Array, n_samples: int) -> int:
    """Walk up the eigenvalues to the first gap that ends the bulk (Algorithm 3)."""
    for count in range(2 * len(values) // 3, 0, -1):
        gap = values[count - 1] - values[count]
        if gap >= values[-1] / 2 and values[count - 1] > _bulk_edge(
            values, count - 1, n_samples
        ):
            return count
    return 0


def _bulk_edge(values: Array, index: int, n_samples: int) -> float:
    """Return the bound that the eigenvalues after ``index`` set for noise at it."""
    size = len(values) - index
    length = n_samples - index
    level = values[index + 1 :].sum() / ((size - 1) * (length - 1))
    bound = level * largest_noise_power(size, length, 0.001)
    return float(max(bound, values[index + 1] + values[-1] / 2))


def group_by_radius(spiked: Array, radius: float) -> list[Array]:
    """Gather, from the top down, all within ``radius`` of a group's first (equation 12)."""
    groups = []
    start = 0
    while start < len(spiked):
        stop = start + int(np.sum(spiked[start] - spiked[start:] <= radius))
        groups.append(np.arange(start, stop))
        start = stop
    return groups


def population_spikes(values: Array, groups: list[Array], n_samples: int) -> Array:
    """Return each group's population eigenvalue, by Theorem 3 of Yao et al."""
    spikes = []
    for group in groups:
        mean = values[group].mean()
        gaps = np.delete(values, group) - mean
        # The cap keeps a lone close neighbour from dominating the sum.
        pulls = gaps / (gaps**2 + (0.01 * mean) ** 2)
        # The group's own members each stand for one of the zeros in the first term.
        stieltjes = (
            (len(values) - len(group)) / n_samples - 1
        ) / mean + pulls.sum() / n_samples
        spikes.append(-1 / stieltjes if stieltjes < 0 else mean)
    return np.array(spikes)


def _population(values: Array, groups: list[Array], n_samples: int) -> Array:
    """Return the spiked population eigenvalues, each as often as its group is large."""
    return np.repeat(
        population_spikes(values, groups, n_samples), [len(g) for g in groups]
    )


def radius_by_means(
    values: Array,
    n_spiked: int,
    n_samples: int,
    draw: Draw,
    n_draws: int,
    rng: np.random.Generator,
) -> list[Array]:
    """Return the groups of Algorithm 2 as printed, with steps of 10% up to 40%.

    The discrepancy is the length of the simulated samples' mean about the mean they
    were drawn with. Its divisor, the same for every radius, is left out.
    """
    candidates = [
        group_by_radius(values[:n_spiked], share * values[0])
        for share in (0.1, 0.2, 0.3, 0.4)
    ]
    discrepancies = []
    for groups in candidates:
        variances = np.r_[
            _population(values, groups, n_samples), np.ones(len(values) - n_spiked)
        ]
        discrepancies.append(
            np.linalg.norm(
                np.sqrt(variances) * draw(rng, (n_draws, len(values))).mean(axis=0)
            )
        )
    return candidates[int(np.argmin(discrepancies))]


def radius_by_eigenvalues(
    values: Array,
    n_spiked: int,
    n_samples: int,
    draw: Draw,
    n_draws: int,
    rng: np.random.Generator,
) -> list[Array]:
    """Return the fewest groups whose simulated eigenvalues are like the observed.

    A group is split while its eigenvalues spread wider than those simulated for
    one spike. This lets the radius follow each group's size and strength,
    as the spread of sample eigenvalues does.
    """
    logs = np.log(values[:n_spiked])
    wisharts = _unit_covariances(n_spiked, n_samples, draw, n_draws, rng)

    @cache
    def widest(size: int) -> float:
        simulated = np.linalg.eigvalsh(wisharts[:, :size, :size])
        widths = np.std(np.log(np.maximum(simulated, 1e-12)), axis=1)
        return float(widths.mean() + _TOLERANCE * widths.std(ddof=1))

    def is_one_spike(group: Array) -> bool:
        return len(group) == 1 or float(np.std(logs[group])) < widest(len(group))

    pending = [np.arange(n_spiked)]
    groups = list[Array]()
    while pending:
        group = pending.pop()
        if not is_one_spike(group):
            pending += np.split(group, [_best_cut(logs[group])])[::-1]
        elif groups and is_one_spike(joined := np.r_[groups[-1], group]):
            groups[-1] = joined  # An earlier cut went through a spike.
        else:
            groups.append(group)
    return groups


def _unit_covariances(
    size: int, n_samples: int, draw: Draw, n_draws: int, rng: np.random.Generator
) -> Array:
    """Return sample covariances of unit variables, shape (n_draws, size, size)."""
    drawn = min(n_samples, max(_MAX_DRAWN // (size * 4), 8 * size))
    samples = (draw(rng, (size, drawn)) for _ in range(n_draws))
    covariances = np.array([sample @ sample.T / drawn for sample in samples])
    # Their error shrinks as the root of the samples, so a long window need not be drawn.
    return np.asarray(
        np.eye(size) + (covariances - np.eye(size)) * np.sqrt(drawn / n_samples)
    )


def _best_cut(values: Array) -> int:
    """Return where to cut sorted values so that both parts are tightest."""
    sizes = np.arange(1, len(values))
    sums = np.cumsum(values - values.mean())[:-1]
    return int(np.argmax(sums**2 / (sizes * sizes[::-1]))) + 1
