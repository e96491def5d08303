"""Doubts about the noise that the detectors had to go by."""

from ... import _constants as const
from ...detection.power._contrast import Contrast
from ...detection.transients._search import Transients
from ...detection.waveforms._levels import Segment
from ...detection.waveforms._noise import NoiseModel
from ...prepare._problem import Problem
from ...prepare.spectra._spectra import Spectra
from ...selection._select import Selection
from ...whitening._checks import SHORT_BASELINE, unchecked_warnings

# These decide on warnings, and never on the count. Noise is coloured if a mode has so many
# times the mean power, and two recordings are unlike if their powers differ by this factor.
_COLOURED = 4.0
_UNLIKE_POWER = 4.0
_NO_BASELINE = (
    "There is no baseline, so the noise's spectrum was learnt from the window, where a "
    "slow or lasting source can pass for noise. Pass uncropped data with tmin and tmax, "
    "or a recording without the sources as noise."
)
_UNCHECKED = (
    "There are too few samples to check the covariance or nave, and a wrong one could "
    "cause these doubts. Pass uncropped data, with tmin and tmax."
)
_UNLIKE = (
    "The window has {:.2g} times the noise's power in this band, in all directions alike. "
    "That is no source, and it hides weak ones. Check that both were recorded and "
    "processed alike, and that neither is full of muscle activity."
)
_NO_REST = (
    "The recording has many brief events that no dipole fits, and there is no noise "
    "recording to compare them with. So the transients that were counted may not be the "
    "brain's. Pass a recording at rest as noise, or count rhythms alone with fmin and fmax."
)
_LONE = (
    "A brief event at {:.2f} s has a dipole's field that the noise recording lacks. It "
    "does not recur, so it may be an artefact, and was not counted. To count it, give "
    "tmin and tmax around it."
)


def baseline_warnings(
    problem: Problem, noise: NoiseModel, segment: Segment, selection: Selection
) -> list[str]:
    """Say so if there was little or no noise to be had, and that may have mattered.

    Having none cannot have mattered where the window is as white as a covariance implies.
    """
    n_noise = noise.modes.columns.shape[1]
    if n_noise:
        is_short = problem.whitener.origin == "noise" and n_noise < noise.whitener.rank
        return [SHORT_BASELINE] if is_short and not selection.sources else []
    if problem.n_times < const.MIN_MODES:
        return [_UNCHECKED] if selection.warnings else []
    levels = segment.levels * segment.expected
    typical = levels.sum() / segment.data.shape[1]
    coloured = bool(levels.max() > _COLOURED * typical)
    return unchecked_warnings(problem, coloured) or ([_NO_BASELINE] if coloured else [])


def level_warnings(contrast: Contrast) -> list[str]:
    """Say so if two recordings differ along most directions."""
    ratio = contrast.imbalance
    if contrast.rises_only or 1 / _UNLIKE_POWER < ratio < _UNLIKE_POWER:
        return []
    return [_UNLIKE.format(ratio)]


def transient_warnings(
    spectra: Spectra, transients: Transients, selection: Selection
) -> list[str]:
    """Say so if transients counted in a messy recording, or if a large one did not."""
    counted = None in selection.bands
    if counted and transients.messy and spectra.noise_segments is None:
        return [_NO_REST]
    if transients.lone and not counted:
        return [_LONE.format(spectra.segments.time(transients.lone[0]))]
    return []
