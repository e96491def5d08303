"""Line plots, and the style that all figures share."""

from typing import Any, cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.scale import FuncScale
from matplotlib.ticker import MaxNLocator, NullFormatter

from .._utils import Array
from ..prepare._spectra import within
from ..results._collections import SourceCountSeries
from ..results._convert import CountRecord
from ..results._tables import (
    MOST_IN_MS,
    NOISES,
    count_text,
    plural,
    reliability_suffix,
    source_name,
    time_text,
)
from ..selection._decision import DOUBTFUL

# Grey is kept for what is not a source.
_PALETTE = [colormaps["tab10"](k) for k in range(10) if k != 7]
GREY = "0.55"
MAX_SHOWN = 8
_LONGEST_NAME = 40

_FEWER = ("0.7", "-"), ("0.35", ":"), ("0.45", "-."), ("0.6", "--")


def source_colour(index: int) -> Any:
    """Return the colour that a source has in every figure."""
    return _PALETTE[index % len(_PALETTE)]


def line_style(reliability: float) -> str:
    """Return the style of a source's lines, which are dashed if it is doubtful."""
    return "--" if reliability < DOUBTFUL else "-"


def literal(name: str) -> str:
    """Return a user's text as matplotlib draws it literally, and short enough to fit."""
    short = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
    return short.replace("$", r"\$")


def warning_notes(warnings: list[str]) -> list[str]:
    """Return the first sentence of each warning."""
    return [f"Warning: {text.split('. ')[0].rstrip('.')}." for text in warnings]


def given_or_new(axes: Axes | None) -> Axes:
    """Return the axes to draw one panel on."""
    if axes is None:
        axes = plt.subplots(figsize=(6.4, 3.6), layout="constrained")[1]
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def legend_beside(axes: Axes) -> None:
    """Put the legend where it cannot hide a line."""
    axes.legend(
        loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
    )


def finish(figure: Any, show: bool) -> Figure:
    """Show the figure if asked and if there is a screen, and return it."""
    if show and figure.canvas.required_interactive_framework is not None:
        plt.show()
    return cast(Figure, figure)


def plot_decision(record: CountRecord, axes: Axes | None, show: bool) -> Figure:
    """Draw a test's steps against their thresholds, or a criterion's curve."""
    if axes is None and record.count_probabilities is not None:
        axes, beside = plt.subplots(
            1, 2, figsize=(10, 3.6), layout="constrained", width_ratios=(3, 2)
        )[1]
        _draw_probabilities(given_or_new(beside), record, record.count_probabilities)
    axes = given_or_new(axes)
    if record.threshold is None:
        _draw_criterion(axes, record)
    else:
        _draw_steps(axes, record, record.threshold)
    label = record.statistic_label + (record.threshold is None) * "\nabove its minimum"
    axes.set(ylabel=label, title=f"{count_text(record)} by '{record.method}'")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend_beside(axes)
    return finish(axes.figure, show)


def _draw_probabilities(axes: Axes, record: CountRecord, probabilities: Array) -> None:
    counts = np.arange(len(probabilities))
    colours = np.where(counts == record.n_sources, "k", GREY)
    axes.bar(counts, probabilities, color=colours)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    label = "Number of sources\nabove the detection limit"
    axes.set(xlabel=label, ylabel="Probability", ylim=(0, 1))


def _draw_criterion(axes: Axes, record: CountRecord) -> None:
    count = record.n_sources
    values = record.statistic[: max(2 * count, count + 8) + 1]
    rise = values - values[count]
    axes.plot(rise, ".-", color=GREY, label="Criterion")
    axes.plot(count, 0, "o", color="k", markersize=9, label="Chosen count")
    # The fall to the minimum is far steeper than the rise after it.
    if rise[rise > 0].size:
        axes.set_yscale(
            "symlog", linthresh=10 ** np.ceil(np.log10(rise[rise > 0].min()))
        )
    axes.set_xlabel("Number of sources")


