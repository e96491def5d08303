"""Results as the command prints them: as text, or as JSON."""

import json
from typing import Any

import numpy as np

from .._typing import Array
from ..results._anatomy import Anatomy, anatomy_columns, atlas_warnings, find_anatomy
from ..results._by_epoch import EpochSourceCounts
from ..results._result import SourceCountResult
from ..results.group._result import GroupSourceCounts
from ..results.summaries import _epochs as _epoch_summary
from ..results.summaries import _group as _group_summary
from ..results.summaries._count import dipole_notes, dipole_rows, facts
from ..results.summaries._tables import text_table
from ..study.store._outputs import summarise


def printed(results: list[Any], anatomy: Anatomy | None, in_json: bool) -> str:
    """Return the command's output for some counts, or for one of single events."""
    each = isinstance(results[0], EpochSourceCounts)
    if not in_json:
        return "\n\n".join(
            (epochs_as_text if each else as_text)(r, anatomy) for r in results
        )
    values = [(epochs_as_json if each else as_json)(r, anatomy) for r in results]
    return json.dumps(values[0] if len(values) == 1 else values, indent=2)


def as_json(result: SourceCountResult, anatomy: Anatomy | None) -> dict[str, Any]:
    """Return the table's values and the positions."""
    values = summarise(result) | {"positions": result.positions.tolist()}
    names = [] if result.evidence is None else ["reliability"]
    if result.band:
        values["noise_origin"] = result.noise_origin
        names += ["frequencies", "power_ratios"]
    for name in names:
        values[name] = [
            float(x) if np.isfinite(x) else None for x in getattr(result, name)
        ]
    return values | _places(result.positions, result.warnings, anatomy)


def epochs_as_json(
    counts: EpochSourceCounts, anatomy: Anatomy | None
) -> dict[str, Any]:
    """Return the count of each epoch, and the position and the epochs of each focus."""
    probabilities = counts.probabilities
    members: Array = np.zeros(0) if counts.in_focus is None else counts.in_focus
    return {
        "method": counts.method,
        "tmin": counts.window[0],
        "tmax": counts.window[1],
        "epochs": counts.indices.tolist(),
        "selection": counts.selection.tolist(),
        "counts": counts.counts.tolist(),
        "probabilities": None if probabilities is None else probabilities.tolist(),
        "n_foci": counts.n_foci,
        "foci": counts.foci.tolist(),
        "shares": counts.shares.tolist(),
        "focus_epochs": [counts.indices[row].tolist() for row in members],
    } | _places(counts.foci, counts.warnings, anatomy)


def _places(
    positions: Array, warnings: list[str], anatomy: Anatomy | None
) -> dict[str, Any]:
    values: dict[str, Any] = {"coord_frame": "head", "warnings": warnings}
    if anatomy:
        columns = anatomy_columns(positions, anatomy)
        mni = [columns[f"mni_{a}"] for a in "xyz"]
        labels = columns.get("label")
        values |= {"mni_positions": np.transpose(mni).tolist(), "labels": labels}
        values["warnings"] = warnings + atlas_warnings(anatomy)
    return values


def as_text(result: SourceCountResult, anatomy: Anatomy | None) -> str:
    """Return the facts, and the table of the dipoles."""
    lines = _fact_lines(facts(result))
    if len(result.positions):
        lines.append(text_table(*dipole_rows(result, anatomy)))
        lines += dipole_notes(result, anatomy)
    return "\n".join(lines)


def epochs_as_text(counts: EpochSourceCounts, anatomy: Anatomy | None) -> str:
    """Return the facts, and the table of the foci."""
    lines = _fact_lines(_epoch_summary.facts(counts))
    if counts.n_foci:
        lines.append(text_table(*_epoch_summary.focus_rows(counts, anatomy)))
    return "\n".join(lines + _epoch_summary.notes(counts, anatomy))


def group_as_text(group: GroupSourceCounts, contrasts: _group_summary.Columns) -> str:
    """Return the facts, the shared sources, and the contrasts."""
    sources = _group_summary.source_rows(group, find_anatomy(group, None, None, None))
    both = sources, _group_summary.contrast_rows(contrasts)
    tables = [text_table(rows, header) for rows, header in both if rows]
    return "\n".join(_fact_lines(_group_summary.facts(group)) + tables)


def _fact_lines(rows: list[tuple[str, str, str]]) -> list[str]:
    lines = []
    for name, value, meaning in rows:
        # A condition's name could hold a terminal's control codes.
        line = f"{name + ':':<20}{value if value.isprintable() else repr(value)}"
        lines.append(f"{line}  ({meaning})" if meaning else line)
    return lines
