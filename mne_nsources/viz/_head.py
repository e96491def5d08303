"""The outline of a head from three sides."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from .._typing import Array
from ..fitting.inference._confidence import RADIUS
from ..prepare.forward._fsaverage import RAY_ORIGIN, surface
from ..results._anatomy import is_template
from ..selection._reliability import DOUBTFUL
from ._style import GREY

_VIEWS = (("From above", 0, 1), ("From behind", 0, 2), ("From the right", 1, 2))
_AXES = ("x, to the right (mm)", "y, to the front (mm)", "z, up (mm)")
_SCALP_MM = 15  # About this far outside the source space.
_LEAST_RADIUS_MM = 70
_MARGIN_MM = 18
_ARROW_MM = 22
_TEMPLATE_MM = 118  # Half the width of a view of fsaverage's head.
_N_ANGLES = 48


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
