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
# A grid is too coarse where a smooth gain leaves this share of the fields around a dipole. That is
# under 0.03 at the scalp. Among depth electrodes it is 0.1 at 5 mm, and 0.5 at 10 mm.
_ROUGH = 0.2


def source_space_warnings(fit: Fit | None, sources: list[Source]) -> list[str]:
    """Say if the source space is too small or too coarse for the dipoles."""
    if fit is None or not sources:
        return []
    return _edge_warnings(fit, sources) + _spacing_warnings(fit, sources)


def _spacing_warnings(fit: Fit, sources: list[Source]) -> list[str]:
    """Say if the fields change too much between the locations around a dipole."""
    model = interpolator(fit.leadfield)
    # A few scattered points are no grid, but the places that the user wants tested.
    if not model.can_interpolate:
        return []
    patches = [model.any_patch(source.index) for source in sources]
    # Where the grid is too sparse to tell, only a split source shows that it mattered.
    if not any(one.misfit > _ROUGH if one else len(sources) > 1 for one in patches):
        return []
    return [
        f"The source space is coarse for these sensors: its locations are "
        f"{1e3 * model.typical_spacing:.0f} mm apart, and the fields change too much between "
        "them. A source may be misplaced, or count as several. Use a grid of half that spacing."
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
