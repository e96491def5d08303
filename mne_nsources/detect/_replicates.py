"""Find what replicates share, whether they are trials or people, by flipping their signs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, product

import numpy as np

from .. import _constants as const
from .._utils import RIDGE, ROUNDING, Array, clip_to_median
from ..dipoles._leadfield import make_leadfield
from ..dipoles._refine import DEFAULT_DIPOLES
from ..noise._modes import cosines
from ..prepare._forward import Gain
from ..prepare._spectra import Band
from ..prepare._whitener import Whitener
from ._base import MAX_EVIDENCE, Detection

_FLIPS_AT_ONCE = 50
_SIGNS = np.array([1, -1], np.float32)
# Eigenvalues that differ by no larger a share are equal, in single precision.
_TIE = 1e-4

# The share of the power, at the highest frequencies, that is left out. So faint a tail is a
# filter's leak or the sensors' noise, and its many modes would weigh as much as the responses' few.
_LEAK = 0.02

# Agreements, which are z-scores. Each of 61 real people has over 2.6 with their study.
_CLEAR = 2.5
_LITTLE = 1.0
# A person is said to lack the response only if the others' is so plain.
_PLAIN = 3.0
# One less the correlation of a copy is under this share of what is usual. Two
# real people correlate by at most 0.81.
_COPY = 0.01
# What single precision leaves of a perfect correlation.
_IDENTICAL = 1e-6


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
    modes: Array, threshold: float, most: int = DEFAULT_DIPOLES, of_people: bool = False
) -> list[Component]:
    r"""Return the components that replicates share, up to the first that is not significant.

    With the whitened modes :math:`Y_i` of replicate :math:`i`, the statistic is the largest
    eigenvalue of

    .. math:: S = \sum_{i \ne j} Y_i Y_j^T ,

    to which nothing adds that only one replicate has. It is compared with the same under
    random signs of the replicates (Nichols and Holmes, 2002). Its field and its time course
    are then taken out of every replicate, and the test repeats.

    ``modes`` (n_replicates, n_directions, n_modes) are at the sensors' scale, and zero where a
    replicate lacks them. The components of people come in a noisy order, so one that is
    small at the sensors ends their search only if the next is too. Each mode has one length in
    all people, as in a test of spatial signs, since one person's own source fills a few modes.
    """
    sensors = leading_directions(modes)
    loading = const.GROUP_TEST_LOADING if of_people else const.FLIP_LOADING
    rest, scales = whitened_replicates(sensors, loading)
    if of_people:
        sizes = np.linalg.norm(rest, axis=1, keepdims=True)
        rest = rest * sizes.mean(axis=0) / np.where(sizes, sizes, 1)
    mean = sensors.mean(axis=0)
    found = list[Component]()
    fields, n_small = np.zeros((len(mean), 0)), 0
    n_flips = const.GROUP_FLIPS if of_people else const.N_FLIPS
    while len(found) < min(most, *mean.shape):
        total = rest.sum(axis=0)
        powers, vectors = np.linalg.eigh(total @ total.T - scatter_of(rest))
        field = vectors[:, -1].astype(np.float32)
        if not (size := np.linalg.norm(field @ total)):
            break
        course = field @ total / size
        fields = np.c_[fields, mean @ (course / scales)]
        is_small = found and _last_share(fields, mean) < const.MIN_COMPONENT_SHARE
        n_small = n_small + 1 if is_small else 0
        if n_small > of_people:
            return found[: len(found) - of_people]
        flipped = _flipped_eigenvalues(rest, threshold, n_flips)
        evidence = flip_evidence(powers[-1], flipped, len(rest), threshold)
        found.append(Component(course / scales, evidence))
        if evidence <= threshold:
            break
        rest = rest - (rest @ course)[..., None] * course
        rest -= field[:, None] * (field @ rest)[:, None]
    return found[: len(found) - n_small]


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


def whitened_replicates(modes: Array, loading: float) -> tuple[Array, Array]:
    """Whiten in ways that no sign can change; also return what each mode was divided by."""
    sizes = np.linalg.norm(modes, axis=1, keepdims=True)
    variances, vectors = np.linalg.eigh(scatter_of(modes / np.where(sizes, sizes, 1)))
    variances = variances / (variances.mean() or 1) + loading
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


@dataclass(frozen=True)
class SharedFields:
    """A group's ``detection``, whose fields are the mean of the people's ``own``.

    Those have the shape (n_people, rank, n_fields), and lie in the detection's space.
    """

    detection: Detection
    own: Array

    @classmethod
    def of(
        cls,
        modes: Array,
        components: list[Component],
        basis: Whitener,
        threshold: float,
        band: Band | None = None,
    ) -> "SharedFields":
        """Take each component's field from ``modes`` in a ``basis``.

        Those have the shape (n_people, rank, n_modes), with the conditions side by side.
        """
        whitener = _between_people(modes, basis)
        courses = np.reshape([one.course for one in components], (-1, modes.shape[2]))
        own = whitener.matrix @ basis.colorer @ (modes @ courses.T)
        errors = np.sqrt(np.mean(own.var(axis=0, ddof=1), axis=0) / len(own))
        own = own / np.where(errors > 0, errors, 1)
        evidence = np.array([one.evidence for one in components])
        detection = Detection.of(whitener, own.mean(axis=0), evidence, threshold, band)
        significant = evidence > threshold
        if np.any(errors[significant] > 0):
            detection = replace(detection, noise=_error_root(own[..., significant]))
        return cls(replace(detection, of_people=True), own)


def _error_root(own: Array) -> Array:
    """Return a root of the covariance of the mean's error, pooled over the fields.

    People differ along the fields of dipoles, and mild whitening leaves much of that.
    """
    n_people, _, n_fields = own.shape
    scatter = scatter_of(own - own.mean(axis=0))
    variances, vectors = np.linalg.eigh(
        scatter / (n_people * (n_people - 1) * n_fields)
    )
    return np.asarray(vectors * np.sqrt(np.maximum(variances, 0)))


def _between_people(modes: Array, basis: Whitener) -> Whitener:
    """Whiten mildly for how people differ from their mean."""
    counts = np.maximum(modes.any(axis=1).sum(axis=0), 1)
    of_mean = scatter_of(modes.sum(axis=0)[None] / np.sqrt(counts))
    variances, vectors = np.linalg.eigh(scatter_of(modes) - of_mean)
    variances = np.maximum(variances, 0)
    return basis.rewhitened(
        vectors, variances / (variances.mean() or 1) + const.GROUP_LOADING
    )


def detect_shared(
    data: Array, basis: Whitener, threshold: float, most: int
) -> SharedFields:
    """Test what people share, and measure its error by how they differ.

    ``data`` (n_people, rank, n_conditions, n_times) lie in the space of ``basis``, and are zero
    where a person lacks a condition. Up to ``most`` fields are sought.
    """
    modes = clip_replicates(passband_modes(data))
    components = shared_components(modes, threshold, most, of_people=True)
    return SharedFields.of(modes, components, basis, threshold)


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


def detect_shared_changes(
    covariances: Array,
    basis: Whitener,
    gain: Gain,
    threshold: float,
    most: int,
    band: Band,
    rises_only: bool,
) -> SharedFields:
    r"""Scan the people with common beamformers, and test the best one by flipping signs.

    A filter :math:`w` gives person :math:`i` the powers :math:`P_1` in the window and :math:`P_0`
    in the noise. The statistic is

    .. math:: t = \sum_i (c_i - b_i) , \qquad c_i = (P_1 - P_0) / (P_1 + P_0) ,

    where the background :math:`b_i` is the mean of :math:`c_i` over all filters. Changes at
    unlike places add up a little, so the test is whether the people's mean is beyond a margin.
    The best filter's field is :math:`(C_1 - C_0) w`. It is taken out of each person, and the
    scan repeats.

    ``covariances`` (n_people, rank, n_conditions, 2 * rank) hold those of the window and of the
    noise side by side. They are zero where a person lacks a condition. Against sidebands a fall
    means nothing, and ``rises_only`` count.
    """
    n_people, rank, n_conditions, _ = covariances.shape
    pairs = covariances.reshape(n_people, rank, n_conditions, 2, rank)
    pairs = _at_equal_power(pairs.transpose(0, 2, 3, 1, 4))
    whitening = _whitening(pairs)
    whitened = whitening @ pairs @ whitening.T
    scan = _Scan(basis, gain, whitening, threshold, rises_only)
    components = list(islice(_components(whitened, scan), min(most, rank // 2)))
    changes = _changes(_balanced(pairs @ whitening.T, _common_factors(whitened)))
    modes = clip_replicates(np.concatenate(list(changes.swapaxes(0, 1)), axis=-1))
    return SharedFields.of(modes, components, basis, threshold, band)


class _Scan:
    """The beamformers of dipoles everywhere, in the space of ``whitening``, and their test."""

    def __init__(
        self,
        basis: Whitener,
        gain: Gain,
        whitening: Array,
        threshold: float,
        rises_only: bool,
    ) -> None:
        matrix = whitening @ basis.matrix
        leadfield = make_leadfield(gain, matrix, const.BEAMFORMER_FIELDS)
        self.fields = leadfield.basis[:, leadfield.visible].swapaxes(0, 1)
        self.threshold = threshold
        self.rises_only = rises_only
        # The axes of a cube, through its faces, edges and corners.
        moments = np.array(
            list(product((1, 0, -1), repeat=self.fields.shape[1])), np.float32
        )
        self.moments = moments[: len(moments) // 2]

    def best(self, pairs: Array) -> tuple[Array, Array, float]:
        """Return the best filter, its weight on each condition, and its evidence."""
        contrasts = np.array([[self._contrasts(pair) for pair in own] for own in pairs])
        contrasts -= contrasts.mean(axis=-1, keepdims=True)
        margin = const.GROUP_MARGIN
        contrasts -= np.clip(contrasts.mean(axis=0), -margin, margin)
        sums = self._counted(contrasts.sum(axis=0))
        sizes = np.linalg.norm(sums, axis=0)
        flipped = np.concatenate(
            [
                np.linalg.norm(self._counted(x), axis=1).max(axis=1)
                for x in self._flipped(contrasts)
            ]
        )
        best = int(sizes.argmax())
        evidence = flip_evidence(
            float(sizes[best]), flipped, len(pairs), self.threshold
        )
        location, moment = divmod(best, len(self.moments))
        return self.moments[moment] @ self.fields[location], sums[:, best], evidence

    def _contrasts(self, pair: Array) -> Array:
        """Return each filter's contrast, from one person's two covariances."""
        flat = self.fields.reshape(-1, self.fields.shape[-1])
        blocks = (flat @ pair).reshape(2, *self.fields.shape) @ self.fields.mT
        outer = np.einsum("mi,mj->ijm", self.moments, self.moments)
        ours, theirs = np.tensordot(blocks, outer, 2).reshape(2, -1)
        return np.asarray((ours - theirs) / (ours + theirs + RIDGE))

    def _counted(self, sums: Array) -> Array:
        return np.maximum(sums, 0) if self.rises_only else sums

    def _flipped(self, contrasts: Array) -> Iterator[Array]:
        """Yield sums over people (n_patterns, n_conditions, n_filters) under other signs.

        Too few people have too few patterns, so each one's filters are shuffled too.
        """
        count = len(contrasts)
        rng = np.random.default_rng(0)
        if enough_to_flip(count, self.threshold):
            for signs in in_batches(sign_patterns(count, const.GROUP_FLIPS)):
                yield np.tensordot(signs, contrasts, 1)
            return
        for shifts in rng.integers(contrasts.shape[-1], size=(const.N_FLIPS, count)):
            shuffled = [
                np.roll(own, k, -1) for own, k in zip(contrasts, shifts, strict=True)
            ]
            yield np.tensordot(rng.choice([1, -1], (1, count)), shuffled, 1)

    def take_out(self, direction: Array) -> None:
        """Make all filters orthogonal to a unit vector."""
        self.fields = self.fields - (self.fields @ direction)[..., None] * direction


def _components(pairs: Array, scan: _Scan) -> Iterator[Component]:
    """Yield the shared changes, up to the first that is not significant."""
    while True:
        balanced = _balanced(pairs, _common_factors(pairs))
        weights, by_condition, evidence = scan.best(balanced)
        if not (size := np.linalg.norm(weights) * np.linalg.norm(by_condition)):
            return
        yield Component(np.kron(by_condition, weights) / size, evidence)
        if evidence <= scan.threshold:
            return
        weights = weights / np.linalg.norm(weights)
        scan.take_out(weights)
        # By each person's own field, or how those differ would be left as a shared change.
        pairs = _partial(pairs, _changes(balanced) @ weights)


def _at_equal_power(pairs: Array) -> Array:
    """Scale each person's covariances (n_people, n_conditions, 2, rank, rank) to a mean of 1."""
    quieter = np.einsum("pckii->pck", pairs).min(axis=2) / pairs.shape[-1]
    powers = quieter.sum(axis=1) / np.maximum(
        np.count_nonzero(quieter, axis=1), 1
    ).astype("f")
    return np.asarray(pairs / np.where(powers, powers, 1).reshape(-1, 1, 1, 1, 1))


