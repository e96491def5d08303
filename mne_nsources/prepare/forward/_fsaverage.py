"""The surfaces of fsaverage's head that come with MNE, in its head coordinates."""

from functools import cache
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans, invert_transform

from ..._typing import Array

SUBJECT = "fsaverage"
# The MRI that the template's source space names, by which a saved forward is known again.
TEMPLATE_MRI = "mne-nsources-template.mgz"
_FOLDER = Path(mne.__file__).parent / "data" / SUBJECT
_FILES = {"scalp": "fsaverage-head.fif", "inner skull": "fsaverage-inner_skull-bem.fif"}
# In metres, a point from which each surface is crossed once in every direction.
RAY_ORIGIN = np.array([0, 0.012, 0.05])
_N_RAYS = 50  # At a time, which bounds the memory.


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
