"""Run tasks on joblib or Dask, so that a worker that dies costs only its own."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from functools import partial
from operator import call
from typing import Any

from joblib import delayed, effective_n_jobs

from .._parallel import workers
from ._load import one_line

Task = Callable[[], None]
# Yields for each task why its worker died, or an empty text.
Runner = Callable[[Sequence[Task]], Iterator[str]]
_TASKS_PER_WORKER = 4
_DIED = (
    "The process that worked on it died, perhaps for lack of memory. Run again with a "
    "lower --n-jobs."
)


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
