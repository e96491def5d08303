"""Figures of a whole result: its fields, its overview, and the foci of events."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.spatial.distance import cdist

from .._utils import Array, check_choice, sphere_centre
from ..prepare._channels import derivations
from ..results._anatomy import Anatomy, has_mri
from ..results._collections import EpochSourceCounts, headline, lead_texts
from ..results._convert import CountRecord, fit_and_rest
from ..results._tables import (
    band_text,
    count_text,
    facts,
    peak_samples,
    source_name,
    time_text,
)
from ._curves import (
    GREY,
    MAX_SHOWN,
    draw_before,
    draw_course,
    draw_noise_level,
    draw_spectrum,
    finish,
    given_or_new,
    legend_beside,
    over_time,
    source_colour,
    source_filter,
    time_scale,
    warning_notes,
)
from ._dipoles import ROW_INCHES, Scan, draw_dipole, head_views

TYPES = {
    "mag": ("Magnetometers", "fT", 1e15),
    "grad": ("Gradiometers", "fT/cm", 1e13),
    "eeg": ("EEG", "µV", 1e6),
}
_FEWEST_MAPPED = 4
_ONE_PLACE = 0.004  # Metres: more than a vapour cell, and less than any two housings.

_ROW_INCHES = 1.45
_CURVE_INCHES = 6.0
_SPECTRUM_INCHES = 2.6
_MAP_INCHES = 1.8
_NOTE_INCHES = 3.2  # The least room for the warnings.
_CHARACTERS_PER_INCH = 15
_LINES_PER_ROW = 9
_TITLE_LINES = 2  # The room that the maps' titles need under the notes.
_FACTS = "Detection limit", "Unexplained signal", "Window", "Channels"

_WIDTH_INCHES = 10.0
_COUNT_INCHES = 2.1
_HEAD_INCHES = 3.9
_FOCUS_INCHES = 1.7
_LEAST_BASELINE = 0.3  # The seconds of baseline that are shown beside any window.


def mappable_types(info: mne.Info) -> list[str]:
    """Return the sensor types that have enough known positions for a map."""
    types = np.array(info.get_channel_types())
    places = np.array([ch["loc"][:3] for ch in info["chs"]])
    placed = np.isfinite(places).all(axis=1) & places.any(axis=1)
    placed &= ~np.isin(info["ch_names"], list(derivations(info)))
    return [
        kind
        for kind in TYPES
        if placed[types == kind].all() and len(_mapped(info, kind)) >= _FEWEST_MAPPED
    ]


def _mapped(info: mne.Info, kind: str) -> Array:
    """Return a type's channels; of the axes of one OPM, only that nearest to radial."""
    picks = np.flatnonzero(np.array(info.get_channel_types()) == kind)
    if kind == "grad" or not len(picks):
        return picks
    locs = np.nan_to_num([info["chs"][pick]["loc"] for pick in picks])
    outward = locs[:, :3] - sphere_centre(locs[:, :3])
    order = np.argsort(-np.abs(np.sum(locs[:, 9:] * outward, axis=1)), kind="stable")
    together = cdist(locs[order, :3], locs[order, :3]) < _ONE_PLACE
    return np.sort(picks[order[~np.tril(together, -1).any(axis=1)]])


def plot_topomap(record: CountRecord, ch_type: str | None, show: bool) -> Figure:
    """Draw a row of maps for each sensor type, on one colour scale."""
    kinds = mappable_types(record.info)
    if not kinds:
        raise ValueError(
            "The channels have no positions to draw, or are bipolar. Set a montage before "
            "counting, and use referential channels."
        )
    if ch_type is not None:
        check_choice("ch_type", ch_type, kinds)
        kinds = [ch_type]
    maps, titles = peak_maps(record)
    size = max(1.9 * len(titles) + 1.3, 3.6), 1.9 * len(kinds) + 0.5
    figure, grid = plt.subplots(
        len(kinds), len(titles), figsize=size, squeeze=False, layout="constrained"
    )
    for row, kind in zip(grid, kinds, strict=True):
        draw_maps(list(row), record.info, kind, maps)
        row[0].set_ylabel(TYPES[kind][0])
    for k, (axes, title) in enumerate(zip(grid[0], titles, strict=True)):
        axes.set_title(
            title,
            color="k" if k == len(titles) - 1 else source_colour(k),
            fontsize="medium",
        )
    return finish(figure, show)


