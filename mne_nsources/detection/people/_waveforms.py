"""Find the fields that the people of a group share."""

from dataclasses import replace

import numpy as np

from .. import _constants as const
from .._typing import Array
from ..prepare.covariance._whitener import Whitener
from ..whitening._modes import cosines
from ._detection import Detection
from ._replicates import clip_replicates, scatter_of, shared_components

# The share of the power, at the highest frequencies, that is left out as a filter's leak.
_LEAK = 0.005


def detect_shared(
    data: Array, basis: Whitener, threshold: float, most: int
) -> Detection:
    """Test what people share, and measure its error by how they differ.

    ``data`` (n_people, rank, n_conditions, n_times) lie in the space of ``basis``, and are zero
    where a person lacks a condition. Up to ``most`` fields are sought.
    """
    modes = clip_replicates(_passband_modes(data))
    components = shared_components(modes, threshold, most)
    whitener = _between_people(modes, basis)
    courses = np.reshape([one.course for one in components], (-1, modes.shape[2]))
    # Shape (n_people, rank, n_fields).
    own = whitener.matrix @ basis.colorer @ (modes @ courses.T)
    errors = np.sqrt(np.mean(own.var(axis=0, ddof=1), axis=0) / len(own))
    fields = own.mean(axis=0) / np.where(errors > 0, errors, 1)
    evidence = np.array([one.evidence for one in components])
    return replace(
        Detection.of(whitener, fields, evidence, threshold),
        n_independent=int(np.sum(evidence > threshold)),
    )


def _passband_modes(data: Array) -> Array:
    """Return each person's modes, with the conditions side by side."""
    modes = cosines(data)
    powers = np.einsum("prct,prct->pt", modes, modes)
    shares = powers / np.maximum(
        powers.sum(axis=1, keepdims=True), np.finfo(float).tiny
    )
    spectrum = np.cumsum(shares.sum(axis=0))
    n_modes = np.searchsorted(spectrum, (1 - _LEAK) * spectrum[-1]) + 1
    return modes[..., :n_modes].reshape(*modes.shape[:2], -1)


def _between_people(modes: Array, basis: Whitener) -> Whitener:
    """Whiten mildly for how people differ from their mean."""
    counts = np.maximum(modes.any(axis=1).sum(axis=0), 1)
    totals = modes.sum(axis=0, keepdims=True) / np.sqrt(counts)
    variances, vectors = np.linalg.eigh(scatter_of(modes) - scatter_of(totals))
    variances = np.maximum(variances, 0)
    loaded = variances / (variances.mean() or 1) + const.GROUP_LOADING
    return basis.rewhitened(vectors, loaded)
