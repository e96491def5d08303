"""A study's output folder: its files, its table, and what it remembers of each recording."""

import csv
import hashlib
import io
import json
import os
import re
import shutil
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._files import check_access, printable, update_text, whole_file
from .._utils import Picks
from .._version import PROGRAM, __version__
from ..methods._base import Method
from ..results._anatomy import Anatomy
from ..results._collections import EpochSourceCounts
from ..results._count import SourceCountResult
from ._discover import TEMPLATE, entities

Row = dict[str, Any]
STATE_ENDING = "nsources.json"

# The name by which BIDS links refer to the pipeline's output.
PIPELINE = "mne-bids-pipeline"
# What BIDS has no name for, and its validator is told to pass over.
_NOT_IN_BIDS = (
    "*nsources.h5",
    "*nsources.json",
    "nsources.tsv",
    "*_report.html",
    "*_report.json",
    "group",
    "superseded",
)
# Pyplot keeps global state, and a Dask worker runs its tasks in threads.
_DRAWING = threading.Lock()

TABLE = "nsources.tsv"
DESCRIPTION = "nsources.json"
# New columns go last, since scripts may read the others by position.
_COLUMNS = {
    "subject": "The subject's label.",
    "session": "The session's label.",
    "task": "The task's label.",
    "condition": "The evoked's comment, as MNE wrote it.",
    "method": "The counting method.",
    "n_sources": "The number of distinct sources in the window.",
    "n_sources_low": "The lowest count in the likely range.",
    "n_sources_high": "The highest count in the likely range.",
    "at_limit": "Whether the count reached max_sources, so that there may be more.",
    "tmin": "The first time of the window.",
    "tmax": "The last time of the window.",
    "snr": "The whitened window's power over the whitened baseline's.",
    "gof": "The share of the whitened window's power that the sources explain.",
    "rank": "The number of independent channels.",
    "detection_limit": "The RMS moment that a further sustained dipole would have needed.",
    "warnings": "Reasons to doubt the count.",
    "error": "Why there is no count.",
    "input": "The file of evokeds, relative to the pipeline's output.",
    "result": "The saved result, relative to this table.",
    "condition_label": "The condition without its trial weights, alike in every recording.",
    "probability": "The probability that the count is right. A count of 0 has none.",
    "channel_types": "The types of the channels that were used.",
    "settings": "The settings and the package version that made the row.",
    "peak_detection_limit": "The peak moment that a further brief dipole would have needed.",
    "fmin": "The lower end of the band, for a count of rhythms.",
    "fmax": "The upper end of that band.",
}
_UNITS = {"tmin": "s", "tmax": "s", "snr": "dB", "gof": "%", "detection_limit": "A*m"}
_UNITS |= {"peak_detection_limit": "A*m", "fmin": "Hz", "fmax": "Hz"}

VERSION = 2
State = dict[str, Any]
# Version 1 kept only a digest of its settings.
_UNKNOWN_SETTINGS = "unknown (an earlier release)"
_LONGEST_VALUE = 40

STUDY_REPORT = "nsources_report.html"


