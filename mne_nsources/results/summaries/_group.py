"""A group's model in words and tidy tables."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._typing import Array
from .._anatomy import Anatomy, anatomy_columns
from ._count import count_text, place_cells
from ._tables import plural

if TYPE_CHECKING:
    from .._group import GroupSourceCounts

Columns = dict[str, Any]
# Detection limits that differ by this factor make a difference to counts. A measured one
# is uncertain, so it takes more than one that follows from the numbers of trials.
_BY_TRIALS, _MEASURED = 1.15, 1.5


def headline(group: GroupSourceCounts) -> str:
    """Return, for example, "2 sources shared by 16 people in 2 conditions"."""
    n_people = len(group.subjects)
    who = f"shared by {n_people} people" if n_people > 1 else "of one person"
    conditions = plural(len(group.conditions), "condition")
    return f"{plural(group.n_sources, 'source')} {who} in {conditions}"


def own_values(group: GroupSourceCounts, name: str) -> Array:
    """Return an attribute of the people's own results, (n_subjects, n_conditions), or NaN."""
    rows = (group.results[subject] for subject in group.subjects)
    return np.array(
        [[getattr(row.get(c), name, np.nan) for c in group.conditions] for row in rows],
        float,
    )


def limit_warnings(group: GroupSourceCounts) -> list[str]:
    """Say so if one condition can show weaker sources than another."""
    limits, trials = (
        np.nanmedian(own_values(group, n), axis=0)
        for n in ("peak_detection_limit", "nave")
    )
    if np.sqrt(trials.max() / trials.min()) > _BY_TRIALS:
        pair = trials.argmax(), trials.argmin()
    elif limits.max() > _MEASURED * limits.min():
        pair = limits.argmin(), limits.argmax()
    else:
        return []
    first, second = (
        f"{1e9 * limits[k]:.0f} nAm for {group.conditions[k]!r} ({trials[k]:.0f} trials)"
        for k in pair
    )
    return [
        f"The conditions have different detection limits, of about {first} and {second}. So "
        "the people's own counts cannot be compared between them. Compare the time courses, "
        "or equalise the numbers of trials."
    ]


def mean_peaks(group: GroupSourceCounts) -> tuple[Array, Array]:
    """Return the time and the moment at which each source's mean is largest, in any condition."""
    mean = np.hstack(list(np.nanmean(group.time_courses, axis=0)))
    peaks = np.abs(mean).argmax(axis=1)
    return group.times[peaks % len(group.times)], mean[np.arange(len(mean)), peaks]


def source_columns(group: GroupSourceCounts, anatomy: Anatomy | None) -> Columns:
    """Return one row for each shared source."""
    names = "x", "y", "z", "ori_x", "ori_y", "ori_z"
    columns: Columns = {"source": np.arange(1, group.n_sources + 1)}
    columns |= dict(
        zip(names, np.c_[group.positions, group.orientations].T, strict=True)
    )
    columns["coord_frame"] = np.full(group.n_sources, "head")
    columns["peak_time"], columns["peak_amplitude"] = mean_peaks(group)
    limit = np.nanmedian(own_values(group, "peak_detection_limit"))
    columns["peak_detection_limit"] = np.full(group.n_sources, limit)
    return columns | (anatomy_columns(group.positions, anatomy) if anatomy else {})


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
    return rows + [("Warning", message, "") for message in group.warnings]


def source_rows(
    group: GroupSourceCounts, anatomy: Anatomy | None
) -> tuple[list[list[str]], list[str]]:
    """Return the sources in the units that people read, and the column names."""
    columns = source_columns(group, anatomy)
    cells = place_cells(group.positions, columns)
    cells["Peak (nAm)"] = [
        f"{1e9 * moment:.1f}" for moment in columns["peak_amplitude"]
    ]
    cells["At (ms)"] = [f"{1e3 * time:.0f}" for time in columns["peak_time"]]
    return [list(row) for row in zip(*cells.values(), strict=True)], list(cells)


def count_rows(group: GroupSourceCounts) -> tuple[list[list[str]], list[str]]:
    """Return each person's own counts, with their warnings, and the column names."""
    rows = [
        [subject, condition, count_text(result), " ".join(result.warnings)]
        for subject in group.subjects
        for condition, result in group.results[subject].items()
    ]
    return rows, ["Person", "Condition", "Own count", "Warnings"]
