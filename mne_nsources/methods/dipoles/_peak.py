"""Test the largest deflection on the scalp, as a reader of the traces would.

A whitened dipole field weighs the fine detail that a head model gets wrong, so a
plain response can cancel itself out. The unwhitened field is less sensitive, but it
does not fail in that way.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from ... import _constants as const
from ..._typing import Array
from ...prepare._problem import Problem
from ...whitening._autoregressive import ARModel
from ...whitening._noise_spectrum import baseline_spectrum
from ...whitening._temporal import TemporalWhitener, variance_growth
from ...whitening._tiles import Tile
from ...whitening._whitened import Segment, WhitenedData
from ._geometry import Geometry
from ._noise import beside
from ._null import MAX_EVIDENCE
from ._responses import Response


@dataclass(frozen=True)
class PeakTest:
    """A test of the largest peak.

    Attributes
    ----------
    filters : array, shape (n_probes, rank)
        Spatial filters whose output has unit variance in the baseline.
    dof : float
        The degrees of freedom of that variance.
    baseline_model : ARModel
        The spectrum of the baseline alone.
    """

    filters: Array
    dof: float
    baseline_model: ARModel

    def drift(self, temporal: TemporalWhitener) -> Array:
        """Return how many times the baseline's variance each sample has.

        The baseline shows too little of the drift, and a window with a slow response
        too much, so this is the geometric mean of the two estimates.
        """
        n_times = len(temporal.growth)
        least = variance_growth(self.baseline_model, n_times, temporal.zeroed)
        return np.asarray(np.sqrt(least * temporal.growth))

    def run(self, segment: Segment, courses: Array) -> tuple[float, Response]:
        r"""Return the evidence for the largest peak beside the ``courses``, and that peak.

        With :math:`z` the peak over the noise's standard deviation at its time,

        .. math:: p = \mathrm{rank} \cdot n_{modes} \, P(F_{1, \nu} > z^2) .
        """
        modes, temporal = segment.modes, segment.temporal
        seen = self.filters @ modes
        seen -= seen @ courses @ courses.T
        powers = temporal.restore(seen) ** 2 / self.drift(temporal)
        probe, sample = np.unravel_index(powers.argmax(), powers.shape)
        chance = modes.size * fdtrc(1, self.dof, powers[probe, sample])
        n_modes, field = modes.shape[1], beside(self.filters[probe], modes[:, :0])
        tile = Tile((0, n_modes), int(sample * n_modes / powers.shape[1]), 1, n_modes)
        course = beside(temporal.weights_of(int(sample)), courses)
        response = Response(
            tile, field, float(field @ modes @ course) ** 2, field, course
        )
        return float(-np.log10(max(chance, 10**-MAX_EVIDENCE))), response


def make_peak_test(
    problem: Problem, window: WhitenedData, geometry: Geometry
) -> PeakTest:
    """Measure the noise along the probes' unwhitened fields.

    It is that of the noise time courses, or of a full covariance if that is larger.
    """
    whitener, noise = window.whitener, np.hstack(problem.noise)
    filters = (
        geometry.probes @ whitener.colorer.T / whitener.scales**2 @ whitener.colorer
    )
    sensors = filters @ whitener.matrix
    levels, dof = np.mean((sensors @ noise) ** 2, axis=1), const.ARTEFACT_DOF
    if problem.whitener.origin == "covariance":
        levels = np.maximum(
            levels, np.sum((sensors @ problem.whitener.colorer) ** 2, axis=1)
        )
    else:
        dof = min(dof, noise.shape[1] * window.model.independent_share)
    model = baseline_spectrum(problem, whitener.matrix)
    return PeakTest(filters / np.sqrt(levels)[:, None], dof, model)
