"""Turn the detected fields into the weighted columns that dipoles are fitted to."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import _constants as const
from .._typing import Array
from ..detection._detection import Detection
from ..detection._geometry import Geometry, geometry_of
from ..detection._null import NullDistribution
from ..fitting._constraints import Constraints
from ..fitting._dipole import Source, residual
from ..fitting._leadfield import Leadfield, uncached_leadfield
from ..prepare.forward._gain import Gain

# What is left of a field is signal only if it has so many times the noise's power.
_CLEAR_OF_NOISE = 2.0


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
