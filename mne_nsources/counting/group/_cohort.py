"""Hold the people's data in one array, and leave out those who would spoil the group."""

from dataclasses import dataclass, replace
from statistics import median_low

import numpy as np

from ..._typing import Array
from ..._utils import name_some
from ...detection.people._unlike import find_copies, find_unlike
from ...prepare.check._units import OTHER_UNIT, UNIT_REMEDY
from ._person import PersonData

_COPY = "Its data are a copy of those of {}, and a copy is no replicate. Remove one of them."
_INVERTED = (
    "Its response is the opposite of the others'. If it was saved with negative up, or its "
    "difference was taken the other way round, multiply it by -1."
)
_LACKING = (
    "The data of {} show little of the response that the others share. They were kept. Check "
    "their events, their channel names and their noise."
)


@dataclass(frozen=True)
class Cohort:
    """The people of a group.

    Attributes
    ----------
    names, conditions : list of str
        The people, and the conditions of any of them.
    data : array, shape (n_people, rank, n_conditions, n_columns)
        Their `PersonData.data` over ``scale``, and zero where a person lacks a condition.
    has : array of bool, shape (n_people, n_conditions)
        Who has which condition.
    scale : float
        It keeps squares within single precision.
    """

    names: list[str]
    conditions: list[str]
    data: Array
    has: Array
    scale: float

    @classmethod
    def of(cls, counted: dict[str, PersonData]) -> "Cohort":
        """Take the data out of ``counted``, so that they are held only once."""
        own = [one.data for one in counted.values()]
        conditions = list(dict.fromkeys(name for data in own for name in data))
        rank, n_columns = own[0][conditions[0]].shape
        data = np.zeros((len(own), rank, len(conditions), n_columns), np.float32)
        has = np.array([[name in one for name in conditions] for one in own])
        for row, one in zip(data, own, strict=True):
            for name in list(one):
                row[:, conditions.index(name)] = one.pop(name)
        scale = float(max(data.max(), -data.min())) or 1.0
        data /= scale
        return cls(list(counted), conditions, data, has, scale)

    def without(self, names: dict[str, str]) -> "Cohort":
        """Return the other people, and their conditions."""
        kept = np.array([name not in names for name in self.names])
        if kept.all():
            return self
        used = self.has[kept].any(axis=0)
        return replace(
            self,
            names=[name for name in self.names if name not in names],
            conditions=[self.conditions[k] for k in np.flatnonzero(used)],
            data=self.data[kept][:, :, used],
            has=self.has[kept][:, used],
        )


def in_other_units(counted: dict[str, PersonData], in_band: bool) -> dict[str, str]:
    """Return the reason for leaving out each person whose numbers are unlike the others'."""
    exponent = 0.5 if in_band else 1  # A band's data are powers.
    sizes = [
        (float(np.linalg.norm(data.astype(float))) ** exponent, name)
        for name, one in counted.items()
        for data in one.data.values()
        if data.any()
    ]
    usual = median_low([size for size, _ in sizes] or [1.0])
    return {
        name: f"Its data are {size / usual:.1g} times as large as the others', so they are "
        f"in another unit. {UNIT_REMEDY}"
        for size, name in sizes
        if not usual / OTHER_UNIT < size < usual * OTHER_UNIT
    }


def copied(cohort: Cohort) -> dict[str, str]:
    """Return the reason for leaving out each person who repeats another."""
    names = cohort.names
    return {
        names[k]: _COPY.format(names[j]) for k, j in find_copies(cohort.data).items()
    }


def unlike(cohort: Cohort, n_times: int) -> tuple[dict[str, str], list[str]]:
    """Return the reason for leaving out each inverted person, and warnings about others."""
    inverted, lacking = find_unlike(cohort.data[..., -n_times:])
    names = [cohort.names[k] for k in lacking]
    warnings = [_LACKING.format(name_some(names, len(names)))] if names else []
    return {cohort.names[k]: _INVERTED for k in inverted}, warnings