def _whitening(pairs: Array) -> Array:
    """Return rows that whiten the mean of all covariances, which no sign can change."""
    powers = np.einsum("pckii->pck", pairs)
    pooled = np.tensordot(1 / np.where(powers, powers, np.inf), pairs, 3)
    variances, vectors = np.linalg.eigh(pooled.astype(float))
    loaded = variances / (variances.mean() or 1) + const.GROUP_TEST_LOADING
    return np.asarray((vectors / np.sqrt(loaded)).T, np.float32)


def _common_factors(pairs: Array) -> Array:
    """Return by how much each window is louder than its noise in the median direction."""
    powers = np.maximum(np.einsum("pckii->pcki", pairs), 0) + RIDGE
    return np.exp(np.median(np.log(powers[:, :, 0] / powers[:, :, 1]), axis=-1))


def _balanced(pairs: Array, factors: Array) -> Array:
    """Take out what changes in all directions alike, which is no source."""
    roots = np.sqrt(factors)
    return np.asarray(pairs * np.stack([1 / roots, roots], axis=-1)[..., None, None])


def _changes(pairs: Array) -> Array:
    return np.asarray(pairs[:, :, 0] - pairs[:, :, 1])


def _partial(pairs: Array, filters: Array) -> Array:
    r"""Return the partial covariances :math:`C - C w w^T C / (w^T C w)` for each one's filter."""
    fields = np.einsum("pckij,pcj->pcki", pairs, filters)
    powers = np.einsum("pcki,pci->pck", fields, filters)[..., None, None]
    outer = fields[..., :, None] * fields[..., None, :]
    return np.asarray(pairs - outer / np.where(powers > 0, powers, np.inf))


