"""The F-ratio test of Giri et al. (2023)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar

import numpy as np

from ..._typing import Array
from ..._utils import check_between, check_integer
from ...fitting._alternating import nested_fits
from ...fitting._dipole import Source, fields, residual, residual_power
from ...fitting._leadfield import Leadfield, make_leadfield
from ...fitting._scan import Scanner
from ...fitting.inference._precision import Fit
from ...prepare._open import MAX_FILTER_ORDER
from ...prepare._problem import Problem, decibels, principal_components
from ...selection._warnings import poor_fit_warnings
from ...whitening._lpc import prewhiten
from ...whitening.autoregressive._window import noise_whitener
from .._base import Decision, Findings, Method
from .._dipolar import dipole_limit
from ._thresholds import ThresholdTable, default_table, mismatch_warnings

# A residual this far below the data is the rounding of a single-precision gain.
_EXACT_FIT = 1e-7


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
        The order of the prewhitening filter, fitted on the baseline. 0 turns it off.
    thresholds : ThresholdTable | float | None
        A table from :func:`calibrate_thresholds`, or one number for all steps. The
        default table is for the Neuromag array and about 50 samples.

    See Also
    --------
    calibrate_thresholds : Make thresholds for your own array.
    DipoleTest : The default with a forward.

    Notes
    -----
    The paper measures SNR as window power over baseline power, which is 0 dB for
    noise alone, but makes its table for signal power over noise power. The table
    is therefore read at the measured power ratio minus one.

    References
    ----------
    .. footbibliography::
    """

    lpc_order: int = 6
    thresholds: ThresholdTable | float | None = None
    _fits_dipoles: ClassVar[bool] = True

    def __post_init__(self) -> None:
        """Check the options."""
        check_integer("lpc_order", self.lpc_order, 0, MAX_FILTER_ORDER)
        if not isinstance(self.thresholds, ThresholdTable | None):
            name = "thresholds, unless a table from read_thresholds,"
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
        whitener, warnings = noise_whitener(problem)
        window = prewhiten(
            problem, whitener.matrix, 0 if problem.band else self.lpc_order
        )
        leadfield = make_leadfield(problem.gain, whitener.matrix)
        directions, powers = principal_components(window.scatter, window.n_times)
        snr = decibels(10 ** (window.snr / 10) - 1, 1)
        table = default_table() if self.thresholds is None else self.thresholds
        steps = f_ratios(leadfield, directions * np.sqrt(powers), window.n_times)
        ratios, bounds, fits = _until_failure(islice(steps, limit), table, snr)
        count = int(np.sum(np.greater(ratios, bounds)))
        sources = fits[count - 1] if count else []
        if isinstance(table, ThresholdTable):
            # Noise alone lies below any table, and that is no reason to doubt a zero.
            warnings += mismatch_warnings(
                table, whitener.rank, window.n_times, snr if count else None
            )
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


def _until_failure(
    steps: Iterator[tuple[float, list[Source]]],
    table: ThresholdTable | float,
    snr: float,
) -> tuple[list[float], list[float], list[list[Source]]]:
    """Return each step's ratio, threshold and dipoles, up to the first that does not pass."""
    ratios = []
    bounds = []
    fits = []
    for step, (ratio, sources) in enumerate(steps):
        ratios.append(ratio)
        bounds.append(
            table.at(snr, step) if isinstance(table, ThresholdTable) else table
        )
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
