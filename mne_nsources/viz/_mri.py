"""Three slices of a subject's MRI, through a dipole."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from mne.transforms import apply_trans
from scipy.ndimage import map_coordinates

from .._typing import Array
from ..results._anatomy import Anatomy, mri_positions

# The coordinates that run to the right and up in each slice, and the names of its sides.
_VIEWS = ((1, 2), "PA"), ((0, 2), "LR"), ((0, 1), "LR")
_SIDE_MM = 256
_ARROW_MM = 24
_WHITE_PERCENTILE = 99.5
_HALO = [withStroke(linewidth=5, foreground="w")]
ROW_INCHES = 3.5


@dataclass(frozen=True)
class Scan:
    """A subject's T1 ``volume``, and the affine ``to_voxels`` from MRI coordinates in mm."""

    anatomy: Anatomy
    volume: Array
    to_voxels: Array

    @classmethod
    def of(cls, anatomy: Anatomy) -> "Scan":
        """Read FreeSurfer's ``T1.mgz``."""
        import nibabel

        image: Any = nibabel.load(anatomy.mri_folder / "T1.mgz")
        to_voxels = np.linalg.inv(image.header.get_vox2ras_tkr())
        return cls(anatomy, image.get_fdata(dtype=np.float32), to_voxels)

    def draw(
        self, axes: Axes, positions: Array, orientation: Array, colour: Any
    ) -> None:
        """Draw the slices through the first of some head positions (n, 3), side by side.

        That one gets a bar along its ``orientation``, and the others are dots.
        """
        tip = positions[0] + orientation * _ARROW_MM / 1e3
        points = mri_positions(np.vstack([tip, positions]), self.anatomy)
        image = np.hstack([self._slice(points[1], shown) for shown, _ in _VIEWS])
        white = np.percentile(image, _WHITE_PERCENTILE)
        axes.imshow(image, "gray", origin="lower", vmin=0, vmax=white)
        for k, (shown, sides) in enumerate(_VIEWS):
            x, y = (points[:, shown] + _SIDE_MM / 2 + [k * _SIDE_MM, 0]).T
            axes.plot(x[2:], y[2:], ".", color=colour, alpha=0.7)
            axes.plot(x[:2], y[:2], color=colour, linewidth=3, path_effects=_HALO)
            axes.plot(x[1], y[1], "o", color=colour, ms=10, mec="w", mew=1.5)
            for side, place in zip(sides, (0.06, 0.94), strict=True):
                where = (k + place) * _SIDE_MM, 0.05 * _SIDE_MM
                axes.text(*where, side, color="w", ha="center")
        axes.set(xlim=(0, image.shape[1] - 1), ylim=(0, _SIDE_MM - 1))
        axes.set_axis_off()

    def _slice(self, through: Array, shown: tuple[int, int]) -> Array:
        steps = np.arange(_SIDE_MM) - _SIDE_MM / 2
        places = np.tile(through, (_SIDE_MM, _SIDE_MM, 1))
        places[..., shown[0]], places[..., shown[1]] = np.meshgrid(steps, steps)
        voxels = apply_trans(self.to_voxels, places.reshape(-1, 3))
        values = map_coordinates(self.volume, voxels.T, order=1)
        return np.asarray(values.reshape(_SIDE_MM, _SIDE_MM))
