"""A forward's gain and source points, as arrays that share its memory."""

from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from ..._typing import Array
from ..._utils import name_some
from ..channels._match import channel_types, find_channels
from ..channels._reference import derivations
from ._eyes import eye_places, eye_potentials, magnetic_eye_fields
from ._interference import distant_fields

# Above a full-resolution cortex (about 330,000), far past what the sensors resolve.
MAX_LOCATIONS = 500_000
_BIPOLAR = (
    "These are bipolar channels ({}), but the forward takes each for a single electrode. "
    "Pass the forward of the electrodes themselves and name each channel 'anode-cathode', "
    "or pass the referential data."
)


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
    is_eeg : array of bool, shape (n_channels,)
        Which channels in use are electrodes.
    cache : dict
        What the fitting code derived from the gain last, kept for the next recording.
    cathodes : array, shape (n_channels,) | None
        The row to subtract for each bipolar channel, and -1 for the others.
    fault : str
        Why dipoles cannot be fitted with this gain, if so.
    eyes : array, shape (n_forward_channels, n_fields) | None
        The potentials of the eyes.
    magnetic_eyes : array, shape (n_channels, n_fields)
        Their fields in MEG.
    distant : array, shape (n_channels, n_fields)
        The MEG fields of sources outside the head.
    grid : dict
        What was derived from the positions alone, and so suits any whitener.
    names : list of str
        The channels in use.
    eye_places : array, shape (2, 3)
        Where the eyes are, if there are electrodes.
    sensors : array, shape (n_channels, 3)
        Where the forward has each channel; zeros for a bipolar one.
    """

    matrix: Array
    rows: Array
    positions: Array
    directions: Array
    is_eeg: Array
    cache: dict[str, Any] = field(default_factory=dict)
    cathodes: Array | None = None
    fault: str = ""
    eyes: Array | None = None
    magnetic_eyes: Array = field(default_factory=lambda: np.zeros((0, 0)))
    distant: Array = field(default_factory=lambda: np.zeros((0, 0)))
    grid: dict[Any, Any] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    eye_places: Array = field(default_factory=lambda: np.zeros((0, 3)))
    sensors: Array = field(default_factory=lambda: np.zeros((0, 3)))

    def on_rows(self, filters: Array) -> tuple[Array, Array]:
        """Return rows of ``matrix``, and ``filters`` (n, n_channels) as they act on those."""
        if self.cathodes is None:
            return self.rows, filters
        bipolar = self.cathodes >= 0
        rows = np.r_[self.rows, self.cathodes[bipolar]]
        return rows, np.hstack([filters, -filters[:, bipolar]])

    def whitened_eyes(self, whitener: Array) -> Array:
        """Return the eyes' potentials after a whitener (rank, n_channels)."""
        rows, filters = self.on_rows(whitener)
        return filters[:, :0] if self.eyes is None else filters @ self.eyes[rows]


def forward_channels(forward: mne.Forward) -> list[str]:
    """Return the names of the gain's rows, which may be ordered unlike its info."""
    return list(forward["sol"]["row_names"])


def modelled_channels(forward: mne.Forward, info: mne.Info) -> list[str]:
    """Return the forward's channels, and the derivations between its good electrodes."""
    names = forward_channels(forward)
    good = [name for name in names if name not in forward["info"]["bads"]]
    return list(dict.fromkeys([*names, *_electrode_rows(info, good)]))


def _electrode_rows(info: mne.Info, among: list[str]) -> dict[str, Array]:
    """Return the rows of anode and cathode, for each bipolar channel that has both."""
    rows = {n: find_channels(pair, among) for n, pair in derivations(info).items()}
    return {name: pair for name, pair in rows.items() if pair.min() >= 0}


def head_positions(forward: mne.Forward) -> Array:
    """Return the forward's locations in head coordinates."""
    positions = np.asarray(forward["source_rr"], float)
    if forward["coord_frame"] == FIFF.FIFFV_COORD_MRI:
        return np.asarray(apply_trans(forward["mri_head_t"], positions))
    return positions


def read_gain(forward: mne.Forward, info: mne.Info, cache: dict[str, Any]) -> Gain:
    """Return the gain for the channels of ``info``, in any orientation convention."""
    positions = head_positions(forward)
    if len(positions) > MAX_LOCATIONS:
        raise ValueError(
            f"The forward has {len(positions):,} locations, past the limit of "
            f"{MAX_LOCATIONS:,}. Use a coarser source space; 5 mm is enough."
        )
    directions = np.asarray(forward["source_nn"], float)
    if forward["coord_frame"] == FIFF.FIFFV_COORD_MRI:
        directions = apply_trans(forward["mri_head_t"], directions, move=False)
    names = info["ch_names"]
    among = forward_channels(forward)
    rows = find_channels(names, among)
    cathodes = np.full(len(names), -1)
    derived = _electrode_rows(info, among)
    for name, pair in derived.items():
        rows[names.index(name)], cathodes[names.index(name)] = pair
    unmodelled = [name for name in derivations(info) if name not in derived]
    fault = _BIPOLAR.format(name_some(unmodelled, 3)) if unmodelled else ""
    directions = directions.reshape(len(positions), -1, 3)
    is_eeg = channel_types(info) == "eeg"
    matrix = forward["sol"]["data"]
    eyes = eye_potentials(forward["info"], among)
    places = np.nan_to_num([channel["loc"][:3] for channel in forward["info"]["chs"]])
    places = places[find_channels(among, forward["info"]["ch_names"])]
    return Gain(
        matrix,
        rows,
        positions,
        directions,
        is_eeg,
        cache,
        cathodes,
        fault,
        eyes,
        magnetic_eye_fields(info),
        distant_fields(info),
        cache.setdefault("grid", {}),
        list(names),
        eye_places(forward["info"]),
        places[rows] * (cathodes < 0)[:, None],
    )
