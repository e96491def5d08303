"""Read, estimate and regularise a covariance between channels."""

from typing import Any

import mne
import numpy as np
from mne.cov import regularize as mne_regularize

from ..._typing import Array
from ..._utils import check_between, check_choice, name_some
from ..channels._match import BRAIN_TYPES, find_channels


def given_covariance(noise_cov: mne.Covariance, names: list[str]) -> Array:
    """Return the square covariance of the named channels, in their order."""
    index = find_channels(names, noise_cov.ch_names)
    data = np.asarray(noise_cov.data, float)
    matrix = np.diag(data[index]) if data.ndim == 1 else data[np.ix_(index, index)]
    broken = ~np.isfinite(matrix)
    if broken.any():
        culprits = np.diag(broken) if np.diag(broken).any() else broken.any(axis=1)
        raise ValueError(
            f"The covariance has NaN or infinity in {name_some(np.array(names)[culprits])}"
            ". Mark such channels as bad and compute it again."
        )
    if np.diag(matrix).min() < 0 or not matrix.any():
        raise ValueError(
            "The covariance has no positive variances. Compute it again; for data "
            "without noise use mne.make_ad_hoc_cov."
        )
    return matrix


def noise_variances(noise: Array, types: Array) -> Array:
    """Return each channel's variance, drawn toward its type's as far as chance allows.

    Correlations are left to the next stage of whitening, which weighs them by how
    well they predict unseen noise.
    """
    halves = [np.mean(half**2, axis=1) for half in np.array_split(noise, 2, axis=1)]
    variances = np.mean(noise**2, axis=1)
    for kind in np.unique(types):
        rows = (types == kind) & (halves[0] > 0) & (halves[1] > 0)
        if rows.sum() > 2:
            logs = np.log(variances[rows])
            chance = np.var(np.log(halves[0][rows] / halves[1][rows])) / 4
            trust = max(1 - chance / max(logs.var(), 1e-30), 0)
            variances[rows] = np.exp(logs.mean() + trust * (logs - logs.mean()))
    return variances


def blind_variances(data: Array, types: Array) -> Array:
    """Return one variance for each sensor type, from its weaker components."""
    variances = np.ones(len(types))
    for kind in np.unique(types):
        block = data[types == kind]
        powers = np.linalg.svd(block, compute_uv=False) ** 2
        strong = min(10, len(powers) // 4)
        rest = powers[strong:].sum() / np.prod(np.subtract(block.shape, strong))
        variances[types == kind] = max(rest, 1e-9 * powers.sum() / block.size) or 1.0
    return variances


def check_reg(reg: Any) -> None:
    """Refuse a ``reg`` that is neither a fraction nor a dict of them."""
    amounts = reg if isinstance(reg, dict) else {"mag": 0 if reg is None else reg}
    for kind, amount in amounts.items():
        check_choice("channel type in reg", kind, BRAIN_TYPES)
        if amount != 0:
            check_between("reg", amount, 0, np.inf)


def regularize(matrix: Array, types: Array, reg: Any) -> Array:
    """Load the diagonal through MNE. The caller has fixed the rank beforehand."""
    amounts = {
        kind: reg.get(kind, 0) if isinstance(reg, dict) else reg for kind in BRAIN_TYPES
    }
    info = mne.create_info(len(types), 1000.0, types.tolist())
    cov = mne.Covariance(matrix.copy(), info["ch_names"], [], [], 1, verbose="error")
    loaded = mne_regularize(
        cov, info, proj=False, rank="full", verbose="error", **amounts
    )
    return np.asarray(loaded.data)
