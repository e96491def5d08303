"""The default method: find the responses, then test each dipole fitted to them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ... import _constants as const
from ..._typing import Array
from ..._utils import check_between
from ...fitting._dipole import fields
from ...fitting._leadfield import make_leadfield
from ...prepare._problem import Problem
from ...whitening._window import whiten_window
from .._base import Decision, Method
from .._dipolar import dipole_limit
from ._count import Count, Request, count_dipoles
from ._doubts import doubts
from ._limits import detection_limits
from ._responses import flatten_along_dipoles
from ._survey import survey_window
from ._timing import source_timing

_UNCHECKED = (
    "There are too few samples to check the covariance or nave, and a wrong one could "
    "cause these doubts. Pass uncropped data, with tmin and tmax."
)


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
        limit = dipole_limit(problem, max_sources)
        # Sources past a low limit would pass for model error, so the search goes on.
        most = max(limit, dipole_limit(problem, None))
        one_event = problem.is_event and problem.nave == 1
        request = Request(-np.log10(self.alpha), limit, most, one_event)
        whitened = whiten_window(problem)
        leadfield = make_leadfield(
            problem.gain, whitened.whitener.matrix, const.N_FIELDS
        )
        window = flatten_along_dipoles(problem, whitened, leadfield)
        survey = survey_window(problem, window, leadfield, request.needed)
        count = count_dipoles(survey, window.whitener, leadfield, problem.gain, request)
        findings, warnings = doubts(count, survey, request, problem.gain.has_eeg)
        if warnings and not problem.noise and problem.n_times < const.FEW_SAMPLES:
            warnings.append(_UNCHECKED)
        # The dipoles may have been fitted with another whitener than the search had.
        change = count.whitener.matrix @ window.whitener.colorer
        if not one_event:  # Of which too little is kept to be worth the time.
            fitted = count.whitener.colorer @ fields(count.sources, leadfield.rank)
            fitted = window.whitener.matrix @ fitted
            findings |= detection_limits(
                survey, leadfield, fitted, problem, request.needed
            )
        statistic = _steps(count, request)
        return Decision(
            n_sources=len(count.sources),
            statistic=statistic,
            threshold=np.full(len(statistic), request.needed),
            label="Evidence ($-\\log_{10} p$)",
            limit=limit,
            whitener=count.whitener,
            eigenvalues=whitened.powers / max(leadfield.rank, whitened.n_modes),
            n_columns=whitened.n_modes,
            models=[fields(fit, leadfield.rank) for fit in count.nested],
            sources=count.sources,
            fit=count.fit,
            timing=source_timing(window, survey, count.sources, change, request.needed),
            rough=count.rough,
            findings=findings | {"evidence": count.evidence},
            warnings=window.warnings + warnings,
        )


def _steps(count: Count, request: Request) -> Array:
    """Return the evidence for each dipole, falling, and for the first that was refused."""
    refused = [np.clip(count.refused, 0, request.needed)]
    return np.asarray(np.r_[np.sort(count.evidence)[::-1], refused][: request.limit])
