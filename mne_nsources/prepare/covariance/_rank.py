"""Find the directions that the data can hold, whatever removed the others."""

from collections.abc import Iterable, Sequence
from typing import Any

import mne
import numpy as np
from scipy.linalg import orth

from ..._typing import Array
from ..._utils import check_choice, check_integer
from ..channels._match import BRAIN_TYPES, channel_types, find_channels

# Sensor noise keeps the eigenvalues from falling by this factor in one step, so such a
# cliff marks lost rank. The steps of real people's recordings stay under 3.
_LEAST_CLIFF = 30.0
# With so many samples for each channel, chance does not make an eigenvalue small.
_SAMPLES_PER_CHANNEL = 4
# Lost rank shows as a cliff in the eigenvalues, down to the rounding of the file
# format. Sensor noise keeps a real spectrum from falling so fast and so far.
# Onto a flat floor one cliff will do; elsewhere it takes two, and four from the top.
_CLIFF = _LEAST_CLIFF**2
_CLIFF_FOOT = _LEAST_CLIFF**-4
_FLOOR = _LEAST_CLIFF**-3
_ROUNDING = 1e-12
# Data of so low a rank are a few sources without noise, not cleaned sensor data.
_NOISE_FREE_RANK = 10


def modalities(types: Array) -> dict[str, Array]:
    """Group channel indices as MNE's ranks do, with all MEG sensors together."""
    kinds = np.where(np.isin(types, ("mag", "grad")), "meg", types)
    return {
        kind: np.flatnonzero(kinds == kind) for kind in dict.fromkeys(kinds.tolist())
    }


def known_projector(
    names: Sequence[str], common: Iterable[Array], projs: list[Any]
) -> Array:
    """Project out all SSP vectors and the ``common`` modes (n_modes, n_channels).

    Any reference subtracts one signal from every electrode. Removing that direction puts
    data, covariance and gain in one reference, whichever each had.
    """
    vectors = list(common)
    for proj in projs:
        columns = find_channels(names, proj["data"]["col_names"])
        rows = np.atleast_2d(proj["data"]["data"])
        vectors.extend(np.where(columns >= 0, rows[:, columns], 0.0))
    units = [vector / np.linalg.norm(vector) for vector in vectors if vector.any()]
    if not units:
        return np.eye(len(names))
    # MNE's tolerance for a vector that is listed twice.
    basis = orth(np.array(units, float).T, rcond=1e-2)
    return np.eye(len(names)) - basis @ basis.T


