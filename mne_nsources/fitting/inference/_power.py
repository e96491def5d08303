"""Each source's spectrum, against the noise's."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from ..._typing import Array
from ...prepare.spectra._band import Band, sidebands, within
from ...prepare.spectra._spectra import Spectra


@dataclass(frozen=True)
class SourcePower:
    """The power of some sources. All but the densities are NaN for a transient.

    Attributes
    ----------
    peaks : array, shape (n_sources,)
        The frequency in Hz at which each differs most from the noise.
    window, noise : array, shape (n_sources,)
        The mean square of each one's time course in its band.
    densities : array, shape (n_sources, 2, n_bins)
        The spectra of the window and of the noise, in that unit for each Hz.
    """

    peaks: Array
    window: Array
    noise: Array
    densities: Array

    def __getitem__(self, order: Array) -> "SourcePower":
        """Return the sources in another order."""
        return SourcePower(*(values[order] for values in vars(self).values()))


def source_power(
    spectra: Spectra, filters: Array, bands: list[Band | None], nave: float
) -> SourcePower:
    """Measure the time courses that ``filters`` (n_sources, n_channels) give."""
    sfreq, frequencies = spectra.segments.sfreq, spectra.frequencies
    rows = filters @ spectra.whitener.colorer / np.sqrt(spectra.share * sfreq * nave)
    window = np.abs(spectra.window @ rows.T)
    noise = None if spectra.noise is None else np.abs(spectra.noise @ rows.T)
    ours, theirs = (
        _typical(x[:, None] ** 2).T
        for x in (window, window if noise is None else noise)
    )
    values = np.full((3, len(filters)), np.nan)
    for k, band in enumerate(bands):
        if band is not None:
            inside = within(frequencies, band)
            parts = spectra.in_band(window, noise, band)
            width = inside.sum() * sfreq / spectra.segments.length
            values[1:, k] = [width * _typical(part[..., k] ** 2) for part in parts]
            if noise is None:
                theirs[k] = _bridged(ours[k], frequencies, band)
            change = np.sign(values[1, k] - values[2, k]) * (ours[k] - theirs[k])
            values[0, k] = _peak(frequencies[inside], change[inside])
    return SourcePower(
        values[0], values[1], values[2], np.stack([ours, theirs], axis=1)
    )


def _typical(powers: Array) -> Array:
    """Return the mean of powers (n_segments, n_bins, ...), from the segments' cube roots.

    An artefact hardly moves that, and for Gaussian noise it has no bias.
    """
    n_bins = powers.shape[1]
    bias = np.exp(gammaln(n_bins + 1 / 3) - gammaln(n_bins)) / np.cbrt(n_bins)
    return np.asarray((np.cbrt(powers.mean(axis=1)).mean(axis=0) / bias) ** 3)


def _bridged(density: Array, frequencies: Array, band: Band) -> Array:
    """Return a spectrum whose band is replaced by the line between its sidebands."""
    beside = sidebands(frequencies, band)[0]
    inside = within(frequencies, band)
    below = frequencies[beside] < band[0]
    sides = [side for side in (beside[below], beside[~below]) if len(side)]
    centres, levels = (
        [x[side].mean() for side in sides] for x in (frequencies, density)
    )
    line = np.interp(frequencies, centres, levels)
    return np.where(inside, line, density)


def _peak(frequencies: Array, change: Array) -> float:
    """Return the centre of the largest bin and its neighbours."""
    top = int(change.argmax())
    near = slice(max(top - 1, 0), top + 2)
    weights = np.maximum(change[near], 0)
    return float(
        np.average(frequencies[near], weights=weights)
        if weights.any()
        else frequencies[top]
    )
