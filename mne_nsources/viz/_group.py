"""A group's model: each source's place and field, and its mean time courses."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.special import stdtrit

from .._utils import Array
from ..results._anatomy import find_anatomy, mni_positions
from ..results._group import (
    GroupSourceCounts,
    contrast_table,
    headline,
    mean_peaks,
    usual_pairs,
)
from ..results._tables import places_text, reliability_suffix
from ._curves import (
    GREY,
    MAX_SHOWN,
    finish,
    given_or_new,
    line_style,
    literal,
    source_colour,
    warning_notes,
)
from ._dipoles import draw_arrow, draw_ellipse, head_views
from ._overview import draw_maps, mappable_types

_ROW_INCHES = 1.55
_HEAD_INCHES = 1.35
_MAP_INCHES = 1.9
_CURVE_INCHES = 4.8
_LINE_INCHES = 0.16
_NOTE_LETTERS = 150
_MOST_NOTES = 6
_UPPER_QUANTILE = 0.975
_N_VIEWS = 3
_BAR: dict[str, Any] = {"color": "k", "linewidth": 4, "solid_capstyle": "butt"}


def plot_group(
    group: GroupSourceCounts, contrast: tuple[str, str] | bool, show: bool
) -> Figure:
    """Draw a row for each source, and the warnings under them."""
    pairs = _marked(group, contrast)
    notes = _notes(group)
    count = min(group.n_sources, MAX_SHOWN)
    kinds = mappable_types(group.info)[:1]
    widths = [_HEAD_INCHES] * _N_VIEWS + [_MAP_INCHES] * len(kinds) + [_CURVE_INCHES]
    heights = _ROW_INCHES * count + 1, _LINE_INCHES * (len(notes) + 0.5)
    figure = plt.figure(figsize=(sum(widths), sum(heights)), layout="constrained")
    parts = figure.add_gridspec(2, height_ratios=heights)
    rows, footer = figure.add_subfigure(parts[0]), figure.add_subfigure(parts[1])
    rows.suptitle(headline(group))
    footer.text(
        0.01,
        1,
        "\n".join(notes),
        color="darkred",
        va="top",
        fontsize=8,
        parse_math=False,
    )
    if count:
        grid = rows.subplots(count, len(widths), squeeze=False, width_ratios=widths)
        _draw_rows(grid, group, kinds, pairs)
        _add_legend(rows, group, pairs)
    return finish(figure, show)


def _draw_rows(
    grid: Array,
    group: GroupSourceCounts,
    kinds: list[str],
    pairs: list[tuple[str, str]],
) -> None:
    """Draw each source's place, map and time courses into a row of axes."""
    stretches = contrast_table(group, pairs)
    moments = mean_peaks(group)[1]
    for k, (row, title) in enumerate(zip(grid, _titles(group), strict=False)):
        _draw_place(row[:_N_VIEWS], group, k)
        for kind in kinds:
            draw_maps(
                [row[_N_VIEWS]],
                group.info,
                kind,
                [group.topographies[:, k] * moments[k]],
            )
        axes = given_or_new(row[-1])
        (_draw_means if len(group.times) > 1 else _draw_people)(axes, group, k)
        _draw_bars(axes, group, stretches, k)
        axes.set_title(title, loc="left", fontsize="small")
        axes.sharex(grid[0, -1])
        axes.tick_params(labelbottom=k == len(grid) - 1)
    grid[-1, -1].set_xlabel("Time (ms)" if len(group.times) > 1 else "")


def _marked(
    group: GroupSourceCounts, contrast: tuple[str, str] | bool
) -> list[tuple[str, str]]:
    if isinstance(contrast, tuple | list) and len(contrast) == 2:
        return [contrast]
    if not isinstance(contrast, bool):
        raise TypeError(
            f"contrast must be two conditions, True or False, got {contrast!r}."
        )
    has_pair = len(group.conditions) == 2 and len(group.subjects) > 1
    return usual_pairs(group) if contrast and has_pair else []


def _notes(group: GroupSourceCounts) -> list[str]:
    notes = warning_notes(group.warnings)
    lines = [line for note in notes for line in textwrap.wrap(note, _NOTE_LETTERS)]
    if len(lines) > _MOST_NOTES:
        lines[_MOST_NOTES - 1 :] = ["The rest is in group.warnings."]
    return lines


def _titles(group: GroupSourceCounts) -> list[str]:
    anatomy = find_anatomy(group, None, None, None)
    places = (
        mni_positions(group.positions, anatomy) if anatomy else 1e3 * group.positions
    )
    frame = "MNI" if anatomy else "head"
    return [
        f"Source {k + 1}, at {frame} ({place}) mm{reliability_suffix(group.reliability[k])}"
        for k, place in enumerate(places_text(places))
    ]


