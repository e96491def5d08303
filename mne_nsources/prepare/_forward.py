"""A forward's gain as arrays, the fields of artefacts beside it, and whether it suits the data."""

from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from .._utils import HEAD_CENTRE, Array, name_some
from ._cap import TEMPLATE_MRI, Cap, read_cap
from ._channels import channel_types, derivations, find_channels

# In metres and head coordinates: the eyes' distance from the midline, how far they lie
# behind the forehead, and their height.
_SIDE = 0.032
_DEPTH = 0.03
_HEIGHT = -0.02
# In an unbounded conductor a dipole's potential falls with the square of the distance.
# Real blinks fall more slowly, since the current cannot leave the head.
_FALLOFF = 1.5
_PLANAR_BASELINE = 0.017  # In metres, between the coils of a planar gradiometer.

# In metres, between the coils of an axial gradiometer. CTF's and KIT's are alike.
_AXIAL_BASELINE = 0.05
_AXIAL = FIFF.FIFFV_COIL_CTF_GRAD, FIFF.FIFFV_COIL_KIT_GRAD, FIFF.FIFFV_COIL_MAGNES_GRAD
_COIL_TYPE = 0xFFFF  # The rest of the number is CTF's compensation grade.
# The five ways in which a field with no sources can change along a line.
_GRADIENTS = np.zeros((5, 3, 3))
_GRADIENTS[[0, 0, 1, 1, 2, 2], [0, 1, 0, 2, 1, 2], [1, 0, 2, 0, 2, 1]] = 1
_GRADIENTS[3:] = np.diag([1, -1, 0]), np.diag([1, 1, -2])

# Above a full-resolution cortex (about 330,000), far past what the sensors resolve.
MAX_LOCATIONS = 500_000
_BIPOLAR = (
    "These are bipolar channels ({}), but the forward takes each for a single electrode. "
    "Pass the forward of the electrodes themselves and name each channel 'anode-cathode', "
    "or pass the referential data."
)

# Twice the error of a careful coregistration; less than this is within the model
# error that the dipole methods expect anyway.
_HEAD_SHIFT = 0.005
# A template's electrodes lie up to about 2 cm from where a person's were measured.
_ELECTRODE_SHIFT = 0.025
# In metres, no head or helmet reaches further from its origin, or less far.
_FURTHEST = 0.5
_NEAREST = 0.001
# Lower than this, a template head has little to do with a person's face and neck.
_NECK = -0.03
_FEWEST_ALIGNED = 4
_MANY_SOURCES = 100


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


def forward_warnings(info: mne.Info, forward: mne.Forward) -> list[str]:
    """Say where the forward does not seem to belong to these data."""
    _, theirs, _, is_meg = _sensor_positions(info, forward["info"])
    cap = _template_cap(info, forward)
    messages = _unit_warnings(
        {
            "MEG sensors": theirs[is_meg],
            "electrodes": theirs[~is_meg],
            "sources": forward["source_rr"],
        }
    )
    moved, n_sensors = (
        ([], 0) if messages else moved_sensors(info, forward["info"], cap)
    )
    if moved:
        messages.append(
            f"The forward was made for another cap or sensor layout: {len(moved)} of "
            f"{n_sensors} sensors lie elsewhere in it ({name_some(moved, 3)}). Check "
            "the montage, and make the forward from this recording's info."
        )
    if shift := head_shift(info, forward["info"]):
        messages.append(
            f"The forward was made for another head position, {1e3 * shift:.0f} mm "
            "from that of the data. Recompute it from this recording's info."
        )
    # A sphere's grid is a "discrete" space, so only the directions give it away.
    fixed = forward["source_ori"] == FIFF.FIFFV_MNE_FIXED_ORI
    many = forward["nsource"] > _MANY_SOURCES
    if fixed and many and not np.ptp(forward["source_nn"], axis=0).any():
        messages.append(
            "The forward has fixed orientations on a volume grid, where they all "
            "point along z. Use the free-orientation forward."
        )
    return messages + (cap.warnings if cap else [])


def _template_cap(info: mne.Info, forward: mne.Forward) -> Cap | None:
    """Return the recording's electrodes as the template places them, if that is the forward."""
    if forward["src"][0].get("mri_file") != TEMPLATE_MRI:
        return None
    try:
        return read_cap(info)
    except ValueError:  # The recording itself need not have positions.
        return None


