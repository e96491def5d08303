"""Say where the source space, by its edge or its spacing, has kept dipoles from fitting."""

import numpy as np

from .._dipole import Source
from .._interpolate import interpolator
from .._refine import outward_pulls
from ._precision import Fit

# In metres. Errors of the head model pull a superficial dipole outward by less.
_PULL = 0.01
# In noise variances: the least that moving on must gain, and what is enough however strong
# the data are. Between them, it must gain this share of the data's power.
_LEAST_GAIN = 9.0
_AMPLE_GAIN = 20.0
_SHARE = 0.02
# In metres. Simulated single dipoles count as one on a grid of 15 mm, and from 17 mm on
# often as several.
_COARSE_SPACING = 0.016


def source_space_warnings(fit: Fit | None, sources: list[Source]) -> list[str]:
    """Say if the source space is too small or too coarse for the dipoles."""
    if fit is None or not sources:
        return []
    return _edge_warnings(fit, sources) + _spacing_warnings(fit, sources)


def _spacing_warnings(fit: Fit, sources: list[Source]) -> list[str]:
    """Say if several dipoles may stand in for one that lies between the locations."""
    model = interpolator(fit.leadfield)
    # A few scattered points are no grid, but the places that the user wants tested.
    is_coarse = model.can_interpolate and model.typical_spacing > _COARSE_SPACING
    if len(sources) < 2 or not is_coarse:
        return []
    return [
        f"The source space is coarse: its locations are {1e3 * model.typical_spacing:.0f} mm "
        "apart. Dipoles cannot move well between them, so one source may count as several. "
        "Use a spacing of 10 mm or less."
    ]


def _edge_warnings(fit: Fit, sources: list[Source]) -> list[str]:
    """Say which dipoles would fit clearly better outside the source space."""
    pulls, gains = outward_pulls(fit.leadfield, fit.data, sources)
    min_gain = np.clip(_SHARE * np.sum(fit.data**2), _LEAST_GAIN, _AMPLE_GAIN)
    places = [
        ", ".join(f"{round(1e3 * x)}" for x in sources[k].position)
        for k in np.flatnonzero((pulls > _PULL) & (gains > min_gain))
    ]
    text = (
        f"A source stops at the edge of the source space, at ({') and ('.join(places)}) mm, and "
        "would fit better beyond it. Its place is wrong, and it may count twice. Check that the "
        "source space covers the whole brain, the coregistration, and for artefacts."
    )
    return [text] if places else []
