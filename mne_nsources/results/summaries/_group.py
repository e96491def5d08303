"""A group's model in words and tidy tables."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._typing import Array
from ...fitting.inference._confidence import volumes
from .._anatomy import Anatomy, anatomy_columns
from .._convert import goodness_of_fit
from ..group import _contrast
from ..group._mean import GrandMean
from ._count import (
    band_text,
    count_text,
    evidence_cells,
    place_cells,
    reliability_text,
    volume_text,
)
from ._tables import plural

if TYPE_CHECKING:
    from ..group._result import GroupSourceCounts

Columns = dict[str, Any]
# Up to so many conditions, every pair is contrasted unasked.
_MOST_PAIRED = 4


def headline(group: GroupSourceCounts) -> str:
    """Return, for example, "2 sources shared by 16 people in 2 conditions"."""
    n_people = len(group.subjects)
    who = f"shared by {n_people} people" if n_people > 1 else "of one person"
    conditions = plural(len(group.conditions), "condition")
    low, high = group.n_sources_range or (0, 0)
    doubt = f" (range {low} to {high})" if low < high else ""
    return f"{plural(group.n_sources, 'source')} {who} in {conditions}{doubt}"


def own_values(group: GroupSourceCounts, name: str) -> Array:
    """Return an attribute of the people's own results, (n_subjects, n_conditions), or NaN."""
    rows = (group.results[subject] for subject in group.subjects)
    return np.array(
        [[getattr(row.get(c), name, np.nan) for c in group.conditions] for row in rows],
        float,
    )


def peak_samples(group: GroupSourceCounts) -> tuple[Array, Array]:
    """Return the condition and the sample at which each source's mean is largest."""
    mean = np.hstack(list(np.nanmean(group.time_courses, axis=0)))
    conditions, samples = np.divmod(np.abs(mean).argmax(axis=1), len(group.times))
    return conditions, samples


def mean_peaks(group: GroupSourceCounts) -> tuple[Array, Array]:
    """Return the time and the moment of those peaks."""
    conditions, samples = peak_samples(group)
    mean = np.nanmean(group.time_courses, axis=0)
    return group.times[samples], mean[conditions, np.arange(group.n_sources), samples]


def _peak_fits(group: GroupSourceCounts) -> Array:
    """Return the goodness of fit of all sources together, at each one's peak."""
    return np.array(
        [
            goodness_of_fit(GrandMean.of(group[group.conditions[condition]]))[sample]
            for condition, sample in zip(*peak_samples(group), strict=True)
        ]
    )


def source_columns(group: GroupSourceCounts, anatomy: Anatomy | None) -> Columns:
    """Return one row for each shared source, with the median of the people's detection limits."""
    limits = own_values(group, "peak_detection_limit")
    limit = np.nan if np.isnan(limits).all() else np.nanmedian(limits)
    return _model_columns(group, anatomy, limit)


def _model_columns(
    group: GroupSourceCounts, anatomy: Anatomy | None, limit: float = np.nan
) -> Columns:
    names = "x", "y", "z", "ori_x", "ori_y", "ori_z"
    columns: Columns = {"source": np.arange(1, group.n_sources + 1)}
    columns |= dict(
        zip(names, np.c_[group.positions, group.orientations].T, strict=True)
    )
    columns["coord_frame"] = np.full(group.n_sources, "head")
    columns["peak_time"], columns["peak_amplitude"] = mean_peaks(group)
    columns["peak_detection_limit"] = np.full(group.n_sources, limit)
    if anatomy:
        columns |= anatomy_columns(group.positions, anatomy, group.position_covariances)
    if group.evidence is not None:
        columns |= {
            "evidence": group.evidence,
            "reliability": group.reliability,
            "gof": _peak_fits(group),
        }
    if group.position_covariances is not None:
        columns["conf_volume"] = volumes(group.position_covariances)
    for name, own in (
        ("frequency", group.frequencies),
        ("power_ratio", group.power_ratios),
    ):
        if own is not None:
            columns[name] = np.nanmedian(np.vstack(list(own)), axis=0)
    return columns


def count_columns(group: GroupSourceCounts) -> Columns:
    """Return one row for each condition of each person, with that one's own count."""
    cells = [(s, c, r) for s in group.subjects for c, r in group.results[s].items()]
    results = [result for _, _, result in cells]
    ranges = np.reshape([result.n_sources_range or () for result in results], (-1, 2))
    return {
        "subject": [subject for subject, _, _ in cells],
        "condition": [condition for _, condition, _ in cells],
        "nave": [r.nave for r in results],
        "n_sources": [r.n_sources for r in results],
        "n_sources_low": ranges[:, 0],
        "n_sources_high": ranges[:, 1],
        "probability": [
            r.count_probabilities[r.n_sources]
            if r.n_sources and r.count_probabilities is not None
            else None
            for r in results
        ],
        "peak_detection_limit": [r.peak_detection_limit for r in results],
        "warnings": [" ".join(r.warnings) for r in results],
    }


