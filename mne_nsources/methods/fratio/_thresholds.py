"""Tables of F-ratio thresholds, and their file format."""

import json
from dataclasses import dataclass, fields
from functools import cache
from importlib.resources import as_file, files
from pathlib import Path
from typing import Any

import numpy as np

from ..._files import write_text
from ..._typing import Array, PathArg
from ..._utils import check_integer

_FORMAT = "mne-nsources thresholds"
_VERSION = 1
_MAX_BYTES = 2**22
# F - 1 of noise falls as one over the rank, so these ratios change it by half or more.
_FAR_RANK = 1.5
_FAR_LENGTH = 2.0
_FAR_DB = 3.0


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
            f.name: np.asarray(getattr(self, f.name)).tolist() for f in fields(self)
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
            **{f.name: content[f.name] for f in fields(ThresholdTable)}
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
