"""The command ``group``: the sources that the people of some files share."""

import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import mne

from .._group import estimate_group
from .._utils import progress
from .._version import PROGRAM
from ..prepare.group._people import split_conditions
from ..study._discover import TEMPLATE
from ..study._load import one_line, read_forward, read_recordings
from ..study.store._group_files import check_outputs, write_group
from ._printing import group_as_text

_ENDINGS = tuple(
    f"{s}{kind}.fif{z}" for s in "-_" for kind in ("ave", "epo") for z in ("", ".gz")
)


def run(args: Namespace) -> int:
    """Write the group's model, and name the files that were left out."""
    files = name_files(args.files)
    forward = None if str(args.fwd) == TEMPLATE else read_forward(args.fwd)
    check_outputs(args.out, args.overwrite)
    options = {
        name: getattr(args, name)
        for name in ("tmin", "tmax", "picks", "max_sources", "n_jobs")
    }
    with mne.use_log_level("info"), redirect_stdout(sys.stderr):
        people, covs, unread = read_group(files)
        group = estimate_group(people, forward, covs, **options)
    group.failures |= unread
    group.warnings += [f"{name} was left out. {why}" for name, why in unread.items()]
    print(group_as_text(group), flush=True)
    write_group(group, args.out, args.overwrite)
    print(f"The tables, the figure and the report are in {args.out}")
    for name, why in group.failures.items():
        print(
            f"{PROGRAM}: error: {files[name].name} was left out: {why}", file=sys.stderr
        )
    return 1 if group.failures else 0


def name_files(given: Iterable[Path]) -> dict[str, Path]:
    """Return each file under its person's name. A folder stands for its averages and epochs."""
    paths: list[Path] = []
    for path in given:
        inside = sorted(p for p in path.glob("[!.]*") if p.name.endswith(_ENDINGS))
        if path.is_dir() and not inside:
            raise FileNotFoundError(f"There is no -ave.fif or -epo.fif file in {path}.")
        paths += inside or [path]
    paths = list({path.resolve(): path for path in paths}.values())
    stems = [
        next((p.name.removesuffix(e) for e in _ENDINGS if p.name.endswith(e)), p.name)
        for p in paths
    ]
    tally = Counter(stems)
    return {
        stem if tally[stem] == 1 else str(path): path
        for stem, path in zip(stems, paths, strict=True)
    }


def read_group(
    files: dict[str, Path],
) -> tuple[dict[str, Any], dict[str, Any], dict[str, str]]:
    """Return each person's averages and covariance, and why some files could not be read.

    Epochs are averaged at once, so that only one person's trials are ever in memory.
    """
    people, covs, failures = {}, dict.fromkeys(files), {}
    for name, path in progress(files.items(), len(files), "Reading"):
        try:
            with mne.use_log_level("error"):
                people[name], covs[name] = _averages(read_recordings(path), path)
        except Exception as error:  # Whatever is wrong here, the other files go on.
            failures[name] = one_line(error)
    if not people:
        raise ValueError(f"No file could be read. {next(iter(failures.values()))}")
    return people, covs, failures


def _averages(
    recordings: list[Any], path: Path
) -> tuple[list[mne.Evoked], mne.Covariance | None]:
    first = recordings[0]
    if isinstance(first, mne.io.BaseRaw):
        raise ValueError(
            f"{path.name} is a continuous recording. Cut it into epochs first."
        )
    if isinstance(first, mne.Evoked):
        return list(split_conditions(path.name, recordings).values()), None
    first.load_data()
    averages = [
        epochs.average() for epochs in split_conditions(path.name, first).values()
    ]
    start, stop = first.baseline or (first.tmin, 0)
    before = first.tmin <= start < min(stop, 0)
    return averages, mne.compute_covariance(
        first, tmin=start, tmax=min(stop, 0)
    ) if before else None
