"""Search one band, or every band, for sources whose power differs from the noise's."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ... import _constants as const
from ..._typing import Array
from ...fitting._leadfield import Leadfield, make_leadfield
from ...prepare.forward._gain import Gain
from ...prepare.spectra._band import Band, sidebands
from ...prepare.spectra._spectra import Spectra
from .._detection import Detection
from .._geometry import geometry_of
from ._changes import Change, find_changes, search_null
from ._contrast import Contrast
from ._wide_band import WideBand

_LARGEST_RATIO = 1e30


@dataclass(frozen=True)
class Rhythms:
    """What the search over bands found.

    Attributes
    ----------
    detections : list of Detection
        One for each band that was followed up.
    contrast : Contrast
        Of the band with the best one.
    leadfield : Leadfield
        The grid that was searched.
    """

    detections: list[Detection]
    contrast: Contrast
    leadfield: Leadfield

    def least_ratio(self, threshold: float) -> float:
        """Return the ratio of powers that a typical dipole needs to be significant."""
        contrast = self.contrast
        geometry = geometry_of(self.leadfield)
        dispersion = np.median(contrast.measure(np.eye(self.leadfield.rank))[2])
        bound = dispersion * (1 + search_null(contrast, geometry).margin(threshold))

        def excess(log_ratio: float) -> float:
            return float(contrast.deviance(np.exp(log_ratio), np.ones(())) - bound)

        most = np.log(_LARGEST_RATIO)
        return float(np.exp(brentq(excess, 0, most) if excess(most) > 0 else most))


def detect_rhythms(
    spectra: Spectra, gain: Gain, threshold: float, correction: float = 0.0
) -> Rhythms | None:
    """Follow up the best band, and each other one that is significant.

    ``correction`` is the evidence that other detectors cost. Returns None if no band has a noise
    to be compared with.
    """
    bands = [spectra.band] if spectra.band else _trial_bands(spectra)
    if not bands:
        return None
    wide = WideBand.of(spectra)
    correction = correction + float(np.log10(len(bands)))
    leadfield = make_leadfield(gain, wide.whitener.matrix, const.BEAMFORMER_FIELDS)
    least = threshold - const.FADING_EVIDENCE

    def changes(contrast: Contrast, known: list[Array]) -> Iterator[Change]:
        to_contrast = contrast.whitener.matrix @ wide.whitener.colorer
        return find_changes(contrast, leadfield, to_contrast, correction, known)

    searches = []
    for band in bands:
        further = changes(contrast := wide.contrast(band), [])
        searches.append((next(further), further, contrast, band))
        searches.sort(key=lambda search: -search[0].evidence)
        searches[1:] = [s for s in searches[1:] if s[0].evidence > least]
    detections: list[Detection] = []
    for first, further, contrast, band in searches:
        if known := _fields_near(band, detections, threshold):
            # Neighbouring bands share bins, so one rhythm would be counted in both.
            further = changes(contrast, known)
            first = next(further)
        found = [first, *further] if first.evidence > least else [first]
        detections.append(_detection(found, contrast, band, threshold))
    return Rhythms(detections, searches[0][2], leadfield)


def _detection(
    changes: list[Change], contrast: Contrast, band: Band, threshold: float
) -> Detection:
    to_noise_space = contrast.noise_whitener.matrix @ contrast.whitener.colorer
    fields = to_noise_space @ np.transpose([change.column for change in changes])
    evidence = np.array([change.evidence for change in changes])
    return Detection.of(contrast.noise_whitener, fields, evidence, threshold, band)


def _fields_near(
    band: Band, detections: list[Detection], threshold: float
) -> list[Array]:
    """Return the significant fields (n_channels,) of the bands that overlap this one."""
    return [
        field
        for one in detections
        if one.bands[0, 0] <= band[1] and band[0] <= one.bands[0, 1]
        for field in (one.whitener.colorer @ one.fields[:, one.evidence > threshold]).T
    ]


def _trial_bands(spectra: Spectra) -> list[Band]:
    """Return bands that overlap by half; without noise, those that have sidebands."""
    frequencies: Array = spectra.frequencies
    low, high = frequencies[[0, -1]].round(1)
    count = (
        int(np.ceil(2 * max(high - low - const.BAND_WIDTH, 0) / const.BAND_WIDTH)) + 1
    )
    starts = np.linspace(low, max(high - const.BAND_WIDTH, low), count).round().tolist()
    bands = [(start, start + const.BAND_WIDTH) for start in starts]
    if spectra.noise_segments is None:
        return [band for band in bands if len(sidebands(frequencies, band)[0])]
    return bands
