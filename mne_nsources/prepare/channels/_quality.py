"""Find channels that should have been marked bad."""

import numpy as np

from ..._typing import Array
from ..._utils import name_some
from ..covariance._whitener import type_scales
from ._reference import ELECTRODES

# Good sensors of one type differ by up to about three times in amplitude, and a
# good covariance predicts each of them much better than that.
_NOISY = 10.0
_NOISIER_THAN_COVARIANCE = 5.0


def flat_channels(survey: Array, types: Array, rereferenced: bool) -> Array:
    """Return a mask of the channels without signal, except a reference electrode."""
    spread = survey.var(axis=1)
    flat = np.sqrt(spread) <= 1e-6 * type_scales(spread, types)
    if flat.all():
        return ~flat  # One sample, or no activity at all: not a fault of any channel.
    reference = flat & np.isin(types, ELECTRODES)
    return flat & ~reference if rereferenced and reference.sum() == 1 else flat


def noisy_channels(noise: list[Array], cov: Array | None, types: Array) -> Array:
    """Return a mask of the channels far noisier than their peers or their covariance."""
    noisy = np.zeros(len(types), bool)
    measured = np.hstack(noise).var(axis=1) if noise else None
    expected = None if cov is None else np.diag(cov)
    for variances in (measured, expected):
        if variances is not None:
            noisy |= np.sqrt(variances) > _NOISY * type_scales(variances, types)
    if measured is not None and expected is not None:
        ratios = np.divide(
            measured, expected, out=np.zeros(len(types)), where=expected > 0
        )
        noisy |= np.sqrt(ratios) > _NOISIER_THAN_COVARIANCE * type_scales(ratios, types)
    return noisy


def noisy_warnings(names: list[str]) -> list[str]:
    """Name the channels that `noisy_channels` found."""
    text = (
        f"Very noisy channels are not marked as bad: {name_some(names)}. They can "
        "pass for sources. Add them to info['bads']."
    )
    return [text] if names else []