def _draw_place(panels: Any, group: GroupSourceCounts, k: int) -> None:
    for axes, shown in head_views(panels, group.source_space):
        if group.position_covariances is not None:
            covariance = 1e6 * group.position_covariances[k][np.ix_(shown, shown)]
            draw_ellipse(axes, 1e3 * group.positions[k, shown], covariance, "k")
        draw_arrow(
            axes,
            group.positions[k, shown],
            group.orientations[k, shown],
            "k",
            None,
            group.reliability[k],
        )
        axes.set_axis_off()
        axes.set_title("" if k else axes.get_title(), fontsize="small")


def _draw_means(axes: Axes, group: GroupSourceCounts, k: int) -> None:
    """Draw each condition's mean, from the baseline on, with its confidence interval."""
    parts = [(group.times, group.time_courses)]
    if group.baseline_times is not None and group.baseline_courses is not None:
        axes.axvspan(*(1e3 * group.baseline_times[[0, -1]]), color="0.95", zorder=0)
        parts.insert(0, (group.baseline_times, group.baseline_courses))
    times = 1e3 * np.concatenate([times for times, _ in parts])
    courses = 1e9 * np.concatenate([values[:, :, k] for _, values in parts], axis=-1)
    if not group.band:
        axes.axhline(0, color="0.85", linewidth=1)
    for c in range(len(group.conditions)):
        mean, half = _mean_and_limit(courses[:, c])
        colour = source_colour(c)
        axes.plot(
            times, mean, line_style(group.reliability[k]), color=colour, linewidth=1.5
        )
        axes.fill_between(
            times, mean - half, mean + half, color=colour, alpha=0.2, linewidth=0
        )
        if group.power_ratios is not None:
            rms = np.sqrt(
                np.mean(courses[:, c] ** 2, axis=1) / group.power_ratios[:, c, k]
            )
            axes.axhline(np.nanmean(rms), color=colour, linestyle=":", linewidth=1)
    axes.set_ylabel("RMS nAm" if group.band else "nAm")


def _draw_people(axes: Axes, group: GroupSourceCounts, k: int) -> None:
    """Draw each person's one value, which for a rhythm is its power over the noise's."""
    values = 1e9 * group.time_courses[..., 0]
    if group.power_ratios is not None:
        values = 10 * np.log10(group.power_ratios)
    axes.axhline(0, color="0.85", linewidth=1)
    spread = np.linspace(-0.25, 0.25, len(values))
    for c in range(len(group.conditions)):
        mean, half = _mean_and_limit(values[:, c, k, None])
        axes.errorbar(c, mean, half, fmt="o", color=source_colour(c))
        axes.plot(c + spread, values[:, c, k], ".", color=GREY, zorder=1)
    axes.set(xticks=[], xlim=(-0.5, len(group.conditions) - 0.5))
    axes.set_ylabel("dB over noise" if group.band else "nAm")


def _mean_and_limit(values: Array) -> tuple[Array, Array]:
    """Return the mean of those rows that are there, and half of its 95% interval."""
    rows = values[~np.isnan(values[:, 0])]
    if len(rows) == 1:
        return rows[0], np.zeros_like(rows[0])
    error = rows.std(axis=0, ddof=1) / np.sqrt(len(rows))
    return rows.mean(axis=0), stdtrit(len(rows) - 1, _UPPER_QUANTILE) * error


def _draw_bars(
    axes: Axes, group: GroupSourceCounts, stretches: dict[str, Any], k: int
) -> None:
    half = 0.5 / group.info["sfreq"]
    for source, *ends in zip(
        *(stretches[n] for n in ("source", "tmin", "tmax")), strict=True
    ):
        if source == k + 1:
            span = 1e3 * (np.array(ends) + [-half, half])
            span = (
                span
                if len(group.times) > 1
                else np.array([0, len(group.conditions) - 1])
            )
            axes.plot(span, [0.03, 0.03], transform=axes.get_xaxis_transform(), **_BAR)


def _add_legend(
    figure: Any, group: GroupSourceCounts, pairs: list[tuple[str, str]]
) -> None:
    labels = list(map(literal, group.conditions))
    handles = [Line2D([], [], color=source_colour(c)) for c in range(len(labels))]
    if group.band and len(group.times) > 1:
        handles.append(Line2D([], [], color=GREY, linestyle=":", linewidth=1))
        labels.append("Noise")
    for first, second in pairs:
        handles.append(Line2D([], [], **_BAR))
        labels.append(
            f"{literal(first)} and {literal(second)} differ (corrected p < 0.05)"
        )
    title = "Mean and 95% confidence interval" if len(group.subjects) > 1 else None
    figure.legend(
        handles, labels, loc="outside lower right", ncols=4, frameon=False, title=title
    )
