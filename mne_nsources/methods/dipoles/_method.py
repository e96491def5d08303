"""The default method: test each dipole against noise and model error."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..._utils import check_between
from ...fitting._dipole import Source, fields, span
from ...fitting._leadfield import make_leadfield
from ...prepare._problem import Problem
from ...whitening._window import WhitenedData, loaded, whiten_window
from .._base import Decision, Method
from .._dipolar import dipole_limit, poor_fit_warnings
from ._evidence import Reading
from ._geometry import geometry_of
from ._misfit import EEG_FLOOR, MEG_FLOOR
from ._null import NoiseModel
from ._search import Outcome, propose, prune
from ._window import Window

_PROPOSAL_ALPHA = 0.2
_WIDE_RANGE = 3
# Drift alone can give a baseline-corrected window several times the baseline's power.
_BEYOND_DRIFT_DB = 9.0
_EEG_LOADS = (1.0, 4.0, 16.0)  # The error at each electrode, over the noise there.
_BLURRED = (
    "No dipole fits the fully whitened EEG, so this count is from a strongly "
    "regularised covariance and is rough. Use measured electrode positions and a BEM."
)


@dataclass(frozen=True)
class DipoleTest(Method):
    r"""The default count with a forward; the name ``"dipoles"``.

    The window, whitened in space and time, is modelled as

    .. math:: Y = (A + \Delta A) S + N,

    with fields :math:`A` (rank, n_sources) of dipoles that may lie off the grid, their
    time courses :math:`S`, noise :math:`N`, and a model error :math:`\Delta A` whose
    size is measured on the residual. A dipole counts if leaving it out costs more
    than the best dipole could gain from noise and model error. See :ref:`default-method`.

    Parameters
    ----------
    alpha : float
        The false-alarm rate: the chance of counting a dipole that is only noise.

    Notes
    -----
    The result also has ``evidence``, ``n_sources_range``, ``detection_limit``,
    ``unexplained`` and ``n_unexplained``.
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
        limit = dipole_limit(problem, max_sources)
        assert problem.gain is not None
        sample = whiten_window(problem)
        decision = self._decide(problem, sample, limit)
        missed = not decision.n_sources and decision.findings["unexplained"] > 0.5
        if not (missed and problem.gain.has_eeg and problem.snr > _BEYOND_DRIFT_DB):
            return decision
        # Whitening EEG amplifies the fine spatial detail that its head models get
        # wrong, until a plain response can fit no dipole at all.
        for load in _EEG_LOADS:
            blurred = self._decide(problem, loaded(sample, load), limit)
            if blurred.n_sources:
                findings = blurred.findings
                findings["n_sources_range"] = 0, findings["n_sources_range"][1]
                blurred.warnings.append(_BLURRED)
                return blurred
        return decision

    def _decide(self, problem: Problem, sample: WhitenedData, limit: int) -> Decision:
        assert problem.gain is not None
        leadfield = make_leadfield(problem.gain, sample.whitener.matrix)
        floor = EEG_FLOOR if problem.gain.has_eeg else MEG_FLOOR
        window = Window(leadfield, NoiseModel(sample, geometry_of(leadfield)), floor)
        needed, lenient = -np.log10(self.alpha), min(10 * self.alpha, 0.5)
        # Sources past a low limit would pass for model error, so the search goes on.
        most = max(limit, dipole_limit(problem, None))
        proposals = propose(window, most, max(_PROPOSAL_ALPHA, lenient))
        readings = [
            Reading(-np.log10(lenient), 1 / 3),
            Reading(needed, 1),
            Reading(needed + 2, 3),
        ]
        high, outcome, low = prune(window, proposals, readings, limit)
        sources, evidence = outcome.sources, outcome.evidence
        statistic = np.sort(evidence)[::-1]
        if len(sources) < limit:
            statistic = np.r_[statistic, min(outcome.refused_evidence, needed)]
        findings: dict[str, Any] = {
            "evidence": evidence,
            "n_sources_range": (len(low.sources), len(high.sources)),
            "detection_limit": _detection_limit(window, outcome, self.alpha)
            / np.sqrt(problem.nave),
            **_unexplained(window, sources),
        }
        return Decision(
            n_sources=len(sources),
            statistic=statistic,
            threshold=np.full(len(statistic), needed),
            label="Evidence ($-\\log_{10} p$)",
            limit=limit,
            whitener=sample.whitener,
            eigenvalues=sample.powers / max(leadfield.rank, sample.n_modes),
            models=[
                fields(fit, leadfield.rank) for fit in outcome.nested_fits(proposals)
            ],
            sources=sources,
            findings=findings,
            warnings=sample.warnings + _doubts(findings),
        )


def _detection_limit(window: Window, outcome: Outcome, alpha: float) -> float:
    """Return the RMS moment at which a median dipole is found half of the time.

    Its time course is taken to be its own, with the spectrum of the noise.
    """
    geometry = window.noise.geometry
    fitted = span(outcome.sources, window.leadfield.rank)
    null, levels = window.noise.beside(fitted, geometry.probes)
    power = (
        null.margin(window.n_modes, alpha) * np.median(levels) * window.noise.variance
    )
    free = np.maximum(1 - np.sum((geometry.probes @ fitted) ** 2, axis=1), 1e-12)
    return float(
        np.sqrt(power / window.n_modes / np.median(free * geometry.probe_strengths**2))
    )


def _unexplained(window: Window, sources: list[Source]) -> dict[str, Any]:
    """Return the share of the signal that dipoles leave, and its clear components."""
    misfit, powers = window.misfit(sources), window.powers
    clear = np.arange(len(powers)) < window.n_clear
    return {
        "unexplained": float(misfit.excess[clear].sum() / (powers[clear].sum() or 1)),
        "n_unexplained": int(np.sum(clear & ~misfit.explained)),
    }


def _doubts(findings: dict[str, Any]) -> list[str]:
    messages = poor_fit_warnings(findings["unexplained"])
    low, high = findings["n_sources_range"]
    if high - low >= _WIDE_RANGE:
        messages.append(
            f"The count is uncertain: a strict reading gives {low} and a lenient one {high}. "
            "Try a shorter window, more trials or a better head model."
        )
    return messages
