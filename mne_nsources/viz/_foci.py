"""The counts of single events, their dipoles by focus, and each focus's average."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..results._anatomy import Anatomy, has_mri
from ..results._by_epoch import EpochSourceCounts
from ..results.summaries._epochs import headline
from ._curves import over_time
from ._dipoles import draw_dipole
from ._head import head_views
from ._mri import ROW_INCHES, Scan
from ._overview import draw_butterfly
from ._style import GREY, MAX_SHOWN, finish, given_or_new, legend_beside, source_colour

_WIDTH_INCHES = 10.0
_COUNT_INCHES = 2.1
_HEAD_INCHES = 3.9
_FOCUS_INCHES = 1.7


def plot_foci(counts: EpochSourceCounts, anatomy: Anatomy | None, show: bool) -> Figure:
    """Draw the counts; below them the head or the MRI, and then a row for each focus."""
    n_foci = min(counts.n_foci, MAX_SHOWN)
    scan = Scan.of(anatomy) if has_mri(anatomy) and n_foci else None
    head = ROW_INCHES * n_foci if scan else _HEAD_INCHES
    heights = [_COUNT_INCHES, head] if counts.source_space else [_COUNT_INCHES]
    heights += [_FOCUS_INCHES] * n_foci
    figure = plt.figure(figsize=(_WIDTH_INCHES, sum(heights)), layout="constrained")
    parts: Any = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)
    top, *below = parts.flat
    _draw_counts(given_or_new(top.subplots()), counts)
    if scan:
        for focus in range(n_foci):
            axes = below[0].add_subplot(n_foci, 1, focus + 1)
            _draw_on_mri(axes, counts, focus, scan)
    elif counts.source_space:
        _draw_in_head(below[0], counts)
    for focus, part in enumerate(below[1:]):
        _draw_average(part, counts, focus)
    return finish(figure, show)


def _draw_counts(axes: Axes, counts: EpochSourceCounts) -> None:
    """Draw a stack of dots for each epoch, one for each source in its focus's colour."""
    epochs = counts.sources["epoch"]
    levels = 1 + np.arange(len(epochs)) - np.searchsorted(epochs, epochs)
    foci = counts.sources.get("focus", np.full(len(epochs), -1))
    axes.bar(np.arange(len(counts.counts)), counts.counts, 0.25, color="0.85")
    for focus in np.unique(foci):
        name = "Stray" if counts.source_space else "Source"
        colour, name = (
            (GREY, name) if focus < 0 else (source_colour(focus), f"Focus {focus + 1}")
        )
        axes.plot(
            epochs[foci == focus],
            levels[foci == focus],
            "o",
            color=colour,
            label=name,
            markersize=5,
        )
    doubtful = np.flatnonzero(counts.doubtful)
    if len(doubtful):
        axes.plot(doubtful, 0 * doubtful, "x", color="k", label="With a warning")
    if len(epochs) or len(doubtful):
        legend_beside(axes)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="Epoch", ylabel="Sources", title=headline(counts))
    axes.set_ylim(-0.3, max(counts.counts.max(), 1) + 0.3)


def _draw_in_head(part: Any, counts: EpochSourceCounts) -> None:
    panels = part.subplots(1, 3)
    foci = counts.sources["focus"]
    colours = [GREY if focus < 0 else source_colour(focus) for focus in foci]
    for axes, shown in head_views(panels, counts.source_space):
        x, y = 1e3 * counts.sources["position"][:, shown].T
        axes.scatter(x, y, s=14, c=colours or None, alpha=0.45, linewidths=0)
        for focus, (result, k) in enumerate(counts._refits()):
            draw_dipole(
                axes, shown, result, k, source_colour(focus), f"Focus {focus + 1}"
            )
            axes.plot(
                *1e3 * result.positions[k, shown], "o", color="k", fillstyle="none"
            )
    part.suptitle(
        "Dots: single events, in head coordinates. Rings: the fits to their averages.",
        fontsize="medium",
    )


def _draw_on_mri(axes: Axes, counts: EpochSourceCounts, focus: int, scan: Scan) -> None:
    result, k = counts._refits()[focus]
    own = counts.sources["focus"] == focus
    positions = np.vstack([result.positions[k], counts.sources["position"][own]])
    colour = source_colour(focus)
    scan.draw(axes, positions, result.orientations[k], colour)
    axes.set_title(f"Focus {focus + 1} and its events", color=colour, fontsize="medium")


def _draw_average(part: Any, counts: EpochSourceCounts, focus: int) -> None:
    result, k = counts._refits()[focus]
    colour = source_colour(focus)
    sensors, source = map(given_or_new, part.subplots(1, 2, sharex=True))
    draw_butterfly(sensors, result, result.info.get_channel_types()[0])
    title = f"Focus {focus + 1}: the average of {result.nave:.0f} epochs"
    sensors.set_title(title, loc="left", fontsize="medium", color=colour)
    over_time(source, result, 1e9 * result.time_courses[k], color=colour)
    source.set_title("Its dipole's moment", loc="left", fontsize="medium", color=colour)
    source.set_ylabel("nAm")
