"""Write the report of each subject and that of the study, unless they are up to date."""

from pathlib import Path
from typing import Any

from .._files import printable, remove_partial_files
from .._typing import Array
from ..results._anatomy import Anatomy, find_anatomy, mni_positions
from ..results._read import read_source_count
from ..results._result import SourceCountResult
from ._job import Job, Row
from ._load import one_line
from .store._archive import STUDY_REPORT
from .store._outputs import new_report, read_json, write_json, write_report
from .store._state import VERSION, digest, read_state

_REPORT = "the report"


def update_subject_report(job: Job, subject: str, evokeds: list[Path]) -> None:
    """Write a section for each condition or failure. What goes wrong is remembered."""
    states = [read_state(job.state_path(evoked)) for evoked in evokeds]
    path = job.report_path(subject)
    stamp = _stamp(job, states, [subject])
    remove_partial_files(path.parent)
    if _is_current(job, path, stamp):
        return
    try:
        rows = [row for state in states for row in state.get("rows", [])]
        sections = [_section(job, row) for row in rows]
        path.with_suffix(".json").unlink(missing_ok=True)
        title = f"Number of sources: sub-{subject}"
        write_report(path, title, [section for section, _ in sections], overwrite=True)
        stamp |= _size(path) | next(
            ({"error": fault} for _, fault in sections if fault), {}
        )
    except Exception as error:
        stamp["error"] = one_line(error)
    write_json(path.with_suffix(".json"), stamp)


def record_report_failure(
    job: Job, subject: str, evokeds: list[Path], reason: str
) -> None:
    """Remember why a subject has no report."""
    path = job.report_path(subject).with_suffix(".json")
    write_json(path, {"version": VERSION, "error": reason})


def report_failures(job: Job, subject: str) -> list[Row]:
    """Return a row if the subject's report failed, in whole or in part."""
    error = read_json(job.report_path(subject).with_suffix(".json")).get("error")
    return [{"subject": subject, "error": error, "input": _REPORT}] if error else []


def update_study_report(
    job: Job, rows: list[Row], notes: list[str], evokeds: list[Path]
) -> None:
    """Write the counts by condition, all dipoles in one head, and what went wrong."""
    # Another forward can move the dipoles in MNI space, and leave every row as it was.
    made = [read_state(job.state_path(evoked)).get("fingerprint") for evoked in evokeds]
    path = job.out / STUDY_REPORT
    stamp = _stamp(job, [rows, made], [row["subject"] for row in rows])
    if _is_current(job, path, stamp):
        return
    from ..viz._study import add_study

    dipoles = []
    notes = list(notes)
    for row in (row for row in rows if "error" not in row):
        try:
            dipoles.append((_printable(row), _positions(job, row)))
        except (OSError, ValueError) as error:
            notes.append(
                f"The dipoles of sub-{row['subject']} are left out. {one_line(error)}"
            )
    with new_report(path, "Number of sources", overwrite=True) as report:
        add_study(
            report,
            list(map(_printable, rows)),
            dipoles,
            bool(job.subjects_dir) or job.template,
            list(dict.fromkeys(map(printable, notes))),
        )
    write_json(path.with_suffix(".json"), stamp | _size(path))


def _size(path: Path) -> dict[str, Any]:
    return {"size": path.stat().st_size}


def _printable(row: Row) -> Row:
    return {k: printable(v) if isinstance(v, str) else v for k, v in row.items()}


def _stamp(job: Job, content: Any, subjects: list[str]) -> dict[str, Any]:
    files = filter(None, map(job.trans_path, subjects))
    trans = [path.is_file() and path.read_bytes().hex() for path in files]
    return {
        "version": VERSION,
        "made_from": digest([content, str(job.subjects_dir), trans]),
    }


def _is_current(job: Job, path: Path, stamp: dict[str, Any]) -> bool:
    same = path.exists() and read_json(path.with_suffix(".json")) == stamp | _size(path)
    return same and not job.overwrite


def _section(job: Job, row: Row) -> tuple[Any, str]:
    """Return a row's heading, content and anatomy, and why it lacks the anatomy if it does."""
    recording = Path(row["input"]).name.removesuffix("_ave.fif").replace("_", " ")
    recording = recording.removeprefix(f"sub-{row['subject']}").strip()
    if "error" in row:
        return (recording, row["error"], None), ""
    heading = f"{row['condition']} ({recording})"
    result = _read_row(job, row)
    try:
        return (heading, result, _anatomy(job, row, result)), ""
    except (OSError, ValueError) as error:
        return (heading, result, None), f"It has no anatomy. {one_line(error)}"


def _read_row(job: Job, row: Row) -> SourceCountResult:
    """Return the saved result of a row."""
    result = read_source_count(job.out / row["result"])
    assert isinstance(result, SourceCountResult)
    return result


def _anatomy(job: Job, row: Row, result: SourceCountResult) -> Anatomy | None:
    """Return the forward's FreeSurfer subject, or else the one that is named as in BIDS."""
    if job.subjects_dir is None or job.template or not result.source_space:
        return find_anatomy(result, None, None, None)
    name = result.source_space["subject"] or f"sub-{row['subject']}"
    return find_anatomy(result, job.trans_path(row["subject"]), name, job.subjects_dir)


def _positions(job: Job, row: Row) -> Array:
    """Return a row's dipoles in millimetres: in MNI space with anatomy, else in the head."""
    result = _read_row(job, row)
    anatomy = _anatomy(job, row, result) if len(result.positions) else None
    if anatomy is None or not (job.subjects_dir or job.template):
        return 1e3 * result.positions
    return mni_positions(result.positions, anatomy)
