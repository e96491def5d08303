"""Fit one model to a group's people, or to one person's conditions."""

from statistics import median_low

import mne
import numpy as np

from .._typing import Array
from .._utils import name_some, warning_kind
from ..fitting._dipole import fields, positions_of
from ..methods.dipoles._group import GroupModel, count_conditions, count_shared
from ..methods.dipoles._method import DipoleTest
from ..prepare._recording import Setup
from ..prepare.check._units import OTHER_UNIT, UNIT_REMEDY
from ..prepare.group._common_space import CommonSpace
from ..prepare.group._people import CommonTimes
from ..results._group import GroupSourceCounts
from ..results.summaries._group import limit_warnings
from ._context import describe_setup, source_space_of
from ._person import Counted, Person

_ALIKE = 0.7  # A correlation of two time courses.


def _conditions(counted: dict[str, Counted]) -> list[str]:
    return list(dict.fromkeys(name for one in counted.values() for name in one.results))


def _by_person(counted: dict[str, Counted]) -> list[str]:
    """Return the check's warnings, each kind once, with the people whom it concerns."""
    people: dict[str, dict[str, str]] = {}
    for name, one in counted.items():
        for text in one.warnings:
            people.setdefault(warning_kind(text), {}).setdefault(name, text)
    return [
        f"In {name_some(texts, len(texts))}: {next(iter(texts.values()))}"
        for texts in people.values()
    ]


def in_other_units(counted: dict[str, Counted]) -> dict[str, str]:
    """Return the reason for leaving out each person whose numbers are unlike the others'."""
    sizes = [
        (float(np.linalg.norm(data.astype(float))), name)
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


def assemble_group(
    counted: dict[str, Counted],
    failures: dict[str, str],
    times: CommonTimes,
    setup: Setup,
    method: DipoleTest,
    model: GroupModel,
    courses: Array,
    info: mne.Info,
) -> GroupSourceCounts:
    """Return the result, from what `fit_people` or `fit_person` gives."""
    indices = np.array([source.index for source in model.sources], int)
    signs, sources = _signs(courses), model.sources
    return GroupSourceCounts(
        subjects=list(counted),
        conditions=_conditions(counted),
        times=times.times,
        info=info,
        results={name: one.results for name, one in counted.items()},
        failures=failures,
        warnings=_by_person(counted) + model.warnings,
        options=method._options(),
        settings=describe_setup(setup, None),
        source_space=source_space_of(setup.forward, indices),
        positions=positions_of(sources),
        orientations=np.reshape([s.orientation for s in sources], (-1, 3))
        * signs[:, None],
        topographies=model.whitener.colorer
        @ fields(sources, model.whitener.rank)
        * signs,
        time_courses=courses * signs[:, None],
    )


def fit_people(
    counted: dict[str, Counted],
    space: CommonSpace,
    method: DipoleTest,
    max_sources: int | None,
) -> tuple[GroupModel, Array, mne.Info]:
    """Return the shared model, the time courses, and the channels."""
    conditions = _conditions(counted)
    rank, n_times = next(iter(next(iter(counted.values())).data.values())).shape
    data = np.zeros((len(counted), rank, len(conditions), n_times), np.float32)
    has = np.array(
        [[name in one.data for name in conditions] for one in counted.values()]
    )
    for row, one in zip(data, counted.values(), strict=True):
        for name in list(one.data):
            row[:, conditions.index(name)] = one.data.pop(name)
    scale = np.abs(data).max() or 1  # Keeps squares within single precision.
    data /= scale
    model = count_shared(data, space, method.alpha, max_sources)
    filters = scale * model.filters @ space.basis.colorer
    courses = np.array([np.einsum("sr,rct->cst", filters, one) for one in data])
    return model, np.where(has[..., None, None], courses, np.nan), space.info


def fit_person(
    person: Person, times: CommonTimes, method: DipoleTest, max_sources: int | None
) -> tuple[GroupModel, Array, mne.Info]:
    """Return one person's model, the time courses, and the channels."""
    prepared = person.recordings(times, jointly=True)
    if len({tuple(recording.info["ch_names"]) for recording, _ in prepared}) > 1:
        raise ValueError(
            "The conditions' channels are in different orders. Call reorder_channels."
        )
    model = count_conditions(
        [r.problem(span) for r, span in prepared], method, max_sources
    )
    courses = [
        model.filters @ r.reader.average[:, slice(*span)] for r, span in prepared
    ]
    return model, np.array([courses]), prepared[0][0].info


def _signs(courses: Array) -> Array:
    """Return what turns each source so that its mean peaks upward.

    One that is like the one before, as in a pair, takes that one's sign.
    """
    mean = np.hstack(list(np.nanmean(courses, axis=0)))
    signs = np.where(mean.max(axis=1) < -mean.min(axis=1), -1.0, 1.0)
    units = mean / np.linalg.norm(mean, axis=1, keepdims=True)
    for k, likeness in enumerate(np.sum(units[1:] * units[:-1], axis=1), start=1):
        signs[k] = (
            signs[k - 1] * np.sign(likeness) if abs(likeness) > _ALIKE else signs[k]
        )
    return signs


def group_warnings(group: GroupSourceCounts) -> list[str]:
    """Name who was left out, and pass on the doubts about the people's own data."""
    left_out = [
        f"{name} was left out. {reason}" for name, reason in group.failures.items()
    ]
    own = [r.warnings for results in group.results.values() for r in results.values()]
    doubtful = sum(map(bool, own))
    note = (
        f"{doubtful} of the people's own {len(own)} counts have warnings, which "
        "to_data_frame('counts') lists."
    )
    return left_out + limit_warnings(group) + [note] * bool(doubtful)
