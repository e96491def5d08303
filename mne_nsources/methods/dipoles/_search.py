"""Add dipoles generously, then remove those that lack the evidence."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from ... import _constants as const
from ..._typing import Array
from ...fitting._dipole import Source, fields, residual, residual_power, unit_fit
from ...fitting._leadfield import Leadfield
from ...fitting._mirror import split_into_pair
from ...fitting._precision import Fit
from ...fitting._refine import refine
from ...fitting._scan import Scanner
from ._components import Components
from ._misfit import Misfit, column_weights, measure_misfit

# The optimiser stops at a step that gains under so many noise variances: one while the
# dipoles are compared, and less once they are counted.
TOLERANCE, _POLISH = 1.0, 0.01


@dataclass(frozen=True)
class CandidateModel:
    """A set of dipoles, tested against the best set with one fewer.

    Attributes
    ----------
    sources, rival : list of Source
        The two sets.
    data : array, shape (rank, n_columns)
        The components, weighted for the error of ``sources``.
    misfit : Misfit
        That error.
    evidence : float
        That the set's weakest dipole is neither noise nor model error.
    resolved : bool
        Whether no two of its dipoles are one source.
    """

    sources: list[Source]
    rival: list[Source]
    data: Array
    misfit: Misfit
    evidence: float
    resolved: bool

    def passes(self, needed: float) -> bool:
        """Tell whether every dipole counts."""
        return bool(self.resolved and self.evidence > needed)


class DipoleSearch:
    """Fits and tests sets of dipoles on one window's components.

    Parameters
    ----------
    leadfield : Leadfield
        The grid.
    components : Components
        The data.
    floor : float
        The least share of a component that model error may give a false dipole.
    needed : float
        The evidence that a dipole needs.
    """

    def __init__(
        self, leadfield: Leadfield, components: Components, floor: float, needed: float
    ) -> None:
        self.leadfield, self.components = leadfield, components
        self._floor, self._needed = floor, needed
        self._margin = components.null.margin(needed)
        # The data as they are weighted if the dipoles will leave nothing but noise.
        misfit = measure_misfit(components, components.data, 0)
        weights = self._weights(replace(misfit, share=misfit.least_share))
        self._plain = components.data * np.sqrt(weights)
        self.fit = Fit(leadfield, self._plain, weights * components.noise[0])
        self._scanner = Scanner(leadfield, self._plain)

    def grow(self, most: int) -> list[list[Source]]:
        """Return the best 0, 1, ... dipoles, until one gains no more than noise gives."""
        fits: list[list[Source]] = [[]]
        while len(fits) <= most:
            fits.append(self._add(fits[-1]))
            before, after = (residual_power(self._plain, fit) for fit in fits[-2:])
            if self.components.null.evidence(before - after) < 0:
                break
        return fits

    def prune(self, fits: list[list[Source]], most: int) -> list[CandidateModel]:
        """Return the sets that were tested, from the largest down to one that passed."""
        models: list[CandidateModel] = []
        sources = fits[-1]
        while sources:
            models.append(self.test(sources, fits[len(sources) - 1]))
            if models[-1].passes(self._needed) and len(sources) <= most:
                break
            sources = models[-1].rival
        return models

    def test(self, sources: list[Source], fewer: list[Source]) -> CandidateModel:
        """Weigh the data for this set's error, and see what its last dipole gains.

        ``fewer`` is the best set with one dipole fewer that is known already.
        """
        rest = residual(self.components.data, sources)
        misfit = measure_misfit(self.components, rest, len(sources))
        # Without a source there is no model error that a first dipole could fit.
        weights = self._weights(misfit if fewer else replace(misfit, share=0.0))
        data = self.components.data * np.sqrt(weights)
        sources = self._refine(data, sources)
        weakest = own_powers(data, sources).argsort()
        twins = self._unresolved(data, sources, misfit)
        out = int(weakest[twins[weakest]][0] if twins.any() else weakest[0])
        rivals = [sources[:out] + sources[out + 1 :]]
        if not (twins.any() or self._unresolved(data, fewer, misfit).any()):
            rivals.append(fewer)
        rival = self._best(data, [self._refine(data, fit) for fit in rivals])
        gain = residual_power(data, rival) - residual_power(data, sources)
        null = replace(self.components.null, share=self._share_searched(sources, out))
        evidence = null.evidence(gain)
        return CandidateModel(sources, rival, data, misfit, evidence, not twins.any())

    def polish(self, sources: list[Source]) -> list[Source]:
        """Fit the dipoles that count as closely as they can be."""
        return refine(self.leadfield, self._plain, sources, _POLISH)

    def refit(self, model: CandidateModel) -> CandidateModel:
        """Fit as many dipoles as a model has to these data, without a test."""
        sources: list[Source] = []
        for _ in model.sources:
            sources = self._add(sources)
        return replace(model, sources=self.polish(sources), data=self._plain)

    def _unresolved(self, data: Array, sources: list[Source], misfit: Misfit) -> Array:
        r"""Return a mask of the dipoles that are one source together with another.

        A field changes entirely as its source moves by the brain's radius :math:`R`, so
        a model error :math:`\epsilon` blurs positions by :math:`R \sqrt\epsilon`. Dipoles
        that are further apart, but within one patch, need two time courses: the second
        singular value of their joint signal must be more than noise.
        """
        positions = np.reshape([source.position for source in sources], (-1, 3))
        distances, twins = cdist(positions, positions), np.zeros(len(sources), bool)
        radius = np.ptp(self.leadfield.positions, axis=0).max() / 2
        blur = radius * np.sqrt(misfit.share)
        unsearched = replace(self.components.null, share=0.0)
        for pair in np.argwhere(np.triu(distances < const.PATCH_WIDTH, 1)):
            units, courses = unit_fit(data, sources)
            sizes = np.linalg.svd(units[:, pair] @ courses[pair], compute_uv=False)
            alike = unsearched.evidence(np.sum(sizes[1:] ** 2)) < self._needed
            twins[pair] |= alike or distances[*pair] <= blur
        return twins

    def _share_searched(self, sources: list[Source], k: int) -> float:
        """Return the share of the head that had to be searched to find dipole k.

        Responses are so often bilateral that the vacant mirror images of the other dipoles get
        as much of the false-alarm rate as the whole head does.
        """
        others = np.reshape(
            [s.position for s in sources[:k] + sources[k + 1 :]], (-1, 3)
        )
        images = others[np.abs(others[:, 0]) >= const.PATCH_WIDTH] * [-1, 1, 1]
        images = images[~np.any(cdist(images, others) < const.PATCH_WIDTH, axis=1)]
        places = np.vstack([sources[k].position, self.leadfield.positions])
        near = np.any(cdist(places, images) < const.PATCH_WIDTH, axis=1)
        return float(near.mean()) if near[0] else 1.0

    def _weights(self, misfit: Misfit) -> Array:
        return column_weights(self.components, misfit, self._floor, self._margin)

    def _add(self, sources: list[Source]) -> list[Source]:
        """Add the best further dipole, or split one into a mirrored pair."""
        data, starts = self._plain, [[*sources, self._scanner.best(sources)]]
        before = residual_power(data, sources)
        # Refinement is costly, and cannot save a pair that gains nothing to start with.
        starts += [
            fit
            for fit in split_into_pair(self.leadfield, data, sources)
            if residual_power(data, fit) < before
        ]
        return self._best(data, [self._refine(data, start) for start in starts])

    def _refine(self, data: Array, sources: list[Source]) -> list[Source]:
        return refine(self.leadfield, data, sources, TOLERANCE)

    @staticmethod
    def _best(data: Array, fits: list[list[Source]]) -> list[Source]:
        return min(fits, key=lambda fit: residual_power(data, fit))


def own_fields(sources: list[Source], rank: int) -> Array:
    """Return the unit part of each dipole's field that no other has, as rows."""
    columns = fields(sources, rank)
    own = np.linalg.pinv(columns / np.linalg.norm(columns, axis=0))
    return np.asarray(own / np.linalg.norm(own, axis=1, keepdims=True))


def own_powers(data: Array, sources: list[Source]) -> Array:
    """Return what leaving out each dipole would cost if the others could not move."""
    return np.asarray(np.sum((own_fields(sources, len(data)) @ data) ** 2, axis=1))
