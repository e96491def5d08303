"""Run several methods on one preparation."""

from collections.abc import Sequence

import mne

from ._typing import NoiseArg, Picks, Recorded, Seed, Verbose
from ._utils import emit, log_level
from .counting._window import Request
from .methods._base import Method
from .methods._table import METHODS, find_method
from .prepare._recording import Recording
from .prepare._setup import Setup, window_span
from .results._comparison import MethodComparison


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