def _sensor_positions(info: mne.Info, other: mne.Info) -> tuple[Array, ...]:
    """Return both positions of the channels in common, their names, and which are MEG."""
    index = find_channels(info["ch_names"], other["ch_names"])
    ours = [info["chs"][k] for k in np.flatnonzero(index >= 0)]
    theirs = [other["chs"][k] for k in index[index >= 0]]
    return (
        *(np.reshape([ch["loc"][:3] for ch in chs], (-1, 3)) for chs in (ours, theirs)),
        np.array([ch["ch_name"] for ch in ours]),
        np.array([ch["kind"] == FIFF.FIFFV_MEG_CH for ch in ours], bool),
    )


def _in_metres(positions: Array) -> bool:
    return not positions.any() or _NEAREST < _reach(positions) < _FURTHEST


def _reach(positions: Array) -> float:
    return float(np.median(np.linalg.norm(positions, axis=1)))


def _unit_warnings(positions: dict[str, Array]) -> list[str]:
    wrong = [what for what, some in positions.items() if not _in_metres(some)]
    if not wrong:
        return []
    return [
        f"The forward's {wrong[0]} lie {_reach(positions[wrong[0]]):.2g} m from the origin, "
        "so their positions are in another unit than metres, such as millimetres or "
        "centimetres. Convert them to metres, and make the forward again."
    ]


def moved_sensors(
    info: mne.Info, other: mne.Info, cap: Cap | None = None
) -> tuple[list[str], int]:
    """Return the sensors of one name that lie at different places, and how many were compared.

    A ``cap`` has the first recording's electrodes where the template put them.
    """
    ours, theirs, names, is_meg = _sensor_positions(info, other)
    if cap:
        ours = cap.positions[find_channels(names.tolist(), cap.names)]
    known = (
        np.isfinite(ours + theirs).all(axis=1) & ours.any(axis=1) & theirs.any(axis=1)
    )
    moved = np.zeros(len(names), bool)
    meg = known & is_meg
    eeg = known & ~is_meg
    eeg &= theirs[:, 2] > _NECK
    if _is_in_head(info) != _is_in_head(
        other
    ):  # Then only the helmet's shape compares.
        if meg.sum() >= _FEWEST_ALIGNED:
            moved[meg] = _misalignment(ours[meg], theirs[meg]) > _HEAD_SHIFT
    elif _in_metres(ours[meg]):
        moved[meg] = np.linalg.norm(ours[meg] - theirs[meg], axis=1) > _HEAD_SHIFT
    if eeg.sum() >= _FEWEST_ALIGNED:
        moved[eeg] = _misalignment(ours[eeg], theirs[eeg]) > _ELECTRODE_SHIFT
    return names[moved].tolist(), len(names)


def _is_in_head(info: mne.Info) -> bool:
    """Tell whether the MEG sensors are in head coordinates, as FieldTrip keeps them."""
    meg = (ch for ch in info["chs"] if ch["kind"] == FIFF.FIFFV_MEG_CH)
    return any(ch["coord_frame"] == FIFF.FIFFV_COORD_HEAD for ch in meg)


def _misalignment(ours: Array, theirs: Array) -> Array:
    """Return each electrode's distance after the best shift, turn and change of size.

    Templates and digitisers differ by those, which leave the cap the same. A mirror image
    is another cap.
    """
    ours = ours - ours.mean(axis=0)
    theirs = theirs - theirs.mean(axis=0)
    # Kabsch's rotation. SciPy's own warns where the electrodes lie in a line.
    left, _, right = np.linalg.svd(ours.T @ theirs)
    turned = ours @ (left * [1, 1, np.linalg.det(left @ right)]) @ right
    size = np.linalg.norm(theirs) / (np.linalg.norm(ours) or 1)
    return np.asarray(np.linalg.norm(size * turned - theirs, axis=1))


def head_shift(info: mne.Info, other: mne.Info) -> float:
    """Return how far the MEG sensors move between two head positions, or 0 if that is little."""
    _, places, _, is_meg = _sensor_positions(info, other)
    sensors = places[is_meg]
    transforms = info.get("dev_head_t"), other.get("dev_head_t")
    if not len(sensors) or any(trans is None for trans in transforms):
        return 0.0
    if _is_in_head(info) != _is_in_head(other):
        return 0.0
    change = transforms[0]["trans"] - transforms[1]["trans"]
    moves = sensors @ change[:3, :3].T + change[:3, 3]
    shift = float(np.linalg.norm(moves, axis=1).mean())
    return shift if shift > _HEAD_SHIFT else 0.0
