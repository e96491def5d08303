"""The F-ratio test of Giri et al. (2023), with their prewhitening."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from math import prod
from typing import Any, ClassVar, Literal

import mne
import numpy as np

from .._utils import Array, NoiseArg, Picks, Recorded, check_between, check_integer
from ..dipoles._confidence import Fit
from ..dipoles._leadfield import Leadfield, make_leadfield, thinned_fields
from ..dipoles._scan import (
    Scanner,
    Source,
    fields,
    nested_fits,
    residual,
    residual_power,
)
from ..noise._modes import (
    SHORT_BASELINE,
    NoiseModes,
    blend,
    check_window,
    noise_modes,
    whiteness_warnings,
)
from ..noise._whitening import blend_with_noise
from ..prepare._problem import (
    Piece,
    Problem,
    Trials,
    decibels,
    principal_components,
    usable_replicates,
)
from ..prepare._recording import MAX_FILTER_ORDER, Recording, Setup, window_span
from ..prepare._whitener import Whitener
from ..selection._decision import Decision, poor_fit_warnings
from ._base import Method, dipole_limit
from ._thresholds import Calibration, ThresholdTable, mismatch_warnings, neuromag_table

# A residual this far below the data is the rounding of a single-precision gain.
_EXACT_FIT = 1e-7
_PLENTY = 8  # Columns of noise for each direction.

# In seconds, the end of each trial's baseline that its filter is fitted to.
_FITTED = 0.2
_SAMPLES_PER_TAP = 2


@dataclass(frozen=True)
class FRatio(Method):
    r"""The F-ratio test of Giri et al.; the name ``"fratio"``.

    The paper is :footcite:t:`GiriEtAl2023`.

    Dipoles are added by Alternating Projections while

    .. math:: F_{k \to k+1} = \frac{\|Y - Y_k\|^2 / d_k}{\|Y - Y_{k+1}\|^2 / d_{k+1}},
              \qquad d_k = M N - (p + N) k

    exceeds its threshold. :math:`Y` is the whitened window of rank :math:`M` and
    :math:`N` samples, :math:`Y_k` its fit by :math:`k` dipoles, and :math:`p` is 3
    for fixed and 4 for free orientations.

    Parameters
    ----------
    lpc_order : int
        The order of the prewhitening filter; see :func:`prewhiten`. 0 turns it off.
    thresholds : ThresholdTable | float | str | None
        ``None`` simulates them for the call's own sensors, window, noise and SNR; see
        :ref:`fratio`. A table from :func:`calibrate_thresholds`, or one number for all steps, is
        used as it is. ``"neuromag"`` is a table for that array and 50 samples of white noise.

    See Also
    --------
    calibrate_thresholds : Make thresholds for your own array.
    DipoleTest : The default with a forward.

    Notes
    -----
    The paper measures SNR as window power over baseline power, which is 0 dB for
    noise alone, but makes its table for signal power over noise power. A table
    is therefore read at the measured power ratio minus one.

    References
    ----------
    .. footbibliography::
    """

    lpc_order: int = 6
    thresholds: ThresholdTable | float | Literal["neuromag"] | None = None
    _fits_dipoles: ClassVar[bool] = True

    def __post_init__(self) -> None:
        """Check the options."""
        check_integer("lpc_order", self.lpc_order, 0, MAX_FILTER_ORDER)
        if self.thresholds != "neuromag" and not isinstance(
            self.thresholds, ThresholdTable | None
        ):
            name = "thresholds, unless 'neuromag' or a table from read_thresholds,"
            check_between(name, self.thresholds, 0, np.inf)

    @property
    def name(self) -> str:
        """The method's name, as the result reports it."""
        return "fratio"

    def _options(self) -> dict[str, Any]:
        table = self.thresholds
        plain = table._plain() if isinstance(table, ThresholdTable) else table
        return super()._options() | {"thresholds": plain}

    def _count(
        self, problem: Problem, max_sources: int | None, rng: np.random.Generator
    ) -> Decision:
        limit = dipole_limit(problem, max_sources)
        assert problem.gain is not None
        check_window(next(problem.pieces()))
        order = 0 if problem.band else self.lpc_order
        whitener, noise, warnings = problem.cached(
            f"noise after LPC {order}", lambda one: _whitened_noise(one, order)
        )
        warnings = list(warnings)
        window = lpc_filtered(problem, order).with_whitener(whitener)
        leadfield = make_leadfield(problem.gain, whitener.matrix)
        directions, powers = principal_components(window.scatter, window.n_times)
        snr = decibels(10 ** (window.snr / 10) - 1, 1)
        table: ThresholdTable | Calibration | float
        if self.thresholds is None:
            trials = usable_replicates(window)
            table = Calibration(
                problem.gain, whitener.matrix, noise, window.n_times, trials
            )
        else:
            table = (
                neuromag_table()
                if isinstance(self.thresholds, str)
                else self.thresholds
            )
        steps = f_ratios(leadfield, directions * np.sqrt(powers), window.n_times)
        ratios, bounds, fits = _until_failure(islice(steps, limit), table, snr)
        count = int(np.sum(np.greater(ratios, bounds)))
        sources = fits[count - 1] if count else []
        if isinstance(table, ThresholdTable):
            # Noise alone lies below any table, and that is no reason to doubt a zero.
            warnings += mismatch_warnings(
                table, whitener.rank, window.n_times, snr if count else None
            )
        if (
            not count
            and whitener.origin == "noise"
            and noise.columns.shape[1] < whitener.rank
        ):
            warnings.append(SHORT_BASELINE)
        if self.lpc_order and not problem.noise:
            warnings += _colour_warnings(
                whitener.matrix @ next(problem.pieces()).data, sources
            )
        warnings += _fit_warnings(directions * np.sqrt(powers), sources, window.snr)
        return Decision(
            n_sources=count,
            statistic=np.array(ratios),
            threshold=np.array(bounds, float),
            label="F-ratio",
            limit=count if count == len(ratios) else limit,
            whitener=whitener,
            eigenvalues=powers / window.n_times,
            n_columns=window.n_times,
            models=[fields(fit, whitener.rank) for fit in fits],
            sources=sources,
            fit=Fit(leadfield, directions * np.sqrt(powers)),
            snr=window.snr,
            warnings=warnings,
        )