def spectrum_rank(eigenvalues: Array) -> int:
    """Count the descending eigenvalues above the first cliff, or above rounding."""
    if not len(eigenvalues) or eigenvalues[0] <= 0:
        return 0
    levels = np.maximum(eigenvalues / eigenvalues[0], _ROUNDING / _CLIFF**2)
    cliffs = (levels[:-1] > _CLIFF * levels[1:]) & (levels[1:] < _CLIFF_FOOT)
    # Data that were rounded to a few digits have a flat floor in place of the lost rank.
    floor = min(_FLOOR, _LEAST_CLIFF * levels[levels > _ROUNDING][-1])
    onto_floor = (levels[:-1] > _LEAST_CLIFF * levels[1:]) & (levels[1:] < floor)
    cliffs |= onto_floor & (np.arange(len(cliffs)) >= len(levels) // 2)
    # A few huge components, such as interference, can also stand on a cliff.
    cliffs[: min(_NOISE_FREE_RANK, len(levels) // 3)] = False
    above_rounding = int(np.sum(levels > _ROUNDING))
    return (
        min(int(cliffs.argmax()) + 1, above_rounding)
        if cliffs.any()
        else above_rounding
    )


def has_full_rank(gram: Array, projector: Array) -> bool:
    """Tell quickly, by Cholesky, if a matrix surely lacks no more rank than the projector."""
    # The Frobenius norm is a close bound on the largest eigenvalue.
    size = np.linalg.norm(gram)
    identity = np.eye(len(gram))
    try:
        np.linalg.cholesky(gram + size * (identity - projector - _FLOOR * identity))
    except np.linalg.LinAlgError:
        return False
    return True


def empty_directions(data: Array, n_known: float = 0) -> Array:
    """Return orthonormal columns along which scaled data, noise included, are zero.

    The result has no columns where the data cannot tell: when they are too short,
    free of noise, or limited in time rather than in space. Nor has it any if they lack
    no more directions than the ``n_known`` that a projector took.
    """
    n_channels, n_times = data.shape
    none = np.zeros((n_channels, 0))
    gram = data @ data.T if n_times >= n_channels else data.T @ data
    values = np.linalg.eigvalsh(gram)[::-1]
    rank = spectrum_rank(values)
    noise_free = rank <= min(_NOISE_FREE_RANK, n_channels // 3)
    if noise_free or rank >= min(n_channels - round(n_known), n_times - 3):
        return none
    long = n_times > _SAMPLES_PER_CHANNEL * n_channels
    if values[rank - 1] < (_LEAST_CLIFF if long else _CLIFF) * abs(values[rank]):
        return none  # A low-pass filter's smooth descent to rounding.
    vectors = np.linalg.eigh(data @ data.T)[1][:, ::-1]
    if _predicts_itself(vectors[:, :rank].T @ data):
        return none
    return vectors[:, rank:]


def lost_directions(data: Array, projector: Array) -> Array:
    """Return the `empty_directions` of projected data, if the projector's are not all."""
    if data.shape[1] >= len(data) and has_full_rank(data @ data.T, projector):
        return np.zeros((len(data), 0))
    return empty_directions(data, len(data) - np.trace(projector))


def _predicts_itself(courses: Array) -> bool:
    """Tell whether each sample follows from the last, as for a sum of sinusoids."""
    unit = courses / np.linalg.norm(courses, axis=1, keepdims=True)
    past = np.linalg.qr(np.vstack([unit[:, :-1], np.ones(unit.shape[1] - 1)]).T)[0]
    surprise = unit[:, 1:] - (unit[:, 1:] @ past) @ past.T
    return bool(np.sum(surprise**2) < 1e-5)


def redundant_channels(data: Array, projector: Array) -> Array:
    """Return the channels of scaled data that only repeat others, as interpolated do.

    Leaving one out loses nothing, and keeps its gain and its old covariance, which
    no longer describe it, out of the fit. Rank that ``projector`` accounts for does
    not count.
    """
    empty = lost_directions(projector @ data, projector)
    if not empty.size:
        return np.zeros(0, int)
    vectors, sizes, _ = np.linalg.svd(projector @ empty, full_matrices=False)
    empty = vectors[:, sizes > 0.5]
    if empty.shape[1] > len(empty) // 4:
        return np.zeros(0, int)  # SSS and PCA spread the loss over all channels.
    leverage = np.sum(empty**2, axis=1)
    strongest = np.argsort(leverage)[::-1][: empty.shape[1]]
    # An interpolated channel's own weight is 1 and its neighbours' add up to about
    # 1, so it holds a good part of its direction; a projector's is spread thin.
    return strongest[leverage[strongest] > 0.4]


def check_rank(rank: Any) -> None:
    """Refuse a ``rank`` that is none of MNE's forms."""
    if not isinstance(rank, dict):
        check_choice("rank", rank, (None, "info", "full", {"meg": 70}))
        return
    for kind, value in rank.items():
        check_choice("channel type in rank", kind, ("meg", *BRAIN_TYPES))
        check_integer(f"rank[{kind!r}]", value, 1)


def rank_limits(rank: Any, info: mne.Info, diagonal: bool) -> dict[str, int]:
    """Return the highest rank that the user, or else ``info``, allows each modality.

    A diagonal covariance ignores the rank of SSS in ``info``, because its
    eigenvectors do not say which directions to leave out.
    """
    limits = {}
    types = channel_types(info).tolist()
    meg = [kind for kind in ("mag", "grad") if kind in types]
    if meg and rank != "full" and not diagonal and info.get("proc_history"):
        limits["meg"] = _sss_rank(info)
    if isinstance(rank, dict):
        if any(kind in rank for kind in meg):
            limits["meg"] = sum(rank.get(kind, types.count(kind)) for kind in meg)
        limits.update(rank)
    return limits


def _sss_rank(info: mne.Info) -> int:
    probe = mne.make_ad_hoc_cov(info, verbose="error")
    ranks = mne.compute_rank(probe, rank="info", info=info, verbose="error")
    return int(sum(ranks.get(kind, 0) for kind in ("meg", "mag", "grad")))


def is_noise_free(data: Array) -> bool:
    """Tell whether a stretch of data holds no more than a few exact components."""
    sizes = np.linalg.norm(data, axis=1, keepdims=True)
    unit = (data / np.where(sizes > 0, sizes, 1))[:, : 4 * len(data)]
    rank = spectrum_rank(np.linalg.svd(unit, compute_uv=False) ** 2)
    return rank <= min(_NOISE_FREE_RANK, len(data) // 3, unit.shape[1] // 12)