def course_columns(group: GroupSourceCounts) -> Columns:
    """Return one row for each person, condition, source and time."""
    subject, condition, source, time = np.nonzero(~np.isnan(group.time_courses))
    return {
        "subject": np.array(group.subjects, object)[subject],
        "condition": np.array(group.conditions, object)[condition],
        "source": source + 1,
        "time": group.times[time],
        "amplitude": group.time_courses[subject, condition, source, time],
        "peak_detection_limit": own_values(group, "peak_detection_limit")[
            subject, condition
        ],
    }


def facts(group: GroupSourceCounts) -> list[tuple[str, str, str]]:
    """Return the headline facts: a name, a value, and what it means."""
    rows = [
        ("Result", headline(group), ""),
        ("Conditions", ", ".join(group.conditions), ""),
        (
            "Window",
            f"{group.times[0]:.4g} to {group.times[-1]:.4g} s",
            "the times searched",
        ),
    ]
    if len(group.times) == 1 and group.band:
        rows.pop()
    if group.band:
        own = (result for one in group.results.values() for result in one.values())
        rows.append(
            ("Band", band_text(next(own)), "where the people's power changes alike")
        )
    if group.n_sources and group.unexplained is not None:
        meaning = "what the dipoles leave of the fields that people share"
        rows.append(("Unexplained signal", f"{group.unexplained:.0%}", meaning))
    if group.n_sources and group.data is not None and not group.band:
        meaning = "of the conditions' means; their noise keeps it under 100%"
        rows.append(("Goodness of fit", f"{group.gof:.0f}%", meaning))
    return rows + [("Warning", message, "") for message in group.warnings]


def source_rows(
    group: GroupSourceCounts, anatomy: Anatomy | None
) -> tuple[list[list[str]], list[str]]:
    """Return the sources in the units that people read, and the column names."""
    columns = _model_columns(group, anatomy)
    cells = place_cells(group.positions, columns)
    if "conf_volume" in columns:
        cells["95% volume (mm3)"] = list(map(volume_text, columns["conf_volume"]))
    cells["Peak (nAm)"] = [
        f"{1e9 * moment:.1f}" for moment in columns["peak_amplitude"]
    ]
    if len(group.times) > 1:
        cells["At (ms)"] = [f"{1e3 * time:.0f}" for time in columns["peak_time"]]
    if "frequency" in columns:
        cells["Frequency (Hz)"] = [f"{value:.1f}" for value in columns["frequency"]]
        cells["Power ratio"] = [f"{value:.2f}" for value in columns["power_ratio"]]
    if "evidence" in columns:
        cells["Evidence"] = evidence_cells(columns["evidence"])
        cells["Reliability"] = list(map(reliability_text, group.reliability))
    return [list(row) for row in zip(*cells.values(), strict=True)], list(cells)


def count_rows(group: GroupSourceCounts) -> tuple[list[list[str]], list[str]]:
    """Return each person's own counts, with their warnings, and the column names."""
    rows = [
        [subject, condition, count_text(result), " ".join(result.warnings)]
        for subject in group.subjects
        for condition, result in group.results[subject].items()
    ]
    return rows, ["Person", "Condition", "Own count", "Warnings"]


def usual_pairs(group: GroupSourceCounts) -> list[tuple[str, str]]:
    """Return each condition with each earlier one, unless those are too many."""
    if len(group.conditions) > _MOST_PAIRED:
        return []
    return [(later, earlier) for earlier, later in combinations(group.conditions, 2)]


def contrast_table(group: GroupSourceCounts, pairs: Sequence[Sequence[str]]) -> Columns:
    """Return the rows of several contrasts, each corrected on its own."""
    table: Columns = {name: [] for name in ("first", "second", *_contrast.COLUMNS)}
    for first, second in pairs:
        changes = _contrast.differences(group, first, second)
        columns = _contrast.contrast_columns(changes, group.times, _contrast.ALPHA)
        for name, values in columns.items():
            table[name] += values.tolist()
        table["first"] += [first] * len(columns["p"])
        table["second"] += [second] * len(columns["p"])
    return table


def contrast_rows(table: Columns) -> tuple[list[list[str]], list[str]]:
    """Return a `contrast_table` in the units that people read, and the column names."""
    rows = [
        [
            f"{first!r} less {second!r}",
            str(source),
            f"{1e3 * tmin:.0f} to {1e3 * tmax:.0f}",
            f"{1e9 * difference:.1f}",
            f"{p:.2g}",
        ]
        for first, second, source, tmin, tmax, difference, p in zip(
            *table.values(), strict=True
        )
    ]
    return rows, ["Contrast", "Source", "Time (ms)", "Difference (nAm)", "p"]
