"""Count each file of a study and write the reports, unless they are up to date."""

import hashlib
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import mne

from .._estimate import estimate
from .._files import printable, remove_partial_files
from .._utils import Array, Picks
from ..prepare._conditions import WEIGHT
from ..results._anatomy import Anatomy, find_anatomy, mni_positions
from ..results._count import SourceCountResult
from ..results._read import read_source_count
from ._discover import Inputs, find_inputs
from ._load import (
    one_line,
    read_cov,
    read_forward,
    read_montage,
    read_rank,
    read_recordings,
    template_for,
)
from ._store import (
    PIPELINE,
    STATE_ENDING,
    STUDY_REPORT,
    VERSION,
    Job,
    Row,
    digest,
    is_finished,
    move_aside,
    new_report,
    read_json,
    read_state,
    retire,
    summarise,
    write_json,
    write_report,
    write_state,
)

_NO_COVARIANCE = (
    "No covariance was found, as when the pipeline uses an ad hoc one, so the noise was "
    "estimated from these data. Pass --cov none if that is meant."
)

_REPORT = "the report"


def file_labels(conditions: list[str]) -> list[str]:
    """Return distinct BIDS labels: letters and digits, and a hash where those fall short."""
    labels = []
    folded = [condition.casefold() for condition in conditions]
    for k, condition in enumerate(conditions):
        label = re.sub("[^A-Za-z0-9]", "", condition)[:40]
        if label != condition or not label or folded.count(folded[k]) > 1:
            repeat = conditions[:k].count(condition)
            label += hashlib.sha256(f"{repeat} {condition}".encode()).hexdigest()[:8]
        labels.append(label)
    return labels


def shared_labels(recordings: list[list[Row]]) -> None:
    """Give each row a ``condition_label`` that is the same in every recording.

    That is the comment without its weights. The pipeline writes conditions in one order,
    so a recording that has no trials of some event takes the label of those that do.
    """
    places: dict[tuple[str, int, int], list[Row]] = defaultdict(list)
    for rows in recordings:
        counted = [row for row in rows if "error" not in row]
        plain = [WEIGHT.sub("", row["condition"]) for row in counted]
        for k, (row, label) in enumerate(zip(counted, plain, strict=True)):
            # Contrasts can differ in their weights alone.
            repeat = plain[:k].count(label)
            row["condition_label"] = f"{label} ({repeat + 1})" if repeat else label
            places[row["task"], len(counted), k].append(row)
    for rows in places.values():
        labels = sorted({row["condition_label"] for row in rows})
        for row in rows:
            own = _events(row["condition_label"])
            row["condition_label"] = max(
                (w for w in labels if own <= _events(w)), key=len
            )


def _events(label: str) -> set[tuple[int, str]]:
    """Return a label's events, each with its sign once the brackets are multiplied out."""
    events = set()
    signs = [1]
    for term in re.split(r" (?=[+-] )", label):
        opening, name, closing = re.fullmatch(
            r"([-+( ]*)(.*?)(\)*)", term, re.S
        ).groups()  # type: ignore[union-attr]
        sign = signs[-1]
        for mark in opening:
            if mark == "-":
                sign = -sign
            elif mark == "(":
                signs.append(sign)
        # As in "tone (left)".
        own = min(name.count("(") - name.count(")"), len(closing))
        events.add((sign, name + ")" * max(own, 0)))
        signs = signs[: max(len(signs) - len(closing) + max(own, 0), 1)]
    return events


def run_recording(job: Job, evoked: Path) -> None:
    """Bring a recording's results and state up to date; a failure goes in the state."""
    try:
        inputs = inputs_of(job, evoked)
        fingerprint = fingerprint_of(job, inputs)
        path = job.state_path(evoked)
        remove_partial_files(path.parent)
        if not is_finished(job, read_state(path), fingerprint):
            _save(job, inputs, _count(job, inputs), fingerprint)
    except Exception as error:  # Whatever is wrong here, the other files go on.
        record_failure(job, evoked, one_line(error))


def inputs_of(job: Job, evoked: Path) -> Inputs:
    """Return the files that this job needs beside some evokeds."""
    return find_inputs(evoked, job.cov, job.method._fits_dipoles and not job.template)


def fingerprint_of(job: Job, inputs: Inputs) -> str:
    """Return a digest of the settings, and of the files' sizes and times."""
    montage = [Path(job.montage)] if job.montage and Path(job.montage).is_file() else []
    stats = [
        (p.name, p.stat().st_size, p.stat().st_mtime_ns) for p in inputs.paths + montage
    ]
    return digest([stats, job.settings])


def record_failure(job: Job, evoked: Path, reason: str) -> None:
    """Remember why a recording has no count, after moving aside any that it had."""
    path = job.state_path(evoked)
    if read_state(path).get("sizes"):
        retire(job, path)
    write_state(path, job.settings, [job.identify(evoked) | {"error": reason}])


def read_inputs(
    job: Job, inputs: Inputs
) -> tuple[list[mne.Evoked], mne.Forward | None, Picks]:
    """Return a recording's evokeds, the forward that the method needs, and the channels."""
    evokeds = read_recordings(inputs.evoked, montage=read_montage(job.montage))
    picks = job.picks
    fits = job.method._fits_dipoles
    if job.template:
        forward = template_for(evokeds[0])
    else:
        forward = read_forward(inputs.forward if fits or picks is None else None)
    if picks is None and forward is not None:
        # The pipeline leaves in the file the types that it did not analyse.
        types = set(forward["info"].get_channel_types())
        picks = sorted(types & set(evokeds[0].get_channel_types())) or None
    return evokeds, forward if fits else None, picks


def _count(job: Job, inputs: Inputs) -> list[SourceCountResult]:
    evokeds, forward, picks = read_inputs(job, inputs)
    results = estimate(
        evokeds,
        forward,
        read_cov(inputs.cov),
        picks=picks,
        rank=read_rank(inputs.rank),
        **job.options,
        verbose="error",
    )
    if inputs.cov is None and job.cov == "auto":
        for result in results:
            result.warnings.append(_NO_COVARIANCE)
    return results


def _save(
    job: Job, inputs: Inputs, results: list[SourceCountResult], fingerprint: str
) -> None:
    path = job.state_path(inputs.evoked)
    stem = path.relative_to(job.out).as_posix().removesuffix(STATE_ENDING)
    labels = file_labels([result.comment for result in results])
    names = [f"{stem}desc-{label}_nsources.h5" for label in labels]
    rows = [
        job.identify(inputs.evoked) | summarise(result) | {"result": name}
        for result, name in zip(results, names, strict=True)
    ]
    if read_state(path).get("rows") != rows:
        retire(job, path)
        # A killed run, or a damaged state, leaves results that no record lists.
        move_aside(job, *(job.out / name for name in names))
    # The state goes first and returns last, so that a killed run never looks finished.
    path.unlink(missing_ok=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    for result, name in zip(results, names, strict=True):
        result.save(job.out / name, overwrite=True)
    sizes = {name: (job.out / name).stat().st_size for name in names}
    sources = [
        f"bids:{PIPELINE}:{p.relative_to(job.root).as_posix()}" for p in inputs.paths
    ]
    write_state(
        path, job.settings, rows, fingerprint=fingerprint, sizes=sizes, Sources=sources
    )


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
    from ..viz._report import add_study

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
