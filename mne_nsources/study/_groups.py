"""The model that a study's subjects share, and the files of a group."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

from .._files import (
    check_access,
    check_writable,
    finish_replacement,
    printable,
    whole_file,
    whole_folder,
    write_text,
)
from .._utils import name_some
from ..group._estimate import estimate_group
from ..prepare._conditions import plain_name, split_conditions
from ..results import _group as summary
from ..results._anatomy import find_anatomy
from ..results._group import GroupSourceCounts
from ._discover import entities
from ._load import one_line, read_cov, read_rank, read_recordings
from ._recording import fingerprint_of, inputs_of, read_inputs
from ._store import (
    VERSION,
    Job,
    copy_aside,
    digest,
    move_aside,
    new_report,
    read_json,
    read_state,
    tsv_text,
    write_json,
)

RESULT = "group-nsources.h5"
FIGURE = "group.png"
REPORT = "group_report.html"
TABLES = "sources.tsv", "counts.tsv", "time_courses.tsv", "contrasts.tsv"
OUTPUTS = RESULT, *TABLES, FIGURE, REPORT
_DPI = 200

_FOLDER = "group"
_STAMP = "group.json"
_FILES = _STAMP, *OUTPUTS


def check_outputs(folder: Path, overwrite: bool) -> None:
    """Refuse a folder that cannot be written, or to replace a model unasked."""
    check_access(folder := folder.expanduser())
    finish_replacement(folder)
    for name in OUTPUTS if folder.exists() else ():
        check_writable(folder / name, overwrite)


def write_group(
    group: GroupSourceCounts, folder: Path, pairs: Sequence[Sequence[str]]
) -> summary.Columns:
    """Fill an empty folder. Returns the contrasts of some ``pairs``, or else of the usual ones."""
    import matplotlib.pyplot as plt

    from ..viz._report import add_group_tables

    group.save(folder / RESULT)
    contrasts = summary.contrast_table(group, pairs or summary.usual_pairs(group))
    sources = summary.source_columns(group, find_anatomy(group, None, None, None))
    tables = (
        sources,
        summary.count_columns(group),
        summary.course_columns(group),
        contrasts,
    )
    for name, columns in zip(TABLES, tables, strict=True):
        write_text(
            folder / name, tsv_text(columns, zip(*columns.values(), strict=True)), False
        )
    with new_report(folder / REPORT, "Shared sources", False) as report:
        figure = group.plot(
            contrast=(pairs[0][0], pairs[0][1]) if pairs else True, show=False
        )
        try:
            with whole_file(folder / FIGURE, False) as scratch:
                figure.savefig(scratch, dpi=_DPI)
        finally:
            plt.close(figure)
        add_group_tables(group, report, contrasts, folder / FIGURE)
    return contrasts


def check_contrasts(job: Job, evokeds: list[Path]) -> None:
    """Refuse a condition that no file has, before anything is counted."""
    unseen = {plain_name(name): name for name in chain(*job.contrasts)}
    seen = {}
    for path in evokeds:
        if not unseen:
            return
        # Counting will report a file that cannot be read.
        with suppress(OSError, ValueError, TypeError):
            for name in split_conditions("", read_recordings(path)):
                seen[name] = unseen.pop(plain_name(name), None)
    if unseen:
        raise ValueError(
            f"No file has the condition {next(iter(unseen.values()))!r}. Choose among "
            f"{name_some(map(repr, seen), 20)}."
        )


def update_groups(job: Job, evokeds: list[Path], n_jobs: int | None) -> list[str]:
    """Bring each model up to date with the recordings that were counted; return the failures.

    A model that is out of date is moved aside, even if no new one is asked for or can be made.
    """
    groups: dict[str, list[Path]] = {}
    for path in evokeds:
        if read_state(job.state_path(path)).get("sizes"):
            name = "_".join(f"{k}-{v}" for k, v in entities(path).items() if k != "sub")
            groups.setdefault(name or "all", []).append(path)
    for folder in job.out.glob(f"{_FOLDER}/[!.]*"):
        finish_replacement(folder)
    for stamp in job.out.glob(f"{_FOLDER}/[!.]*/{_STAMP}"):
        paths = groups.get(stamp.parent.name, [])
        if not (job.group and paths) and read_json(stamp).get("made_from") != _origin(
            job, paths
        ):
            _retire(job, stamp.parent)
    failures = []
    for name, paths in groups.items() if job.group else ():
        try:
            failures += _update(job, job.out / _FOLDER / name, paths, n_jobs)
        except Exception as error:  # The subjects' own counts stand all the same.
            failures.append(f"The group model of {name} failed: {one_line(error)}")
    return failures


def _retire(job: Job, folder: Path) -> None:
    # The stamp goes last, so that a killed run takes the move up again.
    move_aside(job, *(folder / name for name in reversed(_FILES)))


def _origin(job: Job, paths: list[Path]) -> str:
    """Return a digest of the files as they are now, also of subjects who were not run again."""
    try:
        return digest([fingerprint_of(job, inputs_of(job, path)) for path in paths])
    except (OSError, ValueError):
        return ""


def _checksums(folder: Path) -> dict[str, str]:
    paths = filter(Path.is_file, (folder / name for name in OUTPUTS))
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}


def _update(job: Job, folder: Path, paths: list[Path], n_jobs: int | None) -> list[str]:
    stamp: dict[str, Any] = {"version": VERSION, "made_from": _origin(job, paths)}
    stamp["contrasts"] = [list(pair) for pair in job.contrasts]
    last = read_json(folder / _STAMP)
    current = stamp | {
        "checksums": _checksums(folder),
        "failures": last.get("failures"),
    }
    if job.overwrite or last != current:
        try:
            group = estimate_group(
                **_arguments(job, paths), n_jobs=n_jobs, verbose="error"
            )
        except ValueError:
            _retire(job, folder)
            raise
        # Another task may have the other conditions.
        known = set(map(plain_name, group.conditions))
        pairs = [pair for pair in job.contrasts if set(map(plain_name, pair)) <= known]
        with whole_folder(folder) as staged:
            write_group(group, staged, pairs)
            last = stamp | {"checksums": _checksums(staged), "failures": group.failures}
            write_json(staged / _STAMP, last)
            copy_aside(job, *(folder / name for name in _FILES))
    return [
        f"The group model leaves out {who}: {why}"
        for who, why in last["failures"].items()
    ]


def _arguments(job: Job, paths: list[Path]) -> dict[str, Any]:
    insts = {}
    forwards = {}
    covs = {}
    ranks = {}
    picks = None
    for path in paths:
        name = printable(f"sub-{entities(path)['sub']}")
        inputs = inputs_of(job, path)
        insts[name], forwards[name], picks = read_inputs(job, inputs)
        covs[name], ranks[name] = read_cov(inputs.cov), read_rank(inputs.rank)
    people = {"insts": insts, "forward": forwards, "noise_cov": covs, "rank": ranks}
    return people | {"picks": picks, "subjects_dir": job.subjects_dir} | job.options
