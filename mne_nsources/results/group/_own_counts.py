"""The people's own counts, which a group may leave until they are first read."""

from collections.abc import Callable
from typing import Any

from .._result import SourceCountResult

OwnCounts = dict[str, dict[str, SourceCountResult]]
CountLater = Callable[[], OwnCounts]


class CountedOnUse:
    """The attribute ``results``, which reads as a plain dict even if it was deferred."""

    def __get__(self, group: Any, owner: Any = None) -> OwnCounts:
        """Return the counts, after making them if that has not been done."""
        if group is None:
            raise AttributeError("Only a group has results, and not its class.")
        if callable(group._results):
            group._results = group._results()
        counts: OwnCounts = group._results
        return counts

    def __set__(self, group: Any, counts: OwnCounts) -> None:
        """Keep the counts."""
        group._results = counts


def defer(group: Any, count: CountLater) -> None:
    """Let a group get its ``results`` from a function, when they are first read."""
    group._results = count


def of_condition(group: Any, name: str) -> OwnCounts:
    """Return a group's own counts of one condition."""
    return {
        subject: {name: own[name]} if name in own else {}
        for subject, own in group.results.items()
    }
