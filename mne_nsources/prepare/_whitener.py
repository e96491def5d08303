"""Choose a covariance, find the rank that the data really have, and whiten in space."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import mne
import numpy as np
from mne.cov import regularize as mne_regularize
from scipy.linalg import orth

from .. import _constants as const
from .._utils import Array, check_between, check_choice, check_integer, name_some
from ._channels import BRAIN_TYPES, channel_types, find_channels
from ._forward import Gain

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

# Cleaning takes out up to so many directions. Dipoles stand so many times clearer of the noise
# there than in the next one. Between neighbouring electrodes of real recordings they reach 70.
_MOST_CLEANED = 4
_CLEANED_RATIO = 100.0
_N_DIPOLES = 1000  # So many show it.

Origin = Literal["covariance", "diagonal", "noise", "blind"]

# With so many samples of noise for each channel, a full covariance can be trusted.
_ENOUGH_FOR_COVARIANCE = 16
# Covariances that were built by hand or by simulation carry a placeholder up to this for nfree.
_PLACEHOLDER_NFREE = 10

# Sources are taken to fill at most one direction in so many.
_DIRECTIONS_PER_SOURCE = 4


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


def cleaned_fields(cov: Array, gain: Gain, projector: Array) -> list[Array]:
    r"""Return the fields (n_channels,) that a cleaning has taken out of the electrodes.

    Regression on the cap's own channels leaves a filter :math:`w` with little noise and no
    signal, although dipoles would show there. Real noise is the brain's, so no direction favours
    dipoles far more than the next few do. The field that went is taken to be :math:`G G^T w`, for
    the gain :math:`G`, as it is if the noise comes from dipoles everywhere.
    """
    rows = projector * gain.is_eeg[:, None]
    cov, rank = rows @ cov @ rows.T, round(np.trace(rows))
    is_bipolar = gain.cathodes is not None and gain.cathodes.max() >= 0
    if rank < 3 * _MOST_CLEANED or is_bipolar or not cov.any():
        return []
    # The loading keeps the directions that are wholly empty.
    whitener, colorer = whiten_scaled(cov / np.trace(cov) + _FLOOR**2 * rows, rank)
    step = gain.matrix.shape[1] // _N_DIPOLES + 1
    fields = rows @ np.nan_to_num(gain.matrix[:, ::step][gain.rows])
    seen = whitener @ fields / (np.linalg.norm(fields, axis=0) + np.finfo(float).tiny)
    powers, axes = np.linalg.eigh(seen @ seen.T)
    stands_out = powers > _CLEANED_RATIO * powers[-1 - _MOST_CLEANED]
    # A small array or forward has such directions too, but with no less noise than the next.
    noise = 1 / np.sum((axes.T @ whitener) ** 2, axis=1)
    is_quiet = 2 * noise < np.median(noise[-3 * _MOST_CLEANED : -_MOST_CLEANED])
    return list((colorer @ axes[:, stands_out & is_quiet]).T)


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


@dataclass(frozen=True)
class Whitener:
    """A map from channels to directions in which single-trial noise has unit variance.

    Attributes
    ----------
    matrix : array, shape (rank, n_channels)
        Applies all projections, then whitens.
    colorer : array, shape (n_channels, rank)
        Maps whitened vectors back to the sensors.
    origin : str
        Whether it comes from a full covariance, a diagonal one, the noise time
        courses, or the window alone.
    n_samples : float
        The samples behind a full covariance; infinite when there is no such number.
    variances : array, shape (rank,)
        The eigenvalues of the scaled covariance that the rows belong to.
    scales : array, shape (n_channels,)
        A typical noise amplitude of each channel's type.
    """

    matrix: Array
    colorer: Array
    origin: Origin
    n_samples: float
    variances: Array
    scales: Array

    @property
    def rank(self) -> int:
        """The number of whitened directions."""
        return len(self.matrix)

    @property
    def to_sensors(self) -> Array:
        """The map (n_channels, rank) from whitened data to channels without units."""
        return np.asarray(self.colorer / self.scales[:, None])

    def sensor_power(self, fields: Array) -> Array:
        """Return the power that whitened columns have at the sensors."""
        return np.asarray(np.sum((self.to_sensors @ fields) ** 2, axis=0))

    def rewhitened(self, vectors: Array | None, variances: Array) -> "Whitener":
        """Whiten further, for noise with these variances and eigenvectors (columns).

        Without ``vectors``, the variances are along the whitened directions themselves.
        """
        scale = np.sqrt(variances)
        if vectors is None:
            return replace(
                self, matrix=self.matrix / scale[:, None], colorer=self.colorer * scale
            )
        return replace(
            self,
            matrix=(vectors / scale).T @ self.matrix,
            colorer=self.colorer @ (vectors * scale),
        )


def type_scales(variances: Array, types: Array) -> Array:
    """Return a typical noise amplitude for each channel's type, to cancel the units."""
    scales = np.ones(len(types))
    for kind in np.unique(types):
        live = variances[(types == kind) & (variances > 0)]
        scales[types == kind] = np.sqrt(np.median(live)) if len(live) else 1.0
    return scales


