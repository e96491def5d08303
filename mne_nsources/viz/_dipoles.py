"""Dipoles in a head outline, or on the subject's MRI."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.patheffects import withStroke
from mne.transforms import apply_trans
from scipy.ndimage import map_coordinates

from .._utils import Array
from ..dipoles._confidence import RADIUS, volumes
from ..prepare._cap import RAY_ORIGIN, surface
from ..results._anatomy import Anatomy, has_mri, is_template, mri_positions
from ..results._convert import CountRecord, require_dipoles
from ..results._tables import peak_samples, reliability_suffix, time_text, volume_text
from ..selection._decision import DOUBTFUL
from ._curves import GREY, finish, source_colour

_VIEWS = (("From above", 0, 1), ("From behind", 0, 2), ("From the right", 1, 2))
_AXES = ("x, to the right (mm)", "y, to the front (mm)", "z, up (mm)")
_SCALP_MM = 15  # About this far outside the source space.
_LEAST_RADIUS_MM = 70
_MARGIN_MM = 18
_ARROW_MM = 22
_TEMPLATE_MM = 118  # Half the width of a view of fsaverage's head.
_N_ANGLES = 48

# The coordinates that run to the right and up in each slice, and the names of its sides.
_SLICES = ((1, 2), "PA"), ((0, 2), "LR"), ((0, 1), "LR")
_SIDE_MM = 256
_SLICE_ARROW_MM = 24
_WHITE_PERCENTILE = 99.5
_HALO = [withStroke(linewidth=5, foreground="w")]
ROW_INCHES = 3.5


def head_views(panels: Any, space: dict[str, Any]) -> Iterator[tuple[Axes, list[int]]]:
    """Draw the head of a result's ``source_space``; yield each view, and which axes it shows."""
    for axes, (title, across, up) in zip(panels, _VIEWS, strict=True):
        if is_template(space):
            _draw_template(axes, across, up)
        else:
            _draw_oval(axes, 1e3 * np.array(space["extent"]), across, up)
        axes.set(title=title, xlabel=_AXES[across], ylabel=_AXES[up], aspect="equal")
        yield axes, [across, up]


def draw_arrow(
    axes: Axes,
    position: Array,
    direction: Array,
    colour: Any,
    label: str | None = None,
    reliability: float = np.nan,
) -> None:
    """Draw two coordinates of a dipole in metres, as a dot with a tail; hollow if doubtful."""
    start = 1e3 * position
    fill = "w" if reliability < DOUBTFUL else colour
    axes.plot(*np.c_[start, start + _ARROW_MM * direction], color=colour, linewidth=2)
    axes.plot(
        *start, "o", color=colour, markerfacecolor=fill, markersize=6, label=label
    )


def draw_ellipse(axes: Axes, centre: Array, covariance: Array, colour: Any) -> None:
    """Draw the shadow of a 95% ellipsoid, from the covariance of two coordinates."""
    variances, vectors = np.linalg.eigh(covariance)
    width, height = 2 * RADIUS * np.sqrt(variances)
    angle = np.degrees(np.arctan2(vectors[1, 0], vectors[0, 0]))
    axes.add_patch(
        Ellipse(
            tuple(centre),
            width,
            height,
            angle=angle,
            color=colour,
            alpha=0.25,
            linewidth=0,
        )
    )


def _draw_template(axes: Axes, across: int, up: int) -> None:
    axes.fill(*_silhouette("inner skull", across, up), color="0.92")
    axes.fill(
        *_silhouette("scalp", across, up), edgecolor=GREY, fill=False, linewidth=1
    )
    x, y = (
        1e3 * RAY_ORIGIN[axis] + np.array([-1, 1]) * _TEMPLATE_MM
        for axis in (across, up)
    )
    axes.set(xlim=x, ylim=y)


@cache
def _silhouette(name: str, across: int, up: int) -> Array:
    """Return the furthest point of a surface in each direction, in millimetres."""
    points = surface(name)[0][:, [across, up]]
    offsets = points - RAY_ORIGIN[[across, up]]
    sectors = np.floor(np.arctan2(*offsets.T) / (2 * np.pi) * _N_ANGLES)
    order = np.lexsort((-np.hypot(*offsets.T), sectors))
    return np.asarray(
        1e3 * points[order[np.unique(sectors[order], return_index=True)[1]]].T
    )


