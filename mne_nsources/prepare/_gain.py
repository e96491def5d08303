"""A forward's gain and source points, as arrays that share its memory."""

from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from .._typing import Array
from ._channels import find_channels

# Above a full-resolution cortex (about 330,000), far past what the sensors resolve.
MAX_LOCATIONS = 500_000


@dataclass(frozen=True)
class Gain:
    """The gain of one forward.

    Attributes
    ----------
    matrix : array, shape (n_forward_channels, n_locations * n_columns)
        The forward's own array, which must not be changed.
    rows : array, shape (n_channels,)
        The row of each channel in use.
    positions : array, shape (n_locations, 3)
        In head coordinates and metres.
    directions : array, shape (n_locations, n_columns, 3)
        The unit moment of each column, in head coordinates.
    has_eeg : bool
        Whether any channel in use is an electrode.
    cache : dict
        What the fitting code derived from the gain last, kept for the next recording.
    """

    matrix: Array
    rows: Array
    positions: Array
    directions: Array
    has_eeg: bool
    cache: dict[str, Any] = field(default_factory=dict)


def forward_channels(forward: mne.Forward) -> list[str]:
    """Return the names of the gain's rows, which may be ordered unlike its info."""
    return list(forward["sol"]["row_names"])


def read_gain(forward: mne.Forward, info: mne.Info, cache: dict[str, Any]) -> Gain:
    """Return the gain for the channels of ``info``, in any orientation convention."""
    positions = np.asarray(forward["source_rr"], float)
    if len(positions) > MAX_LOCATIONS:
        raise ValueError(
            f"The forward has {len(positions):,} locations, past the limit of "
            f"{MAX_LOCATIONS:,}. Use a coarser source space; 5 mm is enough."
        )
    directions = np.asarray(forward["source_nn"], float)
    if forward["coord_frame"] == FIFF.FIFFV_COORD_MRI:
        positions = apply_trans(forward["mri_head_t"], positions)
        directions = apply_trans(forward["mri_head_t"], directions, move=False)
    rows = find_channels(info["ch_names"], forward_channels(forward))
    directions = directions.reshape(len(positions), -1, 3)
    has_eeg = "eeg" in info.get_channel_types()
    return Gain(forward["sol"]["data"], rows, positions, directions, has_eeg, cache)
