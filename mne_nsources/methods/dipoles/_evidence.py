"""The evidence for each dipole of a set."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import chdtri

from ..._typing import Array
from ...fitting._dipole import Source, fields, residual, residual_power, span
from ...fitting._refine import refine
from ._window import TOLERANCE, Window

# A patch of cortex up to this wide can look like two dipoles with one time course,
# the lesser of which then explains up to this share of it.
_PATCH_WIDTH, _PATCH_SHARE = 0.02, 0.3
# A field changes entirely as its source moves by the head's radius, so a relative
# field error e blurs positions by up to e times this.
_HEAD_RADIUS = 0.09
_MAX_BLUR = 0.015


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
