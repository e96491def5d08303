"""The default method: detect fields, select dipoles for them, and describe those."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._utils import check_between
from ...prepare._problem import Problem
from ...selection._select import select
from .._base import Decision, Method
from .._dipolar import dipole_limits
from ._describe import describe
from ._detectors import search, with_own_noise


@dataclass(frozen=True)
class DipoleTest(Method):
    r"""The default count with a forward; the name ``"dipoles"``.

    The window, whitened in space and time, is modelled as

    .. math:: Y = (A + \Delta A) S + N,

    with fields :math:`A` (rank, n_sources) of dipoles that may lie off the grid, their
    time courses :math:`S`, noise :math:`N`, and a model error :math:`\Delta A` whose
    size is measured on the residual. The method first detects the fields that stand out of
    the noise. In those, a dipole counts if leaving it out costs more than the best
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
        problem = with_own_noise(problem)
        threshold = float(-np.log10(self.alpha))
        assert problem.gain is not None
        limit, most = dipole_limits(problem, max_sources)
        found = search(problem, threshold)
        selection = select(
            found.detection,
            problem.gain,
            threshold,
            limit,
            most,
            found.covariance_misfits,
        )
        return describe(problem, found, selection, threshold, limit)
