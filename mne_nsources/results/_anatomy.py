"""Where the dipoles lie in the subject's brain, through MNE's own functions."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._typing import Array, PathArg, Trans
from ._convert import HasSourceSpace, require_dipoles

# FreeSurfer's volume atlases, from the most to the least detailed in the cortex.
_ATLASES = "aparc+aseg", "wmparc", "aseg"


@dataclass(frozen=True)
class Anatomy:
    """A FreeSurfer ``subject`` in ``subjects_dir``, and the ``trans`` to its MRI."""

    trans: Any
    subject: str
    subjects_dir: Path

    @property
    def mri_folder(self) -> Path:
        """The folder of the subject's volumes."""
        return self.subjects_dir / self.subject / "mri"


def find_anatomy(
    record: HasSourceSpace,
    trans: Trans,
    subject: str | None,
    subjects_dir: PathArg | None,
) -> Anatomy | None:
    """Complete the three arguments from the forward and MNE's settings, if any is given."""
    if trans is None and subject is None and subjects_dir is None:
        return None
    require_dipoles(record)
    space = record.source_space
    if trans is None and space.get("mri_head") is not None:
        trans = mne.transforms.Transform("mri", "head", np.array(space["mri_head"]))
    subject = subject or space["subject"]
    subjects_dir = subjects_dir or mne.get_config("SUBJECTS_DIR")
    if trans is None or subject is None or subjects_dir is None:
        raise ValueError(
            "Anatomy needs trans, subject and subjects_dir, and the forward and MNE's "
            "settings do not have those that were left out. Give all three."
        )
    anatomy = Anatomy(trans, subject, Path(subjects_dir).expanduser())
    if not anatomy.mri_folder.is_dir():
        raise FileNotFoundError(
            f"There is no folder {anatomy.mri_folder}. Check the subject's name and "
            "subjects_dir, or run FreeSurfer's recon-all."
        )
    return anatomy


def _as_dipoles(positions: Array) -> mne.Dipole:
    # Unlike mne.head_to_mni, a Dipole's methods also take the trans as a file.
    zeros = np.zeros(len(positions))
    return mne.Dipole(zeros, positions, zeros, 0 * positions, zeros)


def mni_positions(positions: Array, anatomy: Anatomy) -> Array:
    """Return head positions (n, 3) in metres as MNI coordinates in millimetres."""
    if not len(positions):
        return np.zeros((0, 3))
    where = anatomy.subject, anatomy.trans, anatomy.subjects_dir
    return np.asarray(_as_dipoles(positions).to_mni(*where, verbose="error"))


def anatomy_columns(positions: Array, anatomy: Anatomy) -> dict[str, Any]:
    """Return each dipole's MNI coordinates in millimetres, and its anatomical label."""
    mni = mni_positions(positions, anatomy)
    labels = _labels(_as_dipoles(positions), anatomy) if len(positions) else []
    return dict(zip(("mni_x", "mni_y", "mni_z"), mni.T, strict=True)) | {
        "label": labels
    }


def atlas_warnings(anatomy: Anatomy) -> list[str]:
    """Say so if the subject has no atlas."""
    if _atlas(anatomy):
        return []
    first, *others = (f"{name}.mgz" for name in _ATLASES)
    return [
        f"The sources have no anatomical labels: there is no {anatomy.mri_folder / first}, "
        f"nor {' or '.join(others)}. FreeSurfer's recon-all makes them."
    ]


def _atlas(anatomy: Anatomy) -> str | None:
    found = (name for name in _ATLASES if (anatomy.mri_folder / f"{name}.mgz").exists())
    return next(found, None)


def _labels(dipoles: mne.Dipole, anatomy: Anatomy) -> list[str | None]:
    atlas = _atlas(anatomy)
    if atlas is None:
        return [None] * len(dipoles)
    with warnings.catch_warnings():
        # NumPy objects to how MNE takes the volume from nibabel, which no user can mend.
        warnings.filterwarnings(
            "ignore", "__array__ implementation", DeprecationWarning
        )
        labels = dipoles.to_volume_labels(
            anatomy.trans, anatomy.subject, atlas, anatomy.subjects_dir, verbose="error"
        )
    return list(labels)