def relative_changes(covariances: Array) -> Array:
    """Return each person's whitened change of power, (n_people, rank, n_conditions, rank)."""
    n_people, rank, n_conditions, _ = covariances.shape
    pairs = covariances.reshape(n_people, rank, n_conditions, 2, rank)
    pairs = _at_equal_power(pairs.transpose(0, 2, 3, 1, 4))
    whitening = _whitening(pairs)
    return _changes(whitening @ pairs @ whitening.T).swapaxes(1, 2)


def find_unlike(data: Array) -> tuple[list[int], list[int]]:
    """Return the people who are inverted, and those who show little of the others' response.

    ``data`` has the shape (n_people, rank, n_conditions, n_times). People count as inverted only
    if they are a minority, and the rest agree clearly.
    """
    modes = leading_directions(passband_modes(data))
    modes = whitened_replicates(modes, const.FLIP_LOADING)[0]
    kept = list(range(len(data)))
    scores = _agreements(modes)
    while scores.min() < -_CLEAR and 2 * (len(kept) - 1) > len(data):
        kept.pop(int(scores.argmin()))
        scores = _agreements(modes[kept])
    if scores.min() < -_CLEAR or np.median(scores) < _CLEAR:
        return [], []
    lacking = (scores < _LITTLE) & (np.median(scores) > _PLAIN)
    inverted = [k for k in range(len(data)) if k not in kept]
    return inverted, [kept[k] for k in np.flatnonzero(lacking)]


