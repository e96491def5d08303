"""What all figures share."""

from typing import Any, cast

import matplotlib.pyplot as plt
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..selection._reliability import DOUBTFUL

# Grey is kept for what is not a source.
_PALETTE = [colormaps["tab10"](k) for k in range(10) if k != 7]
GREY = "0.55"
MAX_SHOWN = 8
_LONGEST_NAME = 40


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
