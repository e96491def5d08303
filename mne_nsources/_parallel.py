"""Apply one job to many items, in order and in bounded memory."""

import os
import threading
import time
from collections.abc import Callable, Iterable
from itertools import islice
from typing import TypeVar

from joblib import Parallel, delayed, effective_n_jobs

from ._utils import progress

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_WATCH_SECONDS = 0.5


def workers(n_jobs: int | None) -> Parallel:
    """Return joblib's pool, whose processes end with this one even if it is killed."""
    return Parallel(n_jobs, initializer=_end_with_parent)


def _end_with_parent() -> None:
    """Keep a worker from writing on after a kill. An orphan knows itself by its new parent."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def is_parallel(n_jobs: int | None) -> bool:
    """Tell whether jobs are sent to other workers."""
    return bool(effective_n_jobs(n_jobs) > 1)


def map_jobs(
    job: Callable[[_Item], _Result],
    items: Iterable[_Item],
    total: int,
    n_jobs: int | None,
) -> list[_Result]:
    """Return the job's result for each of the ``total`` items, with a progress bar."""
    items = iter(progress(items, total, "Counting"))
    # The first runs here, so that errors come at once and the workers get the gain ready.
    first = [job(item) for item in islice(items, 1)]
    return first + list(workers(n_jobs)(map(delayed(job), items)))
