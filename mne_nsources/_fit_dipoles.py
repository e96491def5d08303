"""Fit several dipoles jointly."""

from collections.abc import Sequence
from typing import Literal, overload

import mne
from numpy.typing import ArrayLike

from ._count import Request
from ._utils import NoiseArg, Picks, Recorded, Verbose, emit, log_level
from .methods._fixed_count import FixedCount, LeastSquares
from .prepare._recording import Recording, Setup, window_span


@overload
def fit_dipoles(
    inst: Recorded,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
    n_dipoles: int,
    *,
    tmin: float | None = ...,
    tmax: float | None = ...,
    fmin: float | None = ...,
    fmax: float | None = ...,
    noise: NoiseArg = ...,
    picks: Picks = ...,
    rank: str | dict[str, int] | None = ...,
    reg: float | dict[str, float] | None = ...,
    refine: bool = ...,
    start: ArrayLike | None = ...,
    fixed: Sequence[int] = ...,
    mirrored: Sequence[tuple[int, int]] = ...,
    return_residual: Literal[False] = ...,
    verbose: Verbose = ...,
) -> list[mne.Dipole]: ...
@overload
def fit_dipoles(
    inst: Recorded,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
    n_dipoles: int,
    *,
    tmin: float | None = ...,
    tmax: float | None = ...,
    fmin: float | None = ...,
    fmax: float | None = ...,
    noise: NoiseArg = ...,
    picks: Picks = ...,
    rank: str | dict[str, int] | None = ...,
    reg: float | dict[str, float] | None = ...,
    refine: bool = ...,
    start: ArrayLike | None = ...,
    fixed: Sequence[int] = ...,
    mirrored: Sequence[tuple[int, int]] = ...,
    return_residual: Literal[True],
    verbose: Verbose = ...,
) -> tuple[list[mne.Dipole], mne.Evoked]: ...
@overload
def fit_dipoles(
    inst: Recorded,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
    n_dipoles: int,
    *,
    tmin: float | None = ...,
    tmax: float | None = ...,
    fmin: float | None = ...,
    fmax: float | None = ...,
    noise: NoiseArg = ...,
    picks: Picks = ...,
    rank: str | dict[str, int] | None = ...,
    reg: float | dict[str, float] | None = ...,
    refine: bool = ...,
    start: ArrayLike | None = ...,
    fixed: Sequence[int] = ...,
    mirrored: Sequence[tuple[int, int]] = ...,
    return_residual: bool,
    verbose: Verbose = ...,
) -> list[mne.Dipole] | tuple[list[mne.Dipole], mne.Evoked]: ...
def fit_dipoles(
    inst: Recorded,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
    n_dipoles: int,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    fmin: float | None = None,
    fmax: float | None = None,
    noise: NoiseArg = "auto",
    picks: Picks = None,
    rank: str | dict[str, int] | None = None,
    reg: float | dict[str, float] | None = None,
    refine: bool = False,
    start: ArrayLike | None = None,
    fixed: Sequence[int] = (),
    mirrored: Sequence[tuple[int, int]] = (),
    return_residual: bool = False,
    verbose: Verbose = None,
) -> list[mne.Dipole] | tuple[list[mne.Dipole], mne.Evoked]:
    r"""Fit several dipoles to one window by Alternating Projections.

    The method of :footcite:t:`AdlerEtAl2022` minimises :math:`\|W (Y - A S)\|_F^2`
    for the data :math:`Y` (n_channels, n_times), the whitener :math:`W`, the dipoles'
    fields :math:`A` and their time courses :math:`S`. Dipoles are added one by one,
    then each is fitted again with the others projected out, until none moves. Unlike
    MUSIC, it also finds sources that share a time course.

    With ``start`` or ``mirrored`` it goes on from a count, and so fits as :class:`FixedCount`
    does, with the default's noise and weights.

    Parameters
    ----------
    inst : mne.Evoked | mne.Epochs | mne.io.Raw
        The data.
    forward : mne.Forward
        The candidate locations, with fixed or free orientations.
    noise_cov : mne.Covariance | None
        As in :func:`estimate`.
    n_dipoles : int
        How many to fit.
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
    refine : bool
        Whether dipoles may leave the grid, and tilt from a fixed orientation. With ``start`` or
        ``mirrored`` they always may.
    start : array-like, shape (n, 3) | None
        Where the first dipoles start, in head coordinates and metres. They move to the nearest
        optimum, and any further dipoles are found by scanning.
    fixed : sequence of int
        The indices, from 0, of those that stay at their ``start``. Their directions are fitted.
    mirrored : sequence of tuple of int
        Pairs of indices, such as ``[(0, 1)]``, whose positions stay mirror images about the
        plane x = 0. A pair that does not start so is moved there first.
    return_residual : bool
        Whether to return the residual too.
    verbose : bool | str | int | None
        As in :func:`estimate`.

    Returns
    -------
    dipoles : list of mne.Dipole
        Strongest first, or with ``start`` or ``mirrored`` in the order of their indices.
        Each has one position in head coordinates, one orientation,
        a time course in Am and confidence limits; see :ref:`source-model`.
    residual : mne.Evoked
        Only if ``return_residual`` is true.

    See Also
    --------
    estimate : Count the sources in one window.
    FixedCount : The same with a whole result.
    mne.fit_dipole : Fit one dipole to each sample.

    References
    ----------
    .. footbibliography::
    """
    setup = Setup(forward, noise_cov, noise, picks, rank, reg, fmin=fmin, fmax=fmax)
    span = window_span(inst, setup, tmin, tmax)
    steered = FixedCount(n_dipoles, start, fixed, mirrored)
    method = (
        steered if steered._steering().is_steered else LeastSquares(n_dipoles, refine)
    )
    request = Request(method, default_tmin=tmin is None)
    request.check(forward is not None)
    with log_level(verbose):
        result = request.count(Recording(inst, setup, span), span)
    emit(result.warnings, verbose)
    return (result.dipoles, result.residual) if return_residual else result.dipoles
