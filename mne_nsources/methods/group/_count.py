"""Fit one model to many people, or to one person's conditions."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from ... import _constants as const
from ..._typing import Array
from ..._utils import make_rng
from ...fitting._dipole import Source, fields, residual_power
from ...fitting._leadfield import Leadfield, make_leadfield
from ...fitting._mirror import midline
from ...fitting.inference._moments import visible_part
from ...prepare._problem import Problem
from ...prepare.covariance._whitener import Whitener
from ...prepare.group._common_space import CommonSpace
from .._dipolar import dipole_limit, poor_fit_warnings
from ..dipoles._method import DipoleTest
from ._constants import FIT_LOADING, LEAST_SHARE
from ._shared import can_flip, scatter_of, shared_fields, turned_down
from ._topographies import Topography, fit_topographies

# The columns of the gain that are scanned, about a 7.5 mm grid.
_N_FIELDS = 12000
# A pair that leaves less than this share of one dipole's misfit is worth a warning.
_CLOSE_CALL = 0.7
_FEW_PEOPLE = (
    "With only {} people, chance agreement cannot be ruled out at this false-alarm rate. A "
    "source that two of them have can count as shared. Add more people."
)
_PAIR = (
    "One deep source or a bilateral pair: two dipoles at mirrored places fit better than "
    "source {}, though not clearly enough to count as two."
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
    limit = dipole_limit(problem, max_sources)
    warnings = [] if can_flip(len(data), alpha) else [_FEW_PEOPLE.format(len(data))]
    shared = shared_fields(data, alpha, max(limit, dipole_limit(problem, None)))
    if not shared.size:
        return GroupModel([], space.basis, warnings)
    whitener = _between_people(turned_down(data), space.basis)
    shared = whitener.matrix @ space.basis.colorer @ shared
    axes, sizes, _ = np.linalg.svd(shared, full_matrices=False)
    leadfield = make_leadfield(space.gain, whitener.matrix, _N_FIELDS)
    found = fit_topographies(
        leadfield, axes[:, sizes**2 >= LEAST_SHARE * sizes[0] ** 2], limit
    )
    columns = np.transpose([one.field / np.linalg.norm(one.field) for one in found])
    found = [
        found[k]
        for k in np.argsort(-np.sum((np.linalg.pinv(columns) @ shared) ** 2, axis=1))
    ]
    sources = [
        visible_part(leadfield, s, whitener)[0] for one in found for s in one.sources
    ]
    warnings += poor_fit_warnings(residual_power(shared, sources) / np.sum(shared**2))
    warnings += _pair_warnings(found, leadfield) + [_AT_LIMIT.format(limit)] * (
        len(sources) >= limit
    )
    return GroupModel(sources, whitener, warnings)


def _between_people(data: Array, basis: Whitener) -> Whitener:
    """Whiten mildly for how people differ from their mean."""
    counts = np.maximum(data.any(axis=(1, 3)).sum(axis=0), 1)[:, None]
    totals = data.sum(axis=0, keepdims=True) / np.sqrt(counts)
    variances, vectors = np.linalg.eigh(scatter_of(data) - scatter_of(totals))
    variances = np.maximum(variances, 0)
    return basis.rewhitened(vectors, variances / (variances.mean() or 1) + FIT_LOADING)


def _pair_warnings(found: list[Topography], leadfield: Leadfield) -> list[str]:
    numbers = np.cumsum([len(one.sources) for one in found])
    doubtful = [
        str(number)
        for number, one in zip(numbers, found, strict=True)
        if len(one.sources) == 1
        and one.pair_share < _CLOSE_CALL
        and abs(one.sources[0].position[0] - midline(leadfield)) < const.PATCH_WIDTH
    ]
    return [_PAIR.format(", and than source ".join(doubtful))] if doubtful else []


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
    sources = [
        visible_part(decision.fit.leadfield, s, decision.whitener)[0]
        for s in decision.sources
    ]
    warnings = decision.warnings + [_AT_LIMIT.format(decision.limit)] * (
        len(sources) >= decision.limit
    )
    model = GroupModel(sources, decision.whitener, warnings)
    powers = sum(np.sum((model.filters @ piece.data) ** 2, axis=1) for piece in pieces)
    return replace(model, sources=[sources[k] for k in np.argsort(-powers)])
