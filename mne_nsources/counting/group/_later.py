"""Keep what it takes to count each person later, since the group's model needs no such count."""

from copy import copy, deepcopy
from functools import partial

import mne

from ..._parallel import map_in_batches
from ..._utils import log_level
from ...prepare.group._times import CommonTimes
from ...results.group._own_counts import CountLater, OwnCounts
from .._window import Request
from ._person import Person, count_person


def count_later(
    people: dict[str, Person], times: CommonTimes, request: Request, n_jobs: int | None
) -> CountLater:
    """Return a function that counts the data as they are now, even if they are changed later."""
    forwards = {id(one.setup.forward): one.setup.forward for one in people.values()}
    # This tells deepcopy what to use for each forward.
    copies = {key: _sharing_arrays(forward) for key, forward in forwards.items()}
    return partial(_count_all, deepcopy(people, copies), times, request, n_jobs)


def _sharing_arrays(forward: mne.Forward) -> mne.Forward:
    """Copy a forward without its large arrays, which MNE's functions replace and do not change."""
    light = copy(forward)
    light["sol"] = dict(forward["sol"])
    light["info"] = forward["info"].copy()
    return light


def _count_all(
    people: dict[str, Person], times: CommonTimes, request: Request, n_jobs: int | None
) -> OwnCounts:
    job = partial(count_person, times, request)
    with log_level("error"):  # All that the preparation has to say has been said.
        counts = map_in_batches(
            job, people.values(), len(people), n_jobs, largest_batch=1
        )
        return dict(zip(people, counts, strict=True))
