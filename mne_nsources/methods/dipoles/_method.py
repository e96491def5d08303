"""The default method: find the responses, then test each dipole fitted to them."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..._utils import check_between
from ...fitting._leadfield import separate_leadfield
from ...prepare._problem import Problem
from .._artefacts import find_artefact
from .._base import Decision, Method
from .._dipolar import dipole_limit
from ..rhythms._count import count_in_band, count_in_raw
from ._decision import (
    no_source,
    with_dipoles,
    with_doubts,
    with_limits,
    with_timing,
)
from ._warnings import baseline_warnings
from .detection._noise import NoiseModel, noise_model
from .detection._search import Detection, detect
from .selection._electrodes import plain_power, with_electrode_error


@dataclass(frozen=True)
class DipoleTest(Method):
    r"""The default count with a forward; the name ``"dipoles"``.

    The window, whitened in space and time, is modelled as

    .. math:: Y = (A + \Delta A) S + N,

    with fields :math:`A` (rank, n_sources) of dipoles that may lie off the grid, their
    time courses :math:`S`, noise :math:`N`, and a model error :math:`\Delta A` whose
    size is measured on the residual. The method first searches time and time scale for
    responses. In those, a dipole counts if leaving it out costs more than the best
    dipole could gain from noise and model error. See :ref:`default-method`, and
    :ref:`rhythms` for a band or a continuous recording.

    Parameters
    ----------
    alpha : float
        The false-alarm rate: the chance of counting a dipole that is only noise.

    See Also
    --------
    FRatio : The F-ratio test.
    RandomMatrix : The default without a forward.

    Notes
    -----
    The result also has ``count_probabilities``, ``n_sources_range``, ``evidence``,
    ``detection_limit``, ``peak_detection_limit``, ``unexplained`` and ``n_unexplained``.
    """

    alpha: float = 0.01
    _fits_dipoles: ClassVar[bool] = True

    def __post_init__(self) -> None:
        """Check the options."""
        check_between("alpha", self.alpha, 1e-100, 0.5)

    @property
    def name(self) -> str:
        """The method's name, as the result reports it."""
        return "dipoles"

    def _count(
        self, problem: Problem, max_sources: int | None, rng: np.random.Generator
    ) -> Decision:
        count = count_in_raw if problem.spectra else _count_responses
        count = count_in_band if problem.band else count
        return count(problem, max_sources, -np.log10(self.alpha))


def _count_responses(
    problem: Problem, max_sources: int | None, needed: float
) -> Decision:
    """Count the dipoles of the waveforms in an average, an event or a short window."""
    assert problem.gain is not None
    limit, noise = dipole_limit(problem, max_sources), noise_model(problem)
    leadfield = noise.leadfield(problem.gain)
    found = detect(problem, noise, leadfield, needed)
    if found.components and (
        artefact := find_artefact(problem, noise.whitener, found.components.responses)
    ):
        cleaned = _count_responses(artefact[0], max_sources, needed)
        warnings = dict.fromkeys([artefact[1], *cleaned.warnings])
        return replace(cleaned, warnings=list(warnings))
    modes = found.segment.modes
    first = [response.course for response in found.responses[:1]]
    best = modes @ np.reshape(first, (-1, modes.shape[1])).T
    options = found.scatter, found.n_modes, found.runner_up, needed, limit
    empty = no_source(noise.whitener, leadfield, best, *options)
    decision = _fitted(empty, problem, noise, found)
    more = baseline_warnings(problem, noise, found.segment, bool(decision.warnings))
    decision = replace(decision, warnings=noise.warnings + decision.warnings + more)
    if problem.shared is None or problem.nave > 1:  # A single event keeps no limits.
        decision = with_limits(decision, problem, noise, found.segment, leadfield)
    if not decision.sources:
        return decision
    return with_timing(decision, problem, noise, leadfield)


def _fitted(
    empty: Decision, problem: Problem, noise: NoiseModel, found: Detection
) -> Decision:
    """Add the dipoles of the responses, if there are any, and the doubts."""
    if found.components is None:
        return with_doubts(empty, problem, found.runner_up, None)
    assert problem.gain and empty.fit
    power, grid = plain_power(problem), empty.fit.leadfield
    components, whitener = with_electrode_error(
        problem.gain, power, found.components, noise.whitener
    )
    if power:
        grid = separate_leadfield(problem.gain, whitener.matrix)
    empty = replace(empty, whitener=whitener)
    decision, count = with_dipoles(empty, problem, components, grid, found.runner_up)
    mismatched = bool(noise.warnings) and problem.whitener.origin == "diagonal"
    return with_doubts(decision, problem, found.runner_up, count, mismatched)
