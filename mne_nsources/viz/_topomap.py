"""The sources' fields and the residual, on the sensors."""

import matplotlib.pyplot as plt
import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

from .._numerics import sphere_centre
from .._typing import Array
from .._utils import check_choice
from ..prepare.channels._reference import derivations
from ..results._convert import fit_and_rest
from ..results._record import CountRecord
from ..results.summaries._count import peak_samples, source_name, time_text
from ._style import MAX_SHOWN, finish, source_colour

TYPES = {
    "mag": ("Magnetometers", "fT", 1e15),
    "grad": ("Gradiometers", "fT/cm", 1e13),
    "eeg": ("EEG", "µV", 1e6),
}
_FEWEST_MAPPED = 4
_ONE_PLACE = 0.004  # Metres: more than a vapour cell, and less than any two housings.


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
