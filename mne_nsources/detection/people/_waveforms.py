"""Find the fields of the waveforms that people share."""

import numpy as np

from ... import _constants as const
from ..._typing import Array
from ...prepare.covariance._whitener import Whitener
from ...whitening._modes import cosines
from .._replicates import clip_replicates, shared_components
from ._shared import SharedFields

# The share of the power, at the highest frequencies, that is left out as a filter's leak.
_LEAK = 0.005


def detect_shared(
    data: Array, basis: Whitener, threshold: float, most: int
) -> SharedFields:
    """Test what people share, and measure its error by how they differ.

    ``data`` (n_people, rank, n_conditions, n_times) lie in the space of ``basis``, and are zero
    where a person lacks a condition. Up to ``most`` fields are sought.
    """
    modes = clip_replicates(passband_modes(data))
    components = shared_components(modes, threshold, most, const.GROUP_FLIPS)
    return SharedFields.of(modes, data.shape[2], components, basis, threshold)


def passband_modes(data: Array) -> Array:
    """Return each person's modes, with the conditions side by side."""
    modes = cosines(data)
    powers = np.einsum("prct,prct->pt", modes, modes)
    shares = powers / np.maximum(
        powers.sum(axis=1, keepdims=True), np.finfo(float).tiny
    )
    spectrum = np.cumsum(shares.sum(axis=0))
    n_modes = np.searchsorted(spectrum, (1 - _LEAK) * spectrum[-1]) + 1
    return modes[..., :n_modes].reshape(*modes.shape[:2], -1)