@dataclass(frozen=True)
class Job:
    """One run of the study step. What it supersedes goes to the folder ``archive``."""

    root: Path
    out: Path
    archive: Path
    method: Method
    tmin: float | None
    tmax: float | None
    fmin: float | None
    fmax: float | None
    max_sources: int | None
    cov: str
    picks: Picks
    overwrite: bool
    subjects_dir: Path | None
    template: bool
    group: bool
    trans: str | None
    reg: float | dict[str, float] | None
    contrasts: list[tuple[str, str]]
    montage: str | None

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that a subject's count and the group's have in common."""
        names = "method", "tmin", "tmax", "fmin", "fmax", "reg", "max_sources"
        return {name: getattr(self, name) for name in names}

    @property
    def settings(self) -> dict[str, Any]:
        """All that a count depends on but its input files, as JSON reads it back."""
        chosen: dict[str, Any] = {
            "method": self.method.name,
            "options": self.method._options(),
            "tmin": None if self.tmin is None else float(self.tmin),
            "tmax": None if self.tmax is None else float(self.tmax),
            "max_sources": self.max_sources,
            "cov": self.cov,
            "picks": [self.picks] if isinstance(self.picks, str) else self.picks,
            "version": __version__,
        }
        band = {"fmin": self.fmin, "fmax": self.fmax}
        chosen |= {name: float(end) for name, end in band.items() if end is not None}
        chosen |= {} if self.reg is None else {"reg": self.reg}
        chosen |= {"montage": self.montage} if self.montage else {}
        chosen |= {"forward": TEMPLATE} if self.template else {}
        return dict(json.loads(json.dumps(chosen, default=_plain)))

    def state_path(self, evoked: Path) -> Path:
        """Return the file that says what was made from these evokeds, and how."""
        name = evoked.name.removesuffix("ave.fif") + STATE_ENDING
        return self.out / evoked.relative_to(self.root).with_name(name)

    def report_path(self, subject: str) -> Path:
        """Return a subject's report."""
        return self.out / f"sub-{subject}" / f"sub-{subject}_report.html"

    def trans_path(self, subject: str) -> Path | None:
        """Return the file that takes the place of a subject's forward's trans, if any."""
        return Path(self.trans.replace("{subject}", subject)) if self.trans else None

    def identify(self, evoked: Path) -> Row:
        """Return the columns that say which recording a row is of."""
        names = entities(evoked)
        return {
            "subject": names["sub"],
            "session": names.get("ses"),
            "task": names.get("task"),
            "input": evoked.relative_to(self.root).as_posix(),
        }


def _plain(value: Any) -> Any:
    return (
        np.asarray(value).tolist()
        if np.ndim(value) or np.isscalar(value)
        else str(value)
    )


def summarise(result: SourceCountResult) -> dict[str, Any]:
    """Return a result's headline values, as JSON can hold them."""
    low, high = result.n_sources_range or (None, None)
    # A count of 0 has its detection limit instead.
    chances = result.count_probabilities if result.n_sources else None
    return {
        "condition": result.comment,
        "method": result.method,
        "n_sources": result.n_sources,
        "n_sources_low": low,
        "n_sources_high": high,
        "at_limit": result.at_limit,
        "tmin": result.window[0],
        "tmax": result.window[1],
        "snr": result.snr if np.isfinite(result.snr) else None,
        "gof": result.gof,
        "rank": result.rank,
        "detection_limit": result.detection_limit,
        "warnings": result.warnings,
        "probability": None if chances is None else float(chances[result.n_sources]),
        "channel_types": list(dict.fromkeys(result.info.get_channel_types())),
        "peak_detection_limit": result.peak_detection_limit,
        "fmin": result.band[0] if result.band else None,
        "fmax": result.band[1] if result.band else None,
    }


def read_json(path: Path) -> dict[str, Any]:
    """Return a JSON object, or an empty one for a missing or damaged file."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write a JSON object, unless the file has it already."""
    update_text(path, json.dumps(content, indent=2) + "\n")


def claim_folder(out: Path, root: Path) -> None:
    """Mark the folder as this step's derivative of ``root``, unless it is another dataset."""
    check_access(out)
    path = out / "dataset_description.json"
    ours = {"Name": PROGRAM, "Version": __version__}
    description: dict[str, Any] = {
        "Name": "Number of active sources",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [ours],
    }
    if path.exists():
        description = read_json(path)  # The user may have added to it.
        if PROGRAM not in json.dumps(description.get("GeneratedBy")):
            raise FileExistsError(
                f"{out} holds another dataset: its dataset_description.json was not "
                f"generated by {PROGRAM}. Choose a new folder for --out."
            )
    for entry in description["GeneratedBy"]:
        if isinstance(entry, dict) and entry.get("Name") == PROGRAM:
            entry.update(ours)
    link = os.path.relpath(root, out) if root.anchor == out.anchor else root
    description.setdefault("DatasetLinks", {})[PIPELINE] = Path(link).as_posix()
    if description != read_json(path):
        write_json(path, description)
    if not (out / ".bidsignore").exists():  # The user may have added to it.
        update_text(out / ".bidsignore", "\n".join(_NOT_IN_BIDS) + "\n")


@contextmanager
def new_report(path: Path, title: str, overwrite: bool) -> Iterator[mne.Report]:
    """Yield an empty report, and write it once it has been filled."""
    with _DRAWING, mne.use_log_level("error"), whole_file(path, overwrite) as scratch:
        report = mne.Report(title=printable(title))
        yield report
        report.save(scratch, open_browser=False)


