"""Bring a cap into head coordinates from whatever frame it came in, and onto fsaverage's scalp."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans, invert_transform
from numpy.linalg import norm
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist

from .._utils import HEAD_CENTRE, Array, name_some, sphere_centre
from ._channels import channel_types, find_channels

SUBJECT = "fsaverage"
# The MRI that the template's source space names, by which a saved forward is known again.
TEMPLATE_MRI = "mne-nsources-template.mgz"
_FOLDER = Path(mne.__file__).parent / "data" / SUBJECT
_FILES = {"scalp": "fsaverage-head.fif", "inner skull": "fsaverage-inner_skull-bem.fif"}
# In metres, a point from which each surface is crossed once in every direction.
RAY_ORIGIN = np.array([0, 0.012, 0.05])
_N_RAYS = 50  # At a time, which bounds the memory.

# MNE's montages of the 10-05 system, best first; no release has all of them.
_STANDARD = "fsaverage_1005", "standard_1005"
_NETS = "biosemi", "easycap", "EGI", "GSN", "mgh"
_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
# What recording software adds to a name, as in "EEG Fp1-Ref" and "Fc5.".
_AFFIXES = re.compile(r"^eeg[ _-]*|-(ref|le|avg?)$|[ .]")
# In metres. A cap that is worn badly has its electrodes within this of their places.
_NEAR = 0.02
# A layout fits if so many electrodes, and this share of those that it names, are near.
_FEWEST = 5
_SHARE = 0.75
# Electrodes that spread less than this share across a plane cannot show a mirror image.
_FLAT = 0.05
# In radii of the cap. The pull toward a plain turn, which only a few electrodes feel.
_STIFFNESS = 0.3
# In metres, the radii of spheres that heads have.
_SMALLEST = 0.07
_LARGEST = 0.125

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
_FLAT_CAP = 1e-3
_REMEDY = (
    "Give the montage its fiducials, with nasion, lpa and rpa of "
    "mne.channels.make_dig_montage, or give the electrodes their standard names."
)

# How much a stretch or shift of the cap by one head's radius costs, in metres off the scalp.
_SCALP_STIFFNESS = 0.01
# In metres. Electrodes further off, on the face or the neck, would pull the cap away.
_LOOSE = 0.008


@cache
def head_to_mri() -> mne.transforms.Transform:
    """Return the transform to fsaverage's MRI, whose coordinates are MNI's."""
    return mne.read_trans(_FOLDER / "fsaverage-trans.fif")


@cache
def surface(name: str) -> tuple[Array, Array]:
    """Return the points and the triangles of the "scalp" or the "inner skull"."""
    (found,) = mne.read_bem_surfaces(_FOLDER / _FILES[name], verbose="error")
    return apply_trans(invert_transform(head_to_mri()), found["rr"]), found["tris"]


def radii(name: str, directions: Array) -> Array:
    """Return how far from ``RAY_ORIGIN`` rays in unit ``directions`` (n, 3) meet a surface."""
    parts = np.array_split(directions, -(-len(directions) // _N_RAYS))
    return np.concatenate([_radii(name, part) for part in parts])


def _radii(name: str, directions: Array) -> Array:
    # A ray crosses the triangle whose corners sum to it with no negative weight.
    weights = (_corner_inverses(name) @ directions.T.astype(np.float32)).reshape(
        3, -1, len(directions)
    )
    crossed = weights.min(axis=0).argmax(axis=0)
    return np.asarray(
        1 / weights[:, crossed, np.arange(len(directions))].sum(axis=0), float
    )


@cache
def _corner_inverses(name: str) -> Array:
    points, triangles = surface(name)
    inverses = np.linalg.inv((points - RAY_ORIGIN)[triangles].mT)
    return inverses.swapaxes(0, 1).reshape(-1, 3).astype(np.float32)


@dataclass(frozen=True)
class Match:
    """A cap that was moved onto a known layout.

    Attributes
    ----------
    layout : str
        The name of MNE's montage.
    positions : array, shape (n_electrodes, 3)
        In that montage's head coordinates.
    turn : array, shape (3, 3)
        The rotation or reflection that was applied to rows of positions.
    n_named, n_near : int
        How many electrodes the layout names, and how many of those came near their places.
    """

    layout: str
    positions: Array
    turn: Array
    n_named: int
    n_near: int

    @property
    def fits(self) -> bool:
        """Whether the positions bear out the names."""
        return self.n_near >= max(_FEWEST, _SHARE * self.n_named)


def best_match(names: Sequence[str], positions: Array) -> Match | None:
    """Return the known layout that agrees with most electrodes, which may be too few."""
    best = None
    keys = [_key(name) for name in names]
    for layout in _layout_names():
        match = _match(layout, keys, positions)
        if match and (best is None or _merit(match) > _merit(best)):
            best = match
        # Most caps have standard names, which spares reading the other layouts.
        if best and layout in _STANDARD and best.n_near >= _SHARE * len(names):
            break
    return best


def _merit(match: Match) -> tuple[bool, int, int]:
    """Prefer the smaller of two nets that fit, such as that without a vertex electrode."""
    return match.fits, match.n_near, -len(_places(match.layout))


def _layout_names() -> Iterator[str]:
    known = mne.channels.get_builtin_montages()
    yield next(name for name in _STANDARD if name in known)
    yield from (name for name in known if name.startswith(_NETS))


def _key(name: str) -> str:
    """Return a name without its spelling: "E12", "EEG 012" and "12" are one electrode."""
    key = _AFFIXES.sub("", name.casefold())
    return _OLD_NAMES.get(key, re.sub(r"^e?0*(?=\d+$)", "", key))


@cache
def _places(layout: str) -> dict[str, Array]:
    montage = mne.channels.make_standard_montage(layout)
    to_head = mne.channels.compute_native_head_t(montage)
    places = montage.get_positions()["ch_pos"]
    return {_key(name): apply_trans(to_head, place) for name, place in places.items()}


def _match(layout: str, keys: list[str], positions: Array) -> Match | None:
    """Fit an affine map, which undoes any unit, origin, axes and shape of voxels."""
    places = _places(layout)
    named = [k for k, key in enumerate(keys) if key in places]
    if len(named) < _FEWEST:
        return None
    wanted = np.array([places[keys[k]] for k in named])
    given = positions[named]
    ours = given - given.mean(axis=0)
    theirs = wanted - wanted.mean(axis=0)
    spreads = np.linalg.svd(theirs, compute_uv=False)
    if spreads[2] < _FLAT * spreads[0] or not ours.any():
        return None
    turn = orthogonal_procrustes(ours, theirs)[0]
    similar = turn * norm(theirs) / norm(ours)
    pull = _STIFFNESS * norm(ours) / np.sqrt(len(ours)) * np.eye(3)
    affine = np.linalg.lstsq(np.r_[ours, pull], np.r_[theirs, pull @ similar])[0]
    moved = (positions - given.mean(axis=0)) @ affine + wanted.mean(axis=0)
    radius = np.median(norm(moved - sphere_centre(moved), axis=1))
    if not _SMALLEST < radius < _LARGEST:
        return None  # A few names of a dense net, such as C1 to C6, that are standard by chance.
    near = norm(moved[named] - wanted, axis=1) < _NEAR
    return Match(layout, moved, turn, len(named), int(near.sum()))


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
    if spreads[2] <= _FLAT_CAP * spreads[0]:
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


def on_scalp(positions: Array) -> Array:
    """Stretch a cap (n, 3) along each axis, shift it to the front or back, and project it."""

    def rays(change: Array) -> tuple[Array, Array]:
        offsets = positions * (1 + change[:3]) + [0, RADIUS * change[3], 0] - RAY_ORIGIN
        return offsets / norm(offsets, axis=1, keepdims=True), norm(offsets, axis=1)

    def misfit(change: Array) -> Array:
        directions, lengths = rays(change)
        return np.r_[lengths - radii("scalp", directions), _SCALP_STIFFNESS * change]

    fit = least_squares(
        misfit,
        np.full(4, 0.01),
        diff_step=0.1,
        loss="soft_l1",
        f_scale=_LOOSE,
        xtol=1e-3,
    )
    directions = rays(fit.x)[0]
    return np.asarray(RAY_ORIGIN + directions * radii("scalp", directions)[:, None])


def joined_caps(one: mne.Info, other: mne.Info) -> mne.Info | None:
    """Return the channels of both, by name, if those that they share lie at the same places."""
    index = find_channels(other["ch_names"], one["ch_names"])
    shared = np.flatnonzero(index >= 0)
    ours, theirs = (
        np.array([ch["loc"][:3] for ch in info["chs"]]) for info in (one, other)
    )
    if len(shared) < len(index) / 2 or not np.array_equal(
        ours[index[shared]], theirs[shared]
    ):
        return None
    with mne.use_log_level("error"):
        both = mne.io.RawArray(np.zeros((len(ours), 1)), one)
        if len(shared) < len(index):
            more = mne.io.RawArray(np.zeros((len(theirs), 1)), other)
            both.add_channels(
                [more.pick(np.flatnonzero(index < 0))], force_update_info=True
            )
        return both.reorder_channels(sorted(both.ch_names)).info
