"""Choose an information criterion's penalty by simulation, as Bai and He advise."""

from collections.abc import Sequence
from itertools import product

import mne
import numpy as np

from .._typing import Array, Seed
from .._utils import check_between, check_integer, make_rng
from ..methods.eigenvalues._base import Spectrum
from ..methods.eigenvalues._information import FORMULAS, PENALTIES, InformationCriterion
from ..prepare._problem import components_of
from ._evoked import draw_dipoles, empty_recording
from ._sources import cosine_sources


def choose_penalty(
    forward: mne.Forward,
    info: mne.Info,
    noise_cov: mne.Covariance | None = None,
    *,
    criterion: str = "wax_kailath",
    n_times: int = 100,
    noise_levels: Sequence[float] = (0.05, 0.1, 0.2),
    correlation: float = 0.6,
    inaccuracy: float = 0.0,
    max_sources: int = 5,
    n_repeats: int = 50,
    rng: Seed = None,
) -> tuple[InformationCriterion, dict[str, float]]:
    """Find the penalty that counts simulated dipoles best on your array.

    :footcite:t:`BaiHe2006` chose theirs for 64 electrodes, and advise simulating any
    other array anew. Here 0 to ``max_sources`` dipoles of equal moment lie at random.

    Parameters
    ----------
    forward : mne.Forward
        Where the sources may lie.
    info : mne.Info
        The channels and the sampling rate.
    noise_cov : mne.Covariance | None
        The noise's covariance; by default MNE's ad hoc one.
    criterion : str
        ``"wax_kailath"`` or ``"knosche"``.
    n_times : int
        The independent samples in your window.
    noise_levels : sequence of float
        The RMS of the whitened noise over that of the signal.
    correlation : float
        Between the sources' time courses.
    inaccuracy : float
        The relative error of the whitener, such as 0.07.
    max_sources : int
        The highest count to simulate.
    n_repeats : int
        Runs for each count and noise level.
    rng : int | numpy.random.Generator | None
        The seed; ``None`` is seed 0.

    Returns
    -------
    method : InformationCriterion
        With the best penalty, or of equally good ones the lightest; for
        :func:`estimate`.
    accuracies : dict
        The share of right counts with each penalty.

    See Also
    --------
    InformationCriterion : The criteria of Bai and He.

    References
    ----------
    .. footbibliography::
    """
    InformationCriterion(criterion)
    recording = empty_recording(forward, info, noise_cov)
    generator = make_rng(rng)
    check_integer("n_times", n_times, 3, 100_000)
    size = min(recording.whitener.rank, n_times)
    check_integer("max_sources", max_sources, 1, 2 * size // 3)
    check_integer("n_repeats", n_repeats, 1, 100_000)
    for level in list(noise_levels) or [0.0]:
        check_between("each noise level", level, 0, np.inf)
    times = np.arange(n_times) / info["sfreq"]
    hits = []
    for count, level, _ in product(
        range(max_sources + 1), noise_levels, range(n_repeats)
    ):
        fields = (
            recording.whitener.matrix
            @ draw_dipoles(recording, count, 0.01, generator)[2]
        )
        signal = fields @ cosine_sources(
            count, times, correlation=correlation, rng=generator
        )
        spectrum = _noisy_spectrum(signal, level, inaccuracy, generator)
        curves = (
            FORMULAS[criterion](spectrum, penalty) for penalty in PENALTIES.values()
        )
        hits.append([curve[: 2 * size // 3 + 1].argmin() == count for curve in curves])
    accuracies = dict(zip(PENALTIES, np.mean(hits, axis=0).tolist(), strict=True))
    return InformationCriterion(
        criterion, max(accuracies, key=accuracies.__getitem__)
    ), accuracies


def _noisy_spectrum(
    signal: Array, level: float, inaccuracy: float, rng: np.random.Generator
) -> Spectrum:
    rank = len(signal)
    mixing = np.eye(rank) + inaccuracy * rng.standard_normal((rank, rank)) / np.sqrt(
        rank
    )
    size = level * np.sqrt(np.mean(signal**2)) or 1.0
    data = signal / size + mixing @ rng.standard_normal(signal.shape)
    return Spectrum(components_of(data)[1] / max(data.shape), max(data.shape))
