"""How strong a further dipole would have had to be."""

from functools import partial

import numpy as np

from ... import _constants as const
from ..._typing import Array
from ...detection._geometry import Geometry, geometry_of
from ...detection._null import NullDistribution
from ...detection.power._bands import Rhythms
from ...detection.waveforms._levels import Segment
from ...fitting._leadfield import Leadfield, uncached_leadfield
from ...prepare._problem import Problem
from ...whitening._modes import cosines
from ...whitening._tiles import Tile, tiling_of

# The standard deviation in seconds of a brief response: a peak like the auditory N1.
_BRIEF = 0.02
# So many fields give the median strength of a dipole.
_MEDIAN_FIELDS = 400


def detection_limits(
    segment: Segment,
    leadfield: Leadfield,
    fitted: Array,
    problem: Problem,
    threshold: float,
) -> tuple[float, float]:
    """Return the moments in Am at which a median dipole is found half of the time.

    One is the RMS of a time course with the noise's spectrum, and the other the peak
    of a brief one in the middle of the window.
    """
    geometry = geometry_of(leadfield)
    n_times = segment.data.shape[1]
    strength = np.sqrt(problem.nave) * median_strength(leadfield, fitted)
    threshold += np.log10(problem.n_times / n_times)
    times = (np.arange(n_times) - n_times // 2) / problem.sfreq
    brief = cosines(np.exp(-0.5 * (times / _BRIEF) ** 2))[: len(segment.gains)]
    noise = np.sqrt(segment.levels * n_times / segment.levels.sum())
    tiling = tiling_of(len(brief))
    brief = brief * segment.gains
    with np.errstate(divide="ignore", invalid="ignore"):
        least = partial(_least_power, geometry, segment.window_weight, threshold)
        sustained = least(tiling.whole()) / np.sum((noise * segment.gains) ** 2)
        tile = tiling.whole()
        peak = 0.0
        # The best tile depends a little on the size, so the whole window's gives a start.
        for _ in range(2):
            peak = least(tile) / np.sum(tile.cells(brief) ** 2)
            tile = tiling.best(np.nan_to_num(np.sqrt(peak) * brief))
        sustained, peak = np.sqrt([sustained, peak]) / strength
    return float(sustained), float(peak)


def band_limits(
    problem: Problem, rhythms: Rhythms, threshold: float, fields: Array
) -> tuple[float, float]:
    """Return the same for a rhythm, beside the fitted ``fields`` (n_channels, n_sources)."""
    assert problem.gain is not None
    whitener = rhythms.contrast.noise_whitener.matrix
    leadfield = uncached_leadfield(problem.gain, whitener, _MEDIAN_FIELDS)
    power = (rhythms.least_ratio(threshold) - 1) / problem.nave
    least = np.sqrt(power) / median_strength(leadfield, whitener @ fields)
    return float(least), float(np.sqrt(2) * least)


def median_strength(leadfield: Leadfield, fitted: Array) -> float:
    """Return the norm of the field of 1 Am beside the fitted ones, over all directions."""
    taken = np.sum(leadfield.project(np.linalg.qr(fitted)[0]) ** 2, axis=0).T
    strengths = leadfield.strengths[leadfield.visible]
    powers = strengths**2 * np.maximum(1 - taken[leadfield.visible], 0)
    return float(np.sqrt(np.median(powers.sum(axis=1) / np.sum(strengths > 0, axis=1))))


def _least_power(
    geometry: Geometry, weight: float, threshold: float, tile: Tile
) -> float:
    """Return the power that reaches the evidence, though it raises its band's level."""
    null = NullDistribution.of(geometry, tile)
    margin = null.margin(threshold)
    low, high = tile.band
    rise = weight / ((high - low) * geometry.n_independent) * (margin + null.mean)
    at_most = margin + weight * (const.MAX_NOISE_GROWTH - 1) * (margin + null.mean)
    return float(min(margin / (1 - rise), at_most) if rise < 1 else at_most)
