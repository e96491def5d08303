"""Types, numbers, argument checks and logging that every step shares."""

import logging
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from numbers import Integral, Real
from os import PathLike
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

import mne
import numpy as np
from numpy.typing import NDArray

# Relative sizes under this are rounding.
ROUNDING = 1e-9
# The grid on which a weight is sought, from negligible to overwhelming.
POWERS_OF_TWO = 2.0 ** np.arange(-20, 21)
# A finer one, for the share of one of two parts.
WEIGHTS = 1 / (1 + 2.0 ** -np.linspace(-10, 10, 81))
# What single precision cannot tell from zero, in a difference of squared unit fields.
RIDGE = 1e-4

# In metres. This is also MNE's default origin of a spherical head.
HEAD_CENTRE = (0.0, 0.0, 0.04)

logger = logging.getLogger("mne")
_Item = TypeVar("_Item")


class Recorded(Protocol):
    """An Evoked, Epochs or Raw. MNE ships no types, so it is told by what it has."""

    @property
    def info(self) -> Any:
        """The measurement info."""

    @property
    def times(self) -> Any:
        """The times of the samples."""


Array = NDArray[Any]
Seed = int | np.random.Generator | np.random.RandomState | None
Verbose = bool | str | int | None
PathArg = str | PathLike[str]
Trans: TypeAlias = PathArg | dict[str, Any] | None  # A Transform is a dict.
Picks: TypeAlias = str | slice | Sequence[str] | Sequence[int] | Array | None
NoiseArg: TypeAlias = Literal["auto"] | Sequence[float | None] | Recorded | None


def sphere_centre(places: Array) -> Array:
    """Return the centre of the sphere that fits some places (n, 3) best."""
    terms = np.c_[2 * places, np.ones(len(places))]
    return np.asarray(np.linalg.lstsq(terms, np.sum(places**2, axis=1))[0][:3])


def clip_to_median(powers: Array) -> Array:
    """Return the factors on amplitudes that bring each power above the median to that."""
    usual = np.median(powers) or powers.max() or 1
    return np.asarray(np.sqrt(usual / np.maximum(powers, usual)))


class SourceCountWarning(RuntimeWarning):
    """A reason to doubt a count. Its text is also kept in the result."""


def log_level(verbose: Verbose) -> AbstractContextManager[Any]:
    """Set MNE's log level for a block; ``None`` leaves it as it is."""
    return nullcontext() if verbose is None else mne.use_log_level(verbose)


def emit(messages: Iterable[str], verbose: Verbose) -> None:
    """Warn the caller of a public function, unless that very call asked for silence.

    A global log level does not hide these: it is usually set to quieten MNE, by
    someone who still wants to know that a count is doubtful.
    """
    level = (
        logging.getLevelName(verbose.upper()) if isinstance(verbose, str) else verbose
    )
    if isinstance(level, int) and level > logging.WARNING:
        return
    for message in messages:
        warnings.warn(message, SourceCountWarning, stacklevel=3)


def progress(items: Iterable[_Item], total: int, label: str) -> Iterable[_Item]:
    """Show a progress bar when MNE's log level is INFO or lower."""
    from tqdm import tqdm

    quiet = not logger.isEnabledFor(logging.INFO)
    return tqdm(items, total=total, desc=label, disable=quiet)


def make_rng(rng: Seed) -> np.random.Generator:
    """Return a generator; ``None`` is a fixed seed, so that counts are repeatable."""
    if isinstance(rng, np.random.RandomState):
        return np.random.default_rng(rng.randint(2**31))
    return np.random.default_rng(0 if rng is None else rng)


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not one of the choices."""
    if value not in tuple(choices):
        known = ", ".join(map(repr, choices))
        raise ValueError(f"Unknown {name} {value!r}. Choose one of {known}.")


def check_integer(name: str, value: Any, low: int, high: int | None = None) -> None:
    """Refuse anything but a whole number from low to high."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if int(value) < low or (high is not None and int(value) > high):
        span = (
            f"at least {low}" if high is None else f"from {low} to the limit of {high}"
        )
        raise ValueError(f"{name} must be {span}, got {value}.")


def check_between(name: str, value: Any, low: float, high: float) -> None:
    """Refuse anything but a number strictly between low and high."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not low < float(value) < high:
        raise ValueError(f"{name} must lie between {low:g} and {high:g}, got {value}.")


def check_order(low_name: str, low: Any, high_name: str, high: Any) -> None:
    """Refuse an interval whose ends are no numbers, or the wrong way round."""
    for name, value in (low_name, low), (high_name, high):
        if value is not None:
            check_between(name, value, -np.inf, np.inf)
    if low is not None and high is not None and low > high:
        raise ValueError(
            f"{low_name} is {low:g}, which is above {high_name}, {high:g}. Swap them."
        )


def name_some(names: Iterable[str], most: int = 5) -> str:
    """List the first few names for a message."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def warning_kind(message: str) -> str:
    """Return a warning without its figures. The digits in a name, such as C3, stay."""
    return re.sub(r"(?<![\w.])-?\d[\d.]*(e[+-]\d+)?", "", message)


def one_of_each_kind(messages: list[list[str]], what: str) -> list[str]:
    """Keep the first of many counts' warnings that differ only in their numbers."""
    firsts: dict[str, str] = {}
    tally: Counter[str] = Counter()
    for some in messages:
        kinds = {warning_kind(message): message for message in some}
        firsts = firsts | kinds | firsts
        tally.update(kinds.keys())
    return [
        f"In {tally[kind]} of {len(messages)} {what}: {text}"
        for kind, text in firsts.items()
    ]
