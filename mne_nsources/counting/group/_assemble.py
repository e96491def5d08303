"""Turn a group's model into a result for the user."""

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np

from ..._typing import Array
from ...fitting._dipole import positions_of, split_turns, turn_orientations, turning
from ...fitting.inference._confidence import dipole_axes, radial_directions
from ...methods.dipoles._group import GroupModel
from ...prepare.group._times import CommonTimes
from ...results.group._result import GroupSourceCounts
from ...selection._reliability import reliability_of
from .._context import electrodes_of, source_space_of
from ._measure import Measurements
from ._person import PersonData
from ._warnings import check_warnings

_OF_EACH_SOURCE = "time_courses", "baseline_courses", "frequencies", "power_ratios"
_ALIKE = 0.7  # A correlation of two time courses.


@dataclass(frozen=True)
class FittedGroup:
    """A ``model``, what was ``measured`` by it, and the channels of both."""

    model: GroupModel
    measured: Measurements
    info: mne.Info


def assemble_group(
    counted: dict[str, PersonData],
    conditions: list[str],
    times: CommonTimes,
    forward: mne.Forward,
    fitted: FittedGroup,
) -> GroupSourceCounts:
    """Return the result, with the strongest source first; the caller adds the arguments."""
    model, measured = fitted.model, fitted.measured
    measured, turn_courses = _without_turns(measured, model)
    fields, turn_fields = split_turns(model.fields, model.sources, 1)
    order = _strongest_first(model, measured)
    sources = [model.sources[k] for k in order]
    signs = _signs(measured.time_courses[:, :, order])
    orientations = np.reshape([s.orientation for s in sources], (-1, 3))
    radial = radial_directions(
        model.fit, sources, electrodes_of(fitted.info), model.whitener
    )
    space = source_space_of(forward, np.array([s.index for s in sources], int))
    assert model.findings.evidence is not None
    group = GroupSourceCounts(
        subjects=list(counted),
        conditions=conditions,
        times=times.times,
        info=fitted.info,
        results={name: one.results for name, one in counted.items()},
        failures={},
        warnings=check_warnings(counted) + model.warnings,
        options={},
        settings={},
        source_space=space | {"radial": radial.tolist()},
        positions=positions_of(sources),
        orientations=orientations * signs[:, None],
        topographies=model.weighting.colorer @ fields[:, order] * signs,
        evidence=model.findings.evidence[order],
        n_sources_range=model.findings.n_sources_range,
        whitener=model.weighting.matrix,
        unexplained=model.findings.unexplained,
        **_in_order(measured, order, signs),
    )
    if turning(sources):
        group.turn_orientations = turn_orientations(sources)
        group.turn_topographies = model.weighting.colorer @ turn_fields[:, order]
        group.turn_courses = turn_courses[:, :, order]
    if model.errors is not None:
        places, directions = (errors[order] for errors in model.errors)
        group.position_covariances = places
        group.reliability = reliability_of(places, model.findings.evidence[order])
        group.orientation_errors = _turns(directions, orientations, radial)
    return group


def _without_turns(
    measured: Measurements, model: GroupModel
) -> tuple[Measurements, Array]:
    """Return what was measured along the main directions, and the time courses of the turns."""
    parts = {
        name: split_turns(values, model.sources, 2)
        for name in _OF_EACH_SOURCE
        if (values := getattr(measured, name)) is not None
    }
    main = {name: values[0] for name, values in parts.items()}
    return replace(measured, **main), parts["time_courses"][1]


def _strongest_first(model: GroupModel, measured: Measurements) -> Array:
    """Order the sources by the power of their fields in the mean, or by how that changes.

    A deep dipole's large moment says little of its part in the response. The two of a symmetric
    pair stand together, with the left one first.
    """
    powers = np.sum(np.nanmean(measured.time_courses, axis=0) ** 2, axis=-1)
    if measured.power_ratios is not None:
        powers *= np.abs(1 - 1 / np.nanmedian(measured.power_ratios, axis=0))
    powers = powers.sum(axis=0) * np.sum(model.fields**2, axis=0)[: len(model.sources)]
    for pair in model.pairs:
        powers[list(pair)] = powers[list(pair)].mean()
    return np.lexsort((positions_of(model.sources)[:, 0], -powers))


def _in_order(measured: Measurements, order: Array, signs: Array) -> dict[str, Any]:
    """Return the measurements by name, with the sources ordered and turned."""
    values = vars(measured).copy()
    for name in _OF_EACH_SOURCE:
        if values[name] is not None:
            turned = signs[:, None] if name.endswith("courses") else 1
            values[name] = values[name][:, :, order] * turned
    return values


def _turns(covariances: Array, orientations: Array, radial: Array) -> Array:
    """Return the standard error in radians of each direction, across it and its depth."""
    pairs = zip(orientations, radial, strict=True)
    across = np.reshape([dipole_axes(*pair)[2] for pair in pairs], (-1, 3))
    return np.asarray(np.sqrt(np.einsum("si,sij,sj->s", across, covariances, across)))


def _signs(courses: Array) -> Array:
    """Return what turns each source so that its mean peaks upward.

    One that is like the one before, as in a pair, takes that one's sign.
    """
    mean = np.hstack(list(np.nanmean(courses, axis=0)))
    signs = np.where(mean.max(axis=1) < -mean.min(axis=1), -1.0, 1.0)
    units = mean / np.linalg.norm(mean, axis=1, keepdims=True)
    for k, likeness in enumerate(np.sum(units[1:] * units[:-1], axis=1), start=1):
        if abs(likeness) > _ALIKE:
            signs[k] = signs[k - 1] * np.sign(likeness)
    return signs