def peak_maps(record: CountRecord) -> tuple[list[Array], list[str]]:
    """Return the field of each source and of the residual at its peak, and their titles."""
    maps = []
    titles = []
    for k, peak in enumerate(peak_samples(record)[:MAX_SHOWN]):
        maps.append(record.topographies[:, k] * record.time_courses[k, peak])
        if record.turn_topographies is not None and record.turn_courses is not None:
            maps[-1] += record.turn_topographies[:, k] * record.turn_courses[k, peak]
        titles.append(f"{source_name(record, k)}\n{time_text(record.times[peak])}")
    # A missed source would show while the others are active, and elsewhere is only noise.
    during = (
        record.active.any(axis=0)
        if record.active is not None and record.active.any()
        else 1
    )
    peak = (record.residual_power[record.n_sources] * during).argmax()
    maps.append(fit_and_rest(record)[1, :, peak])
    return maps, [*titles, f"Residual\n{time_text(record.times[peak])}"]


def draw_maps(row: list[Axes], info: mne.Info, kind: str, maps: list[Array]) -> None:
    """Draw one sensor type's part of some fields, with a colour bar that they share."""
    _, unit, scale = TYPES[kind]
    picks = _mapped(info, kind)
    values = scale * np.array(maps)[:, picks]
    largest = np.abs(values).max() or 1.0
    # MNE draws the size of each pair of planar gradiometers, which has no sign.
    limits, colours = (
        ((0, largest), "Reds") if kind == "grad" else ((-largest, largest), "RdBu_r")
    )
    with mne.use_log_level("error"):
        sensors = mne.pick_info(info, picks)
        for axes, field in zip(row, values, strict=True):
            image, _ = mne.viz.plot_topomap(
                field,
                sensors,
                axes=axes,
                vlim=limits,
                cmap=colours,
                contours=4,
                show=False,
            )
    row[0].figure.colorbar(image, ax=row, label=unit, shrink=0.8, aspect=12, pad=0.03)


def plot_overview(record: CountRecord, show: bool) -> Figure:
    """Draw a butterfly plot for each sensor type, and below it a row for each source."""
    kinds = list(dict.fromkeys(record.info.get_channel_types()))
    count = min(record.n_sources, MAX_SHOWN)
    top = len(kinds)
    mapped = mappable_types(record.info) if count else []
    with_spectra = bool(count and record.band and record.spectra is not None)
    widths = [_SPECTRUM_INCHES] if with_spectra else []
    widths += [_MAP_INCHES] * len(mapped)
    widths = [_CURVE_INCHES, *widths, max(_NOTE_INCHES - sum(widths), 0.01)]
    size = sum(widths), _ROW_INCHES * (top + count) + 1
    figure = plt.figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(top + count, len(widths), width_ratios=widths)
    rows = [given_or_new(figure.add_subplot(grid[k, 0])) for k in range(grid.nrows)]
    for axes, kind in zip(rows, kinds, strict=False):
        draw_butterfly(axes, record, kind)
    for k, axes in enumerate(rows[top:]):
        _draw_source(axes, record, k)
    _share_x(rows)
    if with_spectra:
        panels = [
            given_or_new(figure.add_subplot(grid[top + k, 1])) for k in range(count)
        ]
        for k, axes in enumerate(panels):
            draw_spectrum(axes, record, k)
        _share_x(panels)
    for column, kind in enumerate(mapped, start=1 + with_spectra):
        panels = [figure.add_subplot(grid[top + k, column]) for k in range(count)]
        for panel, field in zip(panels, peak_maps(record)[0], strict=False):
            draw_maps([panel], record.info, kind, [field])
        panels[0].set_title(TYPES[kind][0], fontsize="medium")
    _write_notes(figure.add_subplot(grid[:top, 1:]), record, sum(widths[1:]), top)
    figure.suptitle(
        count_text(record) + (f" at {band_text(record)}" if record.band else "")
    )
    return finish(figure, show)


