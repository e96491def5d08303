"""Find a method by its name, and run it or several on prepared recordings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import mne

from ._describe import assemble, with_seed
from ._utils import (
    NoiseArg,
    Picks,
    Recorded,
    Seed,
    Verbose,
    check_choice,
    check_integer,
    emit,
    log_level,
    logger,
    make_rng,
)
from .methods._base import Method
from .methods._criteria import ClassicCriterion, ExplainedVariance, InformationCriterion
from .methods._dipole_test import DipoleTest
from .methods._eigenvalues import RandomMatrix
from .methods._fratio import FRatio
from .methods._spiked import SpikedEigenvalues
from .prepare._problem import Problem
from .prepare._reader import Span
from .prepare._recording import Recording, Setup, check_early, window_span
from .results._collections import MethodComparison
from .results._count import SourceCountResult

METHODS: dict[str, Method] = {
    "dipoles": DipoleTest(),
    "fratio": FRatio(),
    "rmt": RandomMatrix(),
    "wax_kailath": InformationCriterion("wax_kailath"),
    "knosche": InformationCriterion("knosche"),
    "spe": SpikedEigenvalues(),
    "aic": ClassicCriterion("aic"),
    "mdl": ClassicCriterion("mdl"),
    "eif": ClassicCriterion("eif"),
    "pca": ExplainedVariance(),
}

_NO_FORWARD = (
    "With no forward, independent time courses are counted. To count dipoles in EEG with "
    "no MRI, pass mne_nsources.make_template_forward(inst.info)."
)


def find_method(method: str | Method, has_forward: bool) -> Method:
    """Return the method that a name or a set of options stands for."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method is a class. Pass an instance: {method.__name__}().")
    check_choice("method", method, ("auto", *METHODS))
    if method == "auto":
        method = "dipoles" if has_forward else "rmt"
    return METHODS[method]


def check_runnable(method: Method, has_forward: bool) -> None:
    """Refuse a method that lacks its forward."""
    if method._fits_dipoles and not has_forward:
        raise ValueError(
            f"The method {method.name!r} fits dipoles and needs a forward. Pass one, or "
            "use method='rmt', which needs none."
        )


@dataclass(frozen=True)
class Request:
    """How to count: the arguments of `mne_nsources.estimate` that a `Setup` lacks.

    A response that began before the window is worth a warning if ``default_tmin`` is true.
    """

    method: Method
    max_sources: int | None = None
    rng: Seed = None
    default_tmin: bool = True

    def check(self, has_forward: bool) -> None:
        """Refuse a method without its forward, and a limit that is no count."""
        check_runnable(self.method, has_forward)
        if self.max_sources is not None:
            check_integer("max_sources", self.max_sources, 1)

    def count(
        self, recording: Recording, span: Span, problem: Problem | None = None
    ) -> SourceCountResult:
        """Count one window of a prepared recording, which is read unless it is given."""
        problem = problem or recording.problem(span)
        decision = self.method._count(problem, self.max_sources, make_rng(self.rng))
        result = assemble(recording, span, problem, decision, self.default_tmin)
        result.method, result.options = self.method.name, self.method._options()
        result.settings = with_seed(recording.settings, self.rng)
        return result


def count_each(
    insts: list[Any],
    setup: Setup,
    times: tuple[Any, Any],
    method: str | Method,
    max_sources: int | None,
    rng: Seed,
) -> Iterator[SourceCountResult]:
    """Check the arguments for all recordings, and then count one after another."""
    chosen = find_method(method, setup.forward is not None)
    request = Request(chosen, max_sources, rng, times[0] is None)
    spans = [window_span(inst, setup, *times) for inst in insts]
    request.check(setup.forward is not None)
    for inst, span in zip(insts[1:], spans[1:], strict=True):
        check_early(inst, setup, span)
    has_eeg = any("eeg" in inst for inst in insts)
    if setup.forward is None and method == "auto" and has_eeg:
        logger.info(_NO_FORWARD)
    cache: dict[str, Any] = {}
    for inst, span in zip(insts, spans, strict=True):
        yield request.count(Recording(inst, setup, span, cache=cache), span)


def compare(
    inst: Recorded,
    forward: mne.Forward | None = None,
    noise_cov: mne.Covariance | None = None,
    methods: Sequence[str | Method] | None = None,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    fmin: float | None = None,
    fmax: float | None = None,
    noise: NoiseArg = "auto",
    picks: Picks = None,
    rank: str | dict[str, int] | None = None,
    reg: float | dict[str, float] | None = None,
    max_sources: int | None = None,
    rng: Seed = None,
    verbose: Verbose = None,
) -> MethodComparison:
    """Count with several methods, on the same channels and the same window.

    Parameters
    ----------
    inst : mne.Evoked | mne.Epochs | mne.io.Raw
        The data.
    forward : mne.Forward | None
        Any forward, for the methods that fit dipoles, as in :func:`estimate`.
    noise_cov : mne.Covariance | None
        The covariance of single trials, as in :func:`estimate`.
    methods : sequence | None
        Names or options objects; by default every method.
    tmin : float | None
        The first time to count in, in seconds, as in :func:`estimate`.
    tmax : float | None
        The last time to count in, in seconds, as in :func:`estimate`.
    fmin : float | None
        The lower end of a band in Hz, as in :func:`estimate`.
    fmax : float | None
        Its upper end, as in :func:`estimate`.
    noise : str | tuple | mne.Evoked | mne.Epochs | mne.io.Raw | None
        Noise time courses, as in :func:`estimate`.
    picks : str | array-like | slice | None
        The channels, as in :func:`estimate`.
    rank : dict | str | None
        The highest rank of each modality, as in :func:`estimate`.
    reg : float | dict | None
        Regularisation of the covariance, as in :func:`estimate`.
    max_sources : int | None
        Where the search stops, as in :func:`estimate`.
    rng : int | numpy.random.Generator | None
        For Monte-Carlo steps, as in :func:`estimate`.
    verbose : bool | str | int | None
        MNE's log level for this call, as in :func:`estimate`.

    Returns
    -------
    comparison : MethodComparison
        Each method's count with its warnings, or the reason why it could not run.
        Only warnings about the recording itself are also raised.

    See Also
    --------
    estimate : Count the sources in one window.
    MethodComparison : The counts side by side.
    """
    asked = METHODS if methods is None else methods
    if isinstance(asked, str | Method):
        asked = [asked]
    chosen = [find_method(method, forward is not None) for method in asked]
    setup = Setup(forward, noise_cov, noise, picks, rank, reg, fmin=fmin, fmax=fmax)
    span = window_span(inst, setup, tmin, tmax)
    comparison = MethodComparison([], {}, {})
    with log_level(verbose):
        recording = Recording(inst, setup, span)
        for k, method in enumerate(chosen):
            repeats = sum(other.name == method.name for other in chosen[:k])
            name = f"{method.name} ({repeats + 1})" if repeats else method.name
            comparison.methods.append(name)
            request = Request(method, max_sources, rng, tmin is None)
            try:
                request.check(forward is not None)
                comparison.results[name] = request.count(recording, span)
            except ValueError as error:
                comparison.errors[name] = str(error)
    emit(recording.warnings, verbose)
    return comparison
