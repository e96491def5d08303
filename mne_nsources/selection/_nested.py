"""Fit 1, 2, ... sources to the detected fields, and measure each step."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist, pdist

from .. import _constants as const
from .._utils import RIDGE, Array
from ..detect._base import Detection, Geometry, NullDistribution, geometry_of
from ..dipoles._leadfield import Leadfield, uncached_leadfield
from ..dipoles._refine import Constraints, displaced, misfit, refine
from ..dipoles._scan import (
    Scanner,
    Source,
    along_main_directions,
    fields,
    positions_of,
    residual,
    residual_power,
    span,
    split_into_pair,
    symmetry,
    turning,
    unit_fit,
)
from ..prepare._forward import Gain

# What is left of a field is signal only if it has so many times the noise's power.
_CLEAR_OF_NOISE = 2.0

# The optimiser stops at a step that gains under so many noise variances.
# Fits are compared at the rough one, and only the one that counts is taken to the end.
_TOLERANCE = 0.005
_ROUGH_TOLERANCE = 0.3
# In patch widths. Two dipoles of one patch press against their least distance, which is up to one
# width, and in noise they stray further.
_ONE_PATCH = 1.25
_FURTHEST_PAIR = 2.5

# The decision's inputs for the step to k sources. Each ratio enters as the logarithm of itself
# plus this floor, under which it says nothing more. The others enter as they are.
FLOORS = {
    "gain": 0.3,
    "gain_over_noise": 0.3,
    "gain_in_noise_space": 0.3,
    "last_gain": 0.3,
    "next_gain": 0.3,
    "eigenvalue": 0.3,
    "model_error": 0.001,
    "off_dipoles": 0.1,
    "independence": 0.03,
    "weakest": 0.01,
    "blink": 1.0,
    "resolution": 0.0,
    "n_fields": 0.0,
    "symmetry": None,
    "neighbours": None,
    "turns": None,
    "eeg": None,
    "first": None,
    "group": None,
}


@dataclass(frozen=True)
class Columns:
    r"""The principal components of the fields, each with the variance of its error.

    A column of power :math:`\lambda` has the variance

    .. math:: v = \sqrt{s^2 + (\tau \lambda / g)^2} ,

    which is the noise :math:`s` if it is weak, and the model error if it is strong. This is
    weighted subspace fitting (Viberg and Ottersten, 1991). :math:`\tau` is ``MODEL_ERROR``, and
    :math:`g` is what a dipole must add to the gain from noise to be significant. So all strong
    columns weigh alike, and none hides another.

    Attributes
    ----------
    detection : Detection
        The fields, whitened for the noise and the electrodes' error together.
    leadfield : Leadfield
        The grid in that space.
    data : array, shape (rank, n_columns)
        Their principal components.
    noise_shares : array, shape (n_columns,)
        The share of one field's noise that each has, which is under 1 for faint fields.
    to_noise_space : array, shape (rank, rank)
        Back to where the noise alone is white.
    noise_power : float
        The sum of squares there of a field that is only noise.
    expected_noise : float
        The variance along a dipole's field that white noise there has here.
    eeg_share : float
        The share of the whitened fields' power that the electrodes hold.
    threshold : float
        The evidence that is significant.
    """

    detection: Detection
    leadfield: Leadfield
    data: Array
    noise_shares: Array
    to_noise_space: Array
    noise_power: float
    expected_noise: float
    eeg_share: float
    threshold: float

    @classmethod
    def of(cls, found: Detection, gain: Gain, threshold: float) -> "Columns":
        """Take the fields of some weight."""
        found = found[found.weights > 0]
        detection = _with_electrode_error(found, gain)
        leadfield = uncached_leadfield(gain, detection.whitener.matrix)
        geometry = geometry_of(leadfield)
        scales = _background_variances(detection, geometry, threshold) ** -0.5
        detection = replace(
            detection,
            fields=detection.fields * scales,
            noise_power=detection.noise_power * scales.max() ** 2,
        )
        weighted = detection.fields * np.sqrt(detection.weights)
        patterns, sizes, mixing = np.linalg.svd(weighted, full_matrices=False)
        from_noise_space = detection.whitener.matrix @ found.whitener.colorer
        return cls(
            detection,
            leadfield,
            patterns * sizes,
            mixing**2 @ detection.weights,
            found.whitener.matrix @ detection.whitener.colorer,
            found.noise_power,
            float(geometry.along(from_noise_space).sum()),
            _eeg_share(detection, gain),
            threshold,
        )

    @property
    def geometry(self) -> Geometry:
        """Of the dipoles."""
        return geometry_of(self.leadfield)

    @property
    def powers(self) -> Array:
        """The sum of squares of each column."""
        return np.asarray(np.sum(self.data**2, axis=0))

    @cached_property
    def null(self) -> NullDistribution:
        """Satterthwaite's chi-square for what one more dipole gains from noise."""
        weights = self.detection.weights
        return NullDistribution(
            self.geometry, weights.sum(), weights.sum() ** 2 / (weights @ weights)
        )

    @cached_property
    def margin(self) -> float:
        """What a dipole must gain beyond the mean of that, to be significant."""
        return self.null.margin(self.threshold)

    @cached_property
    def noise(self) -> float:
        """The noise's variance along a dipole's field, as it was measured."""
        measured = self.geometry.along(self.detection.noise).sum()
        return float(max(measured, const.NOISE_FLOOR * self.expected_noise))

    def weights_for(self, powers: Array, noise: float) -> Array:
        """Return one over the variance of columns with some powers."""
        return np.asarray(1 / np.hypot(noise, const.MODEL_ERROR * powers / self.margin))

    @cached_property
    def weights(self) -> Array:
        """One over each column's variance."""
        return self.weights_for(self.powers, self.noise)

    @property
    def constraints(self) -> Constraints:
        """What keeps dipoles apart, between that of MEG and that of EEG."""
        spacing, ridge = (
            meg + self.eeg_share * (eeg - meg)
            for meg, eeg in (
                (const.MEG_SPACING, const.EEG_SPACING),
                (const.MEG_ERROR_FLOOR, const.EEG_ERROR_FLOOR),
            )
        )
        return Constraints(spacing, ridge)

    def variances(self, sources: list[Source]) -> Array:
        """Return the variance of each weighted column, for the confidence limits.

        It is that of the noise and the electrodes, or what the residual shows if that is more.
        """
        of_electrodes = (1 - self.expected_noise) * self.powers / self.powers[0]
        seen = self.geometry.across(residual(self.data, sources))
        return self.weights * np.maximum(seen, self.expected_noise + of_electrodes)

    def unexplained(self, sources: list[Source]) -> tuple[float, int]:
        """Return the share of the signal that is left, and the components mostly left.

        What is left of a component counts only if it stands clear of the noise.
        """
        noise = self.detection.noise_power
        signal = np.maximum(self.powers - noise, 0)
        left = np.sum(residual(self.data, sources) ** 2, axis=0)
        excess = np.where(
            (left > _CLEAR_OF_NOISE * noise) & (signal > 0), left - noise, 0
        )
        share = min(excess.sum() / (signal.sum() or 1), 1)
        return float(share), int(np.sum(excess > signal / 2))


