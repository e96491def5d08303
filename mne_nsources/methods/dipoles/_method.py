"""The default method: find the responses, then test each dipole fitted to them."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..._typing import Array
from ..._utils import check_between
from ...fitting._dipole import fields
from ...fitting._leadfield import Leadfield
from ...fitting._precision import Fit
from ...fitting._scan import Scanner
from ...prepare._problem import Problem, principal_components
from .._base import Decision, Method
from .._dipolar import POOR_FIT, dipole_limit, poor_fit_warnings
from ._count import Count, count_dipoles
from ._detection import Detection, detect
from ._electrodes import with_electrode_error
from ._error import ErrorModel
from ._geometry import geometry_of
from ._levels import segments
from ._limits import detection_limits
from ._noise import NoiseModel, noise_model
from ._probability import count_probabilities, credible_range, predictors_of
from ._search import own_fields
from ._timing import source_timing
from ._warnings import baseline_warnings, pair_warnings, uncertainty_warnings


@dataclass(frozen=True)
class DipoleTest(Method):
    r"""The default count with a forward; the name ``"dipoles"``.

    The window, whitened in space and time, is modelled as

    .. math:: Y = (A + \Delta A) S + N,

    with fields :math:`A` (rank, n_sources) of dipoles that may lie off the grid, their
    time courses :math:`S`, noise :math:`N`, and a model error :math:`\Delta A` whose
    size is measured on the residual. The method first searches time and time scale for
    responses. In those, a dipole counts if leaving it out costs more than the best
    dipole could gain from noise and model error. See :ref:`default-method`.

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
        assert problem.gain is not None
        limit, needed = dipole_limit(problem, max_sources), -np.log10(self.alpha)
        noise = noise_model(problem)
        leadfield = noise.leadfield(problem.gain)
        found = detect(problem, noise, leadfield, needed)
        decision, count = _no_source(noise, leadfield, found, needed, limit), None
        if found.components is not None:
            decision, count = _with_dipoles(decision, problem, found, leadfield)
        decision = _with_doubts(decision, problem, noise, found, count)
        to_search = noise.whitener.matrix @ decision.whitener.colorer
        if not (problem.is_event and problem.nave == 1):  # Too little of which is kept.
            fitted = to_search @ fields(decision.sources, leadfield.rank)
            limits = detection_limits(found.segment, leadfield, fitted, problem, needed)
            decision = replace(decision, findings=decision.findings | limits)
        if not decision.sources:
            return decision
        to_fit = decision.whitener.matrix @ noise.whitener.colorer
        filters = own_fields(decision.sources, leadfield.rank) @ to_fit
        parts = segments(problem, noise, geometry_of(leadfield))
        return replace(decision, timing=source_timing(parts, filters, needed))


def _no_source(
    noise: NoiseModel, leadfield: Leadfield, found: Detection, needed: float, limit: int
) -> Decision:
    """Return a count of 0, with the dipole that came nearest."""
    modes = found.segment.modes
    columns = [modes @ response.course[:, None] for response in found.responses[:1]]
    nearest = [Scanner(leadfield, column).best([]) for column in columns]
    powers = principal_components(found.scatter, found.n_modes)[1]
    return Decision(
        n_sources=0,
        statistic=np.clip([found.runner_up], 0, needed),
        threshold=np.array([needed]),
        label="Evidence ($-\\log_{10} p$)",
        limit=limit,
        whitener=noise.whitener,
        eigenvalues=powers / max(leadfield.rank, found.n_modes),
        n_columns=found.n_modes,
        models=[fields([source], leadfield.rank) for source in nearest],
        fit=Fit(leadfield, modes),
        findings={"evidence": np.zeros(0), "unexplained": 0.0, "n_unexplained": 0},
    )


def _with_dipoles(
    empty: Decision, problem: Problem, found: Detection, leadfield: Leadfield
) -> tuple[Decision, Count]:
    """Count the dipoles of the responses."""
    assert problem.gain and found.components and empty.threshold is not None
    components, whitener, leadfield = with_electrode_error(
        problem, found.components, empty.whitener, leadfield
    )
    needed, has_eeg = float(empty.threshold[0]), bool(problem.gain.is_eeg.any())
    error = ErrorModel(components, geometry_of(leadfield), has_eeg, needed)
    # Sources past a low limit would pass for model error, so the search goes on.
    most = max(empty.limit, dipole_limit(problem, None))
    count = count_dipoles(error, leadfield, most, empty.limit)
    evidence, (share, n_left) = count.evidence(), error.unexplained(count.sources)
    refused = np.clip(max(count.refused, found.runner_up), 0, needed)
    statistic: Array = np.r_[np.sort(evidence)[::-1], refused][: empty.limit]
    return replace(
        empty,
        n_sources=count.n_sources,
        statistic=statistic,
        threshold=np.full(len(statistic), needed),
        whitener=whitener,
        models=[fields(f, leadfield.rank) for f in count.fits[1 : count.n_sources + 2]],
        sources=count.sources,
        fit=Fit(leadfield, count.search.data, error.weights()),
        rough=share > POOR_FIT,
        findings={"evidence": evidence, "unexplained": share, "n_unexplained": n_left},
    ), count


def _with_doubts(
    decision: Decision,
    problem: Problem,
    noise: NoiseModel,
    found: Detection,
    count: Count | None,
) -> Decision:
    """Add the probability of each count, and the warnings."""
    assert problem.gain is not None
    n_sources, share = decision.n_sources, decision.findings["unexplained"]
    warnings = poor_fit_warnings(share) + (pair_warnings(count) if count else [])
    predictors = predictors_of(count, found.runner_up, bool(problem.gain.is_eeg.any()))
    probabilities = count_probabilities(predictors, decision.limit)
    span = credible_range(probabilities, n_sources, bool(warnings))
    warnings += uncertainty_warnings(probabilities, n_sources, span)
    warnings += baseline_warnings(problem, noise, found.segment, bool(warnings))
    findings: dict[str, Any] = {
        "count_probabilities": probabilities,
        "n_sources_range": span,
    }
    return replace(
        decision,
        findings=decision.findings | findings,
        warnings=noise.warnings + warnings,
    )
