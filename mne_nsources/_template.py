"""An EEG forward for people who have no MRI."""

import tempfile
from functools import cache, lru_cache
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans
from numpy.linalg import norm
from scipy.optimize import least_squares
from scipy.spatial import ConvexHull

from ._numerics import sphere_centre
from ._typing import Array, Verbose
from ._utils import check_between, log_level, logger, name_some
from .prepare.forward._fsaverage import CENTRE, SUBJECT, head_to_mri, radii

# The points of each surface of the BEM, whose solution costs the square of this.
_N_POINTS = 400
# Nearer to the inner skull than this, so coarse a mesh gives wrong fields.
_DEPTH_MM = 7.0
# In metres and MNI's z, the floor of the temporal lobes. Lower dipoles, in the brainstem,
# would stand in for any field that is smoother than this head can give.
_LOWEST = -0.04
_N_RAYS = 50  # At a time, which bounds the memory.
# The share of the way to the scalp that is skull, and its greatest thickness in metres.
_SKULL_SHARE, _THICKEST_SKULL = 0.5, 0.008
# In metres: the least room between the inner skull and the scalp, and a usual head's
# radius and the height of its centre.
_LEAST_ROOM, _RADIUS, _HEIGHT = 0.008, 0.095, 0.04
# The ring of the 10-20 system that lies at about that height.
_RIM = (
    "fp1",
    "fp2",
    "f7",
    "f8",
    "t7",
    "t8",
    "t3",
    "t4",
    "p7",
    "p8",
    "t5",
    "t6",
    "o1",
    "o2",
)
# How much a stretch or shift of the cap by one head's radius costs, in metres off the scalp.
_STIFFNESS = 0.01
_FEWEST_ELECTRODES, _CAPS_KEPT = 4, 4


