"""The F-ratio's thresholds: tables with their file format, and those simulated for a call."""

import hashlib
import json
from dataclasses import asdict, dataclass
from functools import cache, cached_property
from importlib.resources import as_file, files
from pathlib import Path
from typing import Any

import numpy as np
from numpy.linalg import norm
from scipy.special import stdtrit

from .._files import write_text
from .._utils import Array, PathArg, check_integer, progress
from ..dipoles._leadfield import Leadfield, uncached_leadfield
from ..dipoles._scan import (
    Scanner,
    Source,
    alternate,
    fields,
    grid_source,
    residual_power,
)
from ..noise._modes import NoiseModes, predicted_levels
from ..prepare._forward import Gain
from ..prepare._problem import Piece, components_of

_FORMAT = "mne-nsources thresholds"
_VERSION = 1
_MAX_BYTES = 2**22
# F - 1 of noise falls as one over the rank, so these ratios change it by half or more.
_FAR_RANK = 1.5
_FAR_LENGTH = 2.0
_FAR_DB = 3.0

# The share of the simulations in which noise alone gets a source, and in which a later step passes
# although the count is right already. There, a missed source is as bad as a false one.
FALSE_ALARMS = 0.02
FALSE_STEPS = 0.1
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


@dataclass(frozen=True, eq=False)
class ThresholdTable:
    """F-ratio thresholds by SNR and step, for one array and window length.

    Make one with :func:`calibrate_thresholds` or :func:`read_thresholds`, and pass
    it to :class:`FRatio`.

    Parameters
    ----------
    snr_db : array, shape (n_snr,)
        Ascending ratios of signal power to noise power.
    thresholds : array, shape (n_snr, n_steps)
        Column k is for the step from k to k + 1 sources. Later steps use the last.
    n_channels : int
        The rank of the whitened data that it was made for.
    n_times : int
        The window length that it was made for.
    """

    snr_db: Array
    thresholds: Array
    n_channels: int
    n_times: int

    def __post_init__(self) -> None:
        """Check the table, and keep read-only copies of it."""
        snr, values = np.array(self.snr_db, float), np.array(self.thresholds, float)
        if (
            snr.ndim != 1
            or values.ndim != 2
            or len(snr) != len(values)
            or not values.size
        ):
            raise ValueError("thresholds needs one row for each value of snr_db.")
        if not (np.isfinite(snr).all() and (np.diff(snr) > 0).all()):
            raise ValueError("snr_db must be finite and ascending.")
        if not (np.isfinite(values).all() and (values > 0).all()):
            raise ValueError("All thresholds must be positive numbers.")
        for name in ("n_channels", "n_times"):
            check_integer(name, getattr(self, name), 1)
        for name, array in (("snr_db", snr), ("thresholds", values)):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    def __eq__(self, other: object) -> bool:
        """Compare by value."""
        return isinstance(other, ThresholdTable) and self._plain() == other._plain()

    def __hash__(self) -> int:
        """Hash by value."""
        return hash(self.thresholds.tobytes())

    def __repr__(self) -> str:
        """Summarise in one line."""
        return (
            f"<ThresholdTable | {self.snr_db[0]:g} to {self.snr_db[-1]:g} dB, "
            f"{self.thresholds.shape[1]} steps, {self.n_channels} channels, "
            f"{self.n_times} samples>"
        )

    def at(self, snr_db: float, step: int) -> float:
        """Look a threshold up, interpolating between rows.

        Parameters
        ----------
        snr_db : float
            The ratio of signal power to noise power.
        step : int
            The number of sources in the reduced model.

        Returns
        -------
        threshold : float
            The F-ratio to exceed.
        """
        column = self.thresholds[:, min(step, self.thresholds.shape[1] - 1)]
        return float(np.interp(snr_db, self.snr_db, column))

    def save(self, fname: PathArg, *, overwrite: bool = False) -> None:
        """Write the table as JSON.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``.json``.
        overwrite : bool
            Whether to replace an existing file.
        """
        content = {"format": _FORMAT, "version": _VERSION} | self._plain()
        lines = [
            f"  {json.dumps(key)}: {json.dumps(value)}"
            for key, value in content.items()
        ]
        text = "{\n" + ",\n".join(lines).replace("], [", "],\n    [") + "\n}\n"
        write_text(fname, text, overwrite)

    def _plain(self) -> dict[str, Any]:
        return {
            name: np.asarray(value).tolist() for name, value in asdict(self).items()
        }


def read_thresholds(fname: PathArg) -> ThresholdTable:
    """Read a table written by :meth:`ThresholdTable.save`.

    Parameters
    ----------
    fname : path-like
        The JSON file.

    Returns
    -------
    table : ThresholdTable
        For :class:`FRatio`.

    See Also
    --------
    calibrate_thresholds : Make thresholds for your own array.
    FRatio : The F-ratio test.
    """
    with Path(fname).expanduser().open("rb") as file:
        raw = file.read(_MAX_BYTES)
    try:
        content = json.loads(raw)  # From bytes, so that it detects UTF-16 and marks.
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{fname} is not a whole JSON table of thresholds ({error}). Save it again."
        ) from error
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ValueError(f"{fname} was not written by ThresholdTable.save.")
    _check_version(content.get("version"), fname)
    try:
        return ThresholdTable(
            **{name: content[name] for name in ThresholdTable.__match_args__}
        )
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{fname} has a missing or wrong entry: {error}") from error


def _check_version(version: Any, fname: PathArg) -> None:
    """Refuse another version. An editor may have put the number in quotes."""
    try:
        number = float(version)
    except (TypeError, ValueError, OverflowError):
        number = np.nan
    if number > _VERSION:
        raise ValueError(
            f"{fname} has format version {version}, and this release reads version "
            f"{_VERSION}. Upgrade mne-nsources."
        )
    if number != _VERSION:
        raise ValueError(
            f"{fname} has no valid format version. Its entry should read "
            f'"version": {_VERSION}.'
        )


@cache
def neuromag_table() -> ThresholdTable:
    """Return the shipped table, for the Neuromag array and 50 samples."""
    with as_file(files("mne_nsources") / "data" / "neuromag-thresholds.json") as path:
        return read_thresholds(path)


def mismatch_warnings(
    table: ThresholdTable, rank: int, n_times: int, snr_db: float | None
) -> list[str]:
    """Say where a table is used far from what it was made for."""
    faults = []
    if not 1 / _FAR_RANK <= rank / table.n_channels <= _FAR_RANK:
        faults.append(f"{table.n_channels} channels, not a rank of {rank}")
    if not 1 / _FAR_LENGTH <= n_times / table.n_times <= _FAR_LENGTH:
        faults.append(f"{table.n_times} samples, not {n_times}")
    low = table.snr_db[0]
    high = table.snr_db[-1]
    if snr_db is not None and not low - _FAR_DB <= snr_db <= high + _FAR_DB:
        faults.append(f"an SNR of {low:g} to {high:g} dB, not {snr_db:.0f} dB")
    if not faults:
        return []
    return [
        f"The F-ratio thresholds were made for {'; and '.join(faults)}. Leave "
        "thresholds out to have them made for these data."
    ]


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
