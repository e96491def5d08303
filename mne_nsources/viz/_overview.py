"""One figure of the whole result: the data, and when and what each source is."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..results._record import CountRecord
from ..results._summary import count_text, peak_fits
from ._curves import draw_course, over_time
from ._style import MAX_SHOWN, finish, given_or_new, source_colour
from ._topomap import TYPES, draw_maps, mappable_types, peak_maps

_ROW_INCHES, _CURVE_INCHES, _MAP_INCHES = 1.35, 7.0, 1.7


def plot_overview(record: CountRecord, show: bool) -> Figure:
    """Draw a butterfly plot for each sensor type, and below it a row for each source."""
    types = record.info.get_channel_types()
    kinds, count = list(dict.fromkeys(types)), min(record.n_sources, MAX_SHOWN)
    mapped = mappable_types(record.info) if count else []
    widths = [_CURVE_INCHES, *[_MAP_INCHES] * len(mapped)]
    size = sum(widths), _ROW_INCHES * (len(kinds) + count) + 1
    figure = plt.figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(len(kinds) + count, len(widths), width_ratios=widths)
    rows = [given_or_new(figure.add_subplot(grid[k, 0])) for k in range(grid.nrows)]
    for axes, kind in zip(rows, kinds, strict=False):
        draw_butterfly(axes, record, kind)
    for k, axes in enumerate(rows[len(kinds) :]):
        _draw_source(axes, record, k)
    for column, kind in enumerate(mapped, start=1):
        panels = [figure.add_subplot(grid[k - count, column]) for k in range(count)]
        for panel, field in zip(panels, peak_maps(record)[0], strict=False):
            draw_maps([panel], record.info, kind, [field])
        panels[0].set_title(TYPES[kind][0], fontsize="medium")
    for axes in rows[:-1]:
        axes.sharex(rows[-1])
        axes.set_xlabel("")
        axes.tick_params(labelbottom=False)
    figure.align_ylabels(rows)
    figure.suptitle(count_text(record))
    return finish(figure, show)


def draw_butterfly(axes: Axes, record: CountRecord, kind: str) -> None:
    """Draw all channels of one type."""
    picks = np.array(record.info.get_channel_types()) == kind
    name, unit, scale = TYPES.get(kind, (kind.upper(), "µV", 1e6))
    for channel in scale * record.data[picks]:
        over_time(axes, record, channel, color="0.25", linewidth=0.4, alpha=0.5)
    axes.set_ylabel(unit)
    axes.set_title(name, loc="left", fontsize="medium")


def _draw_source(axes: Axes, record: CountRecord, k: int) -> None:
    unit, scale = ("nAm", 1e9) if record.source_space else ("Noise SDs", 1)
    axes.axhline(0, color="0.85", linewidth=1)
    label = draw_course(axes, record, k, scale * record.time_courses[k])
    title = f"{label}, fit {peak_fits(record)[k]:.0f}%; bold while active"
    axes.set_title(title, loc="left", fontsize="medium", color=source_colour(k))
    axes.set_ylabel(unit)