def _with_electrode_error(detection: Detection, gain: Gain) -> Detection:
    """Whiten for the noise and for an independent error at each electrode together.

    EEG noise is smooth over the scalp, so whitening amplifies the fine detail that head
    models and dipoles get wrong. The error grows with the response. So a weak one is
    fitted whitened, and one that is plain to see is fitted more as it is seen. All fields share
    this space, so where one dwarfs the next, a limit keeps that one clear of the brain's noise.
    """
    if not gain.is_eeg.any():
        return detection
    to_scalp = detection.whitener.colorer[gain.is_eeg]
    at_scalp = to_scalp @ detection.fields * np.sqrt(detection.weights)
    noise = np.sum(to_scalp**2)
    first, second = np.r_[np.linalg.svd(at_scalp, compute_uv=False), 0][:2] ** 2
    excess = first - noise
    limit = max(const.MAX_ELECTRODE_ERROR * noise, second**2 / (first or 1))
    power = min(const.ELECTRODE_ERROR * excess, limit)
    variance = power / len(to_scalp)
    return detection.with_noise_at(gain.is_eeg, variance) if excess > 0 else detection


def _background_variances(
    detection: Detection, geometry: Geometry, threshold: float
) -> Array:
    """Take activity that fills many directions for a background, which dipoles must beat.

    Its level, in a band or in the waveforms, is the power of the ``WIDESPREAD_RANK``-th principal
    component of their fields. Returns each field's variance with it.
    """
    variances = np.ones(len(detection.weights))
    bands = np.nan_to_num(detection.bands)
    weighted = detection.fields * np.sqrt(detection.weights)
    for band in np.unique(bands, axis=0):
        alike = (bands == band).all(axis=1)
        tested = alike & detection.tested
        if np.sum(detection.weights[tested] > 0.5) >= const.WIDESPREAD_RANK:
            powers = np.linalg.svd(weighted[:, tested], compute_uv=False) ** 2
            null = NullDistribution(geometry, len(powers), len(powers))
            background = powers[const.WIDESPREAD_RANK - 1]
            variances[alike] += (
                const.WIDESPREAD_MARGIN * background / null.margin(threshold)
            )
    return variances


