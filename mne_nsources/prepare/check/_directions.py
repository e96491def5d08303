"""Find what was removed from one recording and not from another."""

import numpy as np

from ..._typing import Array
from ..covariance._rank import lost_directions, modalities
from ..covariance._whitener import type_scales
from ._survey import Survey

# A direction with less than this share of the mean power holds only rounding.
_EMPTY = 1e-6
# Cleaning removes a few directions. Recordings that differ in over this share of theirs were
# processed in other ways, as by Maxwell filtering, and would have nothing left in common.
_MOST_REMOVED = 0.25
# A filter is a known one if the projector leaves less of it than this.
_UNKNOWN = 0.1
# A reference at one or two electrodes is a filter with only so many squared weights over this.
_WEIGHT = 1e-6
_UNLIKE = (
    "The {} and the {} differ in {} directions of the {} channels, which one has and the "
    "other lacks. Such a difference can pass for sources. Process both alike."
)


def removed_fields(
    ours: Survey, theirs: Survey, projector: Array
) -> tuple[list[Array], list[str]]:
    r"""Return the fields (n_channels,) that only one of two recordings still has, and warnings.

    Cleaned data show only the filter :math:`w` whose output is now zero. ICA subtracts that
    output with the field :math:`C w` (Haufe et al., 2014), for the covariance :math:`C` before
    cleaning, which the other recording stands in for. If each lost a like component, its field
    is the sum of the two that are found. ``projector`` takes out what is known to be lost.
    """
    scales = type_scales(ours.data.var(axis=1), ours.types)
    found = []
    warnings = []
    for kind, index in modalities(ours.types).items():
        # Unprojected, since an average reference would hide one lost direction.
        rows = np.diag(1 / scales)[index]
        known = projector[np.ix_(index, index)]
        lost = [_lost_filters(rows @ one.data, known) for one in (ours, theirs)]
        fields = [
            field
            for filters, other in zip(lost, (theirs, ours), strict=True)
            if filters.size
            for field in _fields_of(filters, rows @ other.longer())
        ]
        if len(fields) > _MOST_REMOVED * (len(index) - max(f.shape[1] for f in lost)):
            warnings.append(_UNLIKE.format(ours.name, theirs.name, len(fields), kind))
        else:
            found += [field @ np.eye(len(scales))[index] * scales for field in fields]
    return found, warnings


def _lost_filters(data: Array, projector: Array) -> Array:
    """Return as columns the filters that pass nothing, but for references and projectors."""
    lost = lost_directions(data, np.eye(len(data)))
    _, sizes, turn = np.linalg.svd(projector @ lost, full_matrices=False)
    filters = lost @ turn[sizes > _UNKNOWN].T
    is_reference = np.sum(filters**2 > _WEIGHT, axis=0) <= 2
    return np.asarray(filters[:, ~is_reference])


def _fields_of(filters: Array, data: Array) -> Array:
    """Return as rows the fields of those outputs of ``filters`` (n, k) that are not zero."""
    data = data - data.mean(axis=1, keepdims=True)
    cov = data @ data.T
    powers, turn = np.linalg.eigh(filters.T @ cov @ filters)
    fields = cov @ filters @ turn[:, powers > _EMPTY * np.trace(cov) / len(cov)]
    return np.asarray(np.linalg.qr(fields)[0].T)