def _whitened_noise(
    problem: Problem, order: int
) -> tuple[Whitener, NoiseModes, list[str]]:
    """Return the whitener, the noise after it and after LPC, and doubts about the covariance.

    A covariance is used as it was given. Without one, the noise is taken to come from dipoles
    everywhere. Its own covariance joins that only if there is plenty, since noise that went into
    a whitener would be too white to calibrate with.
    """
    filtered = lpc_filtered(problem, order)
    # The baselines are the same for every window, so sliding windows share their thresholds.
    modes = noise_modes(
        replace(filtered, replicates=None) if filtered.noise else filtered
    )
    whitener = problem.whitener
    columns = whitener.matrix @ modes.columns
    if not columns.any():
        return whitener, NoiseModes(columns, modes.frequencies), []
    warnings = whiteness_warnings(problem, columns)
    if whitener.origin == "noise" or problem.band:
        assert problem.gain is not None
        brain = thinned_fields(problem.gain, whitener.matrix).T
        whitener = blend(whitener, brain, modes.columns)[0]
        columns = whitener.matrix @ modes.columns
        if columns.shape[1] > _PLENTY * whitener.rank:
            level = np.sqrt(np.mean(columns**2))
            whitener, columns = blend_with_noise(whitener, columns / level)
    return whitener, NoiseModes(columns, modes.frequencies), warnings


def _until_failure(
    steps: Iterator[tuple[float, list[Source]]],
    table: ThresholdTable | Calibration | float,
    snr: float,
) -> tuple[list[float], list[float], list[list[Source]]]:
    """Return each step's ratio, threshold and dipoles, up to the first that does not pass."""
    ratios = list[float]()
    bounds = []
    fits = []
    for step, (ratio, sources) in enumerate(steps):
        if isinstance(table, Calibration):
            # What the dipoles so far explain shows the SNR better than a short baseline does.
            bounds.append(table.at(decibels(prod(ratios) - 1, 1), step))
        else:
            bounds.append(
                table.at(snr, step) if isinstance(table, ThresholdTable) else table
            )
        ratios.append(ratio)
        fits.append(sources)
        if ratio <= bounds[-1]:
            break
    return ratios, bounds, fits


