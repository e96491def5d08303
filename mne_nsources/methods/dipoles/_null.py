"""How much power the best dipole finds in noise alone."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri, fdtrc

from ._geometry import Geometry

MAX_EVIDENCE = 300.0  # Smaller chances are past double precision.


@dataclass(frozen=True)
class Null:
    r"""The distribution of the best dipole's power in noise of unit level.

    Along one field the power over its mean is F-distributed, so the chance of
    reaching :math:`t` anywhere is at most

    .. math:: p = n \, N(t) \, P\big(F_{d, \nu} > t / \mu\big).

    Attributes
    ----------
    geometry : Geometry
        Gives :math:`N(t)`, the number of independent fields to try.
    mean, dof : float
        :math:`\mu` and :math:`d`, of the power along one field.
    noise_dof : float
        :math:`\nu`, of the noise level along it.
    n_tests : float
        :math:`n`, the price of having searched time and time scale too.
    share : float
        Of the head that was searched, by which :math:`N(t) - 1` shrinks.
    """

    geometry: Geometry
    mean: float
    dof: float
    noise_dof: float
    n_tests: float = 1.0
    share: float = 1.0

    def evidence(self, power: float) -> float:
        """Return -log10 p, which is negative where noise would give several such."""
        chance = fdtrc(self.dof, self.noise_dof, max(power, 0) / self.mean)
        chance = max(chance, 10**-MAX_EVIDENCE)
        n_fields = 1 + self.share * (
            self.geometry.n_tests(chdtri(self.dof, chance), self.dof) - 1
        )
        return float(-np.log10(chance * n_fields * self.n_tests))

    def margin(self, needed: float) -> float:
        """Return what a source must add to the power of noise to reach an evidence."""
        high = 2.0 * self.mean
        while self.evidence(high) < needed and np.isfinite(4 * high):
            high *= 2
        found = brentq(lambda t: self.evidence(t) - needed, 0, high, rtol=1e-4)
        return float(found - self.mean)