def background_power(powers: Array, n_columns: int) -> float:
    """Return the sum of the principal components' powers, without those that may be sources."""
    n_directions = min(n_columns, len(powers))
    n_strong = min(const.WIDESPREAD_RANK, n_directions // _DIRECTIONS_PER_SOURCE)
    return float(np.sort(powers)[: len(powers) - n_strong].sum())


def true_subspace(
    cov: Array, data: Array, types: Array, limits: dict[str, int], cache: dict[str, Any]
) -> Array:
    """Return the projector onto what both the scaled covariance and the data span.

    ``limits`` caps the rank of the modalities that it names.
    """
    projector = np.zeros_like(cov)
    for kind, index in modalities(types).items():
        block = np.ix_(index, index)
        limit = limits.get(kind, len(index))
        values, vectors = _cached_eigh(cov[block], cache, kind)
        projector[block] = _modality_subspace(values, vectors, data[index], limit)
    return projector


def _cached_eigh(cov: Array, cache: dict[str, Any], name: str) -> tuple[Array, Array]:
    """Decompose a covariance, unless an earlier step or the last recording has done so."""
    known = cache.setdefault("eigh", {})
    for other, values, vectors in known.values():
        if np.array_equal(other, cov):
            return values, vectors
    values, vectors = np.linalg.eigh(cov)
    known[name] = cov, values, vectors
    return values, vectors


def _is_own_range(
    subspace: Array, cov: Array, types: Array, cache: dict[str, Any]
) -> bool:
    """Tell whether a projector takes nothing from a covariance of one modality."""
    if len(modalities(types)) > 1:
        return False
    values = _cached_eigh(cov, cache, "whitener")[0]
    return bool(round(np.trace(subspace)) == spectrum_rank(values[::-1]))


def _modality_subspace(values: Array, vectors: Array, data: Array, limit: int) -> Array:
    rank = spectrum_rank(values[::-1])
    values = values[len(data) - rank :]
    vectors = vectors[:, len(data) - rank :]
    # Directions of the covariance that the data have lost. How they were removed is
    # unknown; ICA does it so that what remains is uncorrelated with what went.
    empty = empty_directions(vectors.T @ data) if rank else np.zeros((0, 0))
    if not empty.shape[1] and rank <= limit:
        return vectors @ vectors.T
    kept = np.eye(rank)
    if empty.shape[1]:
        lost = values[:, None] * empty
        kept -= lost @ np.linalg.solve(empty.T @ lost, empty.T)
    if rank - empty.shape[1] > limit:
        top = np.linalg.eigh((kept * values) @ kept.T)[1][:, -limit:]
        kept = top @ top.T @ kept
    return vectors @ kept @ vectors.T


def whiten_scaled(cov: Array, rank: int | None = None) -> tuple[Array, Array]:
    """Return the whitener and the colorer of a covariance without units.

    This is what mne.cov.compute_whitener gives with ``pca=True``. That takes twice as
    long, and would need a second decomposition to find the ``rank`` where it is None.
    """
    return _whitener_and_colorer(*np.linalg.eigh(cov), rank)


def _whitener_and_colorer(
    variances: Array, vectors: Array, rank: int | None = None
) -> tuple[Array, Array]:
    first = len(variances) - (spectrum_rank(variances[::-1]) if rank is None else rank)
    sizes = np.sqrt(variances[first:])
    vectors = vectors[:, first:]
    return (vectors / sizes).T, vectors * sizes


def make_whitener(
    cov: Array,
    survey: Array,
    types: Array,
    projector: Array,
    *,
    limits: dict[str, int],
    reg: Any,
    origin: Origin,
    n_samples: float,
    cache: dict[str, Any],
) -> Whitener:
    """Whiten a channel covariance within the space that it and the data share.

    ``survey`` (n_channels, n_times) is data that may show lost rank, and
    ``projector`` removes what is known to be lost. ``cache`` spares like recordings
    the decomposition.
    """
    # Of the projected covariance, so that they do not depend on the EEG reference.
    projected = projector @ cov @ projector
    scales = type_scales(np.diag(projected), types)
    scaling = projector / scales[:, None]
    scaled = projected / np.outer(scales, scales)
    operator = scaling
    data = scaling @ survey
    lost = (
        lost_directions(data[index], projector[np.ix_(index, index)]).size
        for index in modalities(types).values()
    )
    if limits or not has_full_rank(scaled, projector) or any(lost):
        subspace = true_subspace(scaled, data, types, limits, cache)
        operator = subspace @ scaling
        if not _is_own_range(subspace, scaled, types, cache):
            scaled = operator @ cov @ operator.T
    matrix, colorer = _whitener_and_colorer(*_cached_eigh(scaled, cache, "whitener"))
    if len(matrix) < 2:
        raise ValueError(
            f"Too few channels: the {len(cov)} good ones have rank {len(matrix)} after "
            "projectors and referencing. Counting needs a rank of at least 2."
        )
    if reg:
        loaded = operator @ regularize(cov, types, reg) @ operator.T
        matrix, colorer = whiten_scaled(loaded, len(matrix))
    variances = np.sum(colorer**2, axis=0)
    return Whitener(
        matrix @ operator,
        scales[:, None] * colorer,
        origin,
        n_samples,
        variances,
        scales,
    )


@dataclass(frozen=True)
class ChannelCovariance:
    """A square ``matrix``, with the ``origin`` and ``n_samples`` of `Whitener`."""

    matrix: Array
    origin: Origin
    n_samples: float = np.inf


def from_user(noise_cov: mne.Covariance, names: list[str]) -> ChannelCovariance:
    """Return the user's covariance of the named channels."""
    matrix = given_covariance(noise_cov, names)
    if np.count_nonzero(matrix) <= len(matrix):
        return ChannelCovariance(matrix, "diagonal")
    if noise_cov["nfree"] <= _PLACEHOLDER_NFREE:
        return ChannelCovariance(matrix, "covariance")
    return ChannelCovariance(matrix, "covariance", float(noise_cov["nfree"]))


def from_data(
    noise: list[Array], survey: Array, types: Array, projector: Array, full: bool
) -> ChannelCovariance:
    """Return the variances of stretches of ``noise``, or with none those of the ``survey``.

    If ``full`` is true, plenty of noise gives its whole covariance.
    """
    if not noise:
        return ChannelCovariance(
            np.diag(blind_variances(projector @ survey, types)), "blind"
        )
    samples = np.hstack(noise)
    if full and samples.shape[1] >= _ENOUGH_FOR_COVARIANCE * len(types):
        return ChannelCovariance(np.cov(samples), "covariance", samples.shape[1])
    return ChannelCovariance(
        np.diag(noise_variances(projector @ samples, types)), "noise"
    )
