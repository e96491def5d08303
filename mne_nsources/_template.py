"""An EEG forward for people who have no MRI."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import TypeVar

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy.sparse import csr_array
from scipy.spatial import ConvexHull

from ._files import remove_partial_files, whole_file
from ._utils import Array, Verbose, check_between, emit, log_level, logger
from ._version import __version__
from .prepare._cap import (
    RAY_ORIGIN,
    SUBJECT,
    TEMPLATE_MRI,
    Cap,
    head_to_mri,
    on_scalp,
    radii,
    read_cap,
)

_Kept = TypeVar("_Kept")
_VARIABLE = "MNE_NSOURCES_CACHE_DIR"
_DIGITS = 16
_FORWARDS_KEPT = 32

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

_CAPS_KEPT = 4


def cache_folder() -> Path:
    """Return the folder of this release and this MNE, since either may change the numbers."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "mne-nsources")
    root = Path(os.environ.get(_VARIABLE) or usual).expanduser()
    return root / f"{__version__}-mne-{mne.__version__}"


def kept_on_disk(
    name: str,
    make: Callable[[], _Kept],
    write: Callable[[Path, _Kept], None],
    read: Callable[[Path], _Kept],
) -> _Kept:
    """Return what ``make`` gives, from a file if there is a sound one.

    A file's name starts with its checksum. What is new is read back too, so that the
    file's rounding makes no difference between the first call and later ones.
    """
    with suppress(OSError, RuntimeError):  # The second is for a user with no home.
        for path in cache_folder().glob(f"{'?' * _DIGITS}-{name}"):
            if path.name.startswith(digest(path.read_bytes())):
                return read(path)
            path.unlink()
    made = make()
    with tempfile.TemporaryDirectory() as folder:
        try:
            write(scratch := Path(folder, name), made)
        except OSError as error:
            logger.info(f"The template is not cached ({error}).")
            return made
        _store(scratch)
        return read(scratch)


def _store(scratch: Path) -> None:
    try:
        (folder := cache_folder()).mkdir(parents=True, exist_ok=True)
        remove_partial_files(folder)
        _remove_oldest(folder)
        with whole_file(
            folder / f"{digest(scratch.read_bytes())}-{scratch.name}", True
        ) as copy:
            shutil.copyfile(scratch, copy)
    except (OSError, RuntimeError) as error:
        logger.info(
            f"The template is not cached ({error}). {_VARIABLE} sets the folder."
        )


def _remove_oldest(folder: Path) -> None:
    """Keep the cache small, although every digitised cap has a forward of its own."""
    paths = sorted(folder.glob("*-fwd.fif"), key=lambda path: -path.stat().st_mtime)
    for path in paths[_FORWARDS_KEPT:]:
        path.unlink(missing_ok=True)


def digest(content: bytes) -> str:
    """Return a short checksum."""
    return hashlib.sha256(content).hexdigest()[:_DIGITS]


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


def make_template_forward(
    info: mne.Info, *, spacing: float = 7.5, verbose: Verbose = None
) -> mne.Forward:
    """Compute an EEG forward in fsaverage's head, with no MRI and no download.

    The head has three layers, made from the inner skull and the scalp that come with MNE.
    The cap is placed by its electrodes' names, or else by its fiducials. Results have MNI
    coordinates, which can be about 2 cm off; see :ref:`template`.

    Parameters
    ----------
    info : mne.Info
        Its EEG channels need positions, from a standard montage or a digitiser.
    spacing : float
        Of the grid of sources, in millimetres.
    verbose : bool | str | int | None
        MNE's log level for this call.

    Returns
    -------
    forward : mne.Forward
        With free orientations in a volume, in fsaverage's head coordinates. The first call
        on a machine solves the head, which takes some seconds, and keeps it on disk.

    See Also
    --------
    make_template_bem : Return the same head, for MNE's own functions.
    estimate_group : Count the sources that people share.

    Examples
    --------
    >>> import mne
    >>> from mne_nsources import make_template_forward
    >>> montage = mne.channels.make_standard_montage("biosemi32")
    >>> info = mne.create_info(montage.ch_names, 250.0, "eeg").set_montage(montage)
    >>> make_template_forward(info, verbose=False)["nchan"]
    32
    """
    check_between("spacing (in mm)", spacing, 2, 30)
    cap = _checked_cap(info)
    with log_level(verbose):
        forward = _kept_forward(cap, spacing).copy()
    emit(cap.warnings, verbose)
    return forward


def make_template_bem(*, verbose: Verbose = None) -> mne.bem.ConductorModel:
    """Return the head of :func:`make_template_forward`, for MNE's own functions.

    Pass it with ``trans="fsaverage"``, for example to :func:`mne.fit_dipole`. MNE takes the
    electrodes' positions as they are; see :ref:`template` for those that the template uses.

    Parameters
    ----------
    verbose : bool | str | int | None
        MNE's log level for this call.

    Returns
    -------
    bem : mne.bem.ConductorModel
        The solution for three layers, in fsaverage's MRI coordinates.
    """
    with log_level(verbose):
        logger.info("Loading the template head")
        with mne.use_log_level("error"):
            return template_bem().copy()


def shared_template(info: mne.Info, spacing: float = 7.5) -> mne.Forward:
    """Return the forward that is kept for this cap, which must not be changed."""
    return _kept_forward(_checked_cap(info), spacing)


def _checked_cap(info: mne.Info) -> Cap:
    if not isinstance(info, mne.Info):
        raise TypeError(
            f"info must be an mne.Info, such as evoked.info, got {type(info).__name__}."
        )
    if {"mag", "grad"} & set(info.get_channel_types()):
        raise ValueError(
            "The template is for EEG only, since MEG needs the head's real position. Use "
            "mne.make_forward_solution, or keep only the EEG with pick('eeg')."
        )
    return read_cap(info)


def _kept_forward(cap: Cap, spacing: float) -> mne.Forward:
    logger.info(cap.done)
    return _forward(tuple(cap.names), cap.positions.round(6).tobytes(), float(spacing))


@lru_cache(_CAPS_KEPT)
def _forward(names: tuple[str, ...], positions: bytes, spacing: float) -> mne.Forward:
    """Return the forward from the disk, where its channels have only numbers."""
    name = f"{digest(positions + repr(spacing).encode())}-fwd.fif"
    make = partial(_computed, np.frombuffer(positions).reshape(-1, 3), spacing)
    with mne.use_log_level("error"):
        forward = kept_on_disk(
            name, make, mne.write_forward_solution, mne.read_forward_solution
        )
    mne.rename_channels(
        forward["info"], dict(zip(forward.ch_names, names, strict=True))
    )
    forward["sol"]["row_names"] = list(names)
    return forward


def _computed(positions: Array, spacing: float) -> mne.Forward:
    places = {str(k): place for k, place in enumerate(on_scalp(positions))}
    montage = mne.channels.make_dig_montage(places, coord_frame="head")
    info = mne.create_info(list(places), 1000.0, "eeg").set_montage(montage)
    forward = mne.make_forward_solution(
        info, head_to_mri(), template_grid(spacing), template_bem()
    )
    shrink_for_writing(forward["src"])
    return forward
