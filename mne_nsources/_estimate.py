"""Count the sources in one window."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeVar, overload

import mne

from ._utils import NoiseArg, Picks, Recorded, Seed, Verbose, emit, log_level, logger

if TYPE_CHECKING:
    from .methods._base import Method
    from .results._count import SourceCountResult

# MNE's objects are untyped. With plain types they would match both overloads, and the result
# would go unchecked; with type variables they take the first.
_One = TypeVar("_One", bound=Recorded)
_Many = TypeVar("_Many", bound=Sequence[Recorded])


@overload
def estimate(
    inst: _One,
    forward: mne.Forward | None = ...,
    noise_cov: mne.Covariance | None = ...,
    *,
    method: str | Method = ...,
    tmin: float | None = ...,
    tmax: float | None = ...,
    fmin: float | None = ...,
    fmax: float | None = ...,
    noise: NoiseArg = ...,
    picks: Picks = ...,
    rank: str | dict[str, int] | None = ...,
    reg: float | dict[str, float] | None = ...,
    max_sources: int | None = ...,
    rng: Seed = ...,
    verbose: Verbose = ...,
) -> SourceCountResult: ...
@overload
def estimate(
    inst: _Many,
    forward: mne.Forward | None = ...,
    noise_cov: mne.Covariance | None = ...,
    *,
    method: str | Method = ...,
    tmin: float | None = ...,
    tmax: float | None = ...,
    fmin: float | None = ...,
    fmax: float | None = ...,
    noise: NoiseArg = ...,
    picks: Picks = ...,
    rank: str | dict[str, int] | None = ...,
    reg: float | dict[str, float] | None = ...,
    max_sources: int | None = ...,
    rng: Seed = ...,
    verbose: Verbose = ...,
) -> list[SourceCountResult]: ...
def estimate(
    inst: Recorded | Sequence[Recorded],
    forward: mne.Forward | None = None,
    noise_cov: mne.Covariance | None = None,
    *,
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
    rng: Seed = None,
    verbose: Verbose = None,
) -> SourceCountResult | list[SourceCountResult]:
    """Estimate how many sources are active in an MEG or EEG recording.

    The data, a forward and a noise covariance are enough. Leave the data uncropped, since
    the noise is learnt from the baseline. :ref:`reading` explains what comes back.

    Parameters
    ----------
    inst : mne.Evoked | mne.Epochs | mne.io.Raw | list of mne.Evoked
        The data. Epochs are averaged, and their single trials measure the noise.
        A list shares the work on the forward.
    forward : mne.Forward | None
        Any forward, for the methods that fit dipoles.
    noise_cov : mne.Covariance | None
        The covariance of single trials. ``None`` estimates it from ``noise``. An
        average with no noise either can be counted only by the eigenvalue methods.
    method : str | object
        A name from :ref:`choosing`, or an options object such as
        :class:`DipoleTest`. ``"auto"`` is ``"dipoles"`` with a forward and ``"rmt"``
        without.
    tmin : float | None
        The window's start in seconds, by default the stimulus (or the first sample), or
        the end of the baseline if that is earlier. For a Raw, 0 is its first sample.
    tmax : float | None
        The window's end in seconds, by default the last sample.
    fmin : float | None
        The lower end of a band in Hz. With either end, the count is of the sources whose
        power in the band differs from the noise's, in the single trials of Epochs; see
        :ref:`rhythms`. An end that is left out is that of the recording's filters.
    fmax : float | None
        The band's upper end in Hz. With no band, the default method counts the waveforms
        of an average, and both the rhythms and the transients of a Raw of 8 s or more.
    noise : str | tuple | mne.Evoked | mne.Epochs | mne.io.Raw | None
        Noise time courses: a ``(tmin, tmax)`` pair, another recording processed
        alike, or none. ``"auto"`` takes ``inst.baseline``, or else what precedes time 0,
        without the window and without a response or stimulus artefact at its end. A band
        that has none of these is compared with the frequencies on either side.
    picks : str | array-like | slice | None
        The channels, as everywhere in MNE. Those that are bad in any of the
        objects, or missing from one, are left out.
    rank : dict | str | None
        The highest rank of each modality, such as ``{"meg": 70}``. ``None`` and
        ``"info"`` take that of SSS from ``info``, and ``"full"`` does not. Rank that
        the covariance or the data show to be lost is always left out.
    reg : float | dict | None
        Regularisation by :func:`mne.cov.regularize`, for all or for each of ``"mag"``,
        ``"grad"`` and ``"eeg"``.
    max_sources : int | None
        Where the search stops: by default 8 dipoles, or two thirds of the
        eigenvalues. Reaching it warns and sets ``at_limit``.
    rng : int | numpy.random.Generator | None
        For Monte-Carlo steps. With ``None`` the same input gives the same count.
    verbose : bool | str | int | None
        MNE's log level for this call. ``"error"`` also silences its warnings, which
        the result keeps in any case.

    Returns
    -------
    result : SourceCountResult | list of SourceCountResult
        The count and the sources; a list for a list.

    See Also
    --------
    estimate_epochs : Count in each epoch, and find their foci.
    estimate_windows : Count in sliding windows.
    compare : Count with several methods.
    fit_dipoles : Fit a given number of dipoles.
    estimate_bids : Count in a whole study.

    Examples
    --------
    >>> from mne_nsources import estimate, simulation
    >>> info = simulation.make_info("eeg")
    >>> forward = simulation.make_sphere_forward(info, spacing=12)
    >>> made = simulation.simulate_evoked(forward, info, 2, min_distance=0.04)
    >>> estimate(made.evoked, forward, made.noise_cov, verbose=False).n_sources
    2
    """
    # As in MNE, what is slow to load waits for the first call.
    from ._count import count_each
    from .prepare._recording import Setup

    setup = Setup(forward, noise_cov, noise, picks, rank, reg, fmin=fmin, fmax=fmax)
    many = isinstance(inst, list | tuple)
    insts = list(inst) if isinstance(inst, list | tuple) else [inst]
    results = []
    with log_level(verbose):
        for result in count_each(insts, setup, (tmin, tmax), method, max_sources, rng):
            results.append(result)
            logger.info(repr(result))
            label = f"{result.comment or len(results)}: " if many else ""
            emit((label + message for message in result.warnings), verbose)
    return results if many else results[0]
