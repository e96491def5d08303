"""Fit a given number of dipoles, which the user may start, fix or mirror."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigh
from scipy.spatial.distance import pdist

from .._utils import ROUNDING, Array, check_integer
from ..detect._base import Detection
from ..dipoles._confidence import Fit
from ..dipoles._leadfield import Leadfield, interpolator, make_leadfield
from ..dipoles._refine import MIRROR, Constraints, add_source, refine
from ..dipoles._scan import Scanner, Source, alternate, fields, residual
from ..noise._whitening import noise_whitener
from ..prepare._problem import Problem, principal_components
from ..prepare._whitener import Whitener
from ..selection._decision import Decision, decision_for
from ..selection._nested import Columns, NestedFits
from ._base import Method, dipole_limit
from ._dipole_test import DipoleTest, Search, describe, detect, with_own_noise

# In metres. No place in a head lies further from its origin, and nearer ones are the same.
_FURTHEST = 0.25
_SAME_PLACE = 0.001
# In metres. A pair starts at least so far from the midline, unless the user says otherwise.
_LATERAL = 0.04
# In grid steps, the furthest that a start may lie from a location of the forward.
_OUTSIDE = 1.0

_TOLERANCE = 1e-7
_ONLY_NOISE = (
    "Nothing in this window stands out of the noise, so the dipoles were fitted to its "
    "strongest components, which may be only noise."
)


@dataclass(frozen=True)
class Steering:
    """The first dipoles' positions (n, 3) at the ``start``, and the ``constraints`` on all."""

    start: Array
    constraints: Constraints

    @classmethod
    def of(cls, start: Any, fixed: Any, mirrored: Any, n_dipoles: int) -> "Steering":
        """Check the arguments of `FixedCount`."""
        places = _checked_start(start, n_dipoles)
        held = _checked_indices("fixed", fixed, len(places), "positions in start")
        pairs = _checked_indices("mirrored", mirrored, n_dipoles, "dipoles")
        if len(pairs) and np.shape(mirrored)[-1:] != (2,):
            raise ValueError(
                f"mirrored must be pairs, such as [(0, 1)], got {mirrored!r}."
            )
        if len(set(pairs)) < len(pairs):
            raise ValueError(
                f"mirrored names a dipole twice, in {mirrored!r}. Name each once."
            )
        ordered = tuple(
            (min(p), max(p)) for p in zip(pairs[::2], pairs[1::2], strict=True)
        )
        constraints = Constraints(fixed=tuple(held), mirrored=ordered)
        for pair in ordered:
            _make_symmetric(places, pair, held)
        return cls(places, constraints)

    @property
    def is_steered(self) -> bool:
        """Whether the user has named any dipole by its index."""
        return bool(len(self.start) or self.constraints.mirrored)

    def within(self, usual: Constraints) -> "Steering":
        """Add the default's constraints, but let dipoles be as close as the user starts them."""
        distance = pdist(self.start).min(initial=usual.min_distance)
        constraints = replace(
            self.constraints, min_distance=distance, ridge=usual.ridge
        )
        return replace(self, constraints=constraints)

    def fit(self, scanner: Scanner, n_dipoles: int) -> list[Source]:
        """Place the started dipoles, add the others one by one, and let all move that may."""
        leadfield, data = scanner.leadfield, scanner.data
        placed = {
            k: _placed(leadfield, data, p, [], f"start[{k}]")
            for k, p in enumerate(self.start)
        }
        for k in [*placed] * 2:  # Each one's best direction depends on the others'.
            others = [source for j, source in placed.items() if j != k]
            placed[k] = _placed(
                leadfield, data, placed[k].position, others, f"start[{k}]"
            )
        partners = dict(self.constraints.mirrored)
        for k in range(n_dipoles):
            if k not in placed:
                placed[k] = self._added(scanner, list(placed.values()), k in partners)
            if k in partners and partners[k] not in placed:
                image = MIRROR * placed[k].position
                name = f"The mirror image of dipole {k}"
                placed[partners[k]] = _placed(
                    leadfield, data, image, list(placed.values()), name
                )
        sources = [placed[k] for k in range(n_dipoles)]
        return refine(leadfield, data, sources, _TOLERANCE, self.constraints)

    @staticmethod
    def _added(scanner: Scanner, others: list[Source], in_pair: bool) -> Source:
        """Scan for one more. One dipole fits a pair near the midline, which is no start."""
        best = scanner.best(others)
        if not in_pair:
            return best
        places = scanner.leadfield.gain.positions
        aside = np.r_[
            np.copysign(max(abs(best.position[0]), _LATERAL), best.position[0]),
            best.position[1:],
        ]
        model = interpolator(scanner.leadfield)
        nearest = places[model.nearest(np.array([aside, MIRROR * aside]))]
        # Of the two, the one that had to move in has its mirror image inside too.
        inner = nearest[np.abs(nearest[:, 0]).argmin()]
        return _placed(
            scanner.leadfield, scanner.data, inner, others, "A mirrored dipole"
        )


