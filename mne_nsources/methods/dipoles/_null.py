"""How much of the residual a dipole removes by chance."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri, fdtrc, polygamma

from ..._typing import Array
from ...whitening._eigenvalues import (
    LOUD,
    ROUNDING,
    bulk_level,
    count_spikes,
    largest_noise_power,
)
from ...whitening._window import WhitenedData
from ._geometry import Geometry

_KNOWN = 1e9  # Degrees of freedom of a variance that is known exactly.
# Real noise does not have one spectrum in all directions. After whitening in time,
# its variance along one field is taken as known to about 18%, that of 60 samples.
_COLOURED_FREEDOM = 60
_MAX_COLUMNS = 2048
MAX_EVIDENCE = 300.0


@dataclass(frozen=True)
class Null:
    """The distribution of the best dipole's drop in residual, for noise of unit level.

    Along one field the drop is F-distributed, times its degrees of freedom.

    Attributes
    ----------
    geometry : Geometry
        Says how many independent fields there are to try.
    efficiency : float
        The share of the window's modes that count, where noise favours some of them.
    freedom : float
        Of the noise variance along one field.
    """

    geometry: Geometry
    efficiency: float = 1.0
    freedom: float = _KNOWN

    def evidence(self, drop: float, n_modes: int) -> float:
        """Return -log10 of the chance that noise gives such a drop in so many modes."""
        modes = max(self.efficiency * n_modes, 1.0)
        chance = max(
            fdtrc(modes, self.freedom, max(drop, 0) / n_modes), 10**-MAX_EVIDENCE
        )
        chance *= self.geometry.n_tests(chdtri(modes, chance), modes)
        return float(max(-np.log10(chance), 0))

    def margin(self, n_modes: int, alpha: float = 0.01) -> float:
        """Return what a source must add to the drop of noise to reach ``alpha``."""
        wanted, high = -np.log10(alpha), 2.0 * n_modes + 100
        while self.evidence(high, n_modes) < wanted and high < 1e30:
            high *= 4
        found = brentq(
            lambda t: self.evidence(t, n_modes) - wanted, n_modes, high, rtol=1e-4
        )
        return float(found - n_modes)


def count_loud(sample: WhitenedData) -> int:
    """Count the components that clearly are not the bulk of the noise."""
    powers, shape = sample.powers, (sample.whitener.rank, sample.n_modes)
    count = count_spikes(powers, *shape, margin=3)
    if sample.noise.size:
        edge = np.mean(sample.noise**2) * largest_noise_power(*shape, 0.01)
        count = max(count, int(np.sum(powers > LOUD * edge)))
    while count < min(len(powers) - 2, 2 * len(powers) // 3):
        edge = largest_noise_power(shape[0] - count, shape[1] - count, 0.01)
        level = max(
            bulk_level(powers, *shape, count + 1), ROUNDING * powers[0] / np.prod(shape)
        )
        if powers[count] <= 1.2 * edge * level:
            break
        count += 1
    return count


class NoiseModel:
    """The noise of one window, as dipoles see it.

    Attributes
    ----------
    variance : float
        The noise variance in an average direction, from the window itself where it
        is long enough, so that a wrong ``nave`` does not matter. It is the unit of
        all else.
    n_loud : int
        The window's components that stand above the noise.
    """

    def __init__(self, sample: WhitenedData, geometry: Geometry) -> None:
        self.sample, self.geometry = sample, geometry
        rank, n_modes, powers = sample.whitener.rank, sample.n_modes, sample.powers
        self.n_loud = count_loud(sample)
        self._has_bulk = len(powers) - self.n_loud >= 3 and powers[0] > 0
        if self._has_bulk:
            bulk = bulk_level(powers, rank, n_modes, self.n_loud)
            self.variance = max(bulk, ROUNDING * powers[0] / (rank * n_modes))
        else:
            self.variance = (
                float(np.mean(sample.noise**2)) if sample.noise.size else 1.0
            )
        self._loud = sample.directions[:, : min(self.n_loud, rank // 2)]
        self._columns = sample.columns[:, :_MAX_COLUMNS] / np.sqrt(self.variance)
        self._noise = sample.noise / np.sqrt(self.variance)
        courses = np.linalg.qr(self._columns.T @ self._loud)[0]
        self._quiet_shares = 1 - np.sum(courses**2, axis=1)

    def beside(self, fitted: Array, fields: Array) -> tuple[Null, Array]:
        """Return the null beside the ``fitted`` span, and the noise level along fields.

        Random dipole fields probe the window and the noise. Their mean power gives
        the level, where that clearly exceeds an average direction's. How much more
        their powers differ than chance allows gives the degrees of freedom, and each
        field's own noise is weighed against these (Smyth, 2004).
        """
        probes = _projected_out(self.geometry.probes, fitted)
        overlaps = (probes[: len(probes) // 3] @ probes[len(probes) // 3 :].T) ** 2
        n_means, n_spreads = 1 / np.mean(overlaps), 1 / np.mean(overlaps**2)
        probes = _projected_out(probes, self._loud)
        efficiency, views = self._probe(probes, n_means)
        level, level_doubt, scatter = 1.0, 0.0, 0.0
        for powers, n_columns in views:
            count = max(n_columns * efficiency, 1.0)
            chance = polygamma(1, count / 2) * (1 + np.sqrt(2 / n_spreads))
            scatter = max(scatter, np.var(np.log(np.maximum(powers, 1e-9))) - chance)
            doubt = 1 / (n_means * count)
            if powers.mean() > max(level, np.exp(2 * np.sqrt(2 * doubt))):
                level, level_doubt = powers.mean(), doubt
        prior, n_noise = min(2 / max(scatter, 1e-12), _KNOWN), self._noise.shape[1]
        own = np.sum((fields @ self._noise) ** 2, axis=1)
        freedom = 1 / (1 / (prior + n_noise) + level_doubt + self._model_doubt())
        return Null(self.geometry, efficiency, freedom), (prior * level + own) / (
            prior + n_noise
        )

    def _model_doubt(self) -> float:
        """Return the inverse degrees of freedom that whitening itself leaves."""
        sample = self.sample
        size = sample.whitener.rank * (
            sample.n_modes if self._has_bulk else sample.noise.shape[1]
        )
        short = min(sample.channels_per_sample, 1.0) / sample.whitener.rank
        return sample.coloured / _COLOURED_FREEDOM + short + (1 / size if size else 0)

    def _probe(
        self, probes: Array, n_means: float
    ) -> tuple[float, list[tuple[Array, float]]]:
        """Return the efficiency, and each probe's mean power with its column count."""
        efficiency, views = 1.0, []
        if self._has_bulk and self._quiet_shares.sum() >= 1:
            powers, count = (
                (probes @ self._columns) ** 2,
                float(self._quiet_shares.sum()),
            )
            views.append((powers.sum(axis=1) / count, count))
            quiet = self._quiet_shares > 0.5
            efficiency = _mode_efficiency(
                powers.mean(0)[quiet] / self._quiet_shares[quiet], n_means
            )
        if self._noise.shape[1] >= 2:
            powers = (probes @ self._noise) ** 2
            views.append((powers.mean(axis=1), float(powers.shape[1])))
            if self.sample.n_replicates >= 8:
                # Single trials show directly how much a field's power varies.
                copies = powers.reshape(len(powers), self.sample.n_replicates, -1).mean(
                    axis=2
                )
                varied = np.mean(copies.var(axis=1, ddof=1) / copies.mean(axis=1) ** 2)
                efficiency = min(2 / (varied * self.sample.n_modes), 1.0)
        return efficiency, views


def _projected_out(probes: Array, basis: Array) -> Array:
    """Return the unit probes beside a span, without those that it nearly holds."""
    rest = probes - (probes @ basis) @ basis.T
    sizes = np.linalg.norm(rest, axis=1)
    keep = sizes >= min(0.2, np.median(sizes))
    return np.asarray(rest[keep] / np.maximum(sizes[keep, None], 1e-12))


def _mode_efficiency(powers: Array, n_means: float) -> float:
    """Return Satterthwaite's share, from how much the modes' powers truly differ."""
    if len(powers) < 4 or powers.mean() < 1e-6:
        return 1.0
    chance = 2 / n_means * (1 + 1.5 * np.sqrt(2 / len(powers)))
    return float(1 / (1 + max(np.var(powers) / np.mean(powers) ** 2 - chance, 0)))