def _draw_oval(axes: Axes, extent: Array, across: int, up: int) -> None:
    """Draw an oval around the source space, with a nose where it shows."""
    centre = extent.mean(axis=0)
    radii = np.maximum(np.ptp(extent, axis=0) / 2 + _SCALP_MM, _LEAST_RADIUS_MM)
    oval = (centre[across], centre[up]), 2 * radii[across], 2 * radii[up]
    axes.add_patch(Ellipse(*oval, fill=False, color=GREY))
    if 1 in (across, up):
        nose = np.tile(centre, (3, 1))
        nose[:, 1] += radii[1] + np.array([-1, 10, -1])
        nose[:, across + up - 1] += [-9, 0, 9]
        axes.plot(nose[:, across], nose[:, up], color=GREY, linewidth=1)
    bounds = (radii.max() + _MARGIN_MM) * np.array([-1, 1])
    axes.set(xlim=centre[across] + bounds, ylim=centre[up] + bounds)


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
        tip = positions[0] + orientation * _SLICE_ARROW_MM / 1e3
        points = mri_positions(np.vstack([tip, positions]), self.anatomy)
        image = np.hstack([self._slice(points[1], shown) for shown, _ in _SLICES])
        white = np.percentile(image, _WHITE_PERCENTILE)
        axes.imshow(image, "gray", origin="lower", vmin=0, vmax=white)
        for k, (shown, sides) in enumerate(_SLICES):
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


def plot_dipoles(record: CountRecord, anatomy: Anatomy | None, show: bool) -> Figure:
    """Choose the view by what is known of the head."""
    require_dipoles(record)
    if not has_mri(anatomy) or not record.n_sources:
        return finish(_in_outline(record), show)
    return finish(_on_mri(record, anatomy), show)


def _volume(record: CountRecord, k: int) -> str:
    """Return the words for a source's confidence volume, if it has one."""
    if record.position_covariances is None:
        return ""
    size = volume_text(volumes(record.position_covariances[k]).item())
    return f"95% volume {size} mm³, without the head model's error"


def _on_mri(record: CountRecord, anatomy: Anatomy) -> Figure:
    scan = Scan.of(anatomy)
    count = record.n_sources
    size = 3 * (ROW_INCHES - 0.3), ROW_INCHES * count
    figure = plt.figure(figsize=size, layout="constrained")
    for k, peak in enumerate(peak_samples(record)):
        axes = figure.add_subplot(count, 1, k + 1)
        moment = record.time_courses[k, peak]
        direction = np.sign(moment) * record.orientations[k]
        scan.draw(axes, record.positions[[k]], direction, source_colour(k))
        title = f"Source {k + 1}: {1e9 * abs(moment):.0f} nAm at {time_text(record.times[peak])}"
        title = f"{title}, {_volume(record, k)}".removesuffix(", ")
        title += reliability_suffix(record.reliability[k])
        axes.set_title(title, color=source_colour(k), loc="left")
    return figure


def draw_dipole(
    axes: Axes, shown: list[int], record: CountRecord, k: int, colour: Any, label: str
) -> None:
    """Draw two coordinates of source k, with its direction and its 95% ellipsoid."""
    position = 1e3 * record.positions[k, shown]
    label = f"{label}, {_volume(record, k)}".removesuffix(", ")
    label += reliability_suffix(record.reliability[k])
    draw_arrow(
        axes,
        record.positions[k, shown],
        record.orientations[k, shown],
        colour,
        label,
        record.reliability[k],
    )
    if record.position_covariances is not None:
        covariance = record.position_covariances[k][shown][:, shown]
        draw_ellipse(axes, position, 1e6 * covariance, colour)


def _in_outline(record: CountRecord) -> Figure:
    figure, panels = plt.subplots(1, 3, figsize=(10, 4.3), layout="constrained")
    for axes, shown in head_views(panels, record.source_space):
        for k in range(record.n_sources):
            draw_dipole(axes, shown, record, k, source_colour(k), f"Source {k + 1}")
    if record.n_sources:
        handles, labels = panels[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", frameon=False)
        shaded = "; shaded: 95% confidence, without the head model's error"
        figure.suptitle(
            "Head coordinates" + shaded * (record.position_covariances is not None)
        )
    else:
        figure.suptitle("No source was found")
    return figure
