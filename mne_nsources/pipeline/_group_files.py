"""Read a group's files, and write its model as tables, a figure and a report."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import mne

from .._files import check_writable, whole_file, write_text
from .._utils import progress
from ..prepare._people import split_conditions
from ..results import _group_summary as summary
from ..results._anatomy import find_anatomy
from ..results._group import GroupSourceCounts
from ._load import one_line, read_recordings
from ._outputs import new_report
from ._table import tsv_text

_ENDINGS = tuple(
    f"{s}{kind}.fif{z}" for s in "-_" for kind in ("ave", "epo") for z in ("", ".gz")
)
RESULT, FIGURE, REPORT = "group-nsources.h5", "group.png", "group_report.html"
TABLES = "sources.tsv", "counts.tsv", "time_courses.tsv"
OUTPUTS = RESULT, *TABLES, FIGURE, REPORT
_DPI = 200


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


def check_outputs(folder: Path, overwrite: bool) -> None:
    """Make the folder, and refuse to replace a model unasked."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in OUTPUTS:
        check_writable(folder / name, overwrite)


def write_group(group: GroupSourceCounts, folder: Path, overwrite: bool) -> None:
    """Write the result first, since all the rest can be made from it."""
    import matplotlib.pyplot as plt

    group.save(folder / RESULT, overwrite=overwrite)
    sources = summary.source_columns(group, find_anatomy(group, None, None, None))
    tables = sources, summary.count_columns(group), summary.course_columns(group)
    for name, columns in zip(TABLES, tables, strict=True):
        write_text(
            folder / name,
            tsv_text(columns, zip(*columns.values(), strict=True)),
            overwrite,
        )
    with new_report(folder / REPORT, "Shared sources", overwrite) as report:
        figure = group.plot(show=False)
        with whole_file(folder / FIGURE, overwrite) as scratch:
            figure.savefig(scratch, dpi=_DPI)
        plt.close(figure)
        group.add_to_report(report)
