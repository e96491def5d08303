"""A real cortex in a BEM head, from the files that MNE and nilearn ship."""

import tempfile
from functools import cache
from importlib.resources import files
from pathlib import Path

import mne
import nibabel
import numpy as np
from scipy.spatial import ConvexHull

from mne_nsources.simulation import make_info

from .common import on_disk

FSAVERAGE = files("mne") / "data" / "fsaverage"
_FORWARDS = {}
# The other "anatomies" stretch fsaverage along x, y and z.
HEADS = {
    "fsaverage": (1.0, 1.0, 1.0),
    "small": (0.9, 0.9, 0.9),
    "long": (0.93, 1.04, 1.0),
    "round": (1.04, 0.93, 1.03),
}


def _in_head(points, head):
    """Move fsaverage's points to head coordinates, centre them, and stretch them."""
    to_head = mne.transforms.invert_transform(
        mne.read_trans(FSAVERAGE / "fsaverage-trans.fif")
    )
    centre = np.array([0, 0, 0.04])
    moved = mne.transforms.apply_trans(to_head, points) - [0, 0.005, 0.01]
    return centre + (moved - centre) * HEADS[head]


def _outward(points, triangles):
    corners = points[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    inward = np.sum(normals * (corners[:, 0] - points.mean(0)), axis=1) < 0
    return np.where(inward[:, None], triangles[:, ::-1], triangles)


def white_surface():
    """Return fsaverage5's 20,484 points in metres, and its triangles."""
    folder = files("nilearn") / "datasets" / "data" / "fsaverage5"
    (left, faces), (right, others) = (
        nibabel.load(folder / f"white_{side}.gii.gz").agg_data()
        for side in ("left", "right")
    )
    return np.vstack([left, right]) / 1e3, np.vstack([faces, others + len(left)])


def vertex_normals(points, triangles):
    """Return the unit normal of a surface at each of its points."""
    corners = points[triangles]
    areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals = np.zeros_like(points)
    np.add.at(normals, triangles.ravel(), areas.repeat(3, axis=0))
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


@cache
def surface(head="fsaverage"):
    """Return the points, normals and triangles of the white surface in a head."""
    points, triangles = white_surface()
    points = _in_head(points, head)
    return points, vertex_normals(points, triangles), triangles


@cache
def _skull(head):
    """Return the inner skull at 642 points, with room for the whole cortex."""
    (inner,) = mne.read_bem_surfaces(FSAVERAGE / "fsaverage-inner_skull-bem.fif")
    points = _in_head(inner["rr"][:642], head)
    offsets = points - points.mean(0)
    hull = ConvexHull(offsets / np.linalg.norm(offsets, axis=1, keepdims=True))
    return points.mean(0), 1.03 * offsets, _outward(offsets, hull.simplices)


@cache
def bem(head):
    """Return a BEM of the inner skull."""
    centre, offsets, triangles = _skull(head)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "head", "bem")).mkdir(parents=True)
        mne.write_surface(
            path / "inner_skull.surf", 1e3 * (centre + offsets), triangles
        )
        model = mne.make_bem_model("head", None, (0.3,), subjects_dir=folder)
    return mne.make_bem_solution(model)


def cached(name, make):
    """Return a forward from the cache folder, where it is put when first made."""
    if name not in _FORWARDS:
        files = mne.write_forward_solution, mne.read_forward_solution, "-fwd.fif"
        _FORWARDS[name] = on_disk(name, make, *files)
    return _FORWARDS[name]


@cache
def forward(head="fsaverage", shift=(0, 0, 0), centroids=False):
    """Return the Neuromag's fixed-orientation BEM forward of the cortex, shifted by some mm.

    With ``centroids`` the sources are the triangles' centres, a grid twice as dense
    that shares no point with the vertices.
    """
    points, normals, triangles = surface(head)
    if centroids:
        points, normals = points[triangles].mean(1), normals[triangles].mean(1)
    places = {"rr": points + 1e-3 * np.array(shift), "nn": normals}

    def make():
        src = mne.setup_volume_source_space(pos=places)
        return mne.make_forward_solution(make_info(), None, src, bem(head))

    name = f"{head}-{''.join(map(str, shift))}-{centroids}"
    return mne.convert_forward_solution(
        cached(name, make), force_fixed=True, use_cps=False
    )