def _share_x(column: list[Axes]) -> None:
    for axes in column[:-1]:
        axes.sharex(column[-1])
        axes.set_xlabel("")
        axes.tick_params(labelbottom=False)
    column[0].figure.align_ylabels(column)


def draw_butterfly(axes: Axes, record: CountRecord, kind: str) -> None:
    """Draw all channels of one type, after the baseline if the result has that."""
    picks = np.array(record.info.get_channel_types()) == kind
    name, unit, scale = TYPES.get(kind, (kind.upper(), "µV", 1e6))
    style = {"color": "0.25", "linewidth": 0.4, "alpha": 0.5}
    for channel in scale * record.data[picks]:
        over_time(axes, record, channel, **style)
    rows = scale * np.eye(len(picks))[picks]
    draw_before(
        axes, record, scale * record.data[picks], rows, color="0.55", linewidth=0.4
    )
    if record.baseline_times is not None:
        ends = time_scale(record) * np.r_[record.baseline_times[0], record.times[0]]
        axes.axvspan(*ends, color="0.95", zorder=0)
        # A baseline of seconds would leave a brief window no room.
        shown = time_scale(record) * max(2 * np.ptp(record.times), _LEAST_BASELINE)
        if np.ptp(ends) > shown:
            axes.set_xlim(ends[1] - shown, time_scale(record) * record.times[-1])
        name += ", shaded before the window"
    axes.set_ylabel(unit)
    if record.envelopes is not None:
        name += ", RMS over the trials"
    axes.set_title(name, loc="left", fontsize="medium")


def _draw_source(axes: Axes, record: CountRecord, k: int) -> None:
    unit, scale = ("nAm", 1e9) if record.source_space else ("Noise SDs", 1)
    axes.axhline(0, color="0.85", linewidth=1)
    title = draw_course(axes, record, k, scale)
    turns = record.turn_courses is not None and record.turn_courses[k].any()
    if (
        k == 0 and np.isnan(record.frequencies[k]) and not turns
    ):  # Else there is no room.
        title += "; bold while active"
    if record.envelopes is not None:
        draw_noise_level(axes, record, k, scale)
    axes.set_title(title, loc="left", fontsize="medium", color=source_colour(k))
    axes.set_ylabel(unit)


def _write_notes(axes: Axes, record: CountRecord, inches: float, n_rows: int) -> None:
    """Write the first sentence of each warning, and then as many facts as have room."""
    width = int(_CHARACTERS_PER_INCH * inches)
    most = _LINES_PER_ROW * n_rows - _TITLE_LINES
    notes = warning_notes(record.warnings)
    lines = [line for note in notes for line in textwrap.wrap(note, width)]
    if len(lines) > most:
        lines[most - 1 :] = ["The rest is in result.warnings."]
    plain = [] if lines else ["There are no warnings."]
    values = {name: value for name, value, _ in facts(record)}
    for name in filter(values.get, _FACTS):
        # Else a shallow source that is weaker than the limit would puzzle.
        where = " at median depth" if name == "Detection limit" else ""
        more = textwrap.wrap(f"{name}{where}: {values[name]}.", width)
        if len(lines + plain + more) <= most:
            plain += more
    axes.set_axis_off()
    style: dict[str, Any] = {"va": "top", "fontsize": 8, "parse_math": False}
    red = axes.text(0, 1, "\n".join(lines), color="darkred", in_layout=False, **style)
    below = {"xycoords": red, "xytext": (0, -3), "textcoords": "offset points"}
    style |= below if lines else {"xycoords": "axes fraction"}
    corner = 0, 0 if lines else 1
    axes.annotate("\n".join(plain), corner, color="0.3", in_layout=False, **style)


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
    axes.set(
        xlabel="Epoch",
        ylabel="Sources",
        title="\n".join([headline(counts), *lead_texts(counts)[:2]]),
    )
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
    course = 1e9 * result.time_courses[k]
    over_time(source, result, course, color=colour)
    draw_before(
        source, result, course[None], source_filter(result, k, 1e9), color=colour
    )
    source.set_title("Its dipole's moment", loc="left", fontsize="medium", color=colour)
    source.set_ylabel("nAm")
