"""Follow the count over time."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import mne
import numpy as np

from ._count import Request, find_method
from ._describe import all_warnings, with_seed
from ._parallel import is_parallel, map_jobs
from ._utils import (
    Array,
    NoiseArg,
    Picks,
    Recorded,
    Seed,
    Verbose,
    check_between,
    emit,
    log_level,
    make_rng,
    one_of_each_kind,
)
from .dipoles._scan import positions_of
from .methods._base import Method
from .prepare._channels import in_memory
from .prepare._reader import Span
from .prepare._recording import Recording, Setup, window_span
from .results._collections import SourceCountSeries

MAX_WINDOWS = 1_000_000


@dataclass(frozen=True)
class _Count:
    """What is kept of one window."""

    n_sources: int
    at_limit: bool
    warnings: list[str]
    range: tuple[int, int] | None
    positions: Array
    limit: float | None


def estimate_windows(
    inst: Recorded,
    forward: mne.Forward | None = None,
    noise_cov: mne.Covariance | None = None,
    *,
    duration: float,
    step: float | None = None,
    method: str | Method = "auto",
    tmin: float | None = None,
    tmax: float | None = None,
    fmin: float | None = None,
    fmax: float | None = None,
    noise: NoiseArg = "auto",
    picks: Picks = None,
    rank: str | dict[str, int] | None = None,
    reg: float | dict[str, float] | None = None,
    max_sources: int | None = None,
    n_jobs: int | None = None,
    rng: Seed = None,
    verbose: Verbose = None,
) -> SourceCountSeries:
    """Count the sources in sliding windows.

    The channels, the whitener and the forward are prepared once. A Raw is read one
    window at a time, and windows that touch a ``BAD_`` annotation are skipped.

    Parameters
    ----------
    inst : mne.io.Raw | mne.Evoked | mne.Epochs
        The data.
    forward : mne.Forward | None
        Any forward, for the methods that fit dipoles, as in :func:`estimate`.
    noise_cov : mne.Covariance | None
        The covariance of single trials, as in :func:`estimate`.
    duration : float
        Of each window, in seconds.
    step : float | None
        From one window's start to the next; by default they adjoin.
    method : str | object
        A name or an options object, as in :func:`estimate`.
    tmin : float | None
        The first time to count in, in seconds, as in :func:`estimate`.
    tmax : float | None
        The last time to count in, in seconds, as in :func:`estimate`. The windows fill
        ``tmin`` to ``tmax``.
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
    n_jobs : int | None
        Parallel processes, through joblib. The counts do not depend on it.
    rng : int | numpy.random.Generator | None
        For Monte-Carlo steps, as in :func:`estimate`.
    verbose : bool | str | int | None
        MNE's log level for this call, as in :func:`estimate`. A progress bar shows at
        ``"info"``.

    Returns
    -------
    series : SourceCountSeries
        The times and the counts, with their ranges and their dipoles' positions.

    See Also
    --------
    estimate : Count the sources in one window.
    SourceCountSeries : Counts over time.
    """
    chosen = find_method(method, forward is not None)
    setup = Setup(forward, noise_cov, noise, picks, rank, reg, fmin=fmin, fmax=fmax)
    span = window_span(inst, setup, tmin, tmax)
    Request(chosen, max_sources).check(forward is not None)
    step = duration if step is None else step
    windows = _windows(inst, span, duration, step)
    with log_level(verbose):
        if is_parallel(n_jobs):
            inst = in_memory(inst)
            setup = replace(setup, noise=in_memory(noise))
        recording = Recording(inst, setup, span, sliding=True)
        good = _clear_of(windows, recording.reader.bad)
        windows = windows[good]
        n_skipped = int(np.sum(~good))
        seed = int(make_rng(rng).integers(2**63))
        job = partial(_count_one, recording, chosen, max_sources, seed)
        counts = map_jobs(job, windows.tolist(), len(windows), n_jobs)
    series = SourceCountSeries(
        times=recording.time(windows.mean(axis=1)),
        counts=np.array([count.n_sources for count in counts]),
        at_limit=np.array([count.at_limit for count in counts]),
        doubtful=np.array([bool(count.warnings) for count in counts]),
        duration=float(duration),
        step=float(step),
        n_skipped=n_skipped,
        method=chosen.name,
        options=chosen._options(),
        settings=with_seed(recording.settings, rng),
        warnings=one_of_each_kind([count.warnings for count in counts], "windows"),
        ranges=np.array([count.range for count in counts]) if counts[0].range else None,
        all_positions=np.vstack([count.positions for count in counts])
        if chosen._fits_dipoles
        else None,
        band=recording.band,
        peak_detection_limits=np.array([c.limit for c in counts], float)
        if any(count.limit is not None for count in counts)
        else None,
    )
    emit(series.warnings, verbose)
    return series


def _windows(inst: Any, span: Span, duration: float, step: float) -> Array:
    """Return the first and past-the-last samples of the windows."""
    sfreq = inst.info["sfreq"]
    available = span[1] - span[0]
    check_between("duration (in seconds)", duration, 0.5 / sfreq, np.inf)
    check_between("step (in seconds)", step, 0.999 / sfreq, np.inf)
    length = round(duration * sfreq)
    if length > available:
        raise ValueError(
            f"A duration of {duration:g} s is longer than the {available / sfreq:g} s of "
            "data. It is in seconds, not milliseconds."
        )
    count = int((available - length + 0.499) / (step * sfreq)) + 1
    if count > MAX_WINDOWS:
        raise ValueError(
            f"{count:,} windows are past the limit of {MAX_WINDOWS:,}. Use a longer step."
        )
    starts = span[0] + np.round(np.arange(count) * step * sfreq).astype(int)
    return np.c_[starts, starts + length]


def _clear_of(windows: Array, bad: list[Span]) -> Array:
    """Return a mask of the windows that touch no bad span."""
    good = np.ones(len(windows), bool)
    starts = windows[:, 0]
    length = np.ptp(windows[0])
    for start, stop in bad:
        first_touched = np.searchsorted(starts, start - length, "right")
        good[first_touched : np.searchsorted(starts, stop)] = False
    if not good.any():
        raise ValueError(
            "Every window touches a span annotated as bad. Use a shorter duration."
        )
    return good


def _count_one(
    recording: Recording,
    method: Method,
    max_sources: int | None,
    seed: int,
    window: list[int],
) -> _Count:
    start, stop = window
    problem = recording.problem((start, stop))
    decision = method._count(problem, max_sources, np.random.default_rng([seed, start]))
    return _Count(
        decision.n_sources,
        decision.n_sources >= decision.limit,
        problem.warnings + all_warnings(decision),
        decision.n_sources_range,
        positions_of(decision.sources),
        decision.peak_detection_limit,
    )