def _checked_start(start: Any, n_dipoles: int) -> Array:
    try:
        places = np.array([] if start is None else start, float, ndmin=2)
    except (TypeError, ValueError):
        places = np.full((1, 1), np.nan)
    if not places.size:
        return np.zeros((0, 3))
    if places.shape[1:] != (3,) or not np.isfinite(places).all():
        raise ValueError(
            f"start must be positions of shape (n, 3) in metres, got {start!r}."
        )
    if len(places) > n_dipoles:
        raise ValueError(
            f"start has {len(places)} positions for {n_dipoles} dipoles. Raise n_dipoles."
        )
    if (reach := np.linalg.norm(places, axis=1).max()) > _FURTHEST:
        raise ValueError(
            f"A position in start lies {reach:.3g} m from the head's origin, so it is in another "
            "unit, such as millimetres. Give it in metres."
        )
    if np.any(pdist(places) < _SAME_PLACE):
        raise ValueError("start has the same position twice. Remove one, or move it.")
    return places


def _checked_indices(name: str, given: Any, count: int, what: str) -> list[int]:
    indices = np.ravel(np.array(() if given is None else given, object)).tolist()
    if not all(
        isinstance(k, Integral) and not isinstance(k, bool) and 0 <= int(k) < count
        for k in indices
    ):
        raise ValueError(
            f"{name} must hold indices from 0 of the {count} {what}, got {given!r}."
        )
    return [int(k) for k in indices]


def _make_symmetric(places: Array, pair: tuple[int, int], fixed: list[int]) -> None:
    """Move a started pair to mirror images: the free one to the fixed one's, or both halfway."""
    one, other = pair
    if one >= len(places):
        return
    image = MIRROR * places[other] if other < len(places) else places[one]
    if {one, other} <= set(fixed):
        if np.linalg.norm(image - places[one]) > _SAME_PLACE:
            raise ValueError(
                f"Dipoles {one} and {other} are fixed and mirrored, but their starts are no "
                "mirror images. Free one, or give them opposite x and the same y and z."
            )
        return
    same_side = image[0] * places[one, 0] < 0
    if one not in fixed:
        places[one] = image if other in fixed else (places[one] + image) / 2
    if 2 * abs(places[one, 0]) < _SAME_PLACE or same_side:
        raise ValueError(
            f"The mirrored dipoles {one} and {other} must start on opposite sides of the "
            "midline. Give them opposite x."
        )
    if other < len(places):
        places[other] = MIRROR * places[one]


def _placed(
    leadfield: Leadfield, data: Array, place: Array, others: list[Source], name: str
) -> Source:
    """Return the dipole at a place whose direction fits best beside the others."""
    model = interpolator(leadfield)
    gain = leadfield.gain
    index = int(model.nearest(place[None])[0])
    distance = np.linalg.norm(gain.positions[index] - place)
    local = model.local_gain(index, place) if model.can_interpolate else None
    allowed = _SAME_PLACE if local is None else _OUTSIDE * model.typical_spacing
    if distance > allowed:
        raise ValueError(
            f"{name} lies outside the source space, {1e3 * distance:.0f} mm from its nearest "
            "location. Give a place inside it, in head coordinates and metres."
        )
    if local is None:
        moments = gain.directions[index]
        fields = gain.scale * gain.fields(np.array([index]))[0].astype(float)
    else:
        moments = np.eye(3)
        fields = local[0]
    projected = residual(fields.T, others).T / np.linalg.norm(fields)
    seen = projected @ data
    weights = eigh(
        seen @ seen.T, projected @ projected.T + ROUNDING * np.eye(len(projected))
    )[1][:, -1]
    weights /= np.linalg.norm(weights) * (
        np.sign(weights[0]) if len(weights) == 1 else 1
    )
    return Source(index, place, weights @ moments, weights @ fields)


