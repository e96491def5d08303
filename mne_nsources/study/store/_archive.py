"""Move superseded results aside, so that no run loses any."""

import shutil
from contextlib import suppress
from datetime import datetime
from itertools import count
from pathlib import Path

from ..._files import printable
from .._job import Job, Row
from ._state import State, all_states, read_state, write_state
from ._table import DESCRIPTION, TABLE, failed_rows, table_files

STUDY_REPORT = "nsources_report.html"


def new_archive(out: Path) -> Path:
    """Return a folder for this run that does not exist yet, named after the time."""
    name = datetime.now().strftime("%Y%m%d-%H%M%S")
    paths = (out / "superseded" / (f"{name}-{k}" if k else name) for k in count())
    return next(path for path in paths if not path.exists())


def _place(job: Job, path: Path) -> Path:
    target = job.archive / path.relative_to(job.out)
    target.parent.mkdir(parents=True, exist_ok=True)
    return target


def move_aside(job: Job, *paths: Path) -> None:
    """Move those of some files that exist into this run's archive."""
    for path in paths:
        # Two recordings of one subject may both be moving its report.
        with suppress(FileNotFoundError):
            if path.is_file():
                path.replace(_place(job, path))


def copy_aside(job: Job, *paths: Path) -> None:
    """Copy those of some files that exist into this run's archive."""
    for path in filter(Path.is_file, paths):
        shutil.copy2(path, _place(job, path))


def _results(state_path: Path, state: State) -> list[Path]:
    # By name alone, so that an edited state can never point out of its folder.
    return [state_path.with_name(Path(name).name) for name in state.get("sizes", ())]


def retire(job: Job, state_path: Path) -> None:
    """Move a recording's results aside, with their record and their subject's report."""
    results = _results(state_path, read_state(state_path))
    if results:
        subject = state_path.relative_to(job.out).parts[0].removeprefix("sub-")
        # The record goes last, so that a killed run takes the move up again.
        with_report = (
            job.report_path(subject),
            job.report_path(subject).with_suffix(".json"),
        )
        move_aside(job, *results, *with_report, state_path)
    state_path.unlink(missing_ok=True)


def retire_other_analyses(job: Job, chosen: list[Path], everyone: list[Path]) -> None:
    """Move aside what the ``chosen`` evokeds gave with other settings, and orphans' results."""
    states = _with_early_failures(job, everyone)
    redone, known = ({job.state_path(e) for e in some} for some in (chosen, everyone))
    other = [
        p for p in redone & set(states) if states[p].get("settings") != job.settings
    ]
    stale = other + [path for path in states if path not in known]
    if any(states[path]["sizes"] for path in stale):
        move_aside(
            job, *(job.out / name for name in (TABLE, DESCRIPTION, STUDY_REPORT))
        )
    for path in stale:
        retire(job, path)


def _with_early_failures(job: Job, evokeds: list[Path]) -> dict[Path, State]:
    """Return all states, after recording the failures that version 1 kept in its table only."""
    states = all_states(job.out)
    failed = failed_rows(job.out / TABLE)
    for evoked in evokeds:
        path, row = job.state_path(evoked), job.identify(evoked)
        if row["input"] in failed and states.get(path, {}).get("version", 1) == 1:
            retire(job, path)
            write_state(path, None, [row | {"error": failed[row["input"]]}])
    return all_states(job.out) if failed else states


def keep_edited_table(job: Job, rows: list[Row]) -> None:
    """Copy the table aside if it is not what the folder's ``rows`` give, as after an edit."""
    for name, text in table_files(rows).items():
        path = job.out / name
        if path.is_file() and path.read_bytes() != printable(text).encode():
            copy_aside(job, path)


def retire_leftovers(job: Job, subjects: list[str]) -> None:
    """Move aside the results that no record lists; keep the table that listed any."""
    current = {p for item in all_states(job.out).items() for p in _results(*item)}
    for subject in subjects:
        found = job.out.glob(f"sub-{subject}/**/sub-*_desc-*_nsources.h5")
        move_aside(job, *sorted(set(found) - current))
    if job.archive.exists():
        copy_aside(job, job.out / TABLE)
