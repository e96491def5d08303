"""Group spiked sample eigenvalues into population spikes (Yao et al., Algorithm 2)."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..._typing import Array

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
