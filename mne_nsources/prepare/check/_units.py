"""Find data that are not in volts and tesla."""

import numpy as np

from ..._typing import Array

# The amplitudes that recordings and averages can have in SI units, with a wide margin.
_PLAUSIBLE = {
    "eeg": (1e-10, 2e-3, "V"),
    "mag": (1e-19, 1e-9, "T"),
    "grad": (1e-17, 1e-7, "T/m"),
}
# Recordings of one kind differ by less than this factor, and units by a thousand or more.
OTHER_UNIT = 100.0
UNIT_REMEDY = "Scale it to SI units, for example by 1e-6 if it is in microvolts."


def amplitudes(variances: Array, types: Array) -> dict[str, float]:
    """Return the median amplitude of each type of channel that has any."""
    rows = {kind: (types == kind) & (variances > 0) for kind in _PLAUSIBLE}
    return {
        k: float(np.sqrt(np.median(variances[r]))) for k, r in rows.items() if r.any()
    }


def check_alike_units(sizes: dict[str, dict[str, float]]) -> None:
    """Refuse to compare recordings whose `amplitudes` are in different units."""
    (ours, own), *others = sizes.items()
    for name, other in others:
        for kind in own.keys() & other.keys():
            if not 1 / OTHER_UNIT < other[kind] / own[kind] < OTHER_UNIT:
                raise ValueError(
                    f"The {name} has {kind} channels of about {other[kind]:.1g}, and the "
                    f"{ours} of {own[kind]:.1g}, so one is in another unit. {UNIT_REMEDY}"
                )


def unit_warnings(sizes: dict[str, dict[str, float]], needs_si: bool) -> list[str]:
    """Name each object whose `amplitudes` no sensor gives.

    A count without dipoles has no unit, so then it is enough that all objects are alike.
    """
    warnings = []
    for name, own in sizes.items():
        for kind, size in own.items():
            low, high, unit = _PLAUSIBLE[kind]
            every = [other[kind] for other in sizes.values() if kind in other]
            alike = max(every) < OTHER_UNIT * min(every)
            if not low < size < high and (needs_si or not alike):
                warnings.append(
                    f"The {name} has {kind} channels of about {size:.1g} {unit}, so it is in "
                    f"another unit. Counts and moments may be wrong. {UNIT_REMEDY}"
                )
                break
    return warnings
