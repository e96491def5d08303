"""Fit one model to many people, or to one person's conditions."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, combinations

import numpy as np
from scipy.special import chdtri, fdtrc, ndtri, stdtrit

from .. import _constants as const
from .._describe import all_warnings, with_visible_moments
from .._utils import ROUNDING, Array
from ..detect._base import MAX_EVIDENCE
from ..detect._replicates import (
    SharedFields,
    detect_shared,
    detect_shared_changes,
    enough_to_flip,
)
from ..dipoles._confidence import (
    fixed_directions,
    source_covariances,
)
from ..dipoles._refine import MIRROR, displaced
from ..dipoles._scan import Source, fields, midline, positions_of
from ..methods._base import dipole_limits
from ..methods._dipole_test import count_dipoles
from ..prepare._problem import Problem
from ..prepare._spectra import Band
from ..prepare._whitener import Whitener
from ..selection._artefacts import separate_artefacts
from ..selection._decision import Decision, select
from ..selection._nested import DipoleSearch, own_fields
from ._align import CommonSpace

_FEW_PEOPLE = (
    "With only {} people, chance agreement cannot be ruled out at this false-alarm rate. A "
    "source that two of them have can count as shared, and a weak one is missed. Add more people."
)
_NONE_SHARED = (
    "No source stands out of how these {} people differ. That does not show that they share "
    "none: the group may be too small to tell. Add more people, or narrow the window."
)
_NO_NOISE = (
    "One person's count needs to know the noise. Pass noise_cov, data with a baseline, or more "
    "people."
)

# What three free coordinates gain from noise alone, but once in a hundred times.
_CHANCE_GAIN = chdtri(3, 0.01)

_UPPER_QUANTILE = 0.975
# In metres. Two or three replicates cannot show an error in every direction.
_LEAST_ERROR = 0.001


@dataclass(frozen=True)
class GroupModel:
    """A ``decision`` on several recordings, and the ``errors`` of its dipoles if those are known.

    They are the covariances (n_sources, 3, 3) of the positions, and those of the directions.
    """

    decision: Decision
    errors: tuple[Array, Array] | None

    @property
    def sources(self) -> list[Source]:
        """The dipoles."""
        return self.decision.sources

    @property
    def whitener(self) -> Whitener:
        """The space that they were fitted in."""
        return self.decision.whitener

    @property
    def fields(self) -> Array:
        """Their fields in that space, one for each source and each turn."""
        return fields(self.sources, self.whitener.rank)


def count_shared(
    data: Array,
    space: CommonSpace,
    alpha: float,
    max_sources: int | None,
    band: Band | None = None,
    rises_only: bool = False,
) -> GroupModel:
    """Count the dipoles that people share.

    ``data`` (n_people, rank, n_conditions, n_columns) are waveforms, or with a ``band`` the
    covariances of the window and of the noise.
    """
    problem = Problem(partial(iter, []), data.shape[-1], space.basis, gain=space.gain)
    threshold = float(-np.log10(alpha))
    limit, most = dipole_limits(problem, max_sources)
    # Signs and resamplings go by a person's place, which their own data set.
    data = data[np.argsort(np.einsum("prct,prct->p", data, data), kind="stable")]
    if band:
        shared = detect_shared_changes(
            data, space.basis, space.gain, threshold, most, band, rises_only
        )
    else:
        shared = detect_shared(data, space.basis, threshold, most)
    artefacts = separate_artefacts(shared.detection, space.gain, threshold)
    found = select(artefacts, space.gain, threshold, limit, most)
    if not enough_to_flip(len(data), threshold):
        found = replace(
            found, warnings=[_FEW_PEOPLE.format(len(data)), *found.warnings]
        )
    if not found.sources:
        return _model(found.with_hidden_source([_NONE_SHARED.format(len(data))]), None)
    return _model(*_resampled(found, shared))


def _resampled(
    found: Decision, shared: SharedFields
) -> tuple[Decision, tuple[Array, Array]]:
    """Make pairs symmetric, and measure the dipoles' errors by resampling the people."""
    assert found.search is not None
    held, sources = with_symmetric_pairs(found.search, found.sources)
    own = found.whitener.matrix @ shared.detection.whitener.colorer @ shared.own
    errors = resampled_errors(sources, resampled_fits(held, sources, own), len(own))
    evidence = _agreement(sources, own[..., shared.detection.weights > 0])
    return replace(found, sources=sources, search=held, evidence=evidence), errors


def _agreement(sources: list[Source], own: Array) -> Array:
    """Return the evidence that the people agree in what only each source explains.

    That is an F-test of their mean against their scatter, over their ``own`` fields
    (n_people, rank, n_fields).
    """
    seen = own_fields(sources, own.shape[1]) @ own
    n_people, _, n_fields = seen.shape
    errors = np.maximum(seen.var(axis=0, ddof=1).sum(axis=1) / n_people, ROUNDING)
    chances = fdtrc(
        n_fields,
        n_fields * (n_people - 1),
        np.sum(seen.mean(axis=0) ** 2, axis=1) / errors,
    )
    return np.asarray(-np.log10(np.maximum(chances, 10**-MAX_EVIDENCE)))


