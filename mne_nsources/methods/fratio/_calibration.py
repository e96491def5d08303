"""F-ratio thresholds for one call: its sensors, its window, its noise and its SNR."""

import hashlib
from functools import cached_property

import numpy as np
from numpy.linalg import norm
from scipy.special import stdtrit

from ..._typing import Array
from ..._utils import progress
from ...fitting._alternating import alternate
from ...fitting._dipole import Source, fields, residual_power
from ...fitting._leadfield import Leadfield, uncached_leadfield
from ...fitting._scan import Scanner, grid_source
from ...prepare._problem import Piece, components_of
from ...prepare.forward._gain import Gain
from ...whitening._modes import NoiseModes, predicted_levels

# The share of the simulations in which noise alone gets a source, and in which a later step passes
# although the count is right already. There, a missed source is as bad as a false one.
FALSE_ALARMS = 0.02
FALSE_STEPS = 0.15
# What a dipole gains from new noise differs from what the baseline predicts, by this much in its
# logarithm. Real EEG noise, and the phantom.
NOISE_SPREAD = 0.3
# So many simulations give the spread of a step's F-ratio to 15%.
N_RUNS = 24
# A head model's error leaves a field like a further dipole's, with this share of the sources'
# power. The auditory peak, against the phantom.
HEAD_ERROR = 0.02
# In dB, the spacing of the SNRs that are simulated, and their range.
_SNR_STEP = 2.0
_SNR_RANGE = -20.0, 60.0
# The columns of the gain that are simulated and scanned, about a 14 mm grid. Speed.
_COLUMNS = 2000
# Longer windows are simulated at this length, whose F-ratios scatter a little more. Speed.
_LONGEST = 200
_MAX_CACHED = 1000


class Calibration:
    r"""The thresholds for one window, each simulated when it is first asked for.

    For the step from :math:`k` sources, :math:`k` equally strong dipoles at some SNR are
    added to noise like the recording's. A faint further one stands for the head model's error.
    The threshold is the F-ratio that few such data pass.

    Parameters
    ----------
    gain : Gain
        The forward, whose cache keeps the thresholds for like windows.
    whitener : array, shape (rank, n_channels)
        What the data are whitened with.
    noise : NoiseModes
        Whitened noise after LPC. With no columns, the noise is white.
    n_times : int
        The samples in the window.
    trials : array, shape (n_contrasts, n_channels, n_times) | None
        How the trials differ in the window, after LPC. With random signs, these are the noise.
    """

    def __init__(
        self,
        gain: Gain,
        whitener: Array,
        noise: NoiseModes,
        n_times: int,
        trials: Array | None,
    ) -> None:
        self._gain, self._whitener, self._noise = gain, whitener, noise
        self._trials = None if trials is None else whitener @ trials
        self._n_times = min(n_times, _LONGEST) if trials is None else trials.shape[2]
        self._known = gain.cache.setdefault("thresholds", {})
        samples = noise.columns if trials is None else trials
        content = whitener.tobytes() + samples.tobytes() + gain.rows.tobytes()
        self._key = hashlib.sha256(content).digest(), self._n_times

    def at(self, snr_db: float, step: int) -> float:
        """Return the threshold of the step from so many sources, which together have an SNR."""
        level = round(np.clip(snr_db, *_SNR_RANGE) / _SNR_STEP) if step else 0
        key = *self._key, level, step
        if key not in self._known:
            if len(self._known) > _MAX_CACHED:
                self._known.clear()
            self._known[key] = self._threshold(10 ** (level * _SNR_STEP / 10), step)
        return float(self._known[key])

    def _threshold(self, snr: float, step: int) -> float:
        rng = np.random.default_rng(step)
        runs = progress(range(N_RUNS), N_RUNS, f"Calibrating {step} to {step + 1}")
        # The logarithm of what a dipole gains is nearly Gaussian, so few runs show its tail.
        logs = np.log([self._gain_of_one_more(snr, step, rng) for _ in runs])
        reach = stdtrit(N_RUNS - 1, 1 - (FALSE_STEPS if step else FALSE_ALARMS))
        gain = np.exp(logs.mean() + reach * np.hypot(logs.std(ddof=1), NOISE_SPREAD))
        cost = self._n_times + (3 if self._grid.fixed else 4)
        freedom = self._grid.rank * self._n_times - step * cost
        return float((1 + gain) * (freedom - cost) / freedom)

    def _gain_of_one_more(
        self, snr: float, count: int, rng: np.random.Generator
    ) -> float:
        """Return what a dipole past the true ones explains, over what it leaves."""
        data = self._draw_noise(rng)
        places = rng.choice(self._grid.visible, count + 1)
        *sources, ghost = (self._draw_dipole(int(index), rng) for index in places)
        if count:
            units = fields([*sources, ghost], len(data))
            shares = np.r_[np.full(count, 1 / count), HEAD_ERROR]
            units *= np.sqrt(shares * snr * np.mean(data**2) * len(data)) / norm(
                units, axis=0
            )
            data += units @ rng.standard_normal((count + 1, self._n_times))
        scanner = Scanner(self._grid, data)
        more = alternate(scanner, [*sources, scanner.best(sources)], 1)
        before, after = (residual_power(data, fit) for fit in (sources, more))
        return float(max(before / after - 1, np.finfo(float).eps))

    @cached_property
    def _grid(self) -> Leadfield:
        return uncached_leadfield(self._gain, self._whitener, _COLUMNS)

    @cached_property
    def _roots(self) -> tuple[Array, Array]:
        """Roots of the noise's covariance between channels, and of each mode's variance."""
        columns = self._noise.columns
        if not columns.any():
            return np.eye(len(self._whitener)), np.ones(self._n_times)
        patterns, powers = components_of(columns)
        window = np.zeros((0, self._n_times))
        levels = predicted_levels(
            np.sum(columns**2, axis=0),
            self._noise.frequencies,
            Piece(window, window, None),
        )
        return patterns * np.sqrt(powers / powers.sum()), np.sqrt(levels)

    def _draw_noise(self, rng: np.random.Generator) -> Array:
        """Return a window of noise, or its cosines, which have the same F-ratios."""
        if self._trials is not None:
            signs = rng.choice([-1, 1], len(self._trials)) / np.sqrt(len(self._trials))
            return np.tensordot(signs, self._trials, 1)
        in_space, in_time = self._roots
        white = rng.standard_normal((in_space.shape[1], self._n_times))
        return np.asarray(in_space @ white * in_time)

    def _draw_dipole(self, index: int, rng: np.random.Generator) -> Source:
        strengths = self._grid.strengths[index]
        return grid_source(
            self._grid, index, strengths * rng.standard_normal(len(strengths))
        )
