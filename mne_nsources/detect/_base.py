"""What every detector returns, and how much of it noise alone would give."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, chdtri, fdtrc

from .. import _constants as const
from .._utils import Array
from ..dipoles._leadfield import Leadfield, uncached_leadfield
from ..noise._modes import with_error
from ..noise._tiles import Tile
from ..prepare._forward import Gain
from ..prepare._spectra import Band
from ..prepare._whitener import Whitener

_N_COORDINATES = 3

MAX_EVIDENCE = 300.0  # Smaller chances are past double precision.

# Two detectors search each recording, and each gets half of the false alarms.
SHARED_ALPHA = float(np.log10(2))
# So many fields measure the noise's level along dipoles to a few percent.
_LEVEL_FIELDS = 400


@dataclass(frozen=True)
class Geometry:
    """The family of whitened dipole fields, each at unit length.

    Attributes
    ----------
    shares : array, shape (rank,)
        The share of their power that lies along each of ``axes``, rising.
    axes : array, shape (rank, rank)
        Their principal components, as rows.
    probes : array, shape (n_probes, rank)
        Some of them, from all over the source space.
    dimension : int
        The parameters of one: three for the position, and the rest for the orientation.
    """

    shares: Array
    axes: Array
    probes: Array
    dimension: int

    @property
    def n_independent(self) -> float:
        """How many independent fields they are worth."""
        return float(1 / np.sum(self.shares**2))

    def seen(self, columns: Array) -> Array:
        """Return columns whose sums of squares are the mean power along a dipole's field."""
        return np.asarray(np.sqrt(self.shares)[:, None] * (self.axes @ columns))

    def along(self, columns: Array) -> Array:
        """Return each column's mean power along a dipole's field."""
        return np.asarray(self.shares @ (self.axes @ columns) ** 2)

    def across(self, columns: Array) -> Array:
        """Return its variance in the half of the directions that dipoles have least of."""
        return np.asarray(np.mean((self.axes[: len(self.axes) // 2] @ columns) ** 2, 0))


def geometry_of(leadfield: Leadfield) -> Geometry:
    """Return the lead field's geometry, which is worked out once."""
    if "geometry" not in leadfield.cache:
        leadfield.cache["geometry"] = _measure(leadfield)
    found: Geometry = leadfield.cache["geometry"]
    return found


def _measure(leadfield: Leadfield) -> Geometry:
    basis = leadfield.basis
    visible = (leadfield.strengths > 0).T
    fields = basis[visible]
    shares, axes = np.linalg.eigh((fields.T @ fields).astype(float) / len(fields))
    steps = np.linspace(0, len(leadfield.visible) - 1, const.N_PROBES // len(basis))
    some = leadfield.visible[np.unique(steps.astype(int))]
    # Fixed dipoles may tilt when they leave the grid.
    n_angles = 2 if leadfield.fixed else max(len(basis) - 1, 1)
    return Geometry(
        np.maximum(shares, 0),
        axes.T,
        basis[:, some][visible[:, some]].astype(float),
        _N_COORDINATES + n_angles,
    )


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


@dataclass(frozen=True)
class Detection:
    """Fields that were tested against noise, with their errors and p-values.

    Attributes
    ----------
    whitener : Whitener
        The space that all arrays lie in.
    fields : array, shape (rank, n_fields)
        Each at such a size that its error is one sample of the ``noise``.
    evidence : array, shape (n_fields,)
        The negative logarithm of each one's p-value, corrected for the whole search. It is
        NaN for a field that was not tested, but may hold part of a source.
    weights : array, shape (n_fields,)
        How much each one counts in the fit, from 0 to 1.
    bands : array, shape (n_fields, 2)
        The band in Hz whose power changed along each; NaN for a waveform.
    noise : array, shape (rank, n)
        A root of the covariance of the fields' errors, which is nearly the identity.
    noise_power : float
        The sum of squares of a field that is only noise.
    of_people : bool
        Whether the fields are the mean of a group.
    """

    whitener: Whitener
    fields: Array
    evidence: Array
    weights: Array
    bands: Array
    noise: Array
    noise_power: float
    of_people: bool = False

    @classmethod
    def of(
        cls,
        whitener: Whitener,
        fields: Array,
        evidence: Array,
        threshold: float,
        band: Band | None = None,
    ) -> "Detection":
        """Take whitened fields whose errors are white."""
        bands = np.tile(band or (np.nan, np.nan), (len(evidence), 1))
        weights = field_weights(evidence, threshold)
        rank = whitener.rank
        return cls(whitener, fields, evidence, weights, bands, np.eye(rank), rank)

    def __getitem__(self, keep: Array) -> "Detection":
        """Return some of the fields."""
        return replace(
            self,
            fields=self.fields[:, keep],
            evidence=self.evidence[keep],
            weights=self.weights[keep],
            bands=self.bands[keep],
        )

    @property
    def tested(self) -> Array:
        """Which fields have a p-value."""
        return np.asarray(~np.isnan(self.evidence))

    @property
    def strongest(self) -> float:
        """The evidence for the best field."""
        return float(self.evidence[self.tested].max(initial=-np.inf))

    def runner_up(self, threshold: float) -> float:
        """Return the evidence for the best field that is not significant."""
        return float(self.evidence[self.evidence <= threshold].max(initial=-np.inf))

    def in_space_of(self, whitener: Whitener) -> "Detection":
        """Return the fields as another whitener of the same channels shows them."""
        if whitener is self.whitener:
            return self
        change = whitener.matrix @ self.whitener.colorer
        return replace(
            self,
            whitener=whitener,
            fields=change @ self.fields,
            noise=change @ self.noise,
            noise_power=self.noise_power * np.sum(change**2) / change.shape[1],
        )

    def with_noise_at(self, channels: Array, variance: float) -> "Detection":
        """Whiten as if some channels had independent noise of this variance too."""
        errors = np.sqrt(variance) * self.whitener.matrix[:, channels]
        return self.in_space_of(with_error(self.whitener, errors))


def field_weights(evidence: Array, threshold: float) -> Array:
    """Return 1 for a significant field, falling to 0 for a weaker one, so no count jumps."""
    return np.asarray(np.clip(1 + (evidence - threshold) / const.FADING_EVIDENCE, 0, 1))


def pool(parts: list[Detection], gain: Gain, threshold: float) -> Detection:
    """Put the fields of several detections in one space, and keep those that matter."""
    best = max(parts, key=lambda part: part.strongest)
    found = [part for part in parts if part.strongest > threshold]
    if any(part.whitener is not best.whitener for part in found):
        whitener = _mean_whitener([part.whitener for part in found])
        geometry = geometry_of(uncached_leadfield(gain, whitener.matrix, _LEVEL_FIELDS))
        parts = _clip_transients([_at_unit_noise(p, whitener, geometry) for p in parts])
        best = max(parts, key=lambda part: part.strongest)
    parts = [part.in_space_of(best.whitener) for part in parts]
    # Only the best part keeps its untested fields, since each dilutes the test of a dipole.
    parts = [p if p.strongest == best.strongest else p[p.tested] for p in parts]
    pooled = replace(
        best,
        fields=np.hstack([part.fields for part in parts]),
        evidence=np.concatenate([part.evidence for part in parts]),
        weights=np.concatenate([part.weights for part in parts]),
        bands=np.vstack([part.bands for part in parts]),
    )
    is_runner_up = pooled.evidence == pooled.runner_up(threshold)
    return pooled[(pooled.weights > 0) | is_runner_up]


def _mean_whitener(whiteners: list[Whitener]) -> Whitener:
    """Whiten for the mean of several covariances, each taken at the same power."""
    first = whiteners[0]
    roots = [first.matrix @ one.colorer for one in whiteners]
    mean = sum(root @ root.T / np.mean(root**2) for root in roots)
    variances, vectors = np.linalg.eigh(mean / (len(roots) * first.rank))
    return first.rewhitened(vectors, variances)


def _at_unit_noise(
    part: Detection, whitener: Whitener, geometry: Geometry
) -> Detection:
    """Move fields to a common space, and scale their noise along dipoles back to 1."""
    change = whitener.matrix @ part.whitener.colorer
    level = geometry.along(change).sum()
    rank = whitener.rank
    return replace(
        part,
        whitener=whitener,
        fields=change @ part.fields / np.sqrt(level),
        noise=np.eye(rank),
        noise_power=rank,
    )


def _clip_transients(parts: list[Detection]) -> list[Detection]:
    """Scale transients down to the strongest rhythm, or to where they are just plain to see.

    The error of a dipole model grows with a field, and all fields share one error in the
    fit. Large spikes would otherwise impose theirs on the rhythms, and hide them.
    """
    whitener = parts[0].whitener
    powers = [whitener.sensor_power(part.fields) * part.weights for part in parts]
    most = const.MAX_TRANSIENT_POWER * np.sum(whitener.to_sensors**2)
    for part, power in zip(parts, powers, strict=True):
        most = power[~np.isnan(part.bands[:, 0])].max(initial=most)
    return [
        replace(part, fields=part.fields * np.sqrt(most / np.maximum(power, most)))
        for part, power in zip(parts, powers, strict=True)
    ]
