"""Count the sources of each epoch, and find the foci that they come from."""

from functools import partial

import mne
import numpy as np

from ._count import Request, find_method
from ._describe import source_space_of, with_seed
from ._foci import EventCount, EventSources, Foci, count_event, find_foci
from ._parallel import map_jobs
from ._utils import (
    NoiseArg,
    Picks,
    Recorded,
    Seed,
    Verbose,
    emit,
    log_level,
    logger,
    make_rng,
    one_of_each_kind,
)
from .methods._base import Method
from .prepare._recording import Events, Setup, window_span
from .results._apply import rate_of_events
from .results._collections import EpochSourceCounts
from .results._tables import plain_columns


def estimate_epochs(
    epochs: Recorded,
    forward: mne.Forward | None = None,
    noise_cov: mne.Covariance | None = None,
    *,
    method: str | Method = "auto",
    tmin: float | None = None,
    tmax: float | None = None,
    noise: NoiseArg = "auto",
    picks: Picks = None,
    rank: str | dict[str, int] | None = None,
    reg: float | dict[str, float] | None = None,
    max_sources: int | None = None,
    n_jobs: int | None = None,
    rng: Seed = None,
    verbose: Verbose = None,
) -> EpochSourceCounts:
    """Count the sources of each epoch, and group their dipoles into foci.

    This is for events that need not be alike, such as epileptic spikes; see
    :ref:`events`. It is a research tool, and not a medical device.

    Parameters
    ----------
    epochs : mne.Epochs
        One event each. Epochs that are not preloaded are read one at a time.
    forward : mne.Forward | None
        Any forward. Without one there are counts, but no dipoles and no foci.
    noise_cov : mne.Covariance | None
        The covariance of single trials. ``None`` estimates it from ``noise``.
    method : str | object
        A name or an options object, as in :func:`estimate`.
    tmin : float | None
        The start of each epoch's window in seconds, as in :func:`estimate`. It is time
        0 by default, so give an earlier one for events that are marked at their peak.
    tmax : float | None
        Its end in seconds, as in :func:`estimate`.
    noise : str | tuple | mne.Evoked | mne.Epochs | mne.io.Raw | None
        Noise time courses, as in :func:`estimate`. They are learnt once, by default from
        the baselines of all epochs.
    picks : str | array-like | slice | None
        The channels, as in :func:`estimate`.
    rank : dict | str | None
        The highest rank of each modality, as in :func:`estimate`.
    reg : float | dict | None
        Regularisation of the covariance, as in :func:`estimate`.
    max_sources : int | None
        Where the search in each epoch stops, as in :func:`estimate`.
    n_jobs : int | None
        Parallel processes, through joblib. The results do not depend on it.
    rng : int | numpy.random.Generator | None
        For Monte-Carlo steps, as in :func:`estimate`.
    verbose : bool | str | int | None
        MNE's log level for this call, as in :func:`estimate`. A progress bar shows at
        ``"info"``.

    Returns
    -------
    counts : EpochSourceCounts
        The count and the sources of each epoch, and the foci.

    See Also
    --------
    estimate : Count the sources in the average.
    EpochSourceCounts : The counts of single events, and their foci.
    """
    if isinstance(epochs, mne.Evoked | mne.io.BaseRaw | list | tuple):
        raise TypeError(
            f"estimate_epochs needs Epochs, got {type(epochs).__name__}. Cut the events "
            "out with mne.Epochs, or count this with estimate."
        )
    request = Request(
        find_method(method, forward is not None), max_sources, rng, tmin is None
    )
    setup = Setup(forward, noise_cov, noise, picks, rank, reg)
    span = window_span(epochs, setup, tmin, tmax)
    request.check(forward is not None)
    with log_level(verbose):
        events = Events(epochs, setup, span)
        seed = int(make_rng(rng).integers(2**63))
        job = partial(count_event, events.noise, request, seed)
        trials = enumerate(events.trials())
        n_epochs = len(events.epochs)
        counts = map_jobs(job, trials, n_epochs, n_jobs)
        sources = EventSources.joined([count.sources for count in counts])
        result = _new_result(events, request, counts, sources)
        if counts[0].count_probabilities is not None:
            _add_probabilities(result, counts, sources)
        if request.method._fits_dipoles:
            _add_dipoles(result, sources, find_foci(events, sources, request))
            result.source_space = source_space_of(forward, np.zeros(0, int))
        logger.info(repr(result))
    emit(result.warnings, verbose)
    return result


def _new_result(
    events: Events, request: Request, counts: list[EventCount], sources: EventSources
) -> EpochSourceCounts:
    """Return what every method gives."""
    epochs = events.epochs
    start, stop = events.span
    time = events.recording.time
    names = {code: name for name, code in reversed(epochs.event_id.items())}
    return EpochSourceCounts(
        method=request.method.name,
        options=request.method._options(),
        settings=with_seed(events.recording.settings, request.rng),
        window=(float(time(start)), float(time(stop - 1))),
        counts=np.array([count.n_sources for count in counts]),
        at_limit=np.array([count.n_sources >= count.limit for count in counts]),
        doubtful=np.array([bool(count.warnings) for count in counts]),
        selection=np.array(epochs.selection),
        indices=events.indices,
        event_times=epochs.events[:, 0] / (rate_of_events(epochs) or 1),
        event_names=[names.get(code, str(code)) for code in epochs.events[:, 2]],
        metadata=plain_columns(epochs.metadata),
        warnings=one_of_each_kind([count.warnings for count in counts], "epochs"),
        sources={
            "latency": time(start + sources.peak),
            "epoch": sources.epoch,
            "amplitude": sources.amplitude,
        },
    )


def _add_probabilities(
    result: EpochSourceCounts, counts: list[EventCount], sources: EventSources
) -> None:
    result.ranges = np.array([one.n_sources_range for one in counts])
    result.count_probabilities = np.array([one.count_probabilities for one in counts])
    result.sources["evidence"] = sources.evidence


def _add_dipoles(result: EpochSourceCounts, sources: EventSources, foci: Foci) -> None:
    """Add the dipoles and their foci, with the warnings of the averages that are new."""
    result.sources.update(
        position=sources.position,
        orientation=sources.orientation,
        gof=sources.gof,
        conf_volume=sources.conf_volume,
        focus=foci.labels,
    )
    result.in_focus, result.focus_sources = foci.members, foci.sources
    result.focus_results = foci.results
    result.warnings += foci.warnings
    for k, average in enumerate(foci.results, start=1):
        new = [
            t
            for t in average.warnings
            if not any(w.endswith(t) for w in result.warnings)
        ]
        result.warnings += [f"In the average of focus {k}: {text}" for text in new]
