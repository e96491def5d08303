"""Sensor arrays and spherical heads that need no download."""

import mne
import numpy as np
from mne.io.constants import FIFF

from .._head import HEAD_CENTRE
from .._typing import Array
from .._utils import check_between, check_choice

_SCALP_RADIUS = 0.09


def hemisphere(n_points: int, lowest: float = 0.0) -> Array:
    """Return unit vectors spread evenly above the height ``lowest``, on a spiral."""
    heights = 1 - (1 - lowest) * (np.arange(n_points) + 0.5) / n_points
    angles = np.pi * (3 - np.sqrt(5)) * np.arange(n_points)
    radii = np.sqrt(1 - heights**2)
    return np.c_[radii * np.cos(angles), radii * np.sin(angles), heights]


def electrode_info(
    positions: Array, sfreq: float, names: list[str] | None = None
) -> mne.Info:
    """Return EEG channels at these positions, in head coordinates."""
    names = names or [f"EEG {k + 1:03d}" for k in range(len(positions))]
    places = dict(zip(names, positions, strict=True))
    montage = mne.channels.make_dig_montage(places, coord_frame="head")
    return mne.create_info(names, sfreq, "eeg").set_montage(montage, verbose="error")


def magnetometer_info(positions: Array, normals: Array, sfreq: float) -> mne.Info:
    """Return point magnetometers at these positions, in head coordinates."""
    info = mne.create_info(
        [f"OPM {k + 1:03d}" for k in range(len(positions))], sfreq, "mag"
    )
    info["dev_head_t"] = mne.Transform("meg", "head")
    for ch, position, normal in zip(info["chs"], positions, normals, strict=True):
        tangents = np.linalg.svd(normal[None])[2][1:]
        ch["loc"] = np.r_[position, tangents.ravel(), normal]
        ch["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    return info


def make_info(array: str = "neuromag") -> mne.Info:
    """Make a sensor array, sampled at 1 kHz, around a head centred at (0, 0, 40) mm.

    Parameters
    ----------
    array : str
        ``"neuromag"`` (306 channels) or ``"ctf"`` (CTF-275) as MNE ships them,
        ``"eeg"`` (64 electrodes) or ``"opm"`` (100 radial magnetometers 6 mm above
        the scalp).

    Returns
    -------
    info : mne.Info
        The channels, with their positions.
    """
    check_choice("array", array, ("neuromag", "ctf", "eeg", "opm"))
    if array == "eeg":
        return electrode_info(
            HEAD_CENTRE + _SCALP_RADIUS * hemisphere(64, -0.4), 1000.0
        )
    if array == "opm":
        normals = hemisphere(100, -0.4)
        return magnetometer_info(
            HEAD_CENTRE + (_SCALP_RADIUS + 0.006) * normals, normals, 1000.0
        )
    system = "ctf275" if array == "ctf" else array
    info = mne.channels.read_meg_canonical_info(system, verbose="error")
    info["dev_head_t"]["trans"][:3, 3] = HEAD_CENTRE
    return info


def make_sphere_forward(
    info: mne.Info,
    *,
    spacing: float = 8.0,
    origin: tuple[float, float, float] = HEAD_CENTRE,
    radius: float = 0.07,
) -> mne.Forward:
    """Compute a free-orientation forward on a grid in a spherical head.

    Parameters
    ----------
    info : mne.Info
        The sensors. For EEG, the scalp lies 20 mm above the sources' sphere.
    spacing : float
        Of the grid, in millimetres as in :func:`mne.setup_volume_source_space`.
    origin : tuple of float
        The head's centre, in metres and head coordinates.
    radius : float
        Of the sphere that the grid fills, in metres.

    Returns
    -------
    forward : mne.Forward
        For all MEG and EEG channels of ``info``.
    """
    check_between("spacing (in mm)", spacing, 1, 100)
    check_between("radius (in m)", radius, 0, 1)
    scalp = radius + 0.02 if "eeg" in info.get_channel_types() else None
    sphere = mne.make_sphere_model(origin, scalp, verbose="error")
    src = mne.setup_volume_source_space(
        pos=float(spacing),
        sphere=(*origin, radius),
        mindist=0,
        exclude=5.0,
        verbose="error",
    )
    return mne.make_forward_solution(info, None, src, sphere, verbose="error")