def f_ratios(
    leadfield: Leadfield, data: Array, n_times: int
) -> Iterator[tuple[float, list[Source]]]:
    """Yield the F-ratio and the full model of each step, while freedom is left."""
    cost = n_times + (3 if leadfield.fixed else 4)
    freedom = leadfield.rank * n_times
    power = float(np.sum(data**2))
    floor = _EXACT_FIT * power or 1.0
    for sources in nested_fits(Scanner(leadfield, data)):
        if freedom <= cost:
            return
        reduced = max(power, floor) / freedom
        freedom = freedom - cost
        power = residual_power(data, sources)
        yield reduced / (max(power, floor) / freedom), sources


def _fit_warnings(data: Array, sources: list[Source], snr_db: float) -> list[str]:
    """Say so if the dipoles leave much of what the window has beyond the baseline."""
    if not 0 < snr_db < np.inf:
        return []
    total = 10 ** (snr_db / 10)
    left = total * residual_power(data, sources) / np.sum(data**2)
    # A residual up to twice the baseline's power is within what real noise varies.
    return poor_fit_warnings((left - 1) / (total - 1)) if left > 2 else []


def _colour_warnings(data: Array, sources: list[Source]) -> list[str]:
    """Say so if LPC, which had no baseline to be fitted on, was needed."""
    rest = residual(data, sources)
    power = np.sum(rest**2)
    if (
        power <= _EXACT_FIT * np.sum(data**2)
        or np.sum(rest[:, 1:] * rest[:, :-1]) < 0.3 * power
    ):
        return []
    return [
        "There is no baseline to fit the LPC filter on, and the noise is not white in "
        "time. Pass noise, or use method='dipoles'."
    ]


def fit_lpc(noise: list[Array], order: int) -> Array:
    """Fit each sensor by the autocorrelation method, and average the coefficients.

    Returns the prediction-error filter ``[1, a_1, ..., a_order]``.
    """
    products = np.zeros((len(noise[0]), order + 1))
    for segment in noise:
        n_times = segment.shape[1]
        for lag in range(min(order + 1, n_times)):
            products[:, lag] += np.vecdot(segment[:, lag:], segment[:, : n_times - lag])
    live = products[products[:, 0] > 0]
    if not len(live):
        return np.eye(order + 1)[0]
    lags = np.abs(np.arange(order)[:, None] - np.arange(order))
    live = live / live[:, :1]
    weights = np.linalg.solve(live[:, lags], live[:, 1:, None])[..., 0]
    return np.r_[1.0, -weights.mean(axis=0)]


def apply_lpc(data: Array, taps: Array) -> Array:
    """Filter along the last axis, keeping only the samples whose whole history is there."""
    order, n_times = len(taps) - 1, data.shape[-1]
    if n_times <= order:
        return data[..., :0]
    return np.asarray(
        sum(tap * data[..., order - k : n_times - k] for k, tap in enumerate(taps))
    )


