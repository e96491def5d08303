"""What noise looks like to the dipoles of one forward."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ..._typing import Array
from ...fitting._leadfield import Leadfield

# Enough for the threshold to within about 1%, at a cost that the grid does not set.
_N_LOCATIONS, _N_DRAWS, _N_PROBES = 3000, 400, 500
_QUANTILE = 0.8
# Dipoles that leave the grid reach this many times more fields, and fixed ones,
# which may then tilt, more again. Set so that white noise meets alpha.
_OFF_GRID = {False: 1.5, True: 6.0}
_DIPOLAR_SHARE = 0.99


@dataclass(frozen=True)
class Geometry:
    r"""The family of whitened dipole fields.

    The best of all dipoles beats noise as often as the best of

    .. math:: N(t) = 1 + c \, \big((t - m + 1)^2 / t\big)^{D/2}

    independent ones would, at level :math:`t` with :math:`m` degrees of freedom.
    This is the leading term for the maximum of a smooth chi-square field.

    Attributes
    ----------
    richness : float
        The constant :math:`c`, found by scanning simulated noise.
    dimension : int
        :math:`D`: three for the position, and the rest for the orientation.
    probes : array, shape (n_probes, rank)
        Unit fields of random dipoles.
    probe_strengths : array, shape (n_probes,)
        Their norms for 1 Am.
    dipolar : array, shape (rank, n_dipolar)
        The directions that hold nearly all the power of dipole fields.
    """

    richness: float
    dimension: int
    probes: Array
    probe_strengths: Array
    dipolar: Array

    def n_tests(self, level: float, freedom: float) -> float:
        """Return N(t)."""
        sharpness = max(level - freedom + 1, 0) ** 2 / max(level, 1e-12)
        return float(1 + self.richness * sharpness ** (self.dimension / 2))


def geometry_of(leadfield: Leadfield) -> Geometry:
    """Return the lead field's geometry, which is worked out once."""
    if "geometry" not in leadfield.cache:
        leadfield.cache["geometry"] = _measure(leadfield)
    found: Geometry = leadfield.cache["geometry"]
    return found


def _measure(leadfield: Leadfield) -> Geometry:
    rng = np.random.default_rng(0)  # A property of the forward, not of a call.
    visible, n_axes = leadfield.visible, len(leadfield.basis)
    some = rng.choice(visible, min(len(visible), _N_LOCATIONS), replace=False)
    noise = rng.standard_normal((leadfield.rank, _N_DRAWS), np.float32)
    # Whitened directions have arbitrary signs, which must not change the draws.
    noise[leadfield.basis[0, some[0]] < 0] *= -1
    seen = leadfield.basis[:, some] @ noise
    level = float(
        np.quantile(np.einsum("ild,ild->ld", seen, seen).max(axis=0), _QUANTILE)
    )
    dimension = max(n_axes, 2) + 2  # Fixed dipoles may tilt when they leave the grid.
    n_tests = -np.log(_QUANTILE) / chdtrc(1, level)
    richness = max(n_tests - 1, 0) / level ** (dimension / 2)
    richness *= _OFF_GRID[leadfield.fixed]

    places = rng.choice(visible, _N_PROBES)
    strengths = leadfield.strengths[places]
    moments = rng.standard_normal(strengths.shape) * (
        strengths > 0.2 * strengths[:, :1]
    )
    moments /= np.linalg.norm(moments, axis=1, keepdims=True)
    probes = np.einsum("pi,ipr->pr", moments, leadfield.basis[:, places])
    powers, directions = np.linalg.eigh(probes.T @ probes)
    n_dipolar = int(np.sum(np.cumsum(powers) > (1 - _DIPOLAR_SHARE) * powers.sum()))
    # A third is kept back in any case, to show the error that is not dipolar.
    dipolar = directions[:, -min(n_dipolar, 2 * leadfield.rank // 3) :]
    return Geometry(
        richness,
        dimension,
        probes,
        np.linalg.norm(moments * strengths, axis=1),
        dipolar,
    )
