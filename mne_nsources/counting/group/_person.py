"""Count one person of a group, and map that person's data to the common sensors."""

from dataclasses import dataclass, replace

import mne
import numpy as np

from .._typing import Array
from ..prepare._inputs import in_memory
from ..prepare._recording import Recording, Setup, common_channels, window_span
from ..prepare.channels._match import reduce_info
from ..prepare.forward._gain import read_gain
from ..prepare.group._common_space import CommonSpace
from ..prepare.group._people import CommonTimes, Conditions
from ..prepare.samples._times import Span
from ..results._result import SourceCountResult
from ._window import Request


@dataclass(frozen=True)
class Person:
    """One person's ``conditions``, and the ``setup`` that prepares them."""

    conditions: Conditions
    setup: Setup

    def channels(self) -> mne.Info:
        """Return the channels that are good in every condition."""
        insts = list(self.conditions.values())
        good = [np.array(i.ch_names)[common_channels(i, self.setup)[0]] for i in insts]
        names = set.intersection(*map(set, good))
        return reduce_info(
            insts[0].info, np.flatnonzero([n in names for n in insts[0].ch_names])
        )

    def space(self) -> CommonSpace:
        """Return this person's channels and forward, for the others to be mapped to."""
        info = self.channels()
        return CommonSpace.of(info, read_gain(self.setup.forward, info, {}))

    def recordings(
        self, times: CommonTimes, jointly: bool = False
    ) -> list[tuple[Recording, Span]]:
        """Return each condition prepared, and its window; ``jointly``, in what all of them have."""
        shared, found = replace(self.setup, cache={}), []
        for inst in self.conditions.values():
            peers = {
                f"condition {n}": i for n, i in self.conditions.items() if i is not inst
            }
            setup = replace(shared, peers=peers) if jointly else shared
            window_span(inst, setup, None, None)
            span = times.start_in(inst), times.start_in(inst) + len(times.times)
            found.append((Recording(inst, setup, span), span))
        return found

    def loaded(self) -> "Person":
        """Return a person who can be sent to another process."""
        return replace(
            self, conditions={n: in_memory(i) for n, i in self.conditions.items()}
        )


@dataclass(frozen=True)
class Counted:
    """Each condition's own count, and its ``data`` (rank, n_times) in the common space.

    ``warnings`` are those of the check, before any count.
    """

    results: dict[str, SourceCountResult]
    data: dict[str, Array]
    warnings: list[str]


def count_person(
    space: CommonSpace,
    times: CommonTimes,
    request: Request,
    person: Person,
) -> Counted | str:
    """Return a person's counts and data, or else the reason why there are none."""
    counted = Counted({}, {}, [])
    try:
        for name, (recording, span) in zip(
            person.conditions, person.recordings(times), strict=True
        ):
            assert recording.gain is not None
            counted.results[name] = request.count(recording, span)
            counted.warnings.extend(recording.warnings)
            mapping = space.mapping(recording.info, recording.gain, recording.whitener)
            counted.data[name] = (
                mapping @ recording.reader.average[:, slice(*span)]
            ).astype(np.float32)
    except ValueError as error:
        return str(error)
    return counted