def _eeg_share(detection: Detection, gain: Gain) -> float:
    if gain.is_eeg.all() or not gain.is_eeg.any():
        return float(gain.is_eeg.any())
    whitener = detection.whitener
    fields = detection.fields[:, detection.tested]
    to_eeg = whitener.matrix[:, gain.is_eeg] @ whitener.colorer[gain.is_eeg]
    return float(np.clip(np.sum(fields * (to_eeg @ fields)) / np.sum(fields**2), 0, 1))


@dataclass(frozen=True)
class DipoleSearch:
    """Least squares for sets of sources, from several starts.

    Attributes
    ----------
    leadfield : Leadfield
        The grid.
    data : array, shape (rank, n_columns)
        Whitened, and weighted to unit variance.
    constraints : Constraints
        What keeps the dipoles apart.
    turn_cost : float
        What a source has to gain by turning, in noise variances.
    furthest_pair : float
        In patch widths, how far apart two dipoles may lie and be one source that turns.
    """

    leadfield: Leadfield
    data: Array
    constraints: Constraints
    turn_cost: float
    furthest_pair: float = _FURTHEST_PAIR

    @cached_property
    def _scanner(self) -> Scanner:
        return Scanner(self.leadfield, self.data)

    def step(self, last: list[Source]) -> tuple[list[Source], list[Source]]:
        """Return the best fit with as many sources as ``last``, and the best with one more.

        The larger fit may hold a better smaller one: without its weakest source, or with two
        neighbours as one source that turns. After a turn, the further source is sought anew.
        """
        more = self._grown(last)
        if not last:
            return last, more
        fewer = (_without(more, k) for k in range(len(more)))
        start = min(fewer, key=lambda fit: residual_power(self.data, fit))
        moves = cdist(positions_of(start), positions_of(last)).min(axis=1)
        if moves.max() > const.PATCH_WIDTH / 2 or turning(start) != turning(last):
            last = self._best([last, self._rough(start)])
        while merged := self._turning(last, more):
            last, more = merged, self._best([more, self._grown(merged)])
        return last, more

    def refined(self, sources: list[Source]) -> list[Source]:
        """Move the dipoles together to the nearest optimum."""
        return refine(self.leadfield, self.data, sources, _TOLERANCE, self.constraints)

    def _rough(self, sources: list[Source]) -> list[Source]:
        return refine(
            self.leadfield, self.data, sources, _ROUGH_TOLERANCE, self.constraints
        )

    def misfit(self, sources: list[Source]) -> float:
        """Return what the search lowers, in noise variances."""
        left = misfit(self.leadfield, self.data, sources, self.constraints)
        return left + self.turn_cost * len(turning(sources))

    def _best(self, fits: list[list[Source]]) -> list[Source]:
        return fits[0] if len(fits) == 1 else min(fits, key=self.misfit)

    def _grown(self, last: list[Source]) -> list[Source]:
        """Add one more dipole, or split one into a mirrored pair."""
        starts = [[*last, self._scanner.best(last)]]
        starts += split_into_pair(self.leadfield, self.data, last)
        more = self._relocated(self._best([self._rough(one) for one in starts]))
        for k in turning(more):  # The turn may have stood in for the new source.
            fixed = along_main_directions(self.data, more)
            fixed[k] = replace(fixed[k], turn=None)
            more = self._best([more, self._rough(fixed)])
        return more

    def _relocated(self, sources: list[Source]) -> list[Source]:
        """Scan for each earlier dipole beside the others, in case it is better off elsewhere."""
        for k in range(len(sources) - 1):
            new = self._scanner.best(_without(sources, k))
            if np.linalg.norm(new.position - sources[k].position) > const.PATCH_WIDTH:
                moved = self._rough([*sources[:k], new, *sources[k + 1 :]])
                sources = self._best([sources, moved])
        return sources

    def _turning(self, last: list[Source], more: list[Source]) -> list[Source]:
        """Return ``more`` with its nearest two dipoles as one that turns, if that betters ``last``.

        They must lie within one patch, or else fit hardly better for lying apart.
        """
        places = positions_of(more)
        widths = cdist(places, places) / const.PATCH_WIDTH
        widths[turning(more)] = widths[:, turning(more)] = np.inf
        np.fill_diagonal(widths, np.inf)
        j, k = divmod(int(widths.argmin()), len(places))
        one, other = more[j], more[k]
        across = other.orientation - one.orientation * (
            one.orientation @ other.orientation
        )
        if widths[j, k] > self.furthest_pair or across @ across < RIDGE:
            return []
        if widths[j, k]:
            other = replace(one, orientation=across / np.linalg.norm(across))
        both = displaced(
            self.leadfield, replace(one, turn=other), (places[k] - places[j]) / 2
        )
        merged = self._rough(
            [both, *(s for i, s in enumerate(more) if i not in (j, k))]
        )
        before, turned, apart = map(self.misfit, (last, merged, more))
        loss = turned - self.turn_cost - apart
        is_one = widths[j, k] < _ONE_PATCH or loss < const.TURN_LOSS * (before - apart)
        return merged if is_one and turned < before - _ROUGH_TOLERANCE else []


