"""Choose the F-ratio's thresholds, or a criterion's penalty, by simulation."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, product

import mne
import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from .._utils import (
    Array,
    Seed,
    Verbose,
    check_between,
    check_integer,
    log_level,
    make_rng,
    progress,
)
from ..dipoles._leadfield import Leadfield, interpolator, make_leadfield
from ..dipoles._refine import displaced
from ..dipoles._scan import Source
from ..methods._base import dipole_limit
from ..methods._criteria import FORMULAS, PENALTIES, InformationCriterion
from ..methods._eigenvalues import Spectrum
from ..methods._fratio import f_ratios
from ..methods._thresholds import ThresholdTable
from ..prepare._forward import read_gain
from ..prepare._problem import components_of, principal_components
from ._evoked import cosine_sources, draw_dipoles, empty_recording, equal_strengths

_MAX_RUNS = 1_000_000
_MAX_TIMES = 100_000


@dataclass(frozen=True)
class _Plan:
    """What to simulate at each SNR and count."""

    fitting: Leadfield
    truth: Leadfield | None
    times: Array
    correlations: tuple[float, ...]
    shift: float
    n_repeats: int
    n_steps: int


def calibrate_thresholds(
    forward: mne.Forward,
    info: mne.Info,
    noise_cov: mne.Covariance | None,
    *,
    n_times: int = 50,
    snr_db: Sequence[float] = tuple(range(-10, 23, 4)),
    max_sources: int = 5,
    n_repeats: int = 20,
    correlations: Sequence[float] = (0.1, 0.5, 0.9),
    shift: float = 0.001,
    simulation_forward: mne.Forward | None = None,
    n_jobs: int | None = None,
    rng: Seed = None,
    verbose: Verbose = None,
) -> ThresholdTable:
    """Find the F-ratio thresholds that count best on your array.

    This is the procedure of :footcite:t:`GiriEtAl2023`. Equally strong dipoles are
    simulated apart from the fitting grid, shifted along x, y or z, and added to
    white noise. Each step's threshold is the one that most often goes on when there
    are more sources and stops when there are not; of equally good ones, the middle.

    Parameters
    ----------
    forward : mne.Forward
        The forward that you will count with.
    info : mne.Info
        The channels, projectors and sampling rate of your data.
    noise_cov : mne.Covariance | None
        The covariance that you will count with; ``None`` is MNE's ad hoc one.
    n_times : int
        The samples in your window.
    snr_db : sequence of float
        The table's rows, as signal power over noise power.
    max_sources : int
        The highest count to simulate, and the number of steps in the table.
    n_repeats : int
        Runs for each SNR and count, which take turns through correlations and shifts.
    correlations : sequence of float
        Between the sources' time courses.
    shift : float
        The head-model error, in metres.
    simulation_forward : mne.Forward | None
        Another grid to draw the sources from. By default they lie anywhere between
        the points of ``forward``, whose gain is interpolated.
    n_jobs : int | None
        Parallel processes, through joblib. The table does not depend on it.
    rng : int | numpy.random.Generator | None
        The seed; ``None`` is seed 0.
    verbose : bool | str | int | None
        MNE's log level. A progress bar shows at ``"info"``.

    Returns
    -------
    table : ThresholdTable
        For ``FRatio(thresholds=table)``.

    See Also
    --------
    FRatio : The F-ratio test.
    read_thresholds : Read a saved table of thresholds.

    References
    ----------
    .. footbibliography::
    """
    levels = np.unique(np.array(snr_db, float))
    check_integer("n_times", n_times, 1, _MAX_TIMES)
    check_integer("max_sources", max_sources, 1)
    check_integer(
        "n_repeats",
        n_repeats,
        1,
        _MAX_RUNS // (max(len(levels), 1) * (max_sources + 1)),
    )
    check_between("shift (in m)", shift, -1e-12, 0.05)
    if not (len(levels) and np.isfinite(levels).all() and len(correlations)):
        raise ValueError("snr_db and correlations each need at least one finite value.")
    with log_level(verbose):
        fitting, truth = _leadfields(
            forward, simulation_forward, info, noise_cov, max_sources
        )
        times = np.arange(n_times) / info["sfreq"]
        plan = _Plan(
            fitting, truth, times, tuple(correlations), shift, n_repeats, max_sources
        )
        cells = list(product(levels, range(max_sources + 1)))
        seeds = make_rng(rng).integers(2**63, size=len(cells))
        jobs = (
            delayed(_runs)(plan, *cell, seed)
            for cell, seed in zip(cells, seeds, strict=True)
        )
        runs = Parallel(effective_n_jobs(n_jobs), return_as="generator")(jobs)
        ratios = np.array(list(progress(runs, len(cells), "Calibrating")))
    ratios = ratios.reshape(len(levels), max_sources + 1, n_repeats, max_sources)
    table = [
        [
            best_threshold(row[k, :, k], row[k + 1 :, :, k].ravel())
            for k in range(max_sources)
        ]
        for row in ratios
    ]
    return ThresholdTable(levels, np.round(table, 5), fitting.rank, n_times)


def _leadfields(
    forward: mne.Forward,
    other: mne.Forward | None,
    info: mne.Info,
    noise_cov: mne.Covariance | None,
    max_sources: int,
) -> tuple[Leadfield, Leadfield | None]:
    recording = empty_recording(forward, info, noise_cov)
    assert recording.gain is not None
    dipole_limit(recording.problem((0, 1)), max_sources)
    fitting = make_leadfield(recording.gain, recording.whitener.matrix)
    if other is None:
        return fitting, None
    gain = read_gain(other, recording.info, {})
    if (gain.rows < 0).any():
        raise ValueError(
            "simulation_forward lacks channels that forward has. Remake it."
        )
    return fitting, make_leadfield(gain, recording.whitener.matrix)


def _runs(plan: _Plan, snr_db: float, count: int, seed: int) -> Array:
    """Return the F-ratios (n_repeats, n_steps) up to the step that should stop."""
    rng = np.random.default_rng(seed)
    n_times = len(plan.times)
    ratios = np.ones((plan.n_repeats, plan.n_steps))
    for run in range(plan.n_repeats):
        axis, turn = divmod(run, len(plan.correlations))
        shift = plan.shift * np.eye(3)[axis % 3]
        columns = [_draw_field(plan, shift, rng) for _ in range(count)]
        fields = np.reshape(columns, (count, plan.fitting.rank)).T
        courses = cosine_sources(
            count, plan.times, correlation=plan.correlations[turn], rng=rng
        )
        data = fields @ equal_strengths(fields, courses, snr_db)
        data += rng.standard_normal(data.shape)
        directions, powers = principal_components(data @ data.T, n_times)
        steps = f_ratios(plan.fitting, directions * np.sqrt(powers), n_times)
        for step, (ratio, _) in enumerate(islice(steps, min(count + 1, plan.n_steps))):
            ratios[run, step] = ratio
    return ratios


def _draw_field(plan: _Plan, shift: Array, rng: np.random.Generator) -> Array:
    """Return the whitened field of a random dipole that is not on the fitting grid."""
    grid = plan.truth or plan.fitting
    model = interpolator(grid)
    for _ in range(100):
        index = int(rng.choice(grid.visible))
        strengths = grid.strengths[index]
        weights = rng.standard_normal(len(strengths)) * (strengths > 0.2 * strengths[0])
        weights /= np.linalg.norm(weights)
        field = (weights * strengths) @ grid.basis[:, index]
        source = Source(index, grid.positions[index], weights @ grid.axes[index], field)
        if model.patch(index) is not None:
            cell = 0 if plan.truth else model.spacing(index)
            return displaced(
                grid, source, shift + cell * rng.uniform(-0.5, 0.5, 3)
            ).field
        if plan.truth and not shift.any():
            return np.asarray(field)
    raise ValueError(
        "The source space is too sparse to place sources between its points. Use a "
        "finer one, or pass a simulation_forward with other points and shift=0."
    )


def best_threshold(stop: Array, should_continue: Array) -> float:
    """Return the threshold that best separates two samples of F-ratios.

    Both kinds of error weigh the same. Of equally good thresholds the middle of the
    range is taken, which leaves most room on both sides.
    """
    values = np.unique(np.r_[stop, should_continue])
    stopped = np.searchsorted(np.sort(stop), values, "right") / len(stop)
    missed = np.searchsorted(np.sort(should_continue), values, "right") / len(
        should_continue
    )
    best = np.flatnonzero(np.isclose(stopped - missed, np.max(stopped - missed)))
    return float((values[best[0]] + values[min(best[-1] + 1, len(values) - 1)]) / 2)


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
