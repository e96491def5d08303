"""Test where the sources' time courses differ between two conditions."""

from __future__ import annotations

from inspect import signature
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from scipy.special import stdtrit

from ..._typing import Array
from ..._utils import check_between, name_some
from ...prepare.group._names import plain_name

if TYPE_CHECKING:
    from ._result import GroupSourceCounts

ALPHA = 0.05
COLUMNS = "source", "tmin", "tmax", "difference", "p"
# Samples join a cluster if their own two-sided p is under this, as is MNE's default.
_CLUSTER_P = 0.05
# They give a p of 0.05 to within 0.004. Up to 13 people have no more patterns of signs.
_N_PERMUTATIONS = 4096


def condition_index(conditions: list[str], name: Any) -> int:
    """Return where a condition is, however its name is spelt."""
    if name in conditions:
        return conditions.index(name)
    alike = [
        k for k, c in enumerate(conditions) if plain_name(c) == plain_name(str(name))
    ]
    if len(alike) != 1:
        known = name_some(map(repr, conditions), 20)
        raise ValueError(f"There is no condition {name!r}. Choose among {known}.")
    return alike[0]


def differences(group: GroupSourceCounts, first: Any, second: Any) -> Array:
    """Return first less second in those who have both, (n_people, n_sources, n_times)."""
    one, other = (condition_index(group.conditions, name) for name in (first, second))
    if one == other:
        raise ValueError(f"A contrast needs two conditions, and both are {first!r}.")
    found = group.time_courses[:, one] - group.time_courses[:, other]
    return np.asarray(found[~np.isnan(found).any(axis=(1, 2))])


def too_few(n_people: int, alpha: float) -> list[str]:
    """Say so if no pattern of so many signs can be significant."""
    needed = int(np.floor(1 - np.log2(alpha))) + 1
    text = (
        f"The people with both conditions are {n_people}, and a contrast needs {needed} to "
        f"reach p < {alpha:g}. So none can be found here. Add more people."
    )
    return [text] if n_people < needed else []


def contrast_columns(changes: Array, times: Array, alpha: float) -> dict[str, Array]:
    """Return a row for each significant cluster (Maris and Oostenveld, 2007).

    A cluster is a run of times in one source. All sources share one null distribution, of
    the largest cluster, so the p-values are corrected over both.
    """
    check_between("alpha", alpha, 1 / _N_PERMUTATIONS, 1)
    rows = []
    for cluster, p in _clusters(changes) if not too_few(len(changes), alpha) else []:
        source, samples = np.divmod(cluster, len(times) + 1)
        if p < alpha:
            mean = changes[:, source[0], samples].mean()
            rows.append((source[0] + 1, times[samples[0]], times[samples[-1]], mean, p))
    table = np.reshape(sorted(rows), (-1, len(COLUMNS)))
    return dict(zip(COLUMNS, table.T, strict=True)) | {
        "source": table[:, 0].astype(int)
    }


def _clusters(changes: Array) -> list[tuple[Array, float]]:
    """Lay the sources end to end, with a zero after each that no cluster can cross."""
    row = np.pad(changes, ((0, 0), (0, 0), (0, 1))).reshape(len(changes), -1)
    threshold = stdtrit(len(row) - 1, 1 - _CLUSTER_P / 2)
    if not np.any(np.abs(_t_values(row)) > threshold):
        return []
    test = mne.stats.permutation_cluster_1samp_test
    seed = "rng" if "rng" in signature(test).parameters else "seed"  # Before MNE 1.13.
    options = {"stat_fun": _t_values, "buffer_size": None, "verbose": "error", seed: 0}
    _, clusters, chances, _ = test(row, threshold, _N_PERMUTATIONS, **options)
    samples = np.arange(row.shape[1])
    return [(samples[c], float(p)) for c, p in zip(clusters, chances, strict=True)]


def _t_values(row: Array) -> Array:
    errors = row.std(axis=0, ddof=1) / np.sqrt(len(row))
    return np.asarray(row.mean(axis=0) / np.where(errors > 0, errors, np.inf))
