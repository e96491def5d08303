"""Type aliases shared by the package."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray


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
