"""A real cortex in a BEM head, from the files that MNE and nilearn ship."""

import os
import tempfile
from functools import cache
from importlib.resources import files
from pathlib import Path

import mne
import nibabel
import numpy as np
from scipy.spatial import ConvexHull

from mne_nsources.simulation import make_info
from mne_nsources.simulation._heads import electrode_info, hemisphere

FSAVERAGE = files("mne") / "data" / "fsaverage"
CACHE = Path(__file__).parent / ".cache"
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
def bem(head, layers):
    """Return a BEM whose skull and scalp, if any, are enlarged inner skulls."""
    centre, offsets, triangles = _skull(head)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "head", "bem").mkdir(parents=True)
        for name, size in (
            ("inner_skull", 1.0),
            ("outer_skull", 1.08),
            ("outer_skin", 1.16),
        ):
            path = Path(folder, "head", "bem", f"{name}.surf")
            mne.write_surface(path, 1e3 * (centre + size * offsets), triangles)
        conductivity = (0.3, 0.006, 0.3)[:layers]
        model = mne.make_bem_model("head", None, conductivity, subjects_dir=folder)
    return mne.make_bem_solution(model)


@cache
def sensors(array, head="fsaverage"):
    """Return the Neuromag helmet, or 64 electrodes on the BEM's scalp."""
    if array != "eeg":
        return make_info(array)
    centre, offsets, _ = _skull(head)
    units = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    nearest = (hemisphere(64, -0.3) @ units.T).argmax(axis=1)
    return electrode_info(centre + 1.16 * offsets[nearest], 1000.0)


def cached(name, make):
    """Return a forward from the cache folder, where it is put when first made."""
    path = CACHE / f"{name}-fwd.fif"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        # Under another name first, as a second worker may be making it too.
        scratch = CACHE / f"{os.getpid()}-fwd.fif"
        mne.write_forward_solution(scratch, make(), overwrite=True)
        scratch.replace(path)
    return mne.read_forward_solution(path)


@cache
def forward(array="neuromag", head="fsaverage", shift=(0, 0, 0), centroids=False):
    """Return the fixed-orientation BEM forward of the cortex, shifted by some mm.

    With ``centroids`` the sources are the triangles' centres, a grid twice as dense
    that shares no point with the vertices.
    """
    points, normals, triangles = surface(head)
    if centroids:
        points, normals = points[triangles].mean(1), normals[triangles].mean(1)
    places = {"rr": points + 1e-3 * np.array(shift), "nn": normals}

    def make():
        src = mne.setup_volume_source_space(pos=places)
        model = bem(head, 3 if array == "eeg" else 1)
        return mne.make_forward_solution(sensors(array, head), None, src, model)

    name = f"{array}-{head}-{''.join(map(str, shift))}-{centroids}"
    return mne.convert_forward_solution(
        cached(name, make), force_fixed=True, use_cps=False
    )


@cache
def sphere_forward(array="neuromag"):
    """Return a wrong head model for the cortex: a sphere, on a 7 mm grid."""

    def make():
        centre, offsets, _ = _skull("fsaverage")
        # The least-squares sphere through the upper skull.
        upper = offsets[offsets[:, 2] > -0.02]
        fit = np.linalg.lstsq(
            np.c_[2 * upper, np.ones(len(upper))], np.sum(upper**2, 1)
        )[0]
        radius = np.sqrt(fit[3] + fit[:3] @ fit[:3])
        origin = centre + fit[:3]
        model = mne.make_sphere_model(origin, 1.16 * radius if array == "eeg" else None)
        src = mne.setup_volume_source_space(
            pos=7.0, sphere=(*origin, radius), mindist=0, exclude=5
        )
        return mne.make_forward_solution(sensors(array), None, src, model)

    return cached(f"{array}-sphere", make)
