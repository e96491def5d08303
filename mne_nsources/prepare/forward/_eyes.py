"""The fields of blinks and eye movements."""

import mne
import numpy as np

from ..._head import HEAD_CENTRE
from ..._typing import Array
from ..channels._match import channel_types, find_channels

# In metres and head coordinates: the eyes' distance from the midline, how far they lie
# behind the forehead, and their height.
_SIDE = 0.032
_DEPTH = 0.03
_HEIGHT = -0.02
# In an unbounded conductor a dipole's potential falls with the square of the distance.
# Real blinks fall more slowly, since the current cannot leave the head.
_FALLOFF = 1.5
_PLANAR_BASELINE = 0.017  # In metres, between the coils of a planar gradiometer.


def eye_potentials(info: mne.Info, names: list[str]) -> Array:
    """Return the potentials (n_names, 3) of both eyes as dipoles along x, y and z.

    The eyes move together, so they share one moment. A forward has no place outside the
    skull, so this is a formula, in arbitrary units. Rows that are no electrodes are zero.
    """
    rows = find_channels(names, info["ch_names"])
    is_eeg = channel_types(info)[rows] == "eeg"
    fields = np.zeros((len(names), 3))
    if is_eeg.any():
        places = _locations(info)[rows[is_eeg], :3]
        offsets = places[:, None] - _eye_places(places)
        distances = np.linalg.norm(offsets, axis=2, keepdims=True)
        fields[is_eeg] = np.sum(offsets / distances ** (_FALLOFF + 1), axis=1)
    return fields


def magnetic_eye_fields(info: mne.Info) -> Array:
    """Return what MEG reads (n_channels, 3) of the same dipoles, by Biot and Savart's law.

    They are zero unless there are electrodes too, which show where the eyes are.
    """
    types, locs = channel_types(info), _locations(info)
    is_meg = np.isin(types, ("mag", "grad"))
    fields = np.zeros((len(types), 3))
    if not (is_meg.any() and "eeg" in types and info["dev_head_t"]):
        return fields
    to_head = info["dev_head_t"]["trans"]
    eyes = _eye_places(locs[types == "eeg", :3])
    places, across, normals = (
        locs[is_meg, k : k + 3] @ to_head[:3, :3].T for k in (0, 3, 9)
    )

    def read(coils: Array) -> Array:
        offsets = (coils + to_head[:3, 3])[:, None] - eyes
        distances = np.linalg.norm(offsets, axis=2, keepdims=True)
        return np.cross(np.sum(offsets / distances**3, axis=1), normals)

    step = _PLANAR_BASELINE / 2 * across
    slopes = (read(places + step) - read(places - step)) / _PLANAR_BASELINE
    fields[is_meg] = np.where((types[is_meg] == "grad")[:, None], slopes, read(places))
    return fields


def eye_places(info: mne.Info) -> Array:
    """Return where the eyes are (2, 3), as the electrodes show it; there may be none."""
    electrodes = _locations(info)[channel_types(info) == "eeg", :3]
    return _eye_places(electrodes) if len(electrodes) else electrodes


def _locations(info: mne.Info) -> Array:
    return np.nan_to_num([channel["loc"] for channel in info["chs"]])


def _eye_places(electrodes: Array) -> Array:
    # A cap may lack the forehead, which is then as far out as the rest.
    radius = np.median(np.linalg.norm(electrodes - HEAD_CENTRE, axis=1))
    front = max(
        electrodes[:, 1].max(), np.sqrt(max(radius**2 - HEAD_CENTRE[2] ** 2, 0))
    )
    return np.array([[side, front - _DEPTH, _HEIGHT] for side in (-_SIDE, _SIDE)])
