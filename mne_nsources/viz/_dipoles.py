"""The dipoles on an MRI, or in a head outline."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..fitting.inference._confidence import volumes
from ..results._anatomy import Anatomy, has_mri
from ..results._convert import require_dipoles
from ..results._record import CountRecord
from ..results.summaries._count import (
    peak_samples,
    reliability_suffix,
    time_text,
    volume_text,
)
from ._head import draw_arrow, draw_ellipse, head_views
from ._mri import ROW_INCHES, Scan
from ._style import finish, source_colour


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
    return (
        f"95% volume {volume_text(volumes(record.position_covariances[k]).item())} mm³"
    )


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
        figure.legend(
            handles, labels, loc="outside lower center", ncols=2, frameon=False
        )
        shaded = "; shaded: 95% confidence, without the head model's error"
        figure.suptitle(
            "Head coordinates" + shaded * (record.position_covariances is not None)
        )
    else:
        figure.suptitle("No source was found")
    return figure
