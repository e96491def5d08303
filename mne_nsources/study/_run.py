"""Count the sources in every subject of a study."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from operator import call
from pathlib import Path
from typing import Any

from joblib import delayed, effective_n_jobs

from .._count import find_method
from .._files import check_access, remove_partial_files
from .._parallel import workers
from .._utils import (
    PathArg,
    Picks,
    Verbose,
    check_choice,
    check_integer,
    check_order,
    emit,
    log_level,
    name_some,
    progress,
)
from ..methods._base import Method
from ..prepare._cap import SUBJECT
from ..prepare._whitener import check_reg
from ._discover import COVARIANCES, TEMPLATE, find_evokeds, forward_candidates
from ._groups import check_contrasts, update_groups
from ._load import montage_source, one_line
from ._recording import (
    record_failure,
    record_report_failure,
    report_failures,
    run_recording,
    shared_labels,
    update_study_report,
    update_subject_report,
)
from ._store import (
    Job,
    Row,
    claim_folder,
    keep_edited_table,
    new_archive,
    read_state,
    retire_leftovers,
    retire_other_analyses,
    settings_text,
    write_table,
)

Task = Callable[[], None]
# Yields for each task why its worker died, or an empty text.
Runner = Callable[[Sequence[Task]], Iterator[str]]
_TASKS_PER_WORKER = 4
_DIED = (
    "The process that worked on it died, perhaps for lack of memory. Run again with a "
    "lower --n-jobs."
)

_Subjects = dict[str, list[Path]]


@contextmanager
def runner(n_jobs: int | None, dask_scheduler: str | None) -> Iterator[Runner]:
    """Yield the function that runs tasks, in order."""
    if not dask_scheduler:
        yield partial(_on_joblib, effective_n_jobs(n_jobs))
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            "Running on Dask needs it installed: pip install distributed"
        ) from error
    with Client(dask_scheduler, set_as_default=False) as client:
        yield partial(_on_dask, client)


def _on_joblib(n_jobs: int, tasks: Sequence[Task]) -> Iterator[str]:
    size = 1 if n_jobs == 1 else _TASKS_PER_WORKER * n_jobs
    for start in range(0, len(tasks), size):
        some = tasks[start : start + size]
        if _survive(n_jobs, some):
            yield from [""] * len(some)
        else:
            # One death ends the whole pool, so each runs alone. Those that are done skip.
            yield from ("" if _survive(n_jobs, [task]) else _DIED for task in some)


def _survive(n_jobs: int, tasks: Sequence[Task]) -> bool:
    try:
        run = delayed(call if n_jobs == 1 else _without_display)
        workers(n_jobs)(map(run, tasks))
    except BrokenExecutor:
        return False
    return True


def _on_dask(client: Any, tasks: Sequence[Task]) -> Iterator[str]:
    for future in [client.submit(_without_display, task, pure=False) for task in tasks]:
        error = future.exception()  # A worker died, or lacks this package.
        yield one_line(error) if error else ""


def _without_display(task: Task) -> None:
    """Run a task in a worker, which has no screen, whatever its settings ask for."""
    import matplotlib

    matplotlib.use("agg")
    task()


@dataclass(frozen=True)
class Outcome:
    """The ``rows`` of the chosen subjects, and the ``notes`` and ``failures`` of the table."""

    rows: list[Row]
    notes: list[str]
    failures: list[str]


def estimate_bids(
    derivatives_root: PathArg,
    out: PathArg,
    *,
    method: str | Method = "auto",
    tmin: float | None = None,
    tmax: float | None = None,
    fmin: float | None = None,
    fmax: float | None = None,
    max_sources: int | None = None,
    forward: str = "auto",
    montage: PathArg | None = None,
    group: bool = False,
    contrasts: Sequence[tuple[str, str]] = (),
    cov: str = "auto",
    reg: float | dict[str, float] | None = None,
    picks: Picks = None,
    subjects: str | Sequence[str] | None = None,
    subjects_dir: PathArg | None = None,
    trans: PathArg | None = None,
    overwrite: bool = False,
    n_jobs: int | None = None,
    dask_scheduler: str | None = None,
    verbose: Verbose = None,
) -> list[dict[str, Any]]:
    """Count the sources in all evokeds that mne-bids-pipeline wrote.

    It writes a BIDS derivative with a result for each subject and condition, a
    report for each subject, and a table and a report of the study; see :ref:`command`.
    A broken file does not stop the others. A rerun redoes only what is missing, or
    whose inputs or settings have changed. Results that it supersedes are moved to the
    folder ``superseded``, and a warning says so.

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
    fmin : float | None
        The lower end of a band in Hz, as in :func:`estimate`. The power is that of each
        average, so only what is locked to the stimulus counts.
    fmax : float | None
        Its upper end, as in :func:`estimate`.
    max_sources : int | None
        Where the search stops, as in :func:`estimate`.
    forward : str
        ``"auto"`` for the pipeline's, or ``"template"`` for :func:`make_template_forward`.
    montage : str | path-like | None
        The name of one of MNE's montages, or a file of positions, for EEG that has none.
    group : bool
        Whether to write the model that all subjects share too, as :func:`estimate_group`
        gives it, for each task and session.
    contrasts : list of tuple of str
        The pairs of conditions that this model contrasts; by default all, of up to four
        conditions.
    cov : str
        Which covariance to use: ``"baseline"``, ``"emptyroom"``, ``"rest"``,
        ``"custom"``, ``"none"``, or ``"auto"`` for the only one there is.
    reg : float | dict | None
        Its regularisation, as in :func:`estimate`.
    picks : str | array-like | slice | None
        The channels. By default they are those of the forward's types, whatever the
        method, or all if there is no forward.
    subjects : str | sequence of str | None
        Labels such as ``"01"``; by default all.
    subjects_dir : path-like | None
        FreeSurfer's subjects. With it, the reports have MNI coordinates, anatomical
        labels and the dipoles on the MRI.
    trans : path-like | None
        The coregistration for those, if the forwards have none. ``{subject}`` in the path
        stands for each subject's label.
    overwrite : bool
        Whether to redo what is up to date, too.
    n_jobs : int | None
        Recordings to run at once, through joblib.
    dask_scheduler : str | None
        The address of a Dask scheduler to run on instead. Its workers need this
        package, and must see both folders under the same paths.
    verbose : bool | str | int | None
        MNE's log level. A progress bar shows at ``"info"``.

    Returns
    -------
    rows : list of dict
        The table's rows for these subjects. That of a file that failed has an
        ``"error"``. Every failure in the whole table is also raised as a warning.

    See Also
    --------
    estimate : Count the sources in one window.
    read_source_count : Read a saved result.
    """
    job = plan_study(
        derivatives_root,
        out,
        method=method,
        tmin=tmin,
        tmax=tmax,
        fmin=fmin,
        fmax=fmax,
        max_sources=max_sources,
        cov=cov,
        picks=picks,
        overwrite=overwrite,
        subjects_dir=subjects_dir,
        forward=forward,
        group=group,
        trans=trans,
        reg=reg,
        contrasts=contrasts,
        montage=montage,
    )
    with log_level(verbose):
        outcome = run_study(job, subjects, n_jobs, dask_scheduler)
    emit(outcome.notes + outcome.failures, verbose)
    return outcome.rows


def plan_study(
    root: PathArg,
    out: PathArg,
    *,
    method: str | Method,
    tmin: float | None,
    tmax: float | None,
    fmin: float | None,
    fmax: float | None,
    max_sources: int | None,
    cov: str,
    picks: Picks,
    overwrite: bool,
    subjects_dir: PathArg | None,
    forward: str,
    group: bool,
    trans: PathArg | None,
    reg: float | dict[str, float] | None,
    contrasts: Sequence[tuple[str, str]],
    montage: PathArg | None,
) -> Job:
    """Check the arguments of `estimate_bids`, and settle the method."""
    root, out = (Path(folder).expanduser().resolve() for folder in (root, out))
    check_choice("cov", cov, COVARIANCES)
    if max_sources is not None:
        check_integer("max_sources", max_sources, 1)
    if out == root:
        raise ValueError(
            "The output folder is the pipeline's own folder. Choose a new one beside it."
        )
    check_choice("forward", forward, ("auto", TEMPLATE))
    found = any(map(forward_candidates, _files(find_evokeds(root))))
    chosen = find_method(method, found or forward == TEMPLATE)
    if group and chosen.name != "dipoles":
        raise ValueError(
            "A group's model needs the method 'dipoles', and the pipeline's forwards or "
            "--forward template."
        )
    check_reg(reg)
    check_order("tmin", tmin, "tmax", tmax)
    check_order("fmin", fmin, "fmax", fmax)
    if any(isinstance(pair, str) or len(pair) != 2 or not group for pair in contrasts):
        raise ValueError(
            "Contrasts need the group's model (--group), and a list of pairs of conditions, "
            "such as [('novel', 'standard')]."
        )
    anatomy = Path(subjects_dir).expanduser().resolve() if subjects_dir else None
    options = tmin, tmax, fmin, fmax, max_sources, cov, picks, overwrite, anatomy
    return Job(
        root,
        out,
        new_archive(out),
        chosen,
        *options,
        forward == TEMPLATE,
        group,
        _absolute(trans) if trans else None,
        reg,
        [(first, second) for first, second in contrasts],
        montage_source(montage),
    )


def run_study(
    job: Job,
    subjects: str | Sequence[str] | None,
    n_jobs: int | None,
    dask_scheduler: str | None,
) -> Outcome:
    """Count the chosen subjects, and write the table and the report of them all."""
    everyone = find_evokeds(job.root)
    chosen = _choose(everyone, subjects)
    check_contrasts(job, _files(everyone))
    effective_n_jobs(n_jobs)  # Which refuses 0.
    if job.group:
        check_access(job.out / "group")
    claim_folder(job.out, job.root)
    keep_edited_table(job, _table_rows(job, everyone))
    with runner(n_jobs, dask_scheduler) as run:
        retire_other_analyses(job, _files(chosen), _files(everyone))
        recordings = [(job, evoked) for evoked in _files(chosen)]
        _run_all(run, run_recording, record_failure, recordings, "Recordings")
        reports = [(job, *subject) for subject in chosen.items()]
        _run_all(run, update_subject_report, record_report_failure, reports, "Reports")
    retire_leftovers(job, list(chosen))
    remove_partial_files(job.out)
    rows = _table_rows(job, everyone)
    write_table(job.out, rows)
    notes, failures = _mixed_settings(rows), _failures(rows)
    try:
        update_study_report(job, rows, notes, _files(everyone))
    except Exception as error:  # The table stands all the same.
        failures.append(f"The study's report failed: {one_line(error)}")
    failures += update_groups(job, _files(everyone), n_jobs)
    if job.archive.exists():
        notes.append(f"Earlier results were superseded, and moved to {job.archive}.")
    return Outcome([row for row in rows if row["subject"] in chosen], notes, failures)


def _files(subjects: _Subjects) -> list[Path]:
    return [path for paths in subjects.values() for path in paths]


def _run_all(
    run: Runner,
    task: Callable[..., None],
    record_death: Callable[..., None],
    arguments: Sequence[tuple[Any, ...]],
    label: str,
) -> None:
    deaths = run([partial(task, *some) for some in arguments])
    for some, reason in zip(
        arguments, progress(deaths, len(arguments), label), strict=True
    ):
        if reason:
            record_death(*some, reason)


def _table_rows(job: Job, everyone: _Subjects) -> list[Row]:
    """Return what the folder remembers of every subject, from this run or an earlier one."""
    recordings = []
    for subject, evokeds in everyone.items():
        for state in (read_state(job.state_path(evoked)) for evoked in evokeds):
            settings = {"settings": settings_text(state)}
            recordings.append([row | settings for row in state.get("rows", [])])
        recordings.append(report_failures(job, subject))
    shared_labels(recordings)
    return [row for rows in recordings for row in rows]


def _mixed_settings(rows: list[Row]) -> list[str]:
    """Say so if the counts of one table were made with different settings."""
    subjects: dict[str, dict[str, None]] = {}
    for row in rows:
        if "error" not in row:
            subjects.setdefault(row["settings"], {})[f"sub-{row['subject']}"] = None
    if len(subjects) < 2:
        return []
    groups = "; ".join(f"{name_some(who)}: {text}" for text, who in subjects.items())
    return [
        f"The table mixes settings ({groups}). Its column 'settings' tells the rows apart. "
        "Run all subjects to make them alike."
    ]


def _failures(rows: list[Row]) -> list[str]:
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


def _absolute(trans: PathArg) -> str:
    """Return a path that holds in any folder, or MNE's name for its own transform."""
    return (
        SUBJECT if str(trans) == SUBJECT else str(Path(trans).expanduser().absolute())
    )
