"""The command ``estimate``, and results as it prints them."""

import json
import sys
from argparse import Namespace
from contextlib import redirect_stdout
from types import SimpleNamespace
from typing import Any

import mne
import numpy as np

from .._count import find_method
from .._describe import source_space_of
from .._epochs import estimate_epochs
from .._estimate import estimate
from .._files import check_writable
from .._spike_events import find_spike_events
from .._utils import Array
from ..prepare._recording import Setup, window_span
from ..results import _collections as _epoch_summary
from ..results import _group as _group_summary
from ..results._anatomy import Anatomy, anatomy_columns, atlas_warnings, find_anatomy
from ..results._collections import EpochSourceCounts
from ..results._count import SourceCountResult
from ..results._group import GroupSourceCounts
from ..results._io import check_result_name
from ..results._tables import dipole_notes, dipole_rows, facts, text_table
from ..study._discover import TEMPLATE
from ..study._load import (
    only_match,
    read_cov,
    read_forward,
    read_montage,
    read_recordings,
    template_for,
)
from ..study._store import summarise, write_report
from ._arguments import counting_options
from ._main import say


def run(args: Namespace) -> int:
    """Count, and write the result and the report that are asked for."""
    if args.out:
        check_writable(check_result_name(args.out), args.overwrite)
    if args.report and check_writable(args.report, args.overwrite).suffix != ".html":
        raise ValueError(f"The report {args.report} must end in .html.")
    montage = read_montage(args.montage)
    recordings = read_recordings(
        only_match(args.file), args.condition, montage, args.trialinfo_column
    )
    _check_request(args, recordings)
    cov = read_cov(args.cov)
    noise = (
        read_recordings(only_match(args.noise), None, montage)[0]
        if args.noise
        else "auto"
    )
    options: dict[str, Any] = counting_options(args) | {"noise": noise}
    for inst in recordings:  # Before the template, which can take long.
        window_span(inst, Setup(fmin=args.fmin, fmax=args.fmax), args.tmin, args.tmax)
    forward = _forward(args, recordings[0])
    anatomy = _anatomy(args, forward)  # Now, so that a mistyped name costs no count.
    if args.each:
        results: list[Any] = _count_each(
            recordings[0], forward, cov, options, args.n_jobs
        )
        if not results:
            say("[]" if args.json else f"No spike was found in {args.file.name}.")
            return 0
    else:
        results = list(estimate(recordings, forward, cov, **options))
    if args.out:
        results[0].save(args.out, overwrite=args.overwrite)
    # Before the report, so that the count is not lost if that cannot be written.
    say(printed(results, anatomy, args.json))
    if args.report:
        sections = [
            (getattr(r, "comment", "") or args.file.name, r, anatomy) for r in results
        ]
        title = f"Number of sources: {args.file.name}"
        write_report(args.report, title, sections, args.overwrite)
    return 0


def _check_request(args: Namespace, recordings: list[Any]) -> None:
    """Refuse flags that do not go with each other or with the file."""
    if args.out and len(recordings) > 1:
        names = ", ".join(repr(evoked.comment) for evoked in recordings)
        raise ValueError(
            f"--out holds one result. Choose one of {names} with --condition."
        )
    if args.each and isinstance(recordings[0], mne.Evoked):
        raise ValueError(
            f"--each needs epochs or raw data, and {args.file.name} holds an average. Leave it out."
        )
    if args.each and isinstance(recordings[0], mne.io.BaseRaw) and args.fwd is None:
        raise ValueError(
            "To find the spikes of raw data, --each needs --fwd. Give a forward."
        )
    if args.each and (args.fmin, args.fmax) != (None, None):
        raise ValueError(
            "--each counts waveforms, and takes no band. Leave one of them out."
        )
    find_method(args.method, args.fwd is not None)


def _anatomy(args: Namespace, forward: mne.Forward | None) -> Anatomy | None:
    method = find_method(args.method, forward is not None)
    space = (
        source_space_of(forward, np.zeros(0, int))
        if forward is not None and method._fits_dipoles
        else {}
    )
    planned = SimpleNamespace(method=method.name, source_space=space)
    return find_anatomy(planned, args.trans, args.subject, args.subjects_dir)


def _forward(args: Namespace, inst: Any) -> mne.Forward | None:
    return template_for(inst) if str(args.fwd) == TEMPLATE else read_forward(args.fwd)


def _count_each(
    inst: Any,
    forward: mne.Forward | None,
    cov: mne.Covariance | None,
    options: dict[str, Any],
    n_jobs: int | None,
) -> list[EpochSourceCounts]:
    """Count each epoch, or each spike of a Raw, whose window then says where to search."""
    options = {
        name: value for name, value in options.items() if name not in ("fmin", "fmax")
    }
    level = "info" if sys.stderr.isatty() else "error"
    with mne.use_log_level(level), redirect_stdout(sys.stderr):
        if isinstance(inst, mne.io.BaseRaw):
            where = {name: options[name] for name in ("tmin", "tmax", "picks")}
            events = find_spike_events(inst, forward, cov, **where)
            if not len(events):
                return []
            inst = mne.Epochs(inst, events, {"spike": 1}, -0.5, 0.1, (None, -0.1))
            options |= {"tmin": -0.05, "tmax": 0.05}
        return [estimate_epochs(inst, forward, cov, n_jobs=n_jobs, **options)]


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