def _draw_steps(axes: Axes, record: CountRecord, threshold: Array) -> None:
    values, count = record.statistic, record.n_sources
    steps = np.arange(1, len(values) + 1)
    axes.hlines(threshold, steps - 0.4, steps + 0.4, "k", "--", label="Threshold")
    axes.vlines(steps, threshold, values, GREY, linewidth=1)
    axes.plot(
        steps[:count],
        values[:count],
        "o",
        color="k",
        label="Counted" if count else None,
    )
    if len(values) > count:
        axes.plot(
            steps[count:],
            values[count:],
            "o",
            color="k",
            fillstyle="none",
            label="Not counted",
        )
    if count:
        axes.axvspan(0.4, count + 0.5, color="0.93", zorder=0, label="Chosen count")
    if record.method == "fratio":
        _stretch_near_one(axes, np.r_[values, threshold])
    elif values.max() > 10 * threshold.min():
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(threshold.min())))
        axes.set_ylim(top=2 * values.max())
    axes.set(xlabel="Step to this number of sources", xlim=(0.4, len(values) + 0.6))


def _stretch_near_one(axes: Axes, values: Array) -> None:
    """Give room to the hundredths above 1, where F-ratios are decided."""
    scale = FuncScale(
        axes.yaxis,
        (lambda y: np.arcsinh(50 * (np.asarray(y) - 1)), lambda y: 1 + np.sinh(y) / 50),
    )
    axes.set_yscale(scale)
    ticks = [
        tick
        for tick in (1, 1.02, 1.1, 1.3, 2, 5, 20, 100, 1e4)
        if tick <= 2 * values.max()
    ]
    axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_ylim(min(values.min(), 1) - 0.01, 1.01 + 1.5 * max(values.max() - 1, 0))


def time_scale(record: CountRecord) -> float:
    """Return the factor to the unit of the time axis: milliseconds, or seconds if long."""
    return 1e3 if np.abs(record.times).max() < MOST_IN_MS else 1


def over_time(axes: Axes, record: CountRecord, values: Array, **style: object) -> None:
    """Draw one line, broken at bad spans, or a dot for a single sample."""
    times = record.times
    scale = time_scale(record)
    gaps = (
        np.flatnonzero(np.diff(times) > (2 * record.decim - 0.5) / record.info["sfreq"])
        + 1
    )
    (line,) = axes.plot(
        np.insert(scale * times, gaps, np.nan), np.insert(values, gaps, np.nan)
    )
    line.set(**{"marker": "o" if len(times) == 1 else ""} | style)
    axes.set_xlabel("Time (ms)" if scale > 1 else "Time (s)")


def draw_before(
    axes: Axes, record: CountRecord, lines: Array, filters: Array | None, **style: Any
) -> None:
    """Draw what ``filters`` read before the window, up to where the window's ``lines`` start."""
    if record.baseline_data is None or record.baseline_times is None or filters is None:
        return
    times = time_scale(record) * np.r_[record.baseline_times, record.times[0]]
    axes.plot(times, np.c_[filters @ record.baseline_data, lines[:, 0]].T, **style)


def source_filter(record: CountRecord, k: int, scale: float) -> Array | None:
    """Return the row (1, n_channels) that gives source k's time course, unless a file lacks it."""
    if record.whitener is None:
        return None
    turns = record.turn_topographies
    fields = record.topographies if turns is None else np.c_[record.topographies, turns]
    return np.asarray(
        scale * np.linalg.pinv(record.whitener @ fields)[[k]] @ record.whitener
    )


def plot_time_courses(record: CountRecord, axes: Axes | None, show: bool) -> Figure:
    """Draw the sources' amplitudes."""
    axes = given_or_new(axes)
    dipolar = bool(record.source_space)
    over_time(axes, record, np.zeros(len(record.times)), color="0.85", linewidth=1)
    for k in range(record.n_sources)[: None if dipolar else MAX_SHOWN]:
        draw_course(axes, record, k, 1e9 if dipolar else 1)
    axes.set_ylabel(
        "Moment (nAm)" if dipolar else "Amplitude (noise standard deviations)"
    )
    title = (
        "Source time courses"
        + (record.active is not None and not record.band) * ", bold while active"
    )
    axes.set_title(title if record.n_sources else "No source was found")
    if record.n_sources:
        legend_beside(axes)
    return finish(axes.figure, show)