def write_report(
    path: Path,
    title: str,
    sections: Sequence[
        tuple[str, SourceCountResult | EpochSourceCounts | str, Anatomy | None]
    ],
    overwrite: bool,
) -> None:
    """Write a report with a section for each titled result or error, and its anatomy."""
    from ..viz._report import add_epochs_section, add_failure, add_section

    with new_report(path, title, overwrite) as report:
        for name, content, anatomy in sections:
            heading = printable(name)
            if isinstance(content, str):
                add_failure(report, heading, content)
            elif isinstance(content, EpochSourceCounts):
                add_epochs_section(content, report, heading, anatomy)
            else:
                add_section(content, report, heading, anatomy)


def write_table(out: Path, rows: list[Row]) -> None:
    """Write the table and its description, unless they are there already."""
    for name, text in table_files(rows).items():
        update_text(out / name, text)


def table_files(rows: list[Row]) -> dict[str, str]:
    """Return the text of the table and of its description, by the files' names."""
    described = {name: {"Description": text} for name, text in _COLUMNS.items()}
    for name, unit in _UNITS.items():
        described[name]["Units"] = unit
    return {
        TABLE: tsv_text(_COLUMNS, (map(row.get, _COLUMNS) for row in rows)),
        DESCRIPTION: json.dumps(described, indent=2) + "\n",
    }


def tsv_text(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """Return a table in which the user's text stays text."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter="\t", lineterminator="\n")
    writer.writerow(header)
    writer.writerows(map(_cell, row) for row in rows)
    return buffer.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, list):
        value = " ".join(value)
    if value is None or value == "":
        return "n/a"
    if not isinstance(value, str):
        return f"{value:.6g}" if isinstance(value, float) else str(value).lower()
    text = re.sub(r"[\t\r\n]", " ", value)
    # The apostrophe keeps a spreadsheet from running the text as a formula.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def failed_rows(path: Path) -> dict[str, str]:
    """Return the error of each input that has one in a table; none if it is unreadable."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file, delimiter="\t"))
        return {
            r["input"]: r["error"] for r in rows if r["error"] not in ("n/a", "", None)
        }
    except (OSError, ValueError, KeyError, csv.Error):
        return {}


def read_state(path: Path) -> State:
    """Return a recording's state; an empty one if its file is missing or damaged."""
    state = read_json(path)
    version = state.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer release; this one reads "
            f"up to version {VERSION}. Upgrade mne-nsources, or choose a new --out."
        )
    whole = isinstance(state.get("rows"), list) and isinstance(state.get("sizes"), dict)
    return state if whole else {}


def all_states(out: Path) -> dict[Path, State]:
    """Return the state of every recording in an output folder."""
    paths = sorted(out.glob(f"sub-*/**/sub-*_{STATE_ENDING}"))
    return {path: state for path in paths if (state := read_state(path))}


def write_state(
    path: Path, settings: dict[str, Any] | None, rows: list[Row], **more: Any
) -> None:
    """Record a recording's rows, and how they were made."""
    state = {"version": VERSION, "settings": settings, "rows": rows, "sizes": {}}
    write_json(path, state | more)


def is_finished(job: Job, state: State, fingerprint: str) -> bool:
    """Tell whether the results are all there, and made from these inputs and settings."""
    if job.overwrite or state.get("fingerprint") != fingerprint:
        return False
    paths = {job.out / name: size for name, size in state["sizes"].items()}
    return all(p.is_file() and p.stat().st_size == size for p, size in paths.items())


def digest(content: Any) -> str:
    """Return a hash of plain values."""
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def settings_text(state: State) -> str:
    """Return the settings on one line, which differs wherever they do."""
    if not state.get("settings"):
        return _UNKNOWN_SETTINGS
    settings = dict(state["settings"])
    options = settings.pop("options")
    texts = {
        name: value if isinstance(value, str) else json.dumps(value)
        for name, value in (settings | options | settings).items()
        if value is not None
    }
    return " ".join(
        f"{name}={text if len(text) <= _LONGEST_VALUE else digest(text)[:8]}"
        for name, text in texts.items()
    )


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