def count_conditions(
    problems: list[Problem], alpha: float, max_sources: int | None
) -> GroupModel:
    """Count one person's conditions as the pieces of one window, or pool their rhythms."""
    first = problems[0]
    if first.whitener.origin == "blind" and not first.band:
        raise ValueError(_NO_NOISE)
    found = count_dipoles(
        problems if first.band else [_joined(problems)], alpha, max_sources
    )
    assert found.fit is not None
    return _model(found, source_covariances(found.fit, found.sources))


def _joined(problems: list[Problem]) -> Problem:
    """Return the windows as the pieces of one, with all their baselines."""
    pieces = list(chain.from_iterable(problem.pieces() for problem in problems))
    return replace(
        problems[0],
        pieces=partial(iter, pieces),
        n_times=sum(problem.n_times for problem in problems),
        noise=[stretch for problem in problems for stretch in problem.noise],
        average_noise=[
            stretch for problem in problems for stretch in problem.average_noise
        ],
    )


def _model(found: Decision, errors: tuple[Array, Array] | None) -> GroupModel:
    """Complete a decision as that of a single count is, and add the errors of its dipoles."""
    found = with_visible_moments(replace(found, warnings=all_warnings(found)))[0]
    if not found.sources:
        errors = np.zeros((0, 3, 3)), np.zeros((0, 3, 3))
    elif errors is not None:
        errors = errors[0] + found.scatter, errors[1]
    return GroupModel(found, errors)


def with_symmetric_pairs(
    search: DipoleSearch, sources: list[Source]
) -> tuple[DipoleSearch, list[Source]]:
    """Refit each pair as mirror images, if that costs no more than chance would.

    One brain is not symmetric, but the mean of many nearly is, and a symmetric pair has only
    half as many coordinates to get wrong. Also returns the search that holds the pairs so.
    """
    for pair in _candidates(search, sources):
        if any(set(pair) & set(other) for other in search.constraints.mirrored):
            continue
        mirrored = (*search.constraints.mirrored, pair)
        held = replace(
            search, constraints=replace(search.constraints, mirrored=mirrored)
        )
        trial = held.refined(_symmetric(search, sources, pair))
        if search.misfit(trial) < search.misfit(sources) + _CHANCE_GAIN:
            search = held
            sources = trial
    return search, sources


def _candidates(search: DipoleSearch, sources: list[Source]) -> list[tuple[int, int]]:
    """Return the pairs with a dipole on each side, the most symmetric first."""
    places = positions_of(sources) - [midline(search.leadfield), 0, 0]
    sides = np.sign(places[:, 0]) * (np.abs(places[:, 0]) > const.PATCH_WIDTH)
    pairs = [
        (j, k) for j, k in combinations(range(len(sides)), 2) if sides[j] * sides[k] < 0
    ]
    return sorted(
        pairs, key=lambda p: np.linalg.norm(places[p[0]] - MIRROR * places[p[1]])
    )


def _symmetric(
    search: DipoleSearch, sources: list[Source], pair: tuple[int, int]
) -> list[Source]:
    """Move each dipole of a pair halfway to the other's mirror image."""
    places = positions_of(sources) - [midline(search.leadfield), 0, 0]
    moved = list(sources)
    for one, other in pair, pair[::-1]:
        offset = (MIRROR * places[other] - places[one]) / 2
        moved[one] = displaced(search.leadfield, sources[one], offset)
    return moved


def resampled_fits(
    search: DipoleSearch, sources: list[Source], own: Array
) -> list[list[Source]]:
    """Return the dipoles of each bootstrap sample (Efron, 1979).

    ``own`` (n_replicates, rank, n_fields) are the replicates' fields, of whose mean the data of
    the ``search`` are combinations. Each fit starts from the ``sources``, and keeps their order.
    """
    count = len(own)
    rng = np.random.default_rng(0)
    columns = own @ np.linalg.lstsq(own.mean(axis=0), search.data)[0]
    shares = (
        rng.multinomial(count, np.full(count, 1 / count), const.N_RESAMPLINGS) / count
    )
    return [
        replace(search, data=np.tensordot(share, columns, 1)).refined(sources)
        for share in shares
    ]


def resampled_errors(
    sources: list[Source], fits: list[list[Source]], n_replicates: int
) -> tuple[Array, Array]:
    """Return the covariances (n_sources, 3, 3) of the positions, and those of the directions.

    Few replicates understate their own spread, so these grow as Student's t does.
    """
    student = stdtrit(n_replicates - 1, _UPPER_QUANTILE) / ndtri(_UPPER_QUANTILE)
    factor = student**2 * n_replicates / (n_replicates - 1) / len(fits)
    moves = np.array([positions_of(fit) for fit in fits]) - positions_of(sources)
    first = np.array([source.orientation for source in sources])
    turned = np.array([[source.orientation for source in fit] for fit in fits])
    turns = turned * np.sign(np.sum(turned * first, axis=-1, keepdims=True)) - first
    places, directions = (
        factor * np.einsum("dsi,dsj->sij", x, x) for x in (moves, turns)
    )
    fixed = np.array([fixed_directions(source) for source in sources])
    return places + _LEAST_ERROR**2 * np.eye(3), fixed @ directions @ fixed
