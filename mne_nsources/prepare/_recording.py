"""Prepare a recording once, for any of its windows and any method."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import mne
import numpy as np

from .. import _constants as const
from .._typing import Array
from ._inputs import DATA_TYPES, check_compensation, check_types, shielding_warnings
from ._problem import Piece, Problem
from .channels._match import channel_types, match_channels, reduce_info
from .channels._quality import noisy_channels, noisy_warnings
from .check._check import Checked, check_recordings
from .check._survey import SURVEYED, Survey
from .covariance._matrix import (
    blind_variances,
    check_reg,
    given_covariance,
    noise_variances,
)
from .covariance._periodic import (
    own_covariance_warnings,
    ringing_warnings,
    steady_warnings,
)
from .covariance._rank import check_rank, rank_limits
from .covariance._scale import scale_warnings
from .covariance._whitener import Origin, Whitener, make_whitener
from .forward._checks import forward_warnings
from .forward._gain import modelled_channels, read_gain
from .samples._baseline import quiet_spans
from .samples._gaps import gap_warnings, skip_gaps, without_marked_channels
from .samples._noise import (
    Noise,
    baseline_span,
    check_noise,
    noise_origin,
    own_interval,
    own_noise_spans,
    read_noise,
    reader_like,
)
from .samples._offsets import highpass_warnings, offset_warnings, without_offsets
from .samples._reader import Reader
from .samples._times import Span, find_span, time_axis
from .spectra._band import Band, check_band, passband_of
from .spectra._fourier import band_passed, fourier_problem
from .spectra._segments import Segments
from .spectra._spectra import NoiseSpans, Spectra, band_spectra, searched_spectra

# With so many samples of noise for each channel, a full covariance can be trusted.
_SAMPLES_PER_CHANNEL = 16
MAX_FILTER_ORDER = 64
# In seconds. A rhythm's waveform says nothing new after a minute, and costs memory.
_KEPT_IN_BAND = 64.0
_NOISE = "noise recording"


@dataclass(frozen=True)
class Setup:
    """The arguments of `mne_nsources.estimate` that say how to prepare the data.

    Recordings prepared with one setup share its ``cache``, and so the work on the
    covariance and the gain. ``peers`` are further recordings, by name, that one model is
    fitted to as well.
    """

    forward: mne.Forward | None = None
    noise_cov: mne.Covariance | None = None
    noise: Any = "auto"
    picks: Any = None
    rank: Any = None
    reg: Any = None
    fmin: Any = None
    fmax: Any = None
    cache: dict[str, Any] = field(default_factory=dict)
    peers: dict[str, Any] = field(default_factory=dict)

    def recordings(self, inst: Any) -> list[Any]:
        """Return the data, and the noise if that is a recording too."""
        return [inst, self.noise] if isinstance(self.noise, DATA_TYPES) else [inst]

    @property
    def others(self) -> dict[str, Any]:
        """The recordings that the data are compared with, by what messages call them."""
        is_recording = isinstance(self.noise, DATA_TYPES)
        return self.peers | ({_NOISE: self.noise} if is_recording else {})

    @property
    def has_band(self) -> bool:
        """Whether either end of a band was given."""
        return self.fmin is not None or self.fmax is not None

    def band(self, inst: Any) -> Band | None:
        """Return the band, after checking it."""
        return check_band(self.fmin, self.fmax, *self.recordings(inst))


def window_span(inst: Any, setup: Setup, tmin: Any, tmax: Any) -> Span:
    """Check all that can be checked without reading data, and return the window."""
    check_types(inst, setup.forward, setup.noise_cov)
    check_noise(setup.noise, inst)
    check_reg(setup.reg)
    check_rank(setup.rank)
    setup.band(inst)
    return find_span(inst, tmin, tmax, "window")


def check_early(inst: Any, setup: Setup, span: Span) -> None:
    """Refuse a recording now, so that no earlier one of a list is counted in vain."""
    with mne.use_log_level("error"):
        picks = common_channels(inst, setup)[0]
    if setup.forward is not None:
        check_compensation(inst.info, setup.forward["info"], "forward")
    if isinstance(inst, mne.Evoked):
        _open(inst, picks, setup, span, [])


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
    """

    def __init__(
        self,
        inst: Any,
        setup: Setup,
        span: Span,
        sliding: bool = False,
        full_covariance: bool = False,
    ) -> None:
        self.setup, self.band = setup, setup.band(inst)
        self.first_time, self.sfreq, _ = time_axis(inst)
        picks, self.warnings = common_channels(inst, setup)
        self.reader = _open(
            inst, without_marked_channels(inst, picks, span), setup, span, self.warnings
        )
        window = None if sliding and not isinstance(setup.noise, str) else span
        quiet = own_noise_spans(setup.noise, self.reader, window)
        surveys = [self._survey("recording", self.reader, span, quiet)]
        for name, other in setup.others.items():
            whole, reader = (0, time_axis(other)[2]), reader_like(other, self.reader)
            own = [whole] if name == _NOISE else quiet_spans(reader, None)
            surveys.append(self._survey(name, reader, whole, own))
        checked = check_recordings(surveys, setup.noise_cov, setup.forward is not None)
        self.reader, survey = checked.survey.reader, checked.survey.data
        self._noise_reader = next(
            (s.keeping(checked.keep).reader for s in surveys if s.name == _NOISE), None
        )
        self.noise = read_noise(setup.noise, self._noise_reader or self.reader, window)
        self.info = reduce_info(inst.info, self.reader.picks)
        self.baseline = baseline_span(self.reader, survey)
        self.whitener, noisy = _whitener(
            self.info, setup, self.noise, checked, full_covariance
        )
        self.warnings += checked.warnings + noisy_warnings(noisy)
        self.warnings += shielding_warnings(self.info)
        if not (quiet or self.band):
            self.warnings += offset_warnings(self.reader, survey)
        if not (self.noise.trials or self.band):
            self.warnings += scale_warnings(self.whitener, survey)
        self.warnings += self._rhythm_warnings()
        self.gain = None
        if setup.forward is not None:
            check_compensation(self.info, setup.forward["info"], "forward")
            self.warnings += forward_warnings(self.info, setup.forward)
            self.gain = read_gain(setup.forward, self.info, setup.cache)

    def _survey(
        self, name: str, reader: Reader, span: Span, quiet: list[Span]
    ) -> Survey:
        """Take a recording's offsets out, and read a sample of it."""
        reader = without_offsets(reader, quiet, span)
        self.warnings += highpass_warnings(reader, name)
        return Survey.of(name, reader, span)

    def _rhythm_warnings(self) -> list[str]:
        inst, own = self.reader.inst, not isinstance(self.setup.noise, DATA_TYPES)
        is_raw, found = isinstance(inst, mne.io.BaseRaw), []
        if not self.band and own:
            found += ringing_warnings(inst)
            found += own_covariance_warnings(self.reader, self.whitener)
        # The noise of many trials is how they differ, which a locked rhythm is not part of.
        from_trials = (
            isinstance(inst, mne.BaseEpochs) and self.reader.nave >= const.MIN_TRIALS
        )
        if (
            own
            and self.noise.spans
            and not (is_raw or found)
            and (self.band or not from_trials)
        ):
            found += steady_warnings(self.reader, self.noise.spans[0], self.whitener)
        return found

    def problem(self, span: Span) -> Problem:
        """Return one window for the methods."""
        pieces, spectra = self.reader.pieces(span), self._spectra(span)
        if spectra and self.band:
            return fourier_problem(spectra, self.gain, list(self.warnings))
        return Problem(
            pieces=partial(self._read, pieces),
            n_times=sum(stop - start for start, stop in pieces),
            whitener=self.whitener,
            noise=self.noise.trials,
            quiet=self.noise.average,
            replicates=None
            if self.setup.noise is None
            else self.reader.replicates(pieces[0]),
            nave=self.reader.nave,
            sfreq=self.sfreq,
            gain=self.gain,
            warnings=list(self.warnings),
            spectra=spectra,
        )

    @cached_property
    def _noise_spans(self) -> NoiseSpans:
        reader = self._noise_reader or self.reader
        return NoiseSpans(reader, self.noise.spans, noise_origin(self.setup.noise))

    def _spectra(self, span: Span) -> Spectra | None:
        inst = self.reader.inst
        if not (self.band or isinstance(inst, mne.io.BaseRaw)):
            return None
        window, noise = Segments(self.reader, [span], 1), self._noise_spans
        passband = passband_of(*self.setup.recordings(inst))
        if self.band:
            return band_spectra(window, noise, self.band, passband, self.whitener)
        return searched_spectra(window, noise, passband, self.whitener)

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

    def excerpt(self, span: Span, spectra: Spectra | None) -> tuple[Array, Array]:
        """Return the times and data that a result keeps: a long window's first part.

        With a band they are filtered, and Epochs give many copies of it side by side.
        """
        start = self.reader.pieces(span)[0][0]
        longest = self.reader.longest
        longest = (
            min(longest, round(_KEPT_IN_BAND * self.sfreq)) if self.band else longest
        )
        pieces = self.reader.pieces((start, min(span[1], start + longest)))
        samples = np.concatenate([np.arange(*piece) for piece in pieces])
        if spectra and self.band:
            return self.time(samples), band_passed(spectra, pieces).reshape(
                len(self.reader.picks), -1
            )
        data = np.hstack([self.reader.read(piece) for piece in pieces])
        return self.time(samples), data / np.sqrt(self.reader.nave)

    def baseline_excerpt(self, span: Span) -> tuple[Array, Array] | None:
        """Return the times and data of an average's own noise, if that precedes the window."""
        spans = [s for s in self.noise.spans if s[1] <= span[0]]
        own = not isinstance(self.setup.noise, DATA_TYPES)
        if (
            self.band
            or isinstance(self.reader.inst, mne.io.BaseRaw)
            or not (own and spans)
        ):
            return None
        start, stop = self.reader.pieces(spans[-1])[-1]
        data = self.reader.read((start, stop)) / np.sqrt(self.reader.nave)
        return self.time(np.arange(start, stop)), data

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


