"""Count the sources in every subject of a study."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs

from .._files import remove_partial_files
from .._typing import PathArg, Verbose
from .._utils import check_choice, check_integer, emit, log_level, name_some, progress
from ..methods._base import Method
from ..methods._table import find_method
from ._discover import COVARIANCES, find_evokeds, forward_candidates
from ._outputs import TABLE, claim_folder, read_json, write_table
from ._subject import Job, Row, failure_row, run_subject

_Subjects = dict[str, list[Path]]


def estimate_bids(
    derivatives_root: PathArg,
    out: PathArg,
    *,
    method: str | Method = "auto",
    tmin: float | None = None,
    tmax: float | None = None,
    max_sources: int | None = None,
    cov: str = "auto",
    subjects: str | Sequence[str] | None = None,
    subjects_dir: PathArg | None = None,
    overwrite: bool = False,
    n_jobs: int | None = None,
    dask_scheduler: str | None = None,
    verbose: Verbose = None,
) -> list[dict[str, Any]]:
    """Count the sources in all evokeds that mne-bids-pipeline wrote.

    It writes a BIDS derivative with a result for each subject and condition, a
    report for each subject, and a table of the study; see :ref:`command`. A broken
    file does not stop the others. A rerun redoes only what is missing, or whose
    inputs or settings have changed.

    Parameters
    ----------
    derivatives_root : path-like
        The pipeline's output, usually ``derivatives/mne-bids-pipeline``.
    out : path-like
        The folder to write to.
    method : str | object
        A name or an options object, as in :func:`estimate`. ``"auto"`` is ``"dipoles"``
        unless the study has no forward at all, so that one table never mixes methods by
        accident.
    tmin : float | None
        The first time to count in, in seconds, as in :func:`estimate`.
    tmax : float | None
        The last time to count in, in seconds, as in :func:`estimate`.
    max_sources : int | None
        Where the search stops, as in :func:`estimate`.
    cov : str
        Which covariance to use: ``"baseline"``, ``"emptyroom"``, ``"rest"``,
        ``"custom"``, ``"none"``, or ``"auto"`` for the only one there is.
    subjects : str | sequence of str | None
        Labels such as ``"01"``; by default all.
    subjects_dir : path-like | None
        FreeSurfer's subjects. With it, the reports have MNI coordinates, anatomical
        labels and the dipoles on the MRI.
    overwrite : bool
        Whether to redo what is up to date, too.
    n_jobs : int | None
        Subjects to run at once, through joblib.
    dask_scheduler : str | None
        The address of a Dask scheduler to run on instead. Its workers need this
        package, and must see both folders under the same paths.
    verbose : bool | str | int | None
        MNE's log level. A progress bar shows at ``"info"``.

    Returns
    -------
    rows : list of dict
        The table's rows for these subjects. That of a file that failed has an
        ``"error"``, which is also raised as a warning.

    See Also
    --------
    estimate : Count the sources in one window.
    read_source_count : Read a saved result.
    """
    root, folder = (
        Path(derivatives_root).expanduser().resolve(),
        Path(out).expanduser().resolve(),
    )
    check_choice("cov", cov, COVARIANCES)
    if max_sources is not None:
        check_integer("max_sources", max_sources, 1)
    if folder == root:
        raise ValueError(
            "out is the pipeline's own folder. Choose a new one beside it."
        )
    everyone = find_evokeds(root)
    has_forward = any(
        forward_candidates(path) for paths in everyone.values() for path in paths
    )
    job = Job(
        root,
        folder,
        find_method(method, has_forward),
        tmin,
        tmax,
        max_sources,
        cov,
        overwrite,
        Path(subjects_dir).expanduser().resolve() if subjects_dir else None,
    )
    chosen = _choose(everyone, subjects)
    claim_folder(folder)
    with log_level(verbose):
        runs = (
            _on_dask(job, chosen, dask_scheduler)
            if dask_scheduler
            else _on_joblib(job, chosen, n_jobs)
        )
        done = dict(
            zip(chosen, list(progress(runs, len(chosen), "Subjects")), strict=True)
        )
    remove_partial_files(folder)
    table = [
        done.get(subject) or _earlier_rows(job, paths)
        for subject, paths in everyone.items()
    ]
    write_table(folder / TABLE, [row for rows in table for row in rows])
    rows = [row for rows in done.values() for row in rows]
    emit(failures(rows), verbose)
    return rows


def failures(rows: list[Row]) -> list[str]:
    """Name each file that failed, with the reason."""
    return [
        f"sub-{row['subject']} failed on {Path(row['input']).name}: {row['error']}"
        for row in rows
        if "error" in row
    ]


def _choose(everyone: _Subjects, subjects: str | Sequence[str] | None) -> _Subjects:
    if subjects is None:
        return everyone
    labels = {
        str(name).removeprefix("sub-")
        for name in ([subjects] if isinstance(subjects, str) else subjects)
    }
    if missing := sorted(labels - set(everyone)):
        raise ValueError(
            f"No evokeds for the subjects {name_some(missing)}. "
            f"There are {name_some(everyone, 10)}."
        )
    return {subject: paths for subject, paths in everyone.items() if subject in labels}


def _earlier_rows(job: Job, evokeds: list[Path]) -> list[Row]:
    """Return the rows of a subject that this run leaves alone, so that none is lost."""
    return [
        row
        for path in evokeds
        for row in read_json(job.state_path(path)).get("rows", [])
    ]


def _on_joblib(
    job: Job, subjects: _Subjects, n_jobs: int | None
) -> Iterator[list[Row]]:
    tasks = (delayed(run_subject)(job, *subject) for subject in subjects.items())
    yield from Parallel(effective_n_jobs(n_jobs), return_as="generator")(tasks)


def _on_dask(job: Job, subjects: _Subjects, address: str) -> Iterator[list[Row]]:
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            "Running on Dask needs it installed: pip install distributed"
        ) from error
    with Client(address, set_as_default=False) as client:
        futures = [
            client.submit(run_subject, job, *subject, pure=False)
            for subject in subjects.items()
        ]
        for future, paths in zip(futures, subjects.values(), strict=True):
            try:
                yield future.result()
            except Exception as error:  # A worker died, or lacks this package.
                yield [failure_row(job, path, error) for path in paths]
