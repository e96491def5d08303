"""How much power the best dipole finds in noise alone."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, chdtri, fdtrc

from .. import _constants as const
from ..whitening._tiles import Tile
from ._geometry import Geometry

MAX_EVIDENCE = 300.0  # Smaller chances are past double precision.


@dataclass(frozen=True)
class NullDistribution:
    r"""The distribution of the best dipole's power in noise of unit level.

    Along one field the power over its mean :math:`\mu` is F-distributed, so the chance
    of reaching :math:`t` anywhere is about

    .. math:: p = n \, N \, P\big(F_{d, \nu} > t / \mu\big), \qquad
              N = 1 + R \, \big((u - d + 1)^2 / u\big)^{D/2} .

    :math:`N` is the number of independent fields at the level :math:`u` that a
    chi-square passes with the same chance as that F (Worsley, 1994). :math:`R` is the
    geometry's number of independent fields.

    Attributes
    ----------
    geometry : Geometry
        Gives :math:`R` and :math:`D`.
    mean, dof : float
        :math:`\mu` and :math:`d`.
    noise_dof : float
        :math:`\nu`, the degrees of freedom of the noise's level.
    n_tests : float
        :math:`n`, the Bonferroni correction for having searched time and time scale too.
    """

    geometry: Geometry
    mean: float
    dof: float
    noise_dof: float = np.inf
    n_tests: float = 1.0

    @classmethod
    def of(cls, geometry: Geometry, tile: Tile) -> "NullDistribution":
        """Return the distribution in one tile.

        A long tile pays for each of its cells, since an error in the noise's level, as
        from muscles or a filter's ringing, adds up over them.
        """
        n_tests = tile.n_tests * tile.size
        return cls(geometry, tile.size, tile.size, const.NOISE_DOF, n_tests)

    def evidence(self, power: float) -> float:
        """Return -log10 p, which is negative where noise would give several such."""
        ratio = max(power, 0) / self.mean
        if np.isinf(self.noise_dof):
            chance = chdtrc(self.dof, self.dof * ratio)
        else:
            chance = fdtrc(self.dof, self.noise_dof, ratio)
        chance = max(chance, 10**-MAX_EVIDENCE)
        level = chdtri(self.dof, chance)
        sharpness = max(level - self.dof + 1, 0) ** 2 / level if level > 0 else 0.0
        resolution = sharpness ** (self.geometry.dimension / 2)
        n_fields = 1 + self.geometry.n_independent * resolution
        return float(-np.log10(chance * n_fields * self.n_tests))

    def margin(self, threshold: float) -> float:
        """Return what a source must add to the power of noise to reach an evidence."""
        high = 2.0 * self.mean
        while self.evidence(high) < threshold and np.isfinite(4 * high):
            high *= 2
        found = brentq(lambda t: self.evidence(t) - threshold, 0, high, rtol=1e-6)
        return float(found - self.mean)