def make_template_forward(
    info: mne.Info, *, spacing: float = 7.5, verbose: Verbose = None
) -> mne.Forward:
    """Compute an EEG forward in fsaverage's head, with no MRI and no download.

    The head has three layers, made from the inner skull and the scalp that come with MNE.
    The cap is stretched to its size, and each electrode is then put on the scalp. Results
    have MNI coordinates, which can be about 2 cm off; see :ref:`groups`.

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
        With free orientations, in fsaverage's head coordinates. The first call takes a few
        seconds, and a further one for the same cap only copies it.

    See Also
    --------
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
    with log_level(verbose):
        return shared_template(info, spacing).copy()


def shared_template(info: mne.Info, spacing: float = 7.5) -> mne.Forward:
    """Return the forward that is kept for this cap, which must not be changed."""
    names, positions = _electrodes(info)
    return _forward(tuple(names), positions.round(6).tobytes(), float(spacing))


def _electrodes(info: mne.Info) -> tuple[list[str], Array]:
    """Return the names and the positions of the EEG channels, after checking them."""
    if not isinstance(info, mne.Info):
        raise TypeError(
            f"info must be an mne.Info, such as evoked.info, got {type(info).__name__}."
        )
    types, names = np.array(info.get_channel_types()), np.array(info["ch_names"])
    if np.isin(types, ("mag", "grad")).any():
        raise ValueError(
            "The template is for EEG only, since MEG needs the head's real position. Use "
            "mne.make_forward_solution, or keep only the EEG with pick('eeg')."
        )
    positions = np.array([channel["loc"][:3] for channel in info["chs"]], float)
    placed = np.isfinite(positions).all(axis=1) & positions.any(axis=1)
    missing = (types == "eeg") & ~placed & ~np.isin(names, info["bads"])
    if missing.any():
        raise ValueError(
            f"These electrodes have no position: {name_some(names[missing])}. Call "
            "set_montage on the data, or mark them as bad or as another type, such as 'eog'."
        )
    kept = (types == "eeg") & placed
    if kept.sum() < _FEWEST_ELECTRODES:
        raise ValueError(
            f"There are only {kept.sum()} EEG channels. Check the channel types."
        )
    return names[kept].tolist(), positions[kept]


@lru_cache(_CAPS_KEPT)
def _forward(names: tuple[str, ...], positions: bytes, spacing: float) -> mne.Forward:
    logger.info(f"Computing the template forward for {len(names)} electrodes")
    placed = _on_scalp(_at_head_size(names, np.frombuffer(positions).reshape(-1, 3)))
    with mne.use_log_level("error"):
        montage = mne.channels.make_dig_montage(
            dict(zip(names, placed, strict=True)), coord_frame="head"
        )
        info = mne.create_info(list(names), 1000.0, "eeg").set_montage(montage)
        return mne.make_forward_solution(info, head_to_mri(), _grid(spacing), _bem())


def _at_head_size(names: tuple[str, ...], positions: Array) -> Array:
    """Scale a cap from any unit, and raise one whose rim lies at the height of the ears.

    That is where a sphere with no fiducials has it.
    """
    centre = sphere_centre(positions)
    positions = positions * _RADIUS / norm(positions - centre, axis=1).mean()
    rim = positions[[name.casefold() in _RIM for name in names], 2]
    too_low = len(rim) and rim.mean() < _HEIGHT / 4
    return np.asarray(positions + [0, 0, _HEIGHT - rim.mean() if too_low else 0])


def _on_scalp(positions: Array) -> Array:
    """Stretch a cap along each axis, shift it to the front or back, and project it.

    The fiducials fix the rest.
    """

    def rays(change: Array) -> tuple[Array, Array]:
        offsets = positions * (1 + change[:3]) + [0, _RADIUS * change[3], 0] - CENTRE
        return offsets / norm(offsets, axis=1, keepdims=True), norm(offsets, axis=1)

    def misfit(change: Array) -> Array:
        directions, lengths = rays(change)
        return np.r_[lengths - _radii("scalp", directions), _STIFFNESS * change]

    # Electrodes on the face or the neck would pull the cap away, so they count less.
    fit = least_squares(
        misfit,
        np.full(4, 0.01),
        diff_step=0.1,
        loss="soft_l1",
        f_scale=_LEAST_ROOM,
        xtol=1e-3,
    )
    directions = rays(fit.x)[0]
    return np.asarray(CENTRE + directions * _radii("scalp", directions)[:, None])


def _radii(name: str, directions: Array) -> Array:
    parts = np.array_split(directions, -(-len(directions) // _N_RAYS))
    return np.concatenate([radii(name, part) for part in parts])


@cache
def _bem() -> mne.bem.ConductorModel:
    """Solve the three layers, which are sampled along the same rays."""
    steps = np.arange(_N_POINTS) + 0.5
    heights, angles = 1 - 2 * steps / _N_POINTS, np.pi * (1 + np.sqrt(5)) * steps
    rays = np.c_[
        np.sqrt(1 - heights**2)[:, None] * np.c_[np.cos(angles), np.sin(angles)],
        heights,
    ]
    triangles = ConvexHull(rays).simplices
    inward = np.linalg.det(rays[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    inner = _radii("inner skull", rays)
    room = np.maximum(_radii("scalp", rays) - inner, _LEAST_ROOM)
    skull = np.minimum(_SKULL_SHARE * room, _THICKEST_SKULL)
    layers = {
        "inner_skull": inner,
        "outer_skull": inner + skull,
        "outer_skin": inner + room,
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, SUBJECT, "bem").mkdir(parents=True)
        for name, lengths in layers.items():
            points = apply_trans(head_to_mri(), CENTRE + rays * lengths[:, None])
            mne.write_surface(
                Path(folder, SUBJECT, "bem", f"{name}.surf"), 1e3 * points, triangles
            )
        return mne.make_bem_solution(
            mne.make_bem_model(SUBJECT, None, subjects_dir=folder)
        )


@lru_cache(1)
def _grid(spacing: float) -> mne.SourceSpaces:
    src = mne.setup_volume_source_space(pos=spacing, bem=_bem(), mindist=_DEPTH_MM)
    points = src[0]["rr"][src[0]["vertno"]]
    points = points[points[:, 2] > _LOWEST]
    src = mne.setup_volume_source_space(
        pos={"rr": points, "nn": 0 * points + [0, 0, 1]}
    )
    src[0]["subject_his_id"] = SUBJECT
    return src
