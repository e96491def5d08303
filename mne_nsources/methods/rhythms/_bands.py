"""Search one band, or every band, for sources whose power differs from the noise's."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy.optimize import brentq

from ..._typing import Array
from ...fitting._leadfield import Leadfield, make_leadfield
from ...prepare.forward._gain import Gain
from ...prepare.spectra._band import Band, sidebands
from ...prepare.spectra._spectra import Spectra
from ..dipoles.detection._geometry import geometry_of
from ._changes import find_changes, search_null
from ._constants import BAND_WIDTH, N_FIELDS
from ._contrast import Contrast
from ._finding import Finding
from ._wide_band import WideBand

_LARGEST_RATIO = 1e30


@dataclass(frozen=True)
class Rhythms:
    """What the search over bands found.

    Attributes
    ----------
    findings : list of Finding
        Significant or not.
    contrast : Contrast
        Of the band with the best one.
    leadfield : Leadfield
        The grid that was searched.
    """

    findings: list[Finding]
    contrast: Contrast
    leadfield: Leadfield

    def least_ratio(self, needed: float) -> float:
        """Return the ratio of powers that a typical dipole needs to be significant."""
        contrast, geometry = self.contrast, geometry_of(self.leadfield)
        dispersion = np.median(contrast.measure(np.eye(self.leadfield.rank))[2])
        bound = dispersion * (1 + search_null(contrast, geometry).margin(needed))

        def excess(log_ratio: float) -> float:
            return float(contrast.deviance(np.exp(log_ratio), np.ones(())) - bound)

        most = np.log(_LARGEST_RATIO)
        return float(np.exp(brentq(excess, 0, most) if excess(most) > 0 else most))


def find_rhythms(spectra: Spectra, gain: Gain, needed: float) -> Rhythms | None:
    """Follow up the best band, and each significant one that overlaps no better one.

    Returns None if no band has a noise to be compared with.
    """
    bands = [spectra.band] if spectra.band else _trial_bands(spectra)
    if not bands:
        return None
    wide, price = WideBand.of(spectra), float(np.log10(len(bands)))
    leadfield = make_leadfield(gain, wide.whitener.matrix, N_FIELDS)
    searches = []
    for band in bands:
        contrast = wide.contrast(band)
        change = contrast.whitener.matrix @ wide.whitener.colorer
        changes = find_changes(contrast, leadfield, change, price)
        searches.append((next(changes), changes, contrast, band))
        searches.sort(key=lambda search: -search[0].evidence)
        searches[1:] = [s for s in searches[1:] if s[0].evidence > needed - 1]
    findings: list[Finding] = []
    for first, further, contrast, band in searches:
        if not any(one.band and _overlap(band, one.band) for one in findings):
            found = list(chain([first], further if first.evidence > needed - 1 else []))
            colorer = contrast.whitener.colorer
            findings += [
                Finding(colorer @ c.column, contrast.quiet, c.evidence, band)
                for c in found
            ]
    return Rhythms(findings, searches[0][2], leadfield)


def _trial_bands(spectra: Spectra) -> list[Band]:
    """Return bands that overlap by half; without noise, those that have sidebands."""
    frequencies: Array = spectra.frequencies
    low, high = frequencies[[0, -1]].round(1)
    count = int(np.ceil(2 * max(high - low - BAND_WIDTH, 0) / BAND_WIDTH)) + 1
    starts = np.linspace(low, max(high - BAND_WIDTH, low), count).round().tolist()
    bands = [(start, start + BAND_WIDTH) for start in starts]
    if spectra.noise_segments is None:
        return [band for band in bands if len(sidebands(frequencies, band)[0])]
    return bands


def _overlap(one: Band, other: Band) -> bool:
    return one[0] <= other[1] and other[0] <= one[1]
