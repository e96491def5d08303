"""Pool what was found in several bands, and in time, for one fit of dipoles."""

from dataclasses import dataclass, replace

import numpy as np

from ... import _constants as const
from ..._typing import Array
from ...fitting._leadfield import Leadfield, separate_leadfield
from ...prepare.covariance._whitener import Whitener
from ...prepare.forward._gain import Gain
from ...prepare.spectra._band import Band
from ..dipoles.detection._components import Components, trust_in
from ..dipoles.detection._geometry import Geometry, geometry_of
from ..dipoles.detection._null import Null
from ..dipoles.selection._electrodes import with_electrode_error
from ._constants import N_FIELDS, PEAK_SAMPLES, STANDS_OUT, WIDESPREAD


@dataclass(frozen=True)
class Finding:
    """A field that stands out of the noise.

    Attributes
    ----------
    field : array, shape (n_channels,)
        At such a size that its error is like one sample of noise.
    noise : Whitener
        For that noise.
    evidence : float
        Against chance.
    band : tuple of float | None
        Where its power changed; None for a waveform.
    """

    field: Array
    noise: Whitener
    evidence: float
    band: Band | None = None


def pool(
    findings: list[Finding], gain: Gain, needed: float
) -> tuple[Components, Whitener, Leadfield]:
    """Return the findings in one whitened space, with the errors of a dipole model."""
    evidence = np.array([one.evidence for one in findings])
    trust = trust_in(evidence, needed)
    whitener, levels = _common_noise(findings, gain)
    fields = np.transpose([one.field for one in findings]) * np.sqrt(trust / levels)
    columns, white = whitener.matrix @ fields, np.eye(whitener.rank)
    components = Components(
        columns, evidence, columns[:, :0], np.zeros(0), white, whitener.rank, trust
    )
    plain = np.mean(fields[gain.is_eeg] ** 2, axis=0).max() if gain.is_eeg.any() else 0
    components, whitener = with_electrode_error(
        gain, plain / PEAK_SAMPLES, components, whitener
    )
    leadfield = separate_leadfield(gain, whitener.matrix, N_FIELDS)
    bands = [one.band for one in findings]
    return (
        _beside_widespread(components, bands, geometry_of(leadfield), needed),
        whitener,
        leadfield,
    )


def _common_noise(findings: list[Finding], gain: Gain) -> tuple[Whitener, Array]:
    """Return a whitener for the mean noise, and each finding's level along dipoles in it."""
    first = max(findings, key=lambda one: one.evidence).noise
    if all(one.noise is first for one in findings):
        return first, np.ones(len(findings))
    roots = [first.matrix @ one.noise.colorer for one in findings]
    mean = sum(root @ root.T / np.mean(root**2) for root in roots) / (
        len(roots) * first.rank
    )
    variances, vectors = np.linalg.eigh(mean)
    whitener = first.rewhitened(vectors, variances)
    geometry = geometry_of(separate_leadfield(gain, whitener.matrix, const.N_PROBES))
    levels = [
        geometry.along(whitener.matrix @ one.noise.colorer).sum() for one in findings
    ]
    return whitener, np.array(levels)


def _beside_widespread(
    components: Components, bands: list[Band | None], geometry: Geometry, needed: float
) -> Components:
    """Take a change that fills many directions for a background, which dipoles must beat.

    Its level in a band is the power of that band's ``WIDESPREAD``-th principal component.
    """
    variances = np.ones(len(bands))
    for band in filter(None, set(bands)):
        columns = np.array([other == band for other in bands])
        powers = np.linalg.svd(components.responses[:, columns], compute_uv=False) ** 2
        if len(powers) >= WIDESPREAD:
            margin = Null(geometry, len(powers), len(powers)).margin(needed)
            variances[columns] += STANDS_OUT * powers[WIDESPREAD - 1] / margin
    return replace(
        components,
        responses=components.responses / np.sqrt(variances),
        noise_power=components.noise_power / variances.min(),
    )
