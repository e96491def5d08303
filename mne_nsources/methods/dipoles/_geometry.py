"""What noise looks like to the dipoles of one forward."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ... import _constants as const
from ..._typing import Array
from ...fitting._leadfield import Leadfield

_N_COORDINATES, _N_ANGLES = 3, 2


@dataclass(frozen=True)
class Geometry:
    r"""The family of whitened dipole fields.

    The best of all dipoles beats noise as often as the best of

    .. math:: N(t) = 1 + R \, \big((t - d + 1)^2 / t\big)^{D/2}

    independent ones would, at level :math:`t` with :math:`d` degrees of freedom.
    This is the leading term for the maximum of a smooth chi-square field in
    random-field theory (Worsley, 1994).

    Attributes
    ----------
    n_resels : float
        The constant :math:`R`, found by scanning simulated noise.
    dimension : int
        :math:`D`: three for the position, and the rest for the orientation.
    probes : array, shape (n_probes, rank)
        Unit fields of random dipoles.
    probe_strengths : array, shape (n_probes,)
        Their norms for 1 Am.
    n_independent : float
        How many independent fields the probes are worth.
    dipolar : array, shape (rank, n_dipolar)
        The directions that hold nearly all the power of dipole fields.
    """

    n_resels: float
    dimension: int
    probes: Array
    probe_strengths: Array
    n_independent: float
    dipolar: Array

    def n_tests(self, level: float, dof: float) -> float:
        """Return N(t)."""
        sharpness = max(level - dof + 1, 0) ** 2 / level if level > 0 else 0.0
        return float(1 + self.n_resels * sharpness ** (self.dimension / 2))

    def split(self, columns: Array) -> tuple[Array, Array]:
        """Return each column's dipolar power, and its variance in other directions."""
        rank, n_dipolar = self.dipolar.shape
        inside = self.dipolar.T @ columns
        outside = np.sum((columns - self.dipolar @ inside) ** 2, axis=0)
        return np.sum(inside**2, axis=0), outside / (rank - n_dipolar)


def geometry_of(leadfield: Leadfield) -> Geometry:
    """Return the lead field's geometry, which is worked out once."""
    if "geometry" not in leadfield.cache:
        leadfield.cache["geometry"] = _measure(leadfield)
    found: Geometry = leadfield.cache["geometry"]
    return found


def _measure(leadfield: Leadfield) -> Geometry:
    rng = np.random.default_rng(0)  # A property of the forward, not of a call.
    basis, strengths = leadfield.basis, leadfield.strengths
    # Fixed dipoles may tilt when they leave the grid.
    dimension = _N_COORDINATES + max(len(basis) - 1, 1)
    n_resels = _count_resels(basis, dimension, rng)
    usual = strengths > 0
    places = np.resize(rng.permutation(leadfield.visible), const.N_PROBES)
    moments = rng.standard_normal(strengths[places].shape) * usual[places]
    moments /= np.linalg.norm(moments, axis=1, keepdims=True)
    fields = basis[usual.T]
    powers, directions = np.linalg.eigh(fields.T @ fields / len(fields))
    n_dipolar = int(np.sum(np.cumsum(powers) > 1 - const.DIPOLAR_SHARE))
    return Geometry(
        n_resels * const.OFF_GRID ** (1 + _N_ANGLES * leadfield.fixed),
        dimension,
        np.einsum("pi,ipr->pr", moments, basis[:, places]),
        np.linalg.norm(moments * strengths[places], axis=1),
        float(1 / np.sum(powers**2)),
        # A few are kept back in any case, to show the error that is not dipolar.
        directions[:, -min(n_dipolar, leadfield.rank - const.FEW_SAMPLES) :].astype(
            float
        ),
    )


def _count_resels(basis: Array, dimension: int, rng: np.random.Generator) -> float:
    """Return R such that N(t) gives the median of the best dipole's power in noise."""
    noise = rng.standard_normal((basis.shape[2], const.N_PROBES), np.float32)
    # Whitened directions have arbitrary signs, which must not change the draws.
    noise[basis[0, basis[0].any(axis=1).argmax()] < 0] *= -1
    seen = (basis.reshape(-1, len(noise)) @ noise).reshape(len(basis), -1)
    powers = np.einsum("ij,ij->j", seen, seen).reshape(basis.shape[1], -1)
    level = float(np.median(powers.max(axis=0)))
    n_tests = np.log(2) / chdtrc(1, level)
    return float(max(n_tests - 1, 0) / level ** (dimension / 2))