def draw_course(axes: Axes, record: CountRecord, k: int, scale: float) -> str:
    """Draw source k, in bold where it is active and with a dot at its peak; return its label."""
    colour = source_colour(k)
    label = source_name(record, k)
    suffix = reliability_suffix(record.reliability[k])
    dashes = line_style(record.reliability[k])
    course = scale * record.time_courses[k]
    draw_before(
        axes,
        record,
        scale * record.time_courses[k : k + 1],
        source_filter(record, k, scale),
        color=colour,
        linewidth=0.8,
        alpha=0.45,
    )
    if record.turn_courses is not None and record.turn_courses[k].any():
        turn = scale * record.turn_courses[k]
        over_time(axes, record, turn, color=colour, linewidth=1.2, linestyle=":")
        suffix += ", turns (dotted)"
    if np.isfinite(record.frequencies[k]):
        ratio = np.format_float_positional(
            record.power_ratios[k], 2, fractional=False, trim="-"
        )
        label += (
            f", {record.frequencies[k]:.1f} Hz, {ratio} times the noise's power{suffix}"
        )
        width = 0.5 if record.envelopes is None else 1.5
        over_time(
            axes,
            record,
            course,
            color=colour,
            linewidth=width,
            linestyle=dashes,
            label=label,
        )
        return label
    if record.active is not None and record.latencies is not None:
        over_time(axes, record, course, color=colour, linewidth=0.8, alpha=0.45)
        peak = np.where(record.times == record.latencies[k], course, np.nan)
        over_time(axes, record, peak, color=colour, marker="o")
        course = np.where(record.active[k], course, np.nan)
        label += f", {time_text(record.latencies[k])}"
    label += suffix
    over_time(
        axes, record, course, color=colour, linewidth=2, linestyle=dashes, label=label
    )
    return label


def plot_residuals(record: CountRecord, axes: Axes | None, show: bool) -> Figure:
    """Draw what 0 to K + 1 sources leave, as Giri et al. do in their Figure 7b."""
    axes = given_or_new(axes)
    count = record.n_sources
    for k, power in enumerate(record.residual_power):
        if MAX_SHOWN <= k < count:
            continue
        # Dashes and shades, since a colour would suggest one source rather than a model.
        style: dict[str, object] = {"color": "k", "linewidth": 2}
        if k < count:
            shade, dashes = _FEWER[k % len(_FEWER)]
            style = {"color": shade, "linestyle": dashes, "linewidth": 1.2}
        if k > count:
            style = {"color": "tan", "linestyle": "--", "linewidth": 1.2}
        over_time(axes, record, power / record.rank, label=plural(k, "source"), **style)
    low, high = record.residual_power.min(), record.residual_power.max()
    axes.set_yscale("log" if high > 20 * low > 0 else "linear")
    axes.set(
        ylabel="Residual power (noise variances)", title="Residual by number of sources"
    )
    legend_beside(axes)
    return finish(axes.figure, show)


