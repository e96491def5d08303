"""The user's arguments that say how to prepare a recording."""

from dataclasses import dataclass
from typing import Any

import mne

from .._version import __version__
from ._inputs import DATA_TYPES, check_types
from .covariance._matrix import check_reg
from .covariance._rank import check_rank
from .samples._noise import check_noise
from .samples._times import Span, find_span, stimulus_sample
from .spectra._band import Band, check_band


@dataclass(frozen=True)
class Setup:
    """The arguments of `mne_nsources.estimate` of the same names.

    They go as far as `Recording`, which gives each step of the preparation what it needs.
    """

    forward: mne.Forward | None = None
    noise_cov: mne.Covariance | None = None
    noise: Any = "auto"
    picks: Any = None
    rank: Any = None
    reg: Any = None
    fmin: Any = None
    fmax: Any = None

    @property
    def noise_recordings(self) -> list[Any]:
        """The noise in a list if it is a recording, and otherwise an empty list."""
        return [self.noise] if isinstance(self.noise, DATA_TYPES) else []

    @property
    def has_band(self) -> bool:
        """Whether either end of a band was given."""
        return self.fmin is not None or self.fmax is not None

    def band(self, inst: Any) -> Band | None:
        """Return the band, after checking it."""
        return check_band(self.fmin, self.fmax, inst, *self.noise_recordings)

    def settings(self) -> dict[str, Any]:
        """Return the arguments as plain values, for a result to keep."""
        noise = self.noise
        if isinstance(noise, DATA_TYPES):
            noise = type(noise).__name__
        elif isinstance(noise, tuple | list):
            noise = _floats(noise)
        return {
            "band": _floats([self.fmin, self.fmax]) if self.has_band else None,
            "noise": noise,
            "noise_cov": self.noise_cov is not None,
            "rank": dict(self.rank) if isinstance(self.rank, dict) else self.rank,
            "reg": dict(self.reg) if isinstance(self.reg, dict) else self.reg,
            "versions": {"mne_nsources": __version__, "mne": mne.__version__},
        }


def _floats(ends: Any) -> list[float | None]:
    return [None if end is None else float(end) for end in ends]


def window_span(inst: Any, setup: Setup, tmin: Any, tmax: Any) -> Span:
    """Check all that can be checked without reading data, and return the window."""
    check_types(inst, setup.forward, setup.noise_cov)
    check_noise(setup.noise, inst)
    check_reg(setup.reg)
    check_rank(setup.rank)
    setup.band(inst)
    start, stop = find_span(inst, tmin, tmax, "window")
    if tmin is None and isinstance(setup.noise, tuple | list):
        # A window that starts before time 0 by default leaves the user's noise alone.
        onset = min(stimulus_sample(inst), stop - 1)
        end = find_span(inst, setup.noise[0], setup.noise[1], "noise")[1]
        start = end if start < end <= onset else start
    return start, stop
