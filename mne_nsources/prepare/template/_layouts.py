"""Find where the names of a cap's electrodes say that they lie."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import mne
import numpy as np
from mne.transforms import apply_trans
from numpy.linalg import norm
from scipy.linalg import orthogonal_procrustes

from ..._numerics import sphere_centre
from ..._typing import Array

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
