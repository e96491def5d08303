"""Find the fields along which a band's power changes alike in many people."""

from collections.abc import Iterator
from itertools import islice, product

import numpy as np

from ... import _constants as const
from ..._numerics import RIDGE
from ..._typing import Array
from ...fitting._leadfield import make_leadfield
from ...prepare.group._common_space import CommonSpace
from ...prepare.spectra._band import Band
from .._replicates import (
    Component,
    clip_replicates,
    enough_to_flip,
    flip_evidence,
    in_batches,
    sign_patterns,
)
from ._shared import SharedFields


def detect_shared_changes(
    covariances: Array,
    space: CommonSpace,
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
    scan = _Scan(space, whitening, threshold, rises_only)
    components = list(islice(_components(whitened, scan), min(most, rank // 2)))
    changes = _changes(_balanced(pairs @ whitening.T, _common_factors(whitened)))
    modes = clip_replicates(np.concatenate(list(changes.swapaxes(0, 1)), axis=-1))
    return SharedFields.of(
        modes, n_conditions, components, space.basis, threshold, band
    )


class _Scan:
    """The beamformers of dipoles everywhere, in the space of ``whitening``, and their test."""

    def __init__(
        self, space: CommonSpace, whitening: Array, threshold: float, rises_only: bool
    ) -> None:
        matrix = whitening @ space.basis.matrix
        leadfield = make_leadfield(space.gain, matrix, const.BEAMFORMER_FIELDS)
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
    loaded = variances / (variances.mean() or 1) + const.GROUP_BAND_LOADING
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
