"""The F-ratio test of Giri et al. (2023)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from math import prod
from typing import Any, ClassVar, Literal

import numpy as np

from ..._typing import Array
from ..._utils import check_between, check_integer
from ...fitting._alternating import nested_fits
from ...fitting._dipole import Source, fields, residual, residual_power
from ...fitting._leadfield import Leadfield, make_leadfield, thinned_fields
from ...fitting._scan import Scanner
from ...fitting.inference._precision import Fit
from ...prepare._open import MAX_FILTER_ORDER
from ...prepare._problem import (
    Problem,
    decibels,
    principal_components,
    usable_replicates,
)
from ...prepare.covariance._whitener import Whitener
from ...selection._warnings import poor_fit_warnings
from ...whitening._blend import blend
from ...whitening._checks import SHORT_BASELINE, check_window, whiteness_warnings
from ...whitening._lpc import lpc_filtered
from ...whitening._modes import NoiseModes, noise_modes
from ...whitening.autoregressive._spatial import blend_with_noise
from .._base import Decision, Findings, Method
from .._dipolar import dipole_limit
from ._calibration import Calibration
from ._thresholds import ThresholdTable, mismatch_warnings, neuromag_table

# A residual this far below the data is the rounding of a single-precision gain.
_EXACT_FIT = 1e-7
_PLENTY = 8  # Columns of noise for each direction.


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
            findings=Findings(snr=window.snr),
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
