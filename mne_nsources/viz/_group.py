"""A group's model: each source's place and field, and its mean time courses."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import stdtrit

from ..results._anatomy import find_anatomy, mni_positions
from ..results._group import GroupSourceCounts
from ..results.summaries._count import places_text
from ..results.summaries._group import headline, mean_peaks
from ._head import draw_arrow, head_views
from ._style import MAX_SHOWN, finish, given_or_new, literal, source_colour
from ._topomap import draw_maps, mappable_types

_ROW_INCHES, _HEAD_INCHES, _MAP_INCHES, _CURVE_INCHES = 1.55, 1.35, 1.9, 4.8
_UPPER_QUANTILE = 0.975
_N_VIEWS = 3


def plot_group(group: GroupSourceCounts, show: bool) -> Figure:
    """Draw a row for each source."""
    count, kinds = min(group.n_sources, MAX_SHOWN), mappable_types(group.info)[:1]
    widths = [_HEAD_INCHES] * _N_VIEWS + [_MAP_INCHES] * len(kinds) + [_CURVE_INCHES]
    figure = plt.figure(
        figsize=(sum(widths), _ROW_INCHES * count + 1), layout="constrained"
    )
    figure.suptitle(headline(group))
    if not count:
        return finish(figure, show)
    grid = figure.subplots(count, len(widths), squeeze=False, width_ratios=widths)
    anatomy, moments = find_anatomy(group, None, None, None), mean_peaks(group)[1]
    places = places_text(
        mni_positions(group.positions, anatomy) if anatomy else 1e3 * group.positions
    )
    for k, row in enumerate(grid):
        for axes, shown in head_views(row[:_N_VIEWS], group.source_space):
            draw_arrow(
                axes, group.positions[k, shown], group.orientations[k, shown], "k"
            )
            axes.set_axis_off()
            axes.set_title(axes.get_title() * (not k), fontsize="small")
        for kind in kinds:
            draw_maps(
                [row[_N_VIEWS]],
                group.info,
                kind,
                [group.topographies[:, k] * moments[k]],
            )
        title = f"Source {k + 1}, at {'MNI' if anatomy else 'head'} ({places[k]}) mm"
        _draw_means(given_or_new(row[-1]), group, k, title)
        row[-1].sharex(grid[0, -1])
        row[-1].tick_params(labelbottom=k == count - 1)
    grid[-1, -1].set_xlabel("Time (ms)")
    band = "Mean and 95% confidence interval" if len(group.subjects) > 1 else None
    lines = grid[0, -1].lines[1:]
    figure.legend(
        lines,
        map(literal, group.conditions),
        loc="outside lower right",
        ncols=4,
        frameon=False,
        title=band,
    )
    return finish(figure, show)


def _draw_means(axes: Axes, group: GroupSourceCounts, k: int, title: str) -> None:
    times = 1e3 * group.times
    axes.axhline(0, color="0.85", linewidth=1)
    for c in range(len(group.conditions)):
        courses = 1e9 * group.time_courses[:, c, k]
        courses = courses[~np.isnan(courses[:, 0])]
        mean, n = courses.mean(axis=0), len(courses)
        axes.plot(times, mean, color=source_colour(c), linewidth=1.5)
        if n > 1:
            half = (
                stdtrit(n - 1, _UPPER_QUANTILE)
                * courses.std(axis=0, ddof=1)
                / np.sqrt(n)
            )
            axes.fill_between(
                times,
                mean - half,
                mean + half,
                color=source_colour(c),
                alpha=0.2,
                linewidth=0,
            )
    axes.set_ylabel("nAm")
    axes.set_title(title, loc="left", fontsize="medium")
