"""An EEG forward for people who have no MRI."""

from functools import lru_cache, partial

import mne
import numpy as np

from ._typing import Array, Verbose
from ._utils import check_between, emit, log_level, logger
from .prepare.forward._fsaverage import head_to_mri
from .prepare.template._cache import digest, kept_on_disk
from .prepare.template._cap import Cap, read_cap
from .prepare.template._head import shrink_for_writing, template_bem, template_grid
from .prepare.template._scalp import on_scalp

_CAPS_KEPT = 4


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
