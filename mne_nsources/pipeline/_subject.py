"""Count one subject's recordings, skipping those that are up to date."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._estimate import estimate
from .._files import remove_partial_files
from .._version import __version__
from ..methods._base import Method
from ..results._anatomy import Anatomy, find_anatomy
from ..results._read import read_source_count
from ..results._result import SourceCountResult
from ._discover import Inputs, entities, find_inputs
from ._load import one_line, read_cov, read_forward, read_rank, read_recordings
from ._outputs import condition_labels, read_json, summarise, write_json, write_report

Row = dict[str, Any]
_STATE_VERSION = 1
_NO_COVARIANCE = (
    "No covariance was found, as when the pipeline uses an ad hoc one, so the noise was "
    "estimated from these data. Pass --cov none if that is meant."
)


@dataclass(frozen=True)
class Job:
    """What is the same for every subject of a study."""

    root: Path
    out: Path
    method: Method
    tmin: float | None
    tmax: float | None
    max_sources: int | None
    cov: str
    overwrite: bool
    subjects_dir: Path | None = None

    def state_path(self, evoked: Path) -> Path:
        """Return the file that says what was made from these evokeds, and how."""
        relative = evoked.relative_to(self.root)
        return self.out / relative.with_name(
            evoked.name.removesuffix("ave.fif") + "nsources.json"
        )


def run_subject(job: Job, subject: str, evokeds: list[Path]) -> list[Row]:
    """Return a row for each condition, or one with the error for each broken file."""
    rows, stamps = [], []
    for evoked in evokeds:
        try:
            state = _run_recording(job, evoked)
            rows += state["rows"]
            stamps.append(state["fingerprint"])
        except Exception as error:  # Whatever is wrong here, the other files go on.
            rows.append(failure_row(job, evoked, error))
            stamps.append(rows[-1]["error"])
    try:
        _update_report(job, subject, rows, stamps)
    except Exception as error:
        rows.append(
            {"subject": subject, "error": one_line(error), "input": "the report"}
        )
    return rows


def failure_row(job: Job, evoked: Path, error: BaseException) -> Row:
    """Return the row of a file that could not be counted."""
    return _identify(job, evoked) | {"error": one_line(error)}


def _identify(job: Job, evoked: Path) -> Row:
    names = entities(evoked)
    return {
        "subject": names["sub"],
        "session": names.get("ses"),
        "task": names.get("task"),
        "input": evoked.relative_to(job.root).as_posix(),
    }


def _fingerprint(job: Job, inputs: Inputs) -> str:
    """Return a digest of all that the results depend on."""
    paths = [
        path
        for path in (inputs.evoked, inputs.forward, inputs.cov, inputs.rank)
        if path
    ]
    files = [
        (path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths
    ]
    settings = (
        job.method.name,
        job.method._options(),
        job.tmin,
        job.tmax,
        job.max_sources,
        job.cov,
    )
    return hashlib.sha256(
        json.dumps([__version__, files, settings], default=str).encode()
    ).hexdigest()


def _is_finished(job: Job, state: dict[str, Any], fingerprint: str) -> bool:
    if job.overwrite or state.get("fingerprint") != fingerprint:
        return False
    paths = {job.out / name: size for name, size in state["sizes"].items()}
    return all(
        path.is_file() and path.stat().st_size == size for path, size in paths.items()
    )


def _run_recording(job: Job, evoked: Path) -> dict[str, Any]:
    inputs = find_inputs(evoked, job.cov, job.method._fits_dipoles)
    fingerprint, state_path = _fingerprint(job, inputs), job.state_path(evoked)
    remove_partial_files(state_path.parent)
    state = read_json(state_path)
    if _is_finished(job, state, fingerprint):
        return state
    results = estimate(
        read_recordings(evoked),
        read_forward(inputs.forward),
        read_cov(inputs.cov),
        method=job.method,
        tmin=job.tmin,
        tmax=job.tmax,
        rank=read_rank(inputs.rank),
        max_sources=job.max_sources,
        verbose="error",
    )
    state_path.parent.mkdir(parents=True, exist_ok=True)
    # It goes first and returns last, so that a killed run never looks finished.
    state_path.unlink(missing_ok=True)
    state = {
        "version": _STATE_VERSION,
        "fingerprint": fingerprint,
        "sizes": {},
        "rows": [],
    }
    for result, label in zip(
        results, condition_labels([r.comment for r in results]), strict=True
    ):
        if inputs.cov is None and job.cov == "auto":
            result.warnings.append(_NO_COVARIANCE)
        path = state_path.with_name(
            state_path.name.removesuffix("nsources.json") + f"desc-{label}_nsources.h5"
        )
        result.save(path, overwrite=True)
        name = path.relative_to(job.out).as_posix()
        state["sizes"][name] = path.stat().st_size
        state["rows"].append(
            _identify(job, evoked) | summarise(result) | {"result": name}
        )
    write_json(state_path, state)
    return state


def _update_report(job: Job, subject: str, rows: list[Row], stamps: list[str]) -> None:
    path = job.out / f"sub-{subject}" / f"sub-{subject}_report.html"
    state_path, state = (
        path.with_suffix(".json"),
        {"version": _STATE_VERSION, "made_from": stamps},
    )
    if job.subjects_dir:
        state["subjects_dir"] = str(job.subjects_dir)
    remove_partial_files(path.parent)
    if path.exists() and read_json(state_path) == state and not job.overwrite:
        return
    sections: list[Any] = []
    for row in rows:
        recording = Path(row["input"]).name.removesuffix("_ave.fif").replace("_", " ")
        recording = recording.removeprefix(f"sub-{subject}").strip()
        if "error" in row:
            sections.append((recording, row["error"], None))
        else:
            result = read_source_count(job.out / row["result"])
            assert isinstance(result, SourceCountResult)
            heading = f"{row['condition']} ({recording})"
            sections.append((heading, result, _anatomy(job, subject, result)))
    path.parent.mkdir(exist_ok=True)
    state_path.unlink(missing_ok=True)
    write_report(path, f"Number of sources: sub-{subject}", sections, overwrite=True)
    write_json(state_path, state)


def _anatomy(job: Job, subject: str, result: SourceCountResult) -> Anatomy | None:
    """Return the forward's FreeSurfer subject, or else the one that is named as in BIDS."""
    if job.subjects_dir is None or not result.source_space:
        return None
    name = result.source_space["subject"] or f"sub-{subject}"
    return find_anatomy(result, None, name, job.subjects_dir)
