"""The default method: detect fields, select dipoles for them, and describe those."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._utils import check_between
from ...prepare._problem import Problem
from ...selection._artefacts import Artefacts, separate_artefacts
from ...selection._select import select
from .._base import Decision, Method
from .._dipolar import dipole_limits
from ._describe import describe
from ._detectors import Search, search, with_own_noise


@dataclass(frozen=True)
class DipoleTest(Method):
    r"""The default count with a forward; the name ``"dipoles"``.

    The window, whitened in space and time, is modelled as

    .. math:: Y = (A + \Delta A) S + N,

    with fields :math:`A` (rank, n_sources) of dipoles that may lie off the grid and may turn,
    their time courses :math:`S`, noise :math:`N`, and a model error :math:`\Delta A`. The method
    first detects the fields that stand out of the noise. It fits 1, 2, ... sources to those,
    and a model that was fitted to known counts gives the probability of each count. See
    :ref:`default-method`, and :ref:`rhythms` for a band or a continuous recording.

    Parameters
    ----------
    alpha : float
        The false-alarm rate: the chance of counting any source in noise alone.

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
        threshold = float(-np.log10(self.alpha))
        problem = with_own_noise(problem)
        assert problem.gain is not None
        limit, most = dipole_limits(problem, max_sources)
        found, artefacts = detect(problem, threshold)
        selection = select(artefacts, problem.gain, threshold, limit, most)
        return describe(problem, found, selection, limit)


def detect(problem: Problem, threshold: float) -> tuple[Search, Artefacts]:
    """Find the fields that stand out of the noise, and take out those of artefacts.

    An artefact lends its time course to the responses beside it, and so hides them. A window of
    waveforms is therefore searched once more without it. Single events keep their shared noise.
    """
    assert problem.gain is not None
    found = search(problem, threshold)
    artefacts = separate_artefacts(found.detection, problem.gain, threshold)
    if artefacts.removed and not (problem.spectra or problem.shared):
        cleaned = problem.with_whitener(artefacts.projected_out_of(problem.whitener))
        found = search(cleaned, threshold)
        artefacts = separate_artefacts(
            found.detection, problem.gain, threshold, artefacts
        )
    return found, artefacts
