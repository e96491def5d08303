"""The three layers of the template head, and the grid of sources in it."""

import tempfile
from functools import cache, lru_cache, partial
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy.sparse import csr_array
from scipy.spatial import ConvexHull

from ..._typing import Array
from ..forward._fsaverage import RAY_ORIGIN, SUBJECT, TEMPLATE_MRI, head_to_mri, radii
from ._cache import kept_on_disk

# The points of each surface of the BEM. The benchmark compares a finer mesh.
N_POINTS = 1280
# In millimetres. Nearer to the inner skull, a mesh of this size gives wrong fields.
_DEPTH = 7.0
# MNE measures that depth to a surface's points, so the grid is cut by a denser surface.
_N_BOUNDARY_POINTS = 4000
# The share of the way to the scalp that is skull, and its greatest thickness in metres.
_SKULL_SHARE = 0.5
_THICKEST_SKULL = 0.008
# In metres, the least room between the inner skull and the scalp.
_LEAST_ROOM = 0.008
# From the voxels of fsaverage's T1.mgz to millimetres.
_VOXELS = np.array([[-1, 0, 0, 128], [0, 0, 1, -128], [0, -1, 0, 128], [0, 0, 0, 1.0]])


@cache
def template_bem() -> mne.bem.ConductorModel:
    """Return the solved head, which must not be changed."""
    make = partial(solve_bem, N_POINTS)
    name = f"{N_POINTS}-bem-sol.fif"
    return kept_on_disk(name, make, mne.write_bem_solution, mne.read_bem_solution)


@lru_cache(1)
def template_grid(spacing: float) -> mne.SourceSpaces:
    """Return the volume of sources, with a spacing in millimetres."""
    make = partial(_grid, spacing)
    name = f"{spacing!r}-{_DEPTH:g}-src.fif"
    return kept_on_disk(name, make, mne.write_source_spaces, mne.read_source_spaces)


def solve_bem(n_points: int) -> mne.bem.ConductorModel:
    """Solve the three layers, which are sampled along the same rays."""
    rays, triangles = _sphere(n_points)
    inner = radii("inner skull", rays)
    room = np.maximum(radii("scalp", rays) - inner, _LEAST_ROOM)
    skull = np.minimum(_SKULL_SHARE * room, _THICKEST_SKULL)
    layers = {
        "inner_skull": inner,
        "outer_skull": inner + skull,
        "outer_skin": inner + room,
    }
    with tempfile.TemporaryDirectory() as folder:
        (surfaces := Path(folder, SUBJECT, "bem")).mkdir(parents=True)
        for name, lengths in layers.items():
            mne.write_surface(
                surfaces / f"{name}.surf", _in_mri(rays, lengths), triangles
            )
        model = mne.make_bem_model(SUBJECT, None, subjects_dir=folder)
    return mne.make_bem_solution(model)


def _sphere(n_points: int) -> tuple[Array, Array]:
    """Return evenly spread unit vectors, and the triangles between them."""
    steps = np.arange(n_points) + 0.5
    heights = 1 - 2 * steps / n_points
    angles = np.pi * (1 + np.sqrt(5)) * steps
    widths = np.sqrt(1 - heights**2)
    rays = np.c_[widths * np.cos(angles), widths * np.sin(angles), heights]
    triangles = ConvexHull(rays).simplices
    inward = np.linalg.det(rays[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return rays, triangles


def _in_mri(rays: Array, lengths: Array) -> Array:
    """Return the rays' ends in the MRI's millimetres."""
    return np.asarray(
        1e3 * apply_trans(head_to_mri(), RAY_ORIGIN + rays * lengths[:, None])
    )


def _grid(spacing: float) -> mne.SourceSpaces:
    """Fill the skull. MNE makes a volume only for an MRI, of which it needs the header."""
    import nibabel  # Which is slow to import, and seldom needed.

    rays, triangles = _sphere(_N_BOUNDARY_POINTS)
    boundary = {"rr": _in_mri(rays, radii("inner skull", rays)), "tris": triangles}
    with tempfile.TemporaryDirectory() as folder:
        blank = nibabel.MGHImage(np.zeros((256, 256, 256), np.uint8), _VOXELS)
        nibabel.save(blank, mri := Path(folder, TEMPLATE_MRI))
        src = mne.setup_volume_source_space(
            pos=spacing,
            mri=mri,
            surface=boundary,
            mindist=_DEPTH,
            add_interpolator=False,
        )
    src[0].update(subject_his_id=SUBJECT, mri_file=mri.name, mri_volume_name=mri.name)
    shrink_for_writing(src)
    src.info.clear()  # It holds this machine's folders.
    return src


def shrink_for_writing(src: mne.SourceSpaces) -> None:
    """Keep MNE from writing 67 MB of empty rows for the MRI, which it drops when reading."""
    src[0]["interpolator"] = csr_array((1, src[0]["np"]))
