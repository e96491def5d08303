"""What every detector returns, and how the findings of several are pooled."""

from dataclasses import dataclass, replace

import numpy as np

from .. import _constants as const
from .._typing import Array
from ..fitting._leadfield import uncached_leadfield
from ..prepare.covariance._whitener import Whitener
from ..prepare.forward._gain import Gain
from ..prepare.spectra._band import Band
from ..whitening._blend import with_error
from ._geometry import Geometry, geometry_of

# Two detectors search each recording, and each gets half of the false alarms.
SHARED_ALPHA = float(np.log10(2))
# So many fields measure the noise's level along dipoles to a few percent.
_LEVEL_FIELDS = 400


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
    """

    whitener: Whitener
    fields: Array
    evidence: Array
    weights: Array
    bands: Array
    noise: Array
    noise_power: float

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
