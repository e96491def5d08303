"""The dipoles on an MRI, or in a head outline."""

from typing import Any

import matplotlib.pyplot as plt
import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from .._typing import Array
from ..fitting.inference._confidence import RADIUS, volumes
from ..results._anatomy import Anatomy, has_mri
from ..results._convert import require_dipoles, to_dipoles
from ..results._record import CountRecord
from ..results.summaries._count import peak_samples, volume_text
from ._head import draw_arrow, head_views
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
    n_columns = min(record.n_sources, 3)
    n_rows = -(-record.n_sources // n_columns)
    figure = plt.figure(figsize=(4.6 * n_columns, 4.6 * n_rows))
    figure.subplots_adjust(
        left=0.16 / n_columns,
        right=0.97,
        bottom=0.08,
        top=0.88,
        wspace=0.25,
        hspace=0.3,
    )
    try:
        for k, dipole in enumerate(to_dipoles(record)):
            axes = figure.add_subplot(n_rows, n_columns, k + 1, projection="3d")
            peak = int(peak_samples(record)[k])
            colour = source_colour(k)
            draw_on_mri(axes, dipole[[peak]], anatomy, colour)
            moment, time = 1e9 * dipole.amplitude[peak], 1e3 * dipole.times[peak]
            axes.set_title(
                f"Source {k + 1}: {moment:.0f} nAm at {time:.0f} ms\n{_volume(record, k)}",
                color=colour,
            )
    except Exception:
        plt.close(figure)
        raise
    return figure


def draw_on_mri(axes: Any, dipoles: mne.Dipole, anatomy: Anatomy, colour: Any) -> None:
    """Draw the slices through the first dipole on 3D axes, and the others as dots."""
    mne.viz.plot_dipole_locations(
        dipoles,
        anatomy.trans,
        anatomy.subject,
        anatomy.subjects_dir,
        mode="orthoview",
        idx=0,
        ax=axes,
        color=colour,
        highlight_color=colour,
        title="",
        show=False,
        verbose="error",
    )
    axes.set(xlabel="MRI x (mm)", ylabel="MRI y (mm)", zlabel="MRI z (mm)")


def draw_dipole(
    axes: Axes, shown: list[int], record: CountRecord, k: int, colour: Any, label: str
) -> None:
    """Draw two coordinates of source k, with its direction and its 95% ellipsoid."""
    position = 1e3 * record.positions[k, shown]
    label = f"{label}, {_volume(record, k)}".removesuffix(", ")
    draw_arrow(
        axes, record.positions[k, shown], record.orientations[k, shown], colour, label
    )
    if record.position_covariances is not None:
        covariance = record.position_covariances[k][shown][:, shown]
        _draw_ellipse(axes, position, 1e6 * covariance, colour)


def _in_outline(record: CountRecord) -> Figure:
    figure, panels = plt.subplots(1, 3, figsize=(10, 4.3), layout="constrained")
    for axes, shown in head_views(panels, record.source_space):
        for k in range(record.n_sources):
            draw_dipole(axes, shown, record, k, source_colour(k), f"Source {k + 1}")
    if record.n_sources:
        handles, labels = panels[0].get_legend_handles_labels()
        figure.legend(
            handles, labels, loc="outside lower center", ncols=3, frameon=False
        )
        shaded = "; shaded: 95% confidence, without the head model's error"
        figure.suptitle(
            "Head coordinates" + shaded * (record.position_covariances is not None)
        )
    else:
        figure.suptitle("No source was found")
    return figure


def _draw_ellipse(axes: Axes, centre: Array, covariance: Array, colour: Any) -> None:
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