@dataclass(frozen=True)
class FixedCount(Method):
    """A given number of dipoles, which may be started, fixed or mirrored.

    They are fitted as the default's are: to the fields that it detects, with its noise, its
    weights and its removal of artefacts. So dipoles that start at a count's positions stay there.
    The result has the same table, figures and file, but no probabilities. These dipoles do not
    turn.

    Parameters
    ----------
    n_dipoles : int
        How many to fit.
    start : array-like, shape (n, 3) | None
        Where the first dipoles start, in head coordinates and metres. They move to the nearest
        optimum, and any further dipoles are found by scanning. With ``start`` or ``mirrored``,
        the sources keep the order of their indices.
    fixed : sequence of int
        The indices, from 0, of those that stay at their ``start``. Their directions are fitted.
    mirrored : sequence of tuple of int
        Pairs of indices, such as ``[(0, 1)]``, whose positions stay mirror images about the
        plane x = 0. A pair that does not start so is moved there first.

    See Also
    --------
    DipoleTest : The default with a forward.
    fit_dipoles : Fit dipoles by plain least squares.
    """

    n_dipoles: int
    start: ArrayLike | None = None
    fixed: Sequence[int] = ()
    mirrored: Sequence[tuple[int, int]] = ()
    _fits_dipoles: ClassVar[bool] = True

    def __post_init__(self) -> None:
        """Check the options, and keep copies of them."""
        check_integer("n_dipoles", self.n_dipoles, 0)
        steering = self._steering()
        start = (
            None if self.start is None else tuple(map(tuple, steering.start.tolist()))
        )
        object.__setattr__(self, "start", start)
        object.__setattr__(self, "fixed", steering.constraints.fixed)
        object.__setattr__(self, "mirrored", steering.constraints.mirrored)

    @property
    def name(self) -> str:
        """The method's name, as the result reports it."""
        return "fixed_count"

    def _steering(self) -> Steering:
        return Steering.of(self.start, self.fixed, self.mirrored, self.n_dipoles)

    def _count(
        self, problem: Problem, max_sources: int | None, rng: np.random.Generator
    ) -> Decision:
        problem, threshold = with_own_noise(problem), -np.log10(DipoleTest.alpha)
        dipole_limit(problem, self.n_dipoles)
        assert problem.gain is not None
        found, artefacts = detect([problem], threshold)
        detection, warnings = artefacts.detection, artefacts.warnings
        if detection.strongest <= threshold:
            detection = _leading_components(found, detection.whitener, self.n_dipoles)
            warnings += [_ONLY_NOISE] if self.n_dipoles else []
        columns = Columns.of(detection, problem.gain, threshold)
        search = NestedFits(columns, self.n_dipoles).search
        steering = self._steering().within(search.constraints)
        sources = steering.fit(Scanner(search.leadfield, search.data), self.n_dipoles)
        decision = decision_for(sources, search, columns)
        assert decision.fit is not None
        decision = replace(
            decision,
            fit=replace(decision.fit, constraints=steering.constraints),
            ordered=steering.is_steered,
            warnings=warnings + decision.warnings,
        )
        return describe(problem, found, decision, threshold)


def _leading_components(found: Search, whitener: Whitener, count: int) -> Detection:
    """Return the window's principal components as fields with no evidence."""
    patterns, powers = principal_components(found.scatter, max(count, 1))
    evidence = np.zeros(len(powers))
    detection = Detection.of(found.whitener, patterns * np.sqrt(powers), evidence, 0.0)
    return detection.in_space_of(whitener)


@dataclass(frozen=True)
class LeastSquares(Method):
    """Alternating Projections on the spatially whitened window, on the grid or off it."""

    n_dipoles: int
    refine: bool
    _fits_dipoles: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """The name that errors mention."""
        return "fit_dipoles"

    def _count(
        self, problem: Problem, max_sources: int | None, rng: np.random.Generator
    ) -> Decision:
        dipole_limit(problem, self.n_dipoles)
        assert problem.gain is not None
        whitener, warnings = noise_whitener(problem)
        scatter = problem.with_whitener(whitener).scatter
        directions, powers = principal_components(scatter, problem.n_times)
        fit = Fit(
            make_leadfield(problem.gain, whitener.matrix), directions * np.sqrt(powers)
        )
        scanner = Scanner(fit.leadfield, fit.data)
        sources: list[Source] = []
        for _ in range(self.n_dipoles):
            if self.refine:
                sources = add_source(scanner, sources, _TOLERANCE)
            else:
                sources = [*sources, scanner.best(sources)]
        sources = sources if self.refine else alternate(scanner, sources)
        return Decision(
            n_sources=self.n_dipoles,
            statistic=np.zeros(0),
            threshold=None,
            label="",
            limit=self.n_dipoles + 1,
            whitener=whitener,
            models=[
                fields(sources[: k + 1], whitener.rank) for k in range(self.n_dipoles)
            ],
            sources=sources,
            fit=fit,
            warnings=warnings,
        )
