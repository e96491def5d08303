"""The evidence for each dipole of a set."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import chdtri

from .._typing import Array
from ..fitting._dipole import Source, fields, residual, residual_power, span
from ..fitting._leadfield import Leadfield
from ..fitting._refine import refine
from ..fitting._scan import Scanner
from ..fitting._search import add_source
from ..prepare._spectrum import largest_noise_power
from ._dipole_misfit import Misfit, measure_misfit, noise_residuals
from ._dipole_null import NoiseModel

TOLERANCE = 0.1  # A change of chi-square that no decision hangs on.
# A patch of cortex up to this wide can look like two dipoles with one time course,
# the lesser of which then explains up to this share of it.
_PATCH_WIDTH, _PATCH_SHARE = 0.02, 0.3
# A field changes entirely as its source moves by the head's radius, so a relative
# field error e blurs positions by up to e times this.
_HEAD_RADIUS = 0.09
_MAX_BLUR = 0.015
# Twice the edge of ideal noise is more than real noise reaches.
_CLEAR = 2
# Noise that the covariance misses altogether stays under this multiple of the edge.
_CERTAIN = 8
# A sphere leaves up to about this share of a dipole's field in a real head.
_USUAL_ERROR = 0.02


@dataclass(frozen=True)
class Window:
    """A window in units of its noise, with all that judging dipoles in it takes."""

    leadfield: Leadfield
    noise: NoiseModel
    floor: float

    @cached_property
    def powers(self) -> Array:
        """The components' sums of squares."""
        return self.noise.sample.powers / self.noise.variance

    @cached_property
    def data(self) -> Array:
        """The components as columns, shape (rank, n_components)."""
        return np.asarray(self.noise.sample.directions * np.sqrt(self.powers))

    @cached_property
    def n_clear(self) -> int:
        """The components that are too strong to be well-whitened noise."""
        return self._n_above(_CLEAR)

    def _n_above(self, factor: float) -> int:
        edge = largest_noise_power(self.leadfield.rank, self.n_modes, 0.01)
        return int(np.sum(self.powers > factor * edge))

    @cached_property
    def floors(self) -> Array:
        """The least tolerance of each component, as a sum of squares.

        The error of a head model is measured on several sources' fields. Where the
        signal is all one dipole's, a second could absorb all of that error and
        hide it, so the usual size is assumed.
        """
        floors, main = self.floor * self.powers, self.data[:, :1]
        if self.n_clear == 1:
            lone = add_source(
                Scanner(self.leadfield, main), [], TOLERANCE / self.powers[0]
            )
            if residual_power(main, lone) - len(main) < _USUAL_ERROR * self.powers[0]:
                floors[0] = max(floors[0], _USUAL_ERROR * self.powers[0])
        return floors

    @property
    def n_modes(self) -> int:
        """The independent samples behind the components."""
        return self.noise.sample.n_modes

    def sums(self, n_dipoles: int, has_signal: bool = True) -> list[int]:
        """Return over how many components to test one of so many dipoles.

        Over all; and if there is signal at all, over those that the others can own or
        that no noise could have made.
        """
        shared = min(self.noise.n_loud, n_dipoles - 1) if has_signal else 0
        shared = max(shared, self._n_above(_CERTAIN))
        return [self.n_modes, shared] if 0 < shared < self.n_modes else [self.n_modes]

    def misfit(self, sources: list[Source]) -> Misfit:
        """Measure what these dipoles leave."""
        return measure_misfit(
            residual(self.data, sources),
            self.powers,
            noise_residuals(self.powers, self.leadfield.rank, self.n_modes),
            self.noise.geometry.dipolar,
            len(sources),
            (self.n_clear, self.noise.n_loud),
            self.floors,
        )


@dataclass(frozen=True)
class Reading:
    """How sceptical to be: the evidence asked for, and a factor on the model error."""

    evidence: float
    error: float


