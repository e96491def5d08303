"""The pictures of the README and of the default's page."""

import re
import textwrap
from itertools import pairwise

import matplotlib.pyplot as plt

from .common import RESULTS

GREY, BLUE, GREEN = "#eeeeee", "#d6e6f5", "#dcefd9"
# Each kind of data, its noise and its detectors.
PATHS = [
    ("An average", "Covariance and baseline", "Brief responses,\nand the field power"),
    ("Epochs", "How the trials differ", "Brief responses,\nand what trials share"),
    ("A group", "How the people differ", "What people share"),
    ("A band", "Rest, or the neighbouring\nfrequencies", "Changes of power"),
    (
        "A long Raw",
        "Rest, or the\nrecording itself",
        "Changes of power,\nand transients",
    ),
]
COMMON = [
    ("3. Fields, with errors and p-values", BLUE),
    ("4. Artefacts are taken out", GREEN),
    ("5. One, two, three, ... sources are fitted", GREEN),
    (
        "6. A fitted model reads those fits, and gives\nthe probability of each count",
        GREEN,
    ),
    ("The count, its range, and the sources", GREY),
]
FIRST_COMMON, COMMON_STEP = 3.2, 0.72


def box(axes, place, text, colour):
    """Write in a rounded box, and return it."""
    frame = {"boxstyle": "round,pad=0.45", "facecolor": colour, "edgecolor": "0.4"}
    return axes.text(*place, text, ha="center", va="center", bbox=frame)


def arrow(axes, start, end):
    """Join two boxes."""
    frames = {"patchA": start.get_bbox_patch(), "patchB": end.get_bbox_patch()}
    style = {"arrowstyle": "-|>", "color": "0.3", **frames}
    axes.annotate("", (0.5, 0.5), (0.5, 0.5), end, start, arrowprops=style)


def steps():
    """Draw the steps of the default method."""
    figure, axes = plt.subplots(figsize=(11, 6), layout="constrained")
    axes.set(xlim=(-1, 4.5), ylim=(6.4, -0.3))
    axes.set_axis_off()
    for row, label in enumerate(["Data", "1. Noise", "2. Detectors"]):
        axes.text(-1, row, label, va="center", weight="bold")
    shared = [
        box(axes, (2, FIRST_COMMON + k * COMMON_STEP), *step)
        for k, step in enumerate(COMMON)
    ]
    for upper, lower in pairwise(shared):
        arrow(axes, upper, lower)
    for column, texts in enumerate(PATHS):
        boxes = [
            box(axes, (column, row), text, BLUE if row else GREY)
            for row, text in enumerate(texts)
        ]
        for upper, lower in zip(boxes, [*boxes[1:], shared[0]], strict=True):
            arrow(axes, upper, lower)
    axes.text(
        -1,
        FIRST_COMMON + 2 * COMMON_STEP,
        "One selector\nfor all data",
        va="center",
        weight="bold",
    )
    figure.savefig(RESULTS / "method_steps.png", dpi=100)


def first_count():
    """Run the README's first example as it is written, and keep its figure."""
    text = (RESULTS.parents[1] / "README.rst").read_text(encoding="utf-8")
    exec(
        textwrap.dedent(re.search(r"code-block:: python\n\n((?:   .*\n|\n)+)", text)[1])
    )
    plt.gcf().savefig(RESULTS / "first_count.png", dpi=90)


def main():
    """Draw the pictures of the README and of the method's steps."""
    steps()
    first_count()
