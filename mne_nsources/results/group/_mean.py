"""A group's mean over people and conditions, in the shape of a single count."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from ..._typing import Array

if TYPE_CHECKING:
    from ._result import GroupSourceCounts


@dataclass
class GrandMean:
    """What MNE's objects need of a count; `SourceCountResult` documents the fields."""

    n_sources: int
    comment: str
    info: mne.Info
    nave: float
    times: Array
    data: Array
    envelopes: Array | None
    topographies: Array
    time_courses: Array
    residual_power: Array
    positions: Array
    orientations: Array
    position_covariances: Array | None
    moment_errors: Array | None
    source_space: dict[str, Any]
    nfree: int | None = None
    turn_orientations: Array | None = None
    turn_topographies: Array | None = None
    turn_courses: Array | None = None

    @classmethod
    def of(cls, group: GroupSourceCounts) -> GrandMean:
        """Give each condition the same weight. What an old file lacks is NaN."""
        courses = np.nanmean(group.time_courses, axis=0).mean(axis=0)
        turns = group.turn_courses
        n_times = len(group.times)
        data = np.full((group.info["nchan"], n_times), np.nan)
        powers = np.full((group.n_sources + 1, n_times), np.nan)
        if group.data is not None and group.residual_power is not None:
            data = group.data.mean(axis=0)
            powers[0], powers[-1] = group.residual_power.sum(axis=0)
        return cls(
            n_sources=group.n_sources,
            comment=" + ".join(group.conditions),
            info=group.info,
            nave=len(group.subjects),
            times=group.times,
            data=data,
            envelopes=None if group.envelopes is None else group.envelopes.mean(axis=0),
            topographies=group.topographies,
            time_courses=courses,
            residual_power=powers,
            positions=group.positions,
            orientations=group.orientations,
            position_covariances=group.position_covariances,
            moment_errors=_moment_errors(group, courses),
            source_space=group.source_space,
            turn_orientations=group.turn_orientations,
            turn_topographies=group.turn_topographies,
            turn_courses=None
            if turns is None
            else np.nanmean(turns, axis=0).mean(axis=0),
        )


def _moment_errors(group: GroupSourceCounts, courses: Array) -> Array | None:
    """Return the standard errors over people along each dipole, and those across it."""
    if group.orientation_errors is None:
        return None
    has = ~np.isnan(group.time_courses).all(axis=(1, 2, 3))
    own = np.nanmean(group.time_courses[has], axis=1)
    along = np.full_like(courses, np.nan)
    if len(own) > 1:
        along = own.std(axis=0, ddof=1) / np.sqrt(len(own))
    return np.stack(
        [along, group.orientation_errors[:, None] * np.abs(courses)], axis=1
    )
