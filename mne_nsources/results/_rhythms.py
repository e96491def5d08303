"""What a result holds of its rhythms."""

from typing import Any

import numpy as np

from .._typing import Array
from ..fitting._power import SourcePower
from ..prepare._band import Band
from ..prepare._spectra import Spectra


def rhythm_values(
    spectra: Spectra, power: SourcePower, bands: list[Band | None]
) -> dict[str, Any]:
    """Return the band, and the frequency, power ratio and spectrum of each source."""
    ends = [end for band in bands if band for end in band]
    found = (min(ends), max(ends)) if ends else None
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = power.window / power.noise
    return {
        "band": spectra.band or found,
        "noise_origin": spectra.origin,
        "frequencies": power.peaks,
        "power_ratios": ratios,
        "spectra": power.densities,
        "spectrum_frequencies": spectra.frequencies,
    }


def over_trials(values: dict[str, Any], n_copies: int) -> dict[str, Any]:
    """Turn the time courses of trials side by side into their RMS over the trials."""

    def mean(array: Array) -> Array:
        shape = *array.shape[:-1], n_copies, array.shape[-1] // n_copies
        return np.asarray(array.reshape(shape).mean(axis=-2))

    fitted = values["topographies"] @ values["time_courses"]
    parts = {"envelopes": np.array([fitted, values["data"] - fitted])}
    parts |= {
        n: values[n] for n in ("data", "time_courses", "moment_errors") if n in values
    }
    folded = {name: np.sqrt(mean(array**2)) for name, array in parts.items()}
    return values | folded | {"residual_power": mean(values["residual_power"])}
