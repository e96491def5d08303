"""Find a forward whose sensors or sources are not those of the recording."""

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._typing import Array
from ..._utils import name_some
from ..channels._match import find_channels
from ..template._cap import Cap, read_cap
from ._fsaverage import TEMPLATE_MRI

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
