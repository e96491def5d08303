"""Find the fields that people share, by flipping the signs of some of them."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.fft import dct

from ... import _constants as const
from ..._numerics import RIDGE, ROUNDING, down_to_median
from ..._typing import Array
from ._constants import N_FLIPS, TEST_LOADING

_FLIPS_AT_ONCE = 32
# The share of the power, at the highest frequencies, that is left out as a filter's leak.
_LEAK = 0.005


def can_flip(n_people: int, alpha: float) -> bool:
    """Tell whether so many people have enough patterns of signs to reach ``alpha``."""
    return bool((n_people - 1) * np.log(2) >= -np.log(alpha))


def shared_fields(data: Array, alpha: float, most: int) -> Array:
    r"""Return columns (rank, n) whose product with their transpose is the shared signal's.

    With person :math:`i`'s whitened data :math:`Y_i`, the statistic is the largest
    eigenvalue of

    .. math:: S = \sum_{i \ne j} Y_i Y_j^T ,

    to which nothing adds that only one person has. Its chance is the share of random signs
    of the people that give as much (Nichols and Holmes, 2002). Its field and its time
    course are then taken out of everyone, and the test repeats.

    ``data`` (n_people, rank, n_conditions, n_times) are zero where a person lacks a condition.
    """
    modes, colorer, scales = _whitened(data)
    rest, courses = modes.reshape(*modes.shape[:2], -1), list[Array]()
    mean = rest.mean(axis=0, dtype=float)
    while len(courses) < most:
        total = rest.sum(axis=0)
        powers, vectors = np.linalg.eigh(total @ total.T - scatter_of(rest))
        # With many people, their differences alone give a null that the signal has not widened.
        centred = bool(courses) and len(rest) >= const.ENOUGH_SAMPLES
        if powers[-1] <= 0 or not _beats_chance(
            powers[-1], rest.reshape(modes.shape), centred, alpha
        ):
            break
        field = vectors[:, -1].astype(np.float32)
        courses.append(field @ total / np.linalg.norm(field @ total))
        rest = rest - (rest @ courses[-1])[..., None] * courses[-1]
        rest -= field[:, None] * (field @ rest)[:, None]
    fields = mean @ np.reshape(courses, (-1, mean.shape[1])).T
    waves = np.linalg.pinv(fields) @ (mean.reshape(modes.shape[1:]) * scales).reshape(
        mean.shape
    )
    patterns, sizes, _ = np.linalg.svd(waves, full_matrices=False)
    return np.asarray(colorer @ fields @ patterns * sizes)


def scatter_of(people: Array) -> Array:
    """Return the sum over people (n_people, rank, ...) of their data times its transpose."""
    flat = people.reshape(*people.shape[:2], -1)
    return np.asarray(sum((one @ one.T).astype(float) for one in flat))


def _whitened(data: Array) -> tuple[Array, Array, Array]:
    """Whiten in ways that no sign can change; also return what undoes it in space and time."""
    modes = turned_down(dct(data, norm="ortho"))
    spectrum = np.cumsum(np.einsum("prct,prct->t", modes, modes))
    modes = modes[..., : np.searchsorted(spectrum, (1 - _LEAK) * spectrum[-1]) + 1]
    sizes = np.linalg.norm(modes, axis=1, keepdims=True)
    variances, vectors = np.linalg.eigh(
        scatter_of(modes / np.where(sizes > 0, sizes, 1))
    )
    deviations = np.sqrt(variances / (variances.mean() or 1) + TEST_LOADING)
    change = (vectors / deviations).T.astype(np.float32)
    modes = (change @ modes.reshape(*modes.shape[:2], -1)).reshape(modes.shape)
    powers = np.einsum("prct,prct->t", modes, modes) / modes[..., 0].size
    scales = np.sqrt(np.maximum(powers, ROUNDING * powers.max() or 1))
    return turned_down(modes / scales), vectors * deviations, scales


def turned_down(data: Array) -> Array:
    """Bring each person who is louder than the median to that, which silences artefacts."""
    powers = np.einsum("prct,prct->pc", data, data)
    sizes = powers.sum(axis=1) / np.maximum(np.count_nonzero(powers, axis=1), 1)
    factors = down_to_median(sizes).astype(np.float32)
    return np.asarray(data * factors[:, None, None, None])


def _beats_chance(observed: float, modes: Array, centred: bool, alpha: float) -> bool:
    """Tell whether at most ``alpha`` of all signs give as much; stop once that is settled."""
    if centred:
        has = modes.any(axis=(1, 3), keepdims=True)
        counts = has.sum(axis=0, dtype=np.float32)
        modes = (modes - has * modes.sum(axis=0) / np.maximum(counts, 1)) * np.sqrt(
            counts / np.maximum(counts - 1, 1)
        )
    signs, own = _signs(len(modes), alpha), scatter_of(modes)
    # One person who shows nothing must not veto the rest, as would happen among eight.
    allowed = max(alpha * (len(signs) + 1) - 1, 1)
    for sums in _sums(modes, signs, not can_flip(len(modes), alpha)):
        allowed -= np.sum(
            np.linalg.eigvalsh(sums @ sums.mT - own)[:, -1] >= observed * (1 - RIDGE)
        )
        if allowed < -ROUNDING:
            return False
    return True


def _signs(n_people: int, alpha: float) -> Array:
    """Return every other pattern of signs if there are few, and else a fixed sample."""
    count = max(N_FLIPS, round(2 / alpha))
    if can_flip(n_people, alpha) and n_people - 1 <= np.log2(count + 1):
        return np.array(
            [(1, *rest) for rest in product((1, -1), repeat=n_people - 1)][1:],
            np.float32,
        )
    return np.random.default_rng(0).choice(
        np.array([1, -1], np.float32), (count, n_people)
    )


def _sums(modes: Array, signs: Array, few: bool) -> Iterator[Array]:
    """Yield batches (n, rank, n_columns) of the people's sums under other signs.

    Too ``few`` people have too few patterns of signs, so each of their modes gets its own.
    """
    (n_people, rank), rng = modes.shape[:2], np.random.default_rng(0)
    for batch in np.array_split(signs, -(-len(signs) // _FLIPS_AT_ONCE)):
        if few:
            each = rng.choice(
                np.array([1, -1], np.float32), (*batch.shape, modes.shape[-1])
            )
            sums = np.einsum("fpt,prct->frct", each, modes)
        else:
            sums = batch @ modes.reshape(n_people, -1)
        yield sums.reshape(len(batch), rank, -1)
