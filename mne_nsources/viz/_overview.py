"""One figure of the whole result: the data, and when and what each source is."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..results._record import CountRecord
from ..results.summaries._count import band_text, count_text, facts
from ._curves import draw_course, over_time, time_scale
from ._spectra import draw_noise_level, draw_spectrum
from ._style import MAX_SHOWN, finish, given_or_new, source_colour, warning_notes
from ._topomap import TYPES, draw_maps, mappable_types, peak_maps

_ROW_INCHES = 1.45
_CURVE_INCHES = 6.0
_SPECTRUM_INCHES = 2.6
_MAP_INCHES = 1.8
_NOTE_INCHES = 3.2  # The least room for the warnings.
_CHARACTERS_PER_INCH = 15
_LINES_PER_ROW = 9
_TITLE_LINES = 2  # The room that the maps' titles need under the notes.
_FACTS = "Detection limit", "Unexplained signal", "Window", "Channels"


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
    if record.baseline_data is not None and record.baseline_times is not None:
        times = time_scale(record) * record.baseline_times
        axes.plot(
            times, scale * record.baseline_data[picks].T, color="0.55", linewidth=0.4
        )
        axes.axvspan(times[0], times[-1], color="0.95", zorder=0)
        name += ", with the baseline shaded"
    axes.set_ylabel(unit)
    if record.envelopes is not None:
        name += ", RMS over the trials"
    axes.set_title(name, loc="left", fontsize="medium")


def _draw_source(axes: Axes, record: CountRecord, k: int) -> None:
    unit, scale = ("nAm", 1e9) if record.source_space else ("Noise SDs", 1)
    axes.axhline(0, color="0.85", linewidth=1)
    title = draw_course(axes, record, k, scale)
    # A title that tells of a turn leaves no room for more.
    if k == 0 and np.isnan(record.frequencies[k]) and "turns" not in title:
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