def common_channels(inst: Any, setup: Setup) -> tuple[Array, list[str]]:
    others: dict[str, Any] = {}
    if setup.forward is not None:
        others["forward"] = (
            modelled_channels(setup.forward, inst.info),
            setup.forward["info"]["bads"],
        )
    if setup.noise_cov is not None:
        others["covariance"] = setup.noise_cov.ch_names, setup.noise_cov["bads"]
    for name, other in setup.others.items():
        others[name] = other.ch_names, other.info["bads"]
    return match_channels(inst.info, setup.picks, others)


def _open(
    inst: Any, picks: Array, setup: Setup, span: Span, warnings: list[str]
) -> Reader:
    """Return a reader that skips the gaps in and around the window; add to ``warnings``."""
    reader, n_times = Reader(inst, picks), time_axis(inst)[2]
    needed, around = [span, *own_interval(setup.noise, inst)], [(0, n_times)]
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
    warnings += gap_warnings(reader, within, span)
    return reader


def _whitener(
    info: mne.Info, setup: Setup, noise: Noise, checked: Checked, full: bool
) -> tuple[Whitener, list[str]]:
    """Return the whitener, and the names of very noisy channels."""
    names, types = info["ch_names"], channel_types(info)
    survey, projector = checked.survey.data, checked.projector
    n_samples, given = np.inf, None
    origin: Origin
    if setup.noise_cov is not None:
        cov = given = given_covariance(setup.noise_cov, names)
        origin = "covariance" if np.count_nonzero(cov) > len(cov) else "diagonal"
        # Covariances built by hand or by simulation carry a placeholder for nfree.
        if origin == "covariance" and setup.noise_cov["nfree"] > 10:
            n_samples = float(setup.noise_cov["nfree"])
    n_noise = sum(stretch.shape[1] for stretch in noise.trials)
    if given is None and full and n_noise >= _SAMPLES_PER_CHANNEL * len(names):
        cov, origin, n_samples = np.cov(np.hstack(noise.trials)), "covariance", n_noise
    elif given is None and noise.trials:
        cov = np.diag(noise_variances(projector @ np.hstack(noise.trials), types))
        origin = "noise"
    elif given is None:
        cov, origin = np.diag(blind_variances(projector @ survey, types)), "blind"
    whitener = make_whitener(
        cov,
        survey,
        types,
        projector,
        limits=rank_limits(setup.rank, info, origin != "covariance"),
        reg=setup.reg,
        origin=origin,
        n_samples=n_samples,
        cache=setup.cache,
    )
    return whitener, np.array(names)[
        noisy_channels(noise.trials, given, types)
    ].tolist()
