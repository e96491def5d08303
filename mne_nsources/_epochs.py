"""Count the sources of each epoch, and find the foci that they come from."""

from functools import partial
from typing import Any

import mne
import numpy as np

from ._estimate import check_request, count_problem
from ._foci import Foci, find_foci
from ._parallel import map_in_batches
from ._typing import Array, NoiseArg, Picks, Recorded, Seed, Verbose
from ._utils import emit, log_level, logger, make_rng, one_of_each_kind
from .methods._base import Method
from .methods._table import find_method
from .prepare._events import Events, event_problem
from .prepare._problem import Problem
from .prepare._recording import Recording, Setup, window_span
from .results._assemble import describe_setup, source_space_of
from .results._by_epoch import EpochSourceCounts
from .results._event import EventCount, summarise_event
from .results._result import SourceCountResult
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
    chosen = find_method(method, forward is not None)
    setup = Setup(forward, noise_cov, noise, picks, rank, reg, each=True)
    span = window_span(epochs, setup, tmin, tmax)
    check_request(chosen, setup, max_sources)
    with log_level(verbose):
        events, seed = Events(epochs, setup, span), int(make_rng(rng).integers(2**63))
        span = events.span
        job = partial(_count_event, events.average, chosen, max_sources, seed)
        trials, n_epochs = enumerate(events.trials()), len(events.epochs)
        counts = list(map_in_batches(job, trials, n_epochs, n_jobs))
        sources = _joined(counts)
        values = _epoch_values(events, counts)
        values["sources"] = _kept(events, sources)
        if chosen._fits_dipoles:

            def count(
                recording: Recording, problem: Problem, most: int | None
            ) -> SourceCountResult:
                return count_problem(
                    span,
                    chosen,
                    most or max_sources,
                    rng,
                    tmin is None,
                    recording,
                    problem,
                )

            values = _with_foci(values, events, find_foci(events, sources, count))
        settings = describe_setup(setup, rng)
        result = EpochSourceCounts(chosen.name, chosen._options(), settings, **values)
        logger.info(repr(result))
    emit(result.warnings, verbose)
    return result


def _count_event(
    average: Problem,
    method: Method,
    max_sources: int | None,
    seed: int,
    trial: tuple[int, Array],
) -> EventCount:
    index, data = trial
    problem, rng = event_problem(average, data), np.random.default_rng([seed, index])
    return summarise_event(problem, method._count(problem, max_sources, rng))


def _joined(counts: list[EventCount]) -> dict[str, Array]:
    """Return each property of all sources, epoch after epoch, and the epoch of each."""
    epochs = np.repeat(np.arange(len(counts)), [count.n_sources for count in counts])
    return {"epoch": epochs} | {
        name: np.concatenate([count.sources[name] for count in counts])
        for name in counts[0].sources
    }


def _kept(events: Events, sources: dict[str, Array]) -> dict[str, Array]:
    """Return the properties that the result has."""
    names = "epoch", "amplitude", "evidence", "position", "orientation", "gof"
    latencies = events.recording.time(events.span[0] + sources["peak"])
    return {"latency": latencies} | {n: sources[n] for n in names if n in sources}


def _epoch_values(events: Events, counts: list[EventCount]) -> dict[str, Any]:
    """Return the result's attributes that have an entry for each epoch."""
    epochs, (start, stop), time = events.epochs, events.span, events.recording.time
    names = {code: name for name, code in reversed(epochs.event_id.items())}
    values = {
        "window": (float(time(start)), float(time(stop - 1))),
        "counts": np.array([count.n_sources for count in counts]),
        "at_limit": np.array([count.n_sources >= count.limit for count in counts]),
        "doubtful": np.array([bool(count.warnings) for count in counts]),
        "selection": np.array(epochs.selection),
        "indices": events.indices,
        "event_names": [names.get(code, str(code)) for code in epochs.events[:, 2]],
        "metadata": plain_columns(epochs.metadata),
        "warnings": one_of_each_kind([count.warnings for count in counts], "epochs"),
    }
    if counts[0].probabilities is not None:
        values["ranges"] = np.array([count.range for count in counts])
        values["count_probabilities"] = np.array([c.probabilities for c in counts])
    return values


def _with_foci(values: dict[str, Any], events: Events, foci: Foci) -> dict[str, Any]:
    """Add the foci, with the warnings of their averages that are new."""
    warnings = values["warnings"] + foci.warnings
    for k, result in enumerate(foci.results, start=1):
        new = [t for t in result.warnings if not any(w.endswith(t) for w in warnings)]
        warnings += [f"In the average of focus {k}: {text}" for text in new]
    return values | {
        "sources": values["sources"] | {"focus": foci.labels},
        "in_focus": foci.members,
        "focus_results": foci.results,
        "focus_sources": foci.sources,
        "source_space": source_space_of(
            events.recording.setup.forward, np.zeros(0, int)
        ),
        "warnings": warnings,
    }
