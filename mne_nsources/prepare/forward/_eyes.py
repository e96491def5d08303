"""The fields that the eyes have at the electrodes."""

import mne
import numpy as np

from ..._typing import Array

# In metres and head coordinates: the eyes' distance from the midline, how far they lie
# behind the forehead, and their height. The centre of a head has this height.
_SIDE, _DEPTH, _HEIGHT = 0.032, 0.015, -0.005
_CENTRE = np.array([0, 0, 0.04])


def eye_fields(info: mne.Info, names: list[str]) -> tuple[Array, Array]:
    """Return the potentials (n_names, 6) of dipoles along x, y and z in the eyes, and the eyes.

    They are those in an unbounded conductor, in arbitrary units, since a forward has no
    place outside the skull. Rows that are no electrodes of ``info`` are zero.
    """
    kinds = dict(zip(info["ch_names"], info["chs"], strict=True))
    is_eeg = np.array(
        [kinds[n]["kind"] == mne.io.constants.FIFF.FIFFV_EEG_CH for n in names]
    )
    fields = np.zeros((len(names), 6))
    if not is_eeg.any():
        return fields, np.zeros((2, 3))
    places = np.array([kinds[name]["loc"][:3] for name in names])[is_eeg]
    # A cap may lack the forehead, which is then as far out as the rest.
    radius = np.median(np.linalg.norm(places - _CENTRE, axis=1))
    front = max(places[:, 1].max(), np.sqrt(max(radius**2 - _CENTRE[2] ** 2, 0)))
    eyes = [[side, front - _DEPTH, _HEIGHT] for side in (-_SIDE, _SIDE)]
    offsets = places[:, None] - np.array(eyes)
    potentials = offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3
    fields[is_eeg] = np.nan_to_num(potentials.reshape(len(places), -1))
    return fields, np.array(eyes)