def plot_spectrum(record: CountRecord, axes: Axes | None, show: bool) -> Figure:
    """Draw the eigenvalues and the spikes, as Yao et al. do in their Figure 4."""
    axes = given_or_new(axes)
    values = record.eigenvalues[record.eigenvalues > 1e-12 * record.eigenvalues[0]]
    ranks = np.arange(1, len(values) + 1)
    axes.plot(
        ranks, values, "o", color=GREY, fillstyle="none", markersize=4, label="Sample"
    )
    _mark_counted(axes, record, values)
    if record.noise_edge:
        axes.axhline(
            record.noise_edge,
            color="k",
            linestyle="--",
            linewidth=1,
            label="Edge of white noise",
        )
    if record.multiplicities is None:
        axes.axvline(
            record.n_sources + 0.5,
            color="k",
            linestyle=":",
            linewidth=1,
            label=f"Count: {record.n_sources}",
        )
    axes.set_yscale("log" if len(values) and values[0] > 10 * values[-1] else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(
        xlabel="Component",
        ylabel="Eigenvalue (noise variances)",
        title="Whitened eigenvalues",
    )
    legend_beside(axes)
    return finish(axes.figure, show)


def _mark_counted(axes: Axes, record: CountRecord, values: Array) -> None:
    """Mark the spikes, or else the eigenvalues that were counted as sources."""
    if record.spikes is not None and record.multiplicities is not None:
        middles = np.cumsum(record.multiplicities) - (record.multiplicities - 1) / 2
        for k, (middle, spike) in enumerate(zip(middles, record.spikes, strict=True)):
            label = f"Spike {k + 1}" if k < MAX_SHOWN else None
            axes.plot(
                middle, spike, "*", color=source_colour(k), markersize=11, label=label
            )
    elif not record.source_space:
        for k in range(min(record.n_sources, len(values))):
            label = source_name(record, k) if k < MAX_SHOWN else None
            axes.plot(k + 1, values[k], "o", color=source_colour(k), label=label)


def plot_series(series: SourceCountSeries, axes: Axes | None, show: bool) -> Figure:
    """Draw the count over time, as Yao et al. do in their Figure 8."""
    axes = given_or_new(axes)
    _draw_counts(axes, series)
    if series.doubtful.any():
        doubtful = series.doubtful
        axes.plot(
            series.times[doubtful],
            series.counts[doubtful],
            "x",
            color="tab:red",
            label="With a warning",
        )
    if series.doubtful.any() or series.ranges is not None or series.n_skipped:
        legend_beside(axes)
    highest = series.counts if series.ranges is None else series.ranges
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(
        xlabel="Centre of the window (s)",
        ylabel="Number of sources",
        ylim=(-0.3, highest.max() + 1),
        title=f"Count by '{series.method}' in windows of {series.duration:g} s",
    )
    return finish(axes.figure, show)


def _draw_counts(axes: Axes, series: SourceCountSeries) -> None:
    """Draw each count for one step around its window's centre, and hatch what was skipped."""
    times = series.times
    half = series.step / 2
    breaks = np.flatnonzero(np.diff(times) > 1.5 * series.step) + 1
    for k, run in enumerate(np.split(np.arange(len(times)), breaks)):
        edges = np.r_[times[run] - half, times[run[-1]] + half]
        first = not k
        line = axes.stairs(series.counts[run], edges, baseline=None, color="k")
        line.set(linewidth=1.5, label="Count" if first else "")
        if series.ranges is not None:
            low, high = series.ranges[run].T
            band = axes.stairs(high, edges, baseline=low, fill=True, color="0.85")
            band.set(zorder=0, label="Range" if first else "")
    for k, after in enumerate(breaks):
        span = axes.axvspan(times[after - 1] + half, times[after] - half, fill=False)
        span.set(
            hatch="//", color="0.75", linewidth=0, label="" if k else "Skipped as bad"
        )


def draw_noise_level(axes: Axes, record: CountRecord, k: int, scale: float) -> None:
    """Draw the RMS that source k has in the noise, for its envelope to be compared with."""
    assert (
        record.band
        and record.spectra is not None
        and record.spectrum_frequencies is not None
    )
    frequencies = record.spectrum_frequencies
    step = np.diff(frequencies).min(initial=record.band[1] - record.band[0])
    level = scale * np.sqrt(
        step * record.spectra[k, 1, within(frequencies, record.band)].sum()
    )
    axes.axhline(level, color=GREY, linestyle=":", linewidth=1, label="Noise")
    if not k:
        axes.annotate(
            "Noise",
            (0, level),
            xycoords=axes.get_yaxis_transform(),
            xytext=(2, -2),
            textcoords="offset points",
            va="top",
            color=GREY,
            fontsize="x-small",
        )


def draw_spectrum(axes: Axes, record: CountRecord, k: int) -> None:
    """Draw source k's power in the window and in the noise, with the band shaded."""
    assert record.spectra is not None and record.spectrum_frequencies is not None
    unit, scale = ("nAm²/Hz", 1e18) if record.source_space else ("Power/Hz", 1)
    frequencies = record.spectrum_frequencies
    window, noise = scale * record.spectra[k]
    if record.band:
        axes.axvspan(*record.band, color="0.93", zorder=0)
    name = NOISES[str(record.noise_origin)].removeprefix("the ").capitalize()
    axes.plot(frequencies, noise, color=GREY, label=name)
    axes.plot(frequencies, window, color=source_colour(k), label="Window")
    axes.set(xlabel="Frequency (Hz)", ylabel=unit)
    if np.all(window > 0) and window.max() > 10 * np.min([window, noise]) > 0:
        axes.set_yscale("log")
        axes.yaxis.set_minor_formatter(NullFormatter())
    if not k:
        axes.legend(
            fontsize="x-small",
            frameon=False,
            loc="lower left",
            bbox_to_anchor=(0.2, 1),  # The source's title can reach past its own axes.
            ncols=2,
        )