def lpc_filtered(problem: Problem, order: int) -> Problem:
    """Return a window and its noise after the filter, or as they are if there is no noise.

    Each of the single trials gets its own filter, before they are averaged. Other data get one
    filter, from all their noise. It starts on the samples before the window. Where there are none,
    the window loses its first samples rather than hold a transient.
    """
    if not (order and problem.noise):
        return problem
    taps = problem.cached(f"taps {order}", lambda one: fit_lpc(one.noise, order))
    noise, average_noise = (
        [x for stretch in some if (x := apply_lpc(stretch, taps)).shape[1] > 1]
        for some in (problem.noise, problem.average_noise)
    )
    pieces = partial(_filtered_pieces, problem, taps)
    if trials := problem.trials:
        if order not in trials.cache:
            trials.cache[order] = _filtered_average(trials, order, problem.sfreq)
        average = trials.cache[order]
        window, quiet = (
            [average[:, max(a - order, 0) : max(b - order, 0)] for a, b in spans]
            for spans in (trials.window, trials.quiet)
        )
        average_noise = [stretch for stretch in quiet if stretch.size]
        pieces = partial(iter, [Piece(x, x[:, :0], None) for x in window if x.size])
    n_times = sum(piece.data.shape[1] for piece in pieces())
    if not (n_times and noise and average_noise):
        raise ValueError(
            f"Too few samples in the window or the baseline for LPC of order {order}. "
            "Use longer ones, or FRatio(lpc_order=0)."
        )
    replicates = (
        None if problem.replicates is None else apply_lpc(problem.replicates, taps)
    )
    return replace(
        problem,
        pieces=pieces,
        n_times=n_times,
        noise=noise,
        average_noise=average_noise,
        replicates=replicates if replicates is not None and replicates.size else None,
        trials=None,
        shared=None,
    )


def _filtered_pieces(problem: Problem, taps: Array) -> Iterator[Piece]:
    for piece in problem.pieces():
        history = piece.before[:, max(piece.before.shape[1] - len(taps) + 1, 0) :]
        filtered = apply_lpc(np.hstack([history, piece.data]), taps)
        if filtered.size:
            yield Piece(filtered, filtered[:, :0], None)


def _filtered_average(trials: Trials, order: int, sfreq: float) -> Array:
    """Return the average of the filtered trials at the noise of one, less ``order`` samples."""
    start, stop = trials.quiet[-1]
    start = max(start, stop - max(round(_FITTED * sfreq), _SAMPLES_PER_TAP * order))
    total, count = np.zeros(1), 0
    for trial in trials.read():
        total = total + apply_lpc(trial, fit_lpc([trial[:, start:stop]], order))
        count += 1
    return np.asarray(total / np.sqrt(count))


def prewhiten(
    inst: Recorded, order: int = 6, *, noise: NoiseArg = "auto", picks: Picks = None
) -> mne.Evoked:
    """Return an average after the filter that :class:`FRatio` applies in time.

    Linear predictive coding (LPC) predicts each sample of the noise from the last few, and keeps
    what it cannot predict :footcite:p:`GiriEtAl2023`; see :ref:`fratio`. The count does this
    itself, so pass it the data as they are.

    Parameters
    ----------
    inst : mne.Evoked | mne.Epochs
        The data. Each trial of Epochs gets its own filter, and they are then averaged.
    order : int
        The samples that each one is predicted from.
    noise : str | tuple | mne.Evoked | mne.Epochs | mne.io.Raw
        What the filter is fitted to, as in :func:`estimate`.
    picks : str | array-like | slice | None
        The channels, as in :func:`estimate`.

    Returns
    -------
    evoked : mne.Evoked
        All times. Those whose ``order`` earlier samples are missing are zero.

    See Also
    --------
    FRatio : The F-ratio test.

    References
    ----------
    .. footbibliography::
    """
    check_integer("order", order, 1, MAX_FILTER_ORDER)
    if isinstance(inst, mne.io.BaseRaw):
        raise TypeError("prewhiten shows averages. Cut the Raw into Epochs first.")
    setup = Setup(noise=noise, picks=picks)
    span = window_span(inst, setup, None, None)
    recording = Recording(inst, setup, span)
    if not recording.noise.trials:
        raise ValueError("There is no baseline to fit the filter to. Pass noise.")
    data = np.zeros((recording.info["nchan"], len(inst.times)))
    for start, stop in recording.reader.pieces((0, len(inst.times))):
        piece = next(lpc_filtered(recording.problem((start, stop)), order).pieces())
        data[:, stop - piece.data.shape[1] : stop] = piece.data
    nave = recording.reader.nave
    evoked = mne.EvokedArray(data / np.sqrt(nave), recording.info, verbose="error")
    evoked.nave = getattr(inst, "nave", round(nave))
    return evoked.shift_time(inst.times[0], relative=False)
