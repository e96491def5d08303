"""Type aliases shared by the package."""

from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Seed = int | np.random.Generator | np.random.RandomState | None
Verbose = bool | str | int | None
PathArg = str | PathLike[str]
