"""Prepare a recording once, for any of its windows or events and any method."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import mne
import numpy as np

from .. import _constants as const
from .._utils import Array
from .._version import __version__
from ._baseline import (
    baseline_span,
    check_noise,
    highpass_warnings,
    noise_origin,
    offset_warnings,
    own_covariance_warnings,
    own_interval,
    own_noise_spans,
    quiet_spans,
    read_noise,
    reader_like,
    response_warnings,
    ringing_warnings,
    scale_warnings,
    steady_warnings,
    without_offsets,
)
from ._channels import (
    DATA_TYPES,
    check_compensation,
    check_types,
    match_channels,
    reduce_info,
    shielding_warnings,
)
from ._checks import (
    SURVEYED,
    CheckOutcome,
    Survey,
    check_recordings,
    noisy_channels,
    noisy_warnings,
)
from ._forward import Gain, forward_warnings, modelled_channels, read_gain
from ._problem import Piece, Problem, SharedNoise, Trials, band_passed, fourier_problem
from ._reader import (
    Reader,
    Span,
    find_span,
    gap_warnings,
    good_spans,
    skip_gaps,
    stimulus_sample,
    time_axis,
    without_marked_channels,
)
from ._spectra import (
    Band,
    NoiseSpans,
    Segments,
    Spectra,
    band_spectra,
    check_band,
    passband_of,
    searched_spectra,
)
from ._whitener import (
    ChannelCovariance,
    check_rank,
    check_reg,
    cleaned_fields,
    from_data,
    from_user,
    known_projector,
    make_whitener,
    rank_limits,
)

MAX_FILTER_ORDER = 64

_NOISE = "noise recording"


@dataclass(frozen=True)
class Setup:
    """The arguments of `mne_nsources.estimate` of the same names.

    They go as far as `Recording`, which gives each step of the preparation what it needs.
    """

    forward: mne.Forward | None = None
    noise_cov: mne.Covariance | None = None
    noise: Any = "auto"
    picks: Any = None
    rank: Any = None
    reg: Any = None
    fmin: Any = None
    fmax: Any = None

    @property
    def noise_recordings(self) -> list[Any]:
        """The noise in a list if it is a recording, and otherwise an empty list."""
        return [self.noise] if isinstance(self.noise, DATA_TYPES) else []

    @property
    def has_band(self) -> bool:
        """Whether either end of a band was given."""
        return self.fmin is not None or self.fmax is not None

    def band(self, inst: Any) -> Band | None:
        """Return the band, after checking it."""
        return check_band(self.fmin, self.fmax, inst, *self.noise_recordings)

    def settings(self) -> dict[str, Any]:
        """Return the arguments as plain values, for a result to keep."""
        noise = self.noise
        if isinstance(noise, DATA_TYPES):
            noise = type(noise).__name__
        elif isinstance(noise, tuple | list):
            noise = _floats(noise)
        return {
            "band": _floats([self.fmin, self.fmax]) if self.has_band else None,
            "noise": noise,
            "noise_cov": self.noise_cov is not None,
            "rank": dict(self.rank) if isinstance(self.rank, dict) else self.rank,
            "reg": dict(self.reg) if isinstance(self.reg, dict) else self.reg,
            "versions": {"mne_nsources": __version__, "mne": mne.__version__},
        }


def _floats(ends: Any) -> list[float | None]:
    return [None if end is None else float(end) for end in ends]


def window_span(inst: Any, setup: Setup, tmin: Any, tmax: Any) -> Span:
    """Check all that can be checked without reading data, and return the window."""
    check_types(inst, setup.forward, setup.noise_cov)
    check_noise(setup.noise, inst)
    check_reg(setup.reg)
    check_rank(setup.rank)
    setup.band(inst)
    start, stop = find_span(inst, tmin, tmax, "window")
    if tmin is None and isinstance(setup.noise, tuple | list):
        # A window that starts before time 0 by default leaves the user's noise alone.
        onset = min(stimulus_sample(inst), stop - 1)
        end = find_span(inst, setup.noise[0], setup.noise[1], "noise")[1]
        start = end if start < end <= onset else start
    return start, stop


def open_reader(
    inst: Any, picks: Array, noise: Any, span: Span
) -> tuple[Reader, list[str]]:
    """Return a reader that skips the gaps in and around the window, and warnings."""
    reader = Reader(inst, picks)
    n_times = time_axis(inst)[2]
    needed = [span, *own_interval(noise, inst)]
    around = [(0, n_times)]
    if isinstance(inst, mne.io.BaseRaw):
        reach = max(2 * SURVEYED * len(picks), MAX_FILTER_ORDER)
        around = [(max(span[0] - reach, 0), min(span[1] + reach, n_times)), *needed[1:]]
    levelled = skip_gaps(reader, around, needed)
    if not reader.pieces(span):
        raise ValueError(
            "The window is empty: all of it is annotated as bad, or was flattened. Choose "
            "other times."
        )
    if not isinstance(inst, mne.io.BaseRaw):
        for piece in reader.pieces(span):
            reader.read(piece)  # Which refuses NaN.
    within = [gap for gap in levelled if gap[0] < span[1] and gap[1] > span[0]]
    return reader, gap_warnings(reader, within, span)


def check_early(inst: Any, setup: Setup, span: Span) -> None:
    """Refuse a recording now, so that no earlier one of a list is counted in vain."""
    with mne.use_log_level("error"):
        picks = common_channels(inst, setup)[0]
    if setup.forward is not None:
        check_compensation(inst.info, setup.forward["info"], "forward")
    if isinstance(inst, mne.Evoked):
        open_reader(inst, picks, setup.noise, span)


class Recording:
    """A recording with its channels matched, its noise read and its whitener made.

    Parameters
    ----------
    inst : Evoked | Epochs | Raw
        The data.
    setup : Setup
        How to prepare them.
    span : tuple of int
        The samples to be counted in.
    sliding : bool
        Whether they will be cut into many windows. A noise interval that the user
        names may then lie among them.
    full_covariance : bool
        Whether plenty of noise gives a full covariance, if none was passed. Single events
        need all the sensitivity that it has.
    cache : dict | None
        Recordings that are given the same one share the work on the covariance and the gain.
    peers : dict | None
        Further recordings, by name, that one model is fitted to as well.
    """

    def __init__(
        self,
        inst: Any,
        setup: Setup,
        span: Span,
        *,
        sliding: bool = False,
        full_covariance: bool = False,
        cache: dict[str, Any] | None = None,
        peers: dict[str, Any] | None = None,
    ) -> None:
        cache = {} if cache is None else cache
        self.forward = setup.forward
        self.band = setup.band(inst)
        self.settings = setup.settings()
        self.first_time, self.sfreq, _ = time_axis(inst)
        self._given_noise = setup.noise
        self._trial_cache: dict[Any, Array] = {}
        self._passband = passband_of(inst, *setup.noise_recordings)

        picks, self.warnings = common_channels(inst, setup, peers)
        picks = without_marked_channels(inst, picks, span)
        self.reader, gap_warnings = open_reader(inst, picks, setup.noise, span)
        self.warnings += gap_warnings

        window = None if sliding and not isinstance(setup.noise, str) else span
        noise_spans = own_noise_spans(setup.noise, self.reader, window)
        others = _other_recordings(setup.noise, peers)
        checked = self._check(span, noise_spans, others, setup.noise_cov)
        self.noise = read_noise(setup.noise, self._noise_reader or self.reader, window)
        self.info = reduce_info(inst.info, self.reader.picks)
        self.baseline = baseline_span(self.reader, checked.survey.data)

        cov = self._covariance(setup.noise_cov, checked, full_covariance, span)
        limits = rank_limits(setup.rank, self.info, cov.origin != "covariance")
        self.gain = None if self.forward is None else self._gain(self.forward, cache)
        self.whitener = make_whitener(
            cov.matrix,
            checked.survey.data,
            checked.survey.types,
            self._projector(checked.projector, cov),
            limits=limits,
            reg=setup.reg,
            origin=cov.origin,
            n_samples=cov.n_samples,
            cache=cache,
        )
        given = None if setup.noise_cov is None else cov.matrix
        self.warnings += self._noise_warnings(checked, given, bool(noise_spans))
        if isinstance(setup.noise, str) and not (self.band or sliding):
            self.warnings += response_warnings(self.reader, span)

    def _check(
        self,
        span: Span,
        noise_spans: list[Span],
        others: dict[str, Any],
        noise_cov: mne.Covariance | None,
    ) -> CheckOutcome:
        """Check all recordings together, and keep the channels that are usable in all."""
        surveys = [self._survey("recording", self.reader, span, noise_spans)]
        for name, other in others.items():
            whole = 0, time_axis(other)[2]
            reader = reader_like(other, self.reader)
            own = [whole] if name == _NOISE else quiet_spans(reader, None)
            surveys.append(self._survey(name, reader, whole, own))
        checked = check_recordings(surveys, noise_cov, self.forward is not None)
        self.reader = checked.survey.reader
        self._noise_reader = next(
            (s.keeping(checked.keep).reader for s in surveys if s.name == _NOISE), None
        )
        return checked

    def _covariance(
        self,
        noise_cov: mne.Covariance | None,
        checked: CheckOutcome,
        full: bool,
        span: Span,
    ) -> ChannelCovariance:
        if noise_cov is not None:
            return from_user(noise_cov, self.info["ch_names"])
        survey, noise = checked.survey, self.noise.trials
        if not noise and self._given_noise is not None:
            # With no baseline, how the trials differ is the noise.
            replicates = self.reader.replicates(self.reader.pieces(span)[0])
            noise = (
                list(replicates) if replicates is not None and replicates.any() else []
            )
        return from_data(noise, survey.data, survey.types, checked.projector, full)

    def _projector(self, known: Array, cov: ChannelCovariance) -> Array:
        """Add to what is known to be lost what only the forward shows to be."""
        if self.gain is None or not self.gain.is_eeg.any():
            return known
        noise = self.noise.trials
        if cov.origin == "covariance":
            matrix = cov.matrix
        elif sum(part.shape[1] for part in noise) >= SURVEYED * len(known):
            matrix = sum((part @ part.T for part in noise), np.zeros_like(known))
        else:
            return known
        fields = cleaned_fields(matrix, self.gain, known)
        return known_projector(self.info["ch_names"], fields, []) @ known

    def _noise_warnings(
        self, checked: CheckOutcome, given_cov: Array | None, has_own_noise: bool
    ) -> list[str]:
        """Return the check's warnings, and those that need the noise or the whitener."""
        survey = checked.survey
        noisy = noisy_channels(self.noise.trials, given_cov, survey.types)
        warnings = checked.warnings + noisy_warnings(survey.names[noisy].tolist())
        warnings += shielding_warnings(self.info) + self.reader.warnings
        if not (has_own_noise or self.band):
            warnings += offset_warnings(self.reader, survey.data)
        if not (self.noise.trials or self.band):
            warnings += scale_warnings(self.whitener, survey.data)
        return warnings + self._rhythm_warnings()

    def _gain(self, forward: mne.Forward, cache: dict[str, Any]) -> Gain:
        check_compensation(self.info, forward["info"], "forward")
        self.warnings += forward_warnings(self.info, forward)
        return read_gain(forward, self.info, cache)

    def _survey(
        self, name: str, reader: Reader, span: Span, quiet: list[Span]
    ) -> Survey:
        """Take a recording's offsets out, and read a sample of it."""
        reader = without_offsets(reader, quiet, span)
        self.warnings += highpass_warnings(reader, name)
        return Survey.of(name, reader, span)

    def _rhythm_warnings(self) -> list[str]:
        """Say so if a rhythm in the recording's own noise would hide itself."""
        if isinstance(self._given_noise, DATA_TYPES):
            return []
        inst = self.reader.inst
        found = []
        if not self.band:
            found += ringing_warnings(inst)
            found += own_covariance_warnings(self.reader, self.whitener)
        if found or isinstance(inst, mne.io.BaseRaw) or not self.noise.spans:
            return found
        # The noise of many trials is how they differ, which a locked rhythm is not part of.
        many_trials = (
            isinstance(inst, mne.BaseEpochs) and self.reader.nave >= const.MIN_TRIALS
        )
        if many_trials and not self.band:
            return []
        return steady_warnings(self.reader, self.noise.spans[0], self.whitener)

    def problem(self, span: Span) -> Problem:
        """Return one window for the methods."""
        pieces, spectra = self.reader.pieces(span), self._spectra(span)
        if spectra and self.band:
            return fourier_problem(spectra, self.gain, list(self.warnings))
        replicates = None
        if self._given_noise is not None:
            replicates = self.reader.replicates(pieces[0])
        return Problem(
            pieces=partial(self._read, pieces),
            n_times=sum(stop - start for start, stop in pieces),
            whitener=self.whitener,
            noise=self.noise.trials,
            average_noise=self.noise.average,
            replicates=replicates,
            nave=self.reader.nave,
            sfreq=self.sfreq,
            gain=self.gain,
            warnings=list(self.warnings),
            spectra=spectra,
            continuous=isinstance(self.reader.inst, mne.io.BaseRaw),
            trials=self._trials(pieces),
        )

    def _trials(self, pieces: list[Span]) -> Trials | None:
        if self._noise_reader or not (self.reader.has_trials and self.noise.trials):
            return None
        read = self.reader.distinct_trials
        return Trials(read, pieces, self.noise.spans, self._trial_cache)

    @cached_property
    def _noise_spans(self) -> NoiseSpans:
        reader = self._noise_reader or self.reader
        return NoiseSpans(reader, self.noise.spans, noise_origin(self._given_noise))

    def _spectra(self, span: Span) -> Spectra | None:
        inst = self.reader.inst
        if not (self.band or isinstance(inst, mne.io.BaseRaw)):
            return None
        window = Segments(self.reader, [span], 1)
        noise = self._noise_spans
        if self.band:
            return band_spectra(window, noise, self.band, self._passband, self.whitener)
        return searched_spectra(window, noise, self._passband, self.whitener)

    def _read(self, pieces: list[Span]) -> Iterator[Piece]:
        for start, stop in pieces:
            data = self.reader.read((start, stop), lead=MAX_FILTER_ORDER)
            n_before = data.shape[1] - (stop - start)
            zeroed = (
                (start, stop) if self.reader.centres((start, stop)) else self.baseline
            )
            if zeroed is not None:
                zeroed = zeroed[0] - start, zeroed[1] - start
            yield Piece(data[:, n_before:], data[:, :n_before], zeroed)

    def excerpt(
        self, span: Span, spectra: Spectra | None
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the samples and the data (n_channels, n_copies, n_times) of each piece.

        With a band they are filtered, and Epochs give a copy for each trial.
        """
        for piece in self.reader.pieces(span):
            if spectra and self.band:
                data = band_passed(spectra, [piece])
            else:
                data = self.reader.read(piece) / np.sqrt(self.reader.nave)
            yield np.arange(*piece), data.reshape(len(data), -1, piece[1] - piece[0])

    def baseline_excerpt(self, span: Span) -> tuple[Array, Array] | None:
        """Return the times and data from an average's own noise up to the window."""
        spans = [s for s in self.noise.spans if s[1] <= span[0]]
        own = not isinstance(self._given_noise, DATA_TYPES)
        if (
            self.band
            or isinstance(self.reader.inst, mne.io.BaseRaw)
            or not (own and spans)
        ):
            return None
        start = max(spans[-1][0], span[0] - self.reader.longest)
        pieces = self.reader.pieces((start, span[0]))
        samples = np.concatenate([np.arange(*piece) for piece in pieces])
        data = self.reader.unchecked((start, span[0]))[:, samples - start]
        return self.time(samples), np.nan_to_num(data)

    def skipped(self, span: Span) -> float:
        """Return the seconds of a span that are bad."""
        kept = sum(stop - start for start, stop in self.reader.pieces(span))
        return float((span[1] - span[0] - kept) / self.sfreq)

    def follows_data(self, span: Span) -> bool:
        """Tell whether a span's first sample, and one before it, are there and good."""
        return span[0] > 0 and not self.skipped((span[0] - 1, span[0] + 1))

    def time(self, sample: Any) -> Any:
        """Convert samples to seconds."""
        return np.round(self.first_time + sample / self.sfreq, 12)


def common_channels(
    inst: Any, setup: Setup, peers: dict[str, Any] | None = None
) -> tuple[Array, list[str]]:
    """Return the channels that every object of the call has, and warnings about the others."""
    others: dict[str, Any] = {}
    if setup.forward is not None:
        modelled = modelled_channels(setup.forward, inst.info)
        others["forward"] = modelled, setup.forward["info"]["bads"]
    if setup.noise_cov is not None:
        others["covariance"] = setup.noise_cov.ch_names, setup.noise_cov["bads"]
    for name, other in _other_recordings(setup.noise, peers).items():
        others[name] = other.ch_names, other.info["bads"]
    return match_channels(inst.info, setup.picks, others)


def _other_recordings(noise: Any, peers: dict[str, Any] | None) -> dict[str, Any]:
    """Return the recordings that the data are compared with, by what messages call them."""
    others = dict(peers or {})
    if isinstance(noise, DATA_TYPES):
        others[_NOISE] = noise
    return others


Average = tuple[Recording, Span, Problem]


class Events:
    """Epochs whose channels, noise and forward are prepared for all of them together.

    Parameters
    ----------
    epochs : Epochs
        The data, which are not changed.
    setup : Setup
        How to prepare them.
    span : tuple of int
        The samples of each epoch to be counted in.

    Attributes
    ----------
    epochs : Epochs
        Those that their rejection limits leave.
    indices : array of int
        Where those are among the caller's.
    noise : SharedNoise
        What is learnt of their noise. It holds no MNE object.
    """

    def __init__(self, epochs: Any, setup: Setup, span: Span) -> None:
        given = np.asarray(epochs.selection)
        if not epochs.preload and len(epochs.events):
            epochs = epochs.copy()
            epochs.drop_bad(verbose="error")  # Which returns nothing in MNE 1.12.
        self.indices = np.flatnonzero(np.isin(given, epochs.selection))
        self.epochs = epochs
        self.span = span
        self._setup = setup
        self._cache: dict[str, Any] = {}
        self.recording = Recording(
            epochs, setup, span, full_covariance=True, cache=self._cache
        )
        reader = self.recording.reader
        parts = good_spans(span, reader.bad)
        self.span = span = parts[0][0], parts[-1][1]
        if len(parts) > 1:
            raise ValueError(
                "The window of each epoch has a flattened or zeroed gap in it. Give a tmin "
                "and tmax on one side of it."
            )
        if span[1] - span[0] > reader.longest:
            raise ValueError(
                f"The window of each epoch has {span[1] - span[0]:,} samples, past the "
                f"limit of {reader.longest:,} for these channels. Give tmin and tmax."
            )
        self.recording.reader = reader.holding(reader.average, reader.nave)
        # How the trials differ is no measure of the noise here: their sources differ too.
        problem = self.recording.problem(span)
        pieces = partial(iter, list(problem.pieces()))
        self.noise = SharedNoise(replace(problem, pieces=pieces))

    def trials(self) -> Iterator[Array]:
        """Yield each epoch up to the window's end, shape (n_channels, n_times)."""
        return (trial[:, : self.span[1]] for trial in self.recording.reader.trials())

    def as_trials(self, mask: Array) -> Average:
        """Return some epochs as `estimate` takes them, with their differences as noise."""
        recording = Recording(
            self.epochs[mask], self._setup, self.span, cache=self._cache
        )
        return recording, self.span, recording.problem(self.span)

    def averages(self, masks: Array) -> list[Average]:
        """Return the average of the epochs that each row of ``masks`` marks, in one pass."""
        reader = self.recording.reader
        prepared = []
        sums = np.zeros((len(masks), *reader.average.shape))
        for marked, trial in zip(masks.T, reader.trials(), strict=True):
            sums[marked] += trial
        for total, nave in zip(sums, masks.sum(axis=1).astype(float), strict=True):
            recording = copy(self.recording)
            recording.reader = reader.holding(total / nave, nave)
            problem = replace(recording.problem(self.span), shared=self.noise)
            prepared.append((recording, self.span, problem))
        return prepared