def _without(sources: list[Source], k: int) -> list[Source]:
    return sources[:k] + sources[k + 1 :]


def own_fields(sources: list[Source], rank: int) -> Array:
    """Return the unit part of each source's field that no other has, as rows."""
    columns = fields(sources, rank)
    own = np.linalg.pinv(columns / np.linalg.norm(columns, axis=0))[: len(sources)]
    return np.asarray(own / np.linalg.norm(own, axis=1, keepdims=True))


def own_powers(data: Array, sources: list[Source]) -> Array:
    """Return what leaving out each source would cost if the others could not move."""
    return np.asarray(np.sum((own_fields(sources, len(data)) @ data) ** 2, axis=1))


class NestedFits:
    """The best 0, 1, 2, ... sources for some columns, fitted as far as they are asked for.

    Parameters
    ----------
    columns : Columns
        The data, and their error.
    most : int
        The most sources that are fitted.
    blink_power : float
        The power at the sensors of what the eyes were found to give, and was taken out.

    Attributes
    ----------
    search : DipoleSearch
        What fits them.
    fits : list of list of Source
        Those so far.
    """

    def __init__(self, columns: Columns, most: int, blink_power: float = 0.0) -> None:
        self.columns = columns
        self._most = most
        self._blink_power = blink_power
        self._significant = columns.null.mean + columns.margin
        self.search = DipoleSearch(
            columns.leadfield,
            columns.data * np.sqrt(columns.weights),
            columns.constraints,
            const.TURN_COST * self._significant,
            # A mean over many heads is smooth, and one dipole that turns fits distant ones too.
            _ONE_PATCH if columns.detection.of_people else _FURTHEST_PAIR,
        )
        self.fits: list[list[Source]] = [[]]

    def steps(self) -> Iterator[dict[str, float]]:
        """Yield what is measured of the steps to 1, 2, ... sources, by the names of `FLOORS`.

        A significant step is measured once the next is fitted, which may improve it. A smaller one
        is usually the last that is asked for. They end with one that gains no more than noise.
        """
        columns = self.columns
        for k in range(1, self._most + 1):
            if len(self.fits) == k:
                self.fits[k - 1 :] = self.search.step(self.fits[k - 1])
            gains = self._gains(k)
            is_noise = columns.null.evidence(gains.sum() / columns.noise) < 0
            is_last = k == self._most or (k > 1 and is_noise)
            if not is_last and gains @ columns.weights > self._significant:
                self.fits[k:] = self.search.step(self.fits[k])
            yield self._of_gains(k) | self._of_residuals(k) | self._of_sources(k)
            if is_last:
                return

    def _gains(self, k: int) -> Array:
        """Return by how much the step to k sources lowers each column's residual."""
        before, after = (
            residual(self.columns.data, fit) for fit in self.fits[k - 1 : k + 1]
        )
        return np.asarray(np.sum(before**2 - after**2, axis=0))

    def _of_gains(self, k: int) -> dict[str, float]:
        """Measure the step and its neighbours, in units of what would be just significant."""
        columns, gains = self.columns, self._gains(k)
        gain = gains @ columns.weights
        has_next = len(self.fits) > k + 1
        white = columns.to_noise_space @ columns.data
        weights = columns.weights_for(np.sum(white**2, axis=0), 1.0)
        before, after = (
            np.sum((self._span_in_noise_space(fit).T @ white) ** 2, axis=0) @ weights
            for fit in self.fits[k - 1 : k + 1]
        )
        found = {
            "gain": gain,
            "gain_over_noise": gains.sum() / columns.noise,
            "gain_in_noise_space": after - before,
            "last_gain": self._gains(max(k - 1, 1)).sum() / columns.noise,
            "next_gain": self._gains(k + 1) @ columns.weights
            if has_next
            else min(gain, 0.7 * self._significant),
        }
        return {name: float(value / self._significant) for name, value in found.items()}

    def _span_in_noise_space(self, fit: list[Source]) -> Array:
        to_noise_space = self.columns.to_noise_space
        return np.asarray(
            np.linalg.qr(to_noise_space @ fields(fit, len(to_noise_space)))[0]
        )

    def _of_residuals(self, k: int) -> dict[str, float]:
        """Measure what there was to explain, and what is left.

        What lies along the fields of other dipoles is the error of the head model, and of a dipole
        as a model of the cortex. What lies across them is activity that no dipole explains.
        """
        columns, (fewer, fit) = self.columns, self.fits[k - 1 : k + 1]
        geometry, powers, noise = (
            columns.geometry,
            columns.powers,
            columns.detection.noise,
        )
        unfitted = max(1 - geometry.along(span(fit, len(noise))).sum(), RIDGE)
        usual = geometry.along(residual(noise, fit)).sum() / unfitted
        usual = (
            max(usual, const.NOISE_FLOOR * columns.expected_noise)
            * columns.noise_shares
        )
        along = geometry.along(residual(columns.data, fit)) / unfitted - usual
        across = geometry.across(residual(columns.data, fewer)) @ columns.weights
        usual = (
            max(geometry.across(residual(noise, fewer)).sum(), RIDGE)
            * columns.noise_shares
        )
        # The sources so far account for one eigenvalue each, or two if they turn.
        sizes = np.linalg.svd(columns.to_noise_space @ columns.data, compute_uv=False)
        eigenvalue = np.sum(sizes[len(fewer) + len(turning(fewer)) :][:1] ** 2)
        edge = (np.sqrt(columns.noise_power) + np.sqrt(columns.null.mean)) ** 2
        return {
            "eigenvalue": float(eigenvalue / edge),
            "model_error": float(
                geometry.n_independent * along @ powers / (powers @ powers)
            ),
            "off_dipoles": float(across / (usual @ columns.weights)),
            "blink": self._blink_power and self._blink_power / self._sensor_gain(k),
            "resolution": geometry.n_independent,
            "n_fields": float(columns.null.mean),
            "eeg": columns.eeg_share,
        }

    def _sensor_gain(self, k: int) -> float:
        """Return the power at the sensors of what the step explains, and at least the noise's."""
        whitener = self.columns.detection.whitener
        before, after = (
            residual(self.columns.data, fit) for fit in self.fits[k - 1 : k + 1]
        )
        noise = whitener.sensor_power(self.columns.detection.noise).sum()
        return float(max(whitener.sensor_power(before - after).sum(), noise, RIDGE))

    def _of_sources(self, k: int) -> dict[str, float]:
        """Measure the sources themselves."""
        fewer, fit = self.fits[k - 1 : k + 1]
        courses = unit_fit(self.search.data, fit)[1]
        powers = np.sum(courses[:k] ** 2, axis=1)
        widths = pdist(positions_of(fit)).min(initial=np.inf) / const.PATCH_WIDTH
        leadfield = self.columns.leadfield
        return {
            "independence": float(
                np.linalg.eigvalsh(courses @ courses.T)[0] / self._significant
            ),
            "weakest": float(powers.min() / (powers.max() or 1)),
            "symmetry": symmetry(leadfield, fit) - symmetry(leadfield, fewer),
            "neighbours": float(np.clip(1.75 - widths, 0, 1)),
            "turns": len(turning(fewer)),
            "first": k == 1,
            "group": self.columns.detection.of_people,
        }


def inputs_of(step: dict[str, float]) -> Array:
    """Return what is measured of a step as the decision reads it."""
    return np.array(
        [
            step[name] if floor is None else np.log(max(step[name], 0) + floor)
            for name, floor in FLOORS.items()
        ]
    )
