"""Run several methods on one preparation."""

from collections.abc import Sequence
from typing import Any

import mne

from ._estimate import check_request, count_window
from ._typing import Seed, Verbose
from ._utils import emit, log_level
from .methods._base import Method
from .methods._table import METHODS, find_method
from .prepare._recording import Recording, Setup, window_span
from .results._comparison import MethodComparison


def compare(
    inst: Any,
    forward: mne.Forward | None = None,
    noise_cov: mne.Covariance | None = None,
    methods: Sequence[str | Method] | None = None,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    noise: Any = "auto",
    picks: Any = None,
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
    forward, noise_cov : object
        As in :func:`estimate`.
    methods : sequence | None
        Names or options objects; by default every method.
    tmin, tmax, noise, picks, rank, reg, max_sources, rng, verbose : object
        As in :func:`estimate`.

    Returns
    -------
    comparison : MethodComparison
        Each method's count with its warnings, or the reason why it could not run.
        Only warnings about the recording itself are also raised.
    """
    asked = (
        [methods]
        if isinstance(methods, str | Method)
        else METHODS
        if methods is None
        else methods
    )
    chosen = [find_method(method, forward is not None) for method in asked]
    setup = Setup(forward, noise_cov, noise, picks, rank, reg)
    span = window_span(inst, setup, tmin, tmax)
    comparison = MethodComparison([], {}, {})
    with log_level(verbose):
        recording = Recording(inst, setup, span)
        for k, method in enumerate(chosen):
            repeats = sum(other.name == method.name for other in chosen[:k])
            name = f"{method.name} ({repeats + 1})" if repeats else method.name
            comparison.methods.append(name)
            try:
                check_request(method, setup, max_sources)
                comparison.results[name] = count_window(
                    recording, span, method, max_sources, rng, tmin is None
                )
            except ValueError as error:
                comparison.errors[name] = str(error)
    emit(recording.warnings, verbose)
    return comparison
