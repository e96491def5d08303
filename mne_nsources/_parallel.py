"""Apply one job to many items, in order and in bounded memory."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import TypeVar

from joblib import Parallel, delayed, effective_n_jobs

from ._utils import progress

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# Items sent to a worker together, to spread the cost of sending the job.
_LARGEST_BATCH = 32
_BATCHES_PER_WORKER = 4
_WATCH_SECONDS = 0.5


def workers(n_jobs: int) -> Parallel:
    """Return joblib's pool, whose processes end with this one even if it is killed."""
    return Parallel(n_jobs, initializer=_end_with, initargs=(os.getpid(),))


def _end_with(parent: int) -> None:
    if os.name == "posix":  # Elsewhere, signal 0 is no harmless probe.
        threading.Thread(
            target=_watch, args=(parent, os.getppid()), daemon=True
        ).start()


def _watch(parent: int, first_parent: int) -> None:
    # An orphan gets a new parent; the probe is for one that was orphaned while starting.
    with suppress(OSError):
        while os.getppid() == first_parent:
            os.kill(parent, 0)
            time.sleep(_WATCH_SECONDS)
    os._exit(1)


def is_parallel(n_jobs: int | None) -> bool:
    """Tell whether jobs are sent to other workers."""
    return bool(effective_n_jobs(n_jobs) > 1)


def map_in_batches(
    job: Callable[[_Item], _Result],
    items: Iterable[_Item],
    total: int,
    n_jobs: int | None,
    largest_batch: int = _LARGEST_BATCH,
) -> Iterable[_Result]:
    """Yield the job's result for each of the ``total`` items, with a progress bar."""
    n_workers = effective_n_jobs(n_jobs)
    size = min(total // (_BATCHES_PER_WORKER * n_workers) + 1, largest_batch)
    results = _results(job, iter(items), size, n_workers)
    return progress(results, total, "Counting")


def _results(
    job: Callable[[_Item], _Result], items: Iterator[_Item], size: int, n_jobs: int
) -> Iterator[_Result]:
    # The first runs here, so that errors come at once and the workers get the gain ready.
    yield from map(job, islice(items, None if n_jobs == 1 else 1))
    n_batches = _BATCHES_PER_WORKER * n_jobs
    # Round by round, since not every backend of joblib can return a generator, and since
    # it would read the items in a thread of its own.
    while some := list(islice(items, size * n_batches)):
        batches = (some[k : k + size] for k in range(0, len(some), size))
        for done in workers(n_jobs)(delayed(_each)(job, batch) for batch in batches):
            yield from done


def _each(job: Callable[[_Item], _Result], items: list[_Item]) -> list[_Result]:
    return [job(item) for item in items]
