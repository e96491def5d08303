"""Fit one model to many people, or to one person's conditions."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from ..._typing import Array
from ..._utils import make_rng
from ...detection._people import detect_shared
from ...detection._replicates import can_flip
from ...fitting._dipole import Source, fields
from ...fitting.inference._edge import edge_warnings
from ...fitting.inference._moments import visible_part
from ...fitting.inference._precision import Fit
from ...prepare._problem import Problem
from ...prepare.covariance._whitener import Whitener
from ...prepare.group._common_space import CommonSpace
from ...selection._select import select
from .._dipolar import dipole_limit
from ._method import DipoleTest

_FEW_PEOPLE = (
    "With only {} people, chance agreement cannot be ruled out at this false-alarm rate. A "
    "source that two of them have can count as shared. Add more people."
)
_AT_LIMIT = (
    "The count reached its limit of {}, so there may be more. Raise max_sources."
)


@dataclass(frozen=True)
class GroupModel:
    """The ``sources``, strongest first, in the space of ``whitener``, and the ``warnings``."""

    sources: list[Source]
    whitener: Whitener
    warnings: list[str]

    @property
    def filters(self) -> Array:
        """The rows (n_sources, n_channels) that give the time courses, by least squares."""
        return np.asarray(
            np.linalg.pinv(fields(self.sources, self.whitener.rank))
            @ self.whitener.matrix
        )


def count_shared(
    data: Array, space: CommonSpace, alpha: float, max_sources: int | None
) -> GroupModel:
    """Count the dipoles in data (n_people, rank, n_conditions, n_times) that people share."""
    problem = Problem(partial(iter, []), data.shape[-1], space.basis, gain=space.gain)
    limit, threshold = dipole_limit(problem, max_sources), float(-np.log10(alpha))
    most = max(limit, dipole_limit(problem, None))
    detection = detect_shared(data, space.basis, threshold, most)
    found = select(detection, space.gain, threshold, limit, most)
    warnings = [] if can_flip(len(data), threshold) else [_FEW_PEOPLE.format(len(data))]
    model = GroupModel(found.sources, found.whitener, warnings + found.warnings)
    mean = space.basis.colorer @ data.mean(axis=0).reshape(data.shape[1], -1)
    return _described(model, found.fit, mean, limit)


def count_conditions(
    problems: list[Problem], method: DipoleTest, max_sources: int | None
) -> GroupModel:
    """Count one person's conditions as the pieces of one window, with all their baselines."""
    pieces = list(chain.from_iterable(problem.pieces() for problem in problems))
    joined = replace(
        problems[0],
        pieces=partial(iter, pieces),
        n_times=sum(problem.n_times for problem in problems),
        noise=[stretch for problem in problems for stretch in problem.noise],
        quiet=[stretch for problem in problems for stretch in problem.quiet],
    )
    decision = method._count(joined, max_sources, make_rng(None))
    assert decision.fit is not None
    model = GroupModel(decision.sources, decision.whitener, decision.warnings)
    data = np.hstack([piece.data for piece in pieces])
    return _described(model, decision.fit, data, decision.limit)


def _described(model: GroupModel, fit: Fit, data: Array, limit: int) -> GroupModel:
    """Drop the moments that the sensors hardly see, and order the sources by their power.

    That is the power of their fields in ``data`` (n_channels, n_times), since a deep dipole's
    large moment says little of its part in the response.
    """
    warnings = model.warnings + edge_warnings(fit, model.sources)
    sources = [visible_part(fit.leadfield, s, model.whitener)[0] for s in model.sources]
    model = replace(model, sources=sources)
    sizes = np.linalg.norm(fields(sources, model.whitener.rank), axis=0)
    powers = np.sum((model.filters @ data) ** 2, axis=1) * sizes**2
    if len(sources) >= limit:
        warnings.append(_AT_LIMIT.format(limit))
    return GroupModel(
        [sources[k] for k in np.argsort(-powers)], model.whitener, warnings
    )
