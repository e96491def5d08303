"""The errors that belong to each type of sensor."""

from dataclasses import dataclass

import numpy as np

from .. import _constants as const
from ..detection._detection import Detection
from ..prepare.forward._gain import Gain


@dataclass(frozen=True)
class Sensors:
    """How far a model of these sensors errs, between MEG and EEG.

    Attributes
    ----------
    eeg_share : float
        The share of the whitened signal's power that the electrodes hold. So a few
        electrodes beside MEG bring only that much of their error.
    """

    eeg_share: float

    @classmethod
    def of(cls, detection: Detection, gain: Gain) -> "Sensors":
        """Measure the share in the tested fields, once the electrodes' error is in the noise."""
        if gain.is_eeg.all() or not gain.is_eeg.any():
            return cls(float(gain.is_eeg.any()))
        whitener = detection.whitener
        fields = detection.fields[:, detection.tested]
        to_eeg = whitener.matrix[:, gain.is_eeg] @ whitener.colorer[gain.is_eeg]
        share = np.sum(fields * (to_eeg @ fields)) / np.sum(fields**2)
        return cls(float(np.clip(share, 0, 1)))

    def _mixed(self, meg: float, eeg: float) -> float:
        return meg + self.eeg_share * (eeg - meg)

    @property
    def mostly_eeg(self) -> bool:
        """Whether the electrodes hold most of the signal."""
        return self.eeg_share > 0.5

    @property
    def error_floor(self) -> float:
        """The share of a dipole's power that the model misses at least."""
        return self._mixed(const.MEG_ERROR_FLOOR, const.EEG_ERROR_FLOOR)

    @property
    def error_factor(self) -> float:
        """How many times the model's error a false dipole may gain."""
        of_meg, of_eeg = const.MEG_ERROR_FACTOR, const.EEG_ERROR_FACTOR
        # Weighted by each type's part of the error.
        share = self.eeg_share * const.EEG_ERROR_FLOOR / self.error_floor
        return of_meg + share * (of_eeg - of_meg)

    @property
    def spacing(self) -> float:
        """The least distance between two dipoles, in metres."""
        return self._mixed(const.MEG_SPACING, const.EEG_SPACING)

    @property
    def noise_factor(self) -> float:
        """How many times its measured variance the noise along one field may have."""
        return self._mixed(1.0, const.EEG_NOISE_FACTOR)


def with_electrode_error(detection: Detection, gain: Gain) -> Detection:
    """Whiten for the noise and for an independent error at each electrode together.

    EEG noise is smooth over the scalp, so whitening amplifies the fine detail that head
    models and dipoles get wrong. The error grows with the response. So a weak one is
    fitted whitened, and one that is plain to see is fitted almost as it is seen.
    """
    power = detection.peak_power
    variance = const.ELECTRODE_ERROR * (
        _field_power(detection, gain) if power is None else power
    )
    return detection.with_noise_at(gain.is_eeg, variance) if variance else detection


def _field_power(detection: Detection, gain: Gain) -> float:
    """Return the peak power of a response that would give the strongest field."""
    if not gain.is_eeg.any():
        return 0.0
    to_scalp = detection.whitener.colorer[gain.is_eeg]
    powers = np.sum((to_scalp @ detection.fields) ** 2, axis=0) * detection.weights
    excess = max(powers.max() - const.ELECTRODE_ONSET * np.sum(to_scalp**2), 0)
    return float(excess / len(to_scalp) / const.PEAK_SAMPLES)