def _agreements(modes: Array) -> Array:
    r"""Return each person's z-score for being like the sum of the others.

    With the product :math:`c_m` of the two in mode :math:`m`, it is
    :math:`\sum c_m / \sqrt{\sum c_m^2}`, as random signs of the modes would give.
    """
    total = modes.sum(axis=0)
    products = np.array([np.sum(one * (total - one), axis=0) for one in modes], float)
    sizes = np.linalg.norm(products, axis=1)
    return np.asarray(products.sum(axis=1) / np.where(sizes, sizes, 1))


def find_copies(data: Array) -> dict[int, int]:
    """Map each person who repeats an earlier one in some condition, at any scale, to that one."""
    copies: dict[int, int] = {}
    for condition in np.moveaxis(data, 2, 0):
        has = np.flatnonzero(condition.any(axis=(1, 2)))
        rows = condition.reshape(len(data), -1)[has].astype(float)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        later, earlier = np.tril_indices(len(has), -1)
        gaps = 1 - np.abs(rows @ rows.T)[later, earlier]
        bound = max(_COPY * np.median(gaps), _IDENTICAL) if len(gaps) else 0
        for pair in np.flatnonzero(gaps < bound):
            copies.setdefault(int(has[later[pair]]), int(has[earlier[pair]]))
    return copies
