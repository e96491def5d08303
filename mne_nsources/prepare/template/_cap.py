"""Bring a cap into head coordinates, from whatever frame it came in."""

from dataclasses import dataclass

import mne
import numpy as np
from numpy.linalg import norm
from scipy.spatial.distance import cdist

from ..._head import HEAD_CENTRE
from ..._numerics import sphere_centre
from ..._typing import Array
from ..._utils import name_some
from ..channels._match import channel_types
from ._layouts import Match, best_match

# In metres, a usual head's radius.
RADIUS = 0.095
# The sphere that fits a usual cap lies a centimetre in front of the head's
# centre. Fiducials put it at most so many metres from there.
_CAP_CENTRE = np.add(HEAD_CENTRE, [0, 0.01, 0])
_CAP_CENTRE_ERROR = 0.025
# In degrees. Conventions for the fiducials turn a cap by less.
_TURNED = 20.0
# In radii, how far the mean electrode of a cap that reaches the neck may lean down or aside.
_LEAN = 0.04
# In metres. A cap's electrodes lie about this near to one another's mirror images.
_ASYMMETRY = 0.004
_FEWEST_ELECTRODES = 4
# Positions with a smaller share of their spread across a plane are a drawing, and no cap.
_FLAT = 1e-3
_REMEDY = (
    "Give the montage its fiducials, with nasion, lpa and rpa of "
    "mne.channels.make_dig_montage, or give the electrodes their standard names."
)


@dataclass(frozen=True)
class Cap:
    """Electrodes on a head of the usual size.

    Attributes
    ----------
    names : list of str
        The channels.
    positions : array, shape (n_electrodes, 3)
        In head coordinates and metres.
    done : str
        What was done to place them.
    warnings : list of str
        Why their places are doubtful.
    """

    names: list[str]
    positions: Array
    done: str
    warnings: list[str]


def read_cap(info: mne.Info) -> Cap:
    """Place the EEG channels by their names, or else by their fiducials."""
    names, positions, missing = _electrodes(info)
    spreads = np.linalg.svd(positions - positions.mean(axis=0), compute_uv=False)
    if spreads[2] <= _FLAT * spreads[0]:
        raise ValueError(
            "The electrodes lie in one plane, as in a layout for drawing. Call set_montage "
            "with their positions in three dimensions."
        )
    match = best_match(names, positions)
    fits = match and match.fits
    cap = _by_names(names, match) if match and fits else _by_fiducials(names, positions)
    if missing:
        cap.warnings.append(
            f"These electrodes have no position, and were left out: {name_some(missing)}."
        )
    return cap


def _electrodes(info: mne.Info) -> tuple[list[str], Array, list[str]]:
    """Return the names and the positions of the EEG channels, and the good ones that have none."""
    is_eeg = channel_types(info) == "eeg"
    names = np.array(info["ch_names"])
    positions = np.array([channel["loc"][:3] for channel in info["chs"]], float)
    placed = np.isfinite(positions).all(axis=1) & positions.any(axis=1)
    missing = is_eeg & ~placed & ~np.isin(names, info["bads"])
    kept = is_eeg & placed
    if missing.sum() > kept.sum():
        raise ValueError(
            f"These electrodes have no position: {name_some(names[missing])}. Call "
            "set_montage on the data, or mark them as bad or as another type, such as 'eog'."
        )
    if kept.sum() < _FEWEST_ELECTRODES:
        raise ValueError(
            f"There are only {kept.sum()} EEG channels. Check the channel types."
        )
    return names[kept].tolist(), positions[kept], names[missing].tolist()


def _by_names(names: list[str], match: Match) -> Cap:
    done = f"The cap was placed by the names of {match.n_named} electrodes in {match.layout}"
    if np.linalg.det(match.turn) < 0:
        mirrored = (
            "The electrodes' positions are a mirror image of what their names say. The "
            "template follows the names, and maps are drawn at the positions. Check which "
            "side is left, and mend the montage."
        )
        return Cap(names, match.positions, f"{done}, and mirrored.", [mirrored])
    angle = np.degrees(np.arccos(np.clip((np.trace(match.turn) - 1) / 2, -1, 1)))
    turned = f", and turned by {angle:.0f} degrees" if angle > _TURNED else ""
    return Cap(names, match.positions, f"{done}{turned}.", [])


def _by_fiducials(names: list[str], positions: Array) -> Cap:
    """Take the axes for the head's, as far as the cap's own shape bears them out."""
    centre = sphere_centre(positions)
    radii = norm(positions - centre, axis=1)
    positions, centre = (x * RADIUS / radii.mean() for x in (positions, centre))
    side, front, up = np.mean((positions - centre) / RADIUS, axis=0)
    if up < max(abs(side), abs(front)) - _LEAN:
        raise ValueError(
            "The cap does not lie on top of the head, so its positions are in other axes "
            f"than MNE's, and its names are of no known layout. {_REMEDY}"
        )
    doubts = []
    if norm(centre - _CAP_CENTRE) > _CAP_CENTRE_ERROR:
        positions = positions - centre + _CAP_CENTRE
        doubts.append("is not centred as fiducials would have it, and was moved there")
    offsets = positions - sphere_centre(positions)
    if _asymmetry(offsets, 0) > max(_ASYMMETRY, 2 * _asymmetry(offsets, 1)):
        doubts.append(
            "is alike in front and behind, and not left and right, as if turned"
        )
    warning = (
        f"The cap {' and '.join(doubts)}. Its names are of no known layout, so the "
        f"sources may be turned or shifted. {_REMEDY}"
    )
    done = "The cap was placed by its fiducials."
    return Cap(names, positions, done, [warning] if doubts else [])


def _asymmetry(offsets: Array, axis: int) -> float:
    """Return the median distance from an electrode to the cap's mirror image along an axis."""
    mirrored = offsets * np.where(np.arange(3) == axis, -1, 1)
    return float(np.median(cdist(offsets, mirrored).min(axis=1)))
