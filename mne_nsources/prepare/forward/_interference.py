"""The fields that distant sources, such as the heart, have at MEG sensors."""

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._typing import Array
from ..channels._match import channel_types

# In metres, between the coils of an axial gradiometer. CTF's and KIT's are alike.
_AXIAL_BASELINE = 0.05
_AXIAL = FIFF.FIFFV_COIL_CTF_GRAD, FIFF.FIFFV_COIL_KIT_GRAD, FIFF.FIFFV_COIL_MAGNES_GRAD
_COIL_TYPE = 0xFFFF  # The rest of the number is CTF's compensation grade.
# The five ways in which a field with no sources can change along a line.
_GRADIENTS = np.zeros((5, 3, 3))
_GRADIENTS[[0, 0, 1, 1, 2, 2], [0, 1, 0, 2, 1, 2], [1, 0, 2, 0, 2, 1]] = 1
_GRADIENTS[3:] = np.diag([1, -1, 0]), np.diag([1, 1, -2])


def distant_fields(info: mne.Info) -> Array:
    """Return what the channels read (n_channels, 8) of uniform fields and their gradients.

    These are the first two external orders of SSS (Taulu and Kajola, 2005), for point
    sensors. Rows that are not MEG are zero.
    """
    types = channel_types(info)
    locs = np.nan_to_num([c["loc"] for c in info["chs"]])
    places = locs[:, :3]
    across = locs[:, 3:6]
    normals = locs[:, 9:]
    axial = np.isin([int(c["coil_type"]) & _COIL_TYPE for c in info["chs"]], _AXIAL)
    plain = (types == "mag") & ~axial
    offsets = places * plain[:, None] + across * (types == "grad")[:, None]
    offsets -= _AXIAL_BASELINE * normals * axial[:, None]
    return np.c_[
        normals * plain[:, None],
        np.einsum("ci,kij,cj->ck", normals, _GRADIENTS, offsets),
    ]
