"""The model that a study's subjects share, for each task and session."""

import hashlib
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

from .._files import finish_replacement, printable, whole_folder
from .._group import estimate_group
from .._utils import name_some
from ..prepare.group._names import plain_name
from ..prepare.group._people import split_conditions
from ._discover import entities
from ._job import Job
from ._load import one_line, read_cov, read_rank, read_recordings
from ._recording import fingerprint_of, inputs_of, read_inputs
from .store._archive import copy_aside, move_aside
from .store._group_files import OUTPUTS, write_group
from .store._outputs import read_json, write_json
from .store._state import VERSION, digest, read_state

_FOLDER = "group"
_STAMP = "group.json"
_FILES = _STAMP, *OUTPUTS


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
    return people | {"picks": picks} | job.options