class Trial:
    r"""A set of dipoles, each of which has to earn its place.

    A dipole's drop :math:`d_j` is how much the residual of component :math:`j` grows
    when it is left out and the others are fitted again. Its statistic is

    .. math:: T = \sum_j d_j / v_j, \qquad v_j = \sigma^2 + s_j + \tau_j / g,

    with the noise level :math:`\sigma^2` along its field, the scattered error
    :math:`s_j`, and the tolerance :math:`\tau_j`, scaled so that removing just that
    much adds just the margin :math:`g` that significance takes. The sum runs over
    all components, and also over only the loud ones, where a source that is active
    along with the others shows with far fewer degrees of freedom.

    Parameters
    ----------
    window : Window
        The data.
    sources : list of Source
        The dipoles.
    rival : list of Source
        The best set of one dipole fewer that is known already.
    """

    def __init__(
        self, window: Window, sources: list[Source], rival: list[Source]
    ) -> None:
        self.window, self.sources, self._rival = window, sources, rival
        rank = window.leadfield.rank
        self.misfit = window.misfit(sources)
        columns = fields(sources, rank)
        own = np.linalg.pinv(columns / np.linalg.norm(columns, axis=0))
        own /= np.linalg.norm(own, axis=1, keepdims=True)
        self.null, self.levels = window.noise.beside(span(sources, rank), own)
        self._upper_drops = (own @ window.data) ** 2  # As if the others could not move.
        alone = (self._upper_drops.sum(axis=1) / self.levels).max()
        has_signal = window.n_clear > 0 or self.null.evidence(alone, window.n_modes) > 2
        sums = window.sums(len(sources), has_signal)
        self._sums = [(n, self.null.margin(n)) for n in sums]
        positions = np.array([source.position for source in sources])
        distances = np.linalg.norm(positions[:, None] - positions, axis=2)
        self._nearest = np.min(distances + np.eye(len(sources)), axis=1)
        self._reduced: dict[int, tuple[list[Source], Array, Array]] = {}

    def weakest_failure(self, reading: Reading) -> int | None:
        """Return the first dipole, from the weakest up, that lacks the evidence."""
        strengths = [
            np.sum(d / self._variances(k, 1)) for k, d in enumerate(self._upper_drops)
        ]
        order = [int(k) for k in np.argsort(strengths)]
        for judge in (self._upper_evidence, self.evidence):
            for k in order:
                if judge(k, reading.error) <= reading.evidence:
                    return k
        return None

    def evidence(self, k: int, error: float = 1.0, needed: float = 0.0) -> float:
        """Return -log10 of the chance that dipole k is noise or model error.

        Below ``needed``, the cheaper upper bound is returned.
        """
        bound = self._upper_evidence(k, error)
        if bound <= needed:
            return bound
        _, without, within = self._without(k)
        if self._is_part_of_neighbour(k, error):
            return 0.0
        drops = np.sum(without**2 - within**2, axis=0) * self._variances(k, 1)
        return min(bound, self._score(k, drops, error))

    def own_evidence(self, k: int) -> float:
        """Return the evidence to report for dipole k.

        When a strong dipole is left out, a weak one takes its place, and the drop
        is then the weak one's. The strong one keeps its drop with the others held.
        """
        rank = self.window.leadfield.rank
        full, reduced = fields(self.sources, rank), fields(self._without(k)[0], rank)
        likeness = (full / np.linalg.norm(full, axis=0)).T @ (
            reduced / np.linalg.norm(reduced, axis=0)
        )
        replaced = k in linear_sum_assignment(-np.abs(likeness))[0]
        return self._upper_evidence(k, 1.0) if replaced else self.evidence(k)

    def others(self, k: int) -> list[Source]:
        """Return the dipoles without dipole k, fitted again if that was done already."""
        return (
            self._reduced[k][0]
            if k in self._reduced
            else self.sources[:k] + self.sources[k + 1 :]
        )

    def _variances(self, k: int, error: float, margin: float | None = None) -> Array:
        tolerance = self.misfit.scaled_tolerance(error, self.window.powers) / (
            margin or self._sums[0][1]
        )
        return np.asarray(self.levels[k] + self.misfit.scattered + tolerance)

    def _score(self, k: int, drops: Array, error: float) -> float:
        found = [
            self.null.evidence(
                np.sum((drops / self._variances(k, error, margin))[:n]), n
            )
            for n, margin in self._sums
        ]
        return max(max(found) - float(np.log10(len(found))), 0.0)

    def _upper_evidence(self, k: int, error: float) -> float:
        blur = min(_HEAD_RADIUS * np.sqrt(error * self.misfit.share), _MAX_BLUR)
        return (
            0.0
            if self._nearest[k] < blur
            else self._score(k, self._upper_drops[k], error)
        )

    def _without(self, k: int) -> tuple[list[Source], Array, Array]:
        """Return the best fit without dipole k, and the weighted residuals of both."""
        if k not in self._reduced:
            grid, data = (
                self.window.leadfield,
                self.window.data / np.sqrt(self._variances(k, 1)),
            )
            refitted = refine(grid, data, self.others(k), TOLERANCE)
            best = min(refitted, self._rival, key=lambda fit: residual_power(data, fit))
            self._reduced[k] = best, residual(data, best), residual(data, self.sources)
        return self._reduced[k]

    def _is_part_of_neighbour(self, k: int, error: float) -> bool:
        """Tell whether dipole k, close to another, lacks a time course of its own."""
        if self._nearest[k] > _PATCH_WIDTH * error ** (1 / 3):
            return False
        others, without, within = self._without(k)
        near = np.argmin(
            [np.linalg.norm(s.position - self.sources[k].position) for s in others]
        )
        columns = fields(others, len(without))
        data = self.window.data / np.sqrt(self._variances(k, 1))
        course = np.linalg.lstsq(columns / np.linalg.norm(columns, axis=0), data)[0][
            near
        ]
        # The place is settled by now, so the plain chi-square bound applies.
        modes = max(self.null.efficiency * self.window.n_modes, 1.0)
        bound = chdtri(modes, 1e-3) * self.window.n_modes / modes
        weight = error * _PATCH_SHARE / (bound - self.window.n_modes)
        shared = np.sum((without @ course) ** 2 - (within @ course) ** 2)
        own = np.sum(without**2 - within**2) - shared * weight / (
            1 + weight * course @ course
        )
        return bool(own < bound)
