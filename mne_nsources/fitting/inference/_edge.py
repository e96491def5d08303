"""Find the dipoles that only the end of the source space has stopped."""

import numpy as np

from .._dipole import Source
from .._refine import outward_pulls
from ._precision import Fit

# In metres. Errors of the head model pull a superficial dipole outward by less.
_PULL = 0.01
# In noise variances: the least that moving on must gain, and what is enough however strong
# the data are. Between them, it must gain this share of the data's power.
_LEAST_GAIN = 9.0
_AMPLE_GAIN = 20.0
_SHARE = 0.02


def edge_warnings(fit: Fit | None, sources: list[Source]) -> list[str]:
    """Say which dipoles would fit clearly better outside the source space."""
    if fit is None or not sources:
        return []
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
