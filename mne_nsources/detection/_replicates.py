"""Find what replicates share, whether they are trials or people, by flipping their signs."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from .. import _constants as const
from .._numerics import ROUNDING, clip_to_median
from .._typing import Array
from ..fitting._constraints import DEFAULT_DIPOLES
from ._null import MAX_EVIDENCE

_FLIPS_AT_ONCE = 50
_SIGNS = np.array([1, -1], np.float32)
# Eigenvalues that differ by no larger a share are equal, in single precision.
_TIE = 1e-4


@dataclass(frozen=True)
class Component:
    """A time course along which the data have a field, beside those of stronger components.

    Attributes
    ----------
    course : array, shape (n_modes,)
        The weights on the window's cosines that give the field.
    evidence : float
        Against noise.
    """

    course: Array
    evidence: float


def enough_to_flip(n_replicates: int, threshold: float) -> bool:
    """Tell whether so many replicates have enough patterns of signs to reach an evidence."""
    return bool(_most_evidence(n_replicates) > threshold)


def _most_evidence(n_replicates: int) -> float:
    return min((n_replicates - 1) * float(np.log10(2)), MAX_EVIDENCE)


def shared_components(
    modes: Array, threshold: float, most: int = DEFAULT_DIPOLES, n_flips: int = 0
) -> list[Component]:
    r"""Return the components that replicates share, up to the first that is not significant.

    With the whitened modes :math:`Y_i` of replicate :math:`i`, the statistic is the largest
    eigenvalue of

    .. math:: S = \sum_{i \ne j} Y_i Y_j^T ,

    to which nothing adds that only one replicate has. It is compared with the same under
    random signs of the replicates (Nichols and Holmes, 2002). Its field and its time course
    are then taken out of every replicate, and the test repeats.

    ``modes`` (n_replicates, n_directions, n_modes) are at the sensors' scale, and zero where a
    replicate lacks them. ``n_flips`` is by default ``N_FLIPS``.
    """
    sensors = leading_directions(modes)
    rest, scales = whitened_replicates(sensors)
    mean = sensors.mean(axis=0)
    found = list[Component]()
    fields = np.zeros((len(mean), 0))
    while len(found) < min(most, *mean.shape):
        total = rest.sum(axis=0)
        powers, vectors = np.linalg.eigh(total @ total.T - scatter_of(rest))
        field = vectors[:, -1].astype(np.float32)
        if not (size := np.linalg.norm(field @ total)):
            break
        course = field @ total / size
        fields = np.c_[fields, mean @ (course / scales)]
        if found and _last_share(fields, mean) < const.MIN_COMPONENT_SHARE:
            break
        flipped = _flipped_eigenvalues(rest, threshold, n_flips or const.N_FLIPS)
        evidence = flip_evidence(powers[-1], flipped, len(rest), threshold)
        found.append(Component(course / scales, evidence))
        if evidence <= threshold:
            break
        rest = rest - (rest @ course)[..., None] * course
        rest -= field[:, None] * (field @ rest)[:, None]
    return found


def scatter_of(replicates: Array) -> Array:
    """Return the sum over replicates (n, rank, n_modes) of their data times its transpose."""
    columns = replicates.swapaxes(0, 1).reshape(replicates.shape[1], -1)
    return np.asarray(columns @ columns.T, float)


def clip_replicates(modes: Array) -> Array:
    """Scale each replicate that is louder than the median down to it, to silence artefacts."""
    n_modes = np.maximum(modes.any(axis=1).sum(axis=1), 1)
    powers = np.einsum("nrm,nrm->n", modes, modes) / n_modes
    return np.asarray(modes * clip_to_median(powers).astype(modes.dtype)[:, None, None])


def leading_directions(modes: Array) -> Array:
    """Keep the directions with the most power, in single precision, which bounds the cost."""
    modes = clip_replicates((modes / (np.abs(modes).max() or 1)).astype(np.float32))
    axes = np.linalg.eigh(scatter_of(modes))[1][:, -const.FLIP_DIRECTIONS :]
    return np.asarray(axes.T.astype(np.float32) @ modes)


def whitened_replicates(modes: Array) -> tuple[Array, Array]:
    """Whiten in ways that no sign can change; also return what each mode was divided by."""
    sizes = np.linalg.norm(modes, axis=1, keepdims=True)
    variances, vectors = np.linalg.eigh(scatter_of(modes / np.where(sizes, sizes, 1)))
    variances = variances / (variances.mean() or 1) + const.FLIP_LOADING
    modes = (vectors / np.sqrt(variances)).T.astype(np.float32) @ modes
    powers = np.mean(modes**2, axis=(0, 1))
    scales = np.sqrt(np.maximum(powers, ROUNDING * powers.max() or 1))
    return clip_replicates(modes / scales), scales


def _last_share(fields: Array, mean: Array) -> float:
    """Return the share of what some fields explain of the mean that only the last one does."""
    powers = np.sum((np.linalg.qr(fields)[0].T @ mean) ** 2, axis=1)
    return float(powers[-1] / powers.sum())


def flip_evidence(
    observed: float, flipped: Array, n_replicates: int, threshold: float
) -> float:
    """Return the evidence for a largest value, against those under other signs.

    Its rank among them gives a p-value. A Gumbel law that is fitted to them reaches smaller
    chances, and its tail is heavier than that of a largest eigenvalue. No chance is smaller
    than that of one pattern of signs.
    """
    few = not enough_to_flip(n_replicates, threshold)
    spread = flipped.std() * (const.FEW_PEOPLE_SPREAD if few else 1)
    scale = spread * np.sqrt(6) / np.pi
    if not scale > 0:
        return 0.0
    score = max((observed - flipped.mean()) / scale + np.euler_gamma, -np.euler_gamma)
    chance = max(-np.expm1(-np.exp(-score)), 10**-MAX_EVIDENCE)
    if few:
        return float(-np.log10(chance))
    if (1 + len(flipped)) * 10**-threshold > 1:
        as_large = np.sum(flipped >= observed - _TIE * abs(observed))
        chance = min(chance, (1 + as_large) / (1 + len(flipped)))
    return min(float(-np.log10(chance)), _most_evidence(n_replicates))


def sign_patterns(count: int, n_flips: int) -> Array:
    """Return patterns of signs (n_patterns, count), which are the same in every call.

    They are all but the observed one, if those are no more than ``n_flips``.
    """
    if 2 ** (count - 1) <= n_flips:
        return np.array(list(product(_SIGNS[:1], *[_SIGNS] * (count - 1))))[1:]
    return np.random.default_rng(0).choice(_SIGNS, (n_flips, count))


def in_batches(signs: Array) -> list[Array]:
    """Cut patterns of signs into as many as are worked on at once."""
    return np.split(signs, range(_FLIPS_AT_ONCE, len(signs), _FLIPS_AT_ONCE))


def _flipped_eigenvalues(modes: Array, threshold: float, n_flips: int) -> Array:
    """Return the statistic under other signs.

    Too few replicates have too few patterns of signs, so each of their modes gets its own.
    """
    count, rank, n_modes = modes.shape
    own = scatter_of(modes)
    found = []
    few = not enough_to_flip(count, threshold)
    if few:
        signs = np.random.default_rng(0).choice(_SIGNS, (n_flips, count, n_modes))
    else:
        signs = sign_patterns(count, n_flips)
    for some in in_batches(signs):
        if few:
            sums = np.einsum("fnm,nrm->frm", some, modes)
        else:
            sums = (some @ modes.reshape(count, -1)).reshape(-1, rank, n_modes)
        found.append(np.linalg.eigvalsh(sums @ sums.mT - own)[:, -1])
    return np.concatenate(found)
