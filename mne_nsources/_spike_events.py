"""Mark the spikes of a continuous recording."""

from collections import Counter
from dataclasses import replace

import mne
import numpy as np

from ._utils import (
    Array,
    Picks,
    Recorded,
    Verbose,
    check_integer,
    emit,
    log_level,
    logger,
    progress,
)
from .methods._base import dipole_limit
from .prepare._reader import Span, good_spans, split_span
from .prepare._recording import Recording, Setup, window_span
from .results._tables import plural
from .selection._spikes import (
    BACKGROUND,
    LEARNT,
    OWN,
    PIECE,
    find_spikes,
    spike_finders,
)

_PIECES_HELD = 4  # Of the longest that is read at once, to learn the noise from.


def find_spike_events(
    raw: Recorded,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    event_id: int = 1,
    tmin: float | None = None,
    tmax: float | None = None,
    picks: Picks = None,
    rank: str | dict[str, int] | None = None,
    verbose: Verbose = None,
) -> Array:
    """Find the brief events that a dipole in the brain explains, such as epileptic spikes.

    Blinks, heartbeats, bursts of muscle or of a rhythm, and loose channels are left out; see
    :ref:`events`. Review what is found. This is a research tool, and not a medical device.

    Parameters
    ----------
    raw : mne.io.Raw
        The recording, which is read in pieces. Spans that are annotated as bad are skipped.
    forward : mne.Forward
        Any forward.
    noise_cov : mne.Covariance | None
        It is only a starting point, since the noise is learnt between the spikes.
    event_id : int
        The number that the events get.
    tmin : float | None
        The first time to search, in seconds from the first sample.
    tmax : float | None
        The last time to search.
    picks : str | array-like | slice | None
        The channels, as in :func:`estimate`.
    rank : dict | str | None
        The highest rank of each modality, as in :func:`estimate`.
    verbose : bool | str | int | None
        MNE's log level for this call. At ``"info"``, a progress bar shows, and then what was
        found and what was left out.

    Returns
    -------
    events : array of int, shape (n_events, 3)
        A row at each spike's peak, for :class:`mne.Epochs` and ``raw.plot(events=events)``.

    See Also
    --------
    estimate_epochs : Count the sources of each spike, and find their foci.
    mne.preprocessing.find_eog_events : Find blinks.
    """
    if not isinstance(raw, mne.io.BaseRaw) or forward is None:
        raise TypeError(
            "find_spike_events needs a Raw and a forward. For EEG with no MRI, pass "
            "make_template_forward(raw.info). Count Epochs with estimate_epochs."
        )
    check_integer("event_id", event_id, 1)
    setup = Setup(forward, noise_cov, None, picks, rank)
    span = window_span(raw, setup, tmin, tmax)
    with log_level(verbose):
        recording = Recording(raw, setup, span)
        peaks, others = _spike_samples(recording, span)
        left_out = (
            ", ".join(f"{n} as {kind}" for kind, n in others.most_common()) or "none"
        )
        logger.info(
            f"Found {plural(len(peaks), 'spike')}. Other loud events left out: {left_out}"
        )
    emit(recording.warnings, verbose)
    return np.c_[peaks + raw.first_samp, 0 * peaks, np.full(len(peaks), event_id)]


def _spike_samples(recording: Recording, span: Span) -> tuple[Array, Counter[str]]:
    """Learn the noise from pieces all over the window, and then scan each piece."""
    reader, gain, sfreq = recording.reader, recording.gain, recording.sfreq
    assert gain is not None
    dipole_limit(
        replace(
            recording.problem(span),
            whitener=replace(recording.whitener, origin="noise"),
        ),
        1,
    )
    margin = round(BACKGROUND * sfreq)
    longest = min(round(PIECE * sfreq), reader.longest)
    # Each piece is read with what lies around it, so that a spike at its end is whole.
    pieces = [
        (start, stop, (max(start - margin, first), min(stop + margin, last)))
        for first, last in good_spans(span, reader.bad)
        if last - first > 2 * OWN * sfreq
        for start, stop in split_span((first, last), longest)
    ]
    if not pieces:
        raise ValueError(
            f"No good stretch of the recording is over {2 * OWN:g} s long. Check its annotations."
        )
    total = sum(stop - start for start, stop, _ in pieces)
    step = int(np.ceil(total / min(LEARNT * sfreq, _PIECES_HELD * reader.longest)))
    some = [reader.read(read) for *_, read in pieces[::step]]
    finders = spike_finders(some, recording.whitener, gain, sfreq)
    found, others = [], Counter[str]()
    for start, stop, read in progress(pieces, len(pieces), "Searching"):
        peaks, kinds = find_spikes(finders, reader.read(read))
        found += [peak for peak in (read[0] + peaks).tolist() if start <= peak < stop]
        others += kinds
    return np.array(found, int), others
