"""Search every part of a window with both detectors, and pool what they find."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import idct

from ... import _constants as const
from ..._typing import Array
from ...fitting._leadfield import Leadfield
from ...prepare._problem import Problem, usable_replicates
from ...prepare.forward._gain import Gain
from .._detection import SHARED_ALPHA, Detection, pool
from .._geometry import geometry_of
from .._replicates import Component
from ._fields import fields_along
from ._levels import Segment, segments
from ._noise import NoiseModel
from ._responses import find_responses
from ._whole_window import louder_than_baseline, shared_by_trials


@dataclass(frozen=True)
class WindowSummary:
    """What a search saw of a whole window, for the result's eigenvalues and limits.

    Attributes
    ----------
    segment : Segment
        The part that speaks for the window's noise.
    scatter : array, shape (rank, rank)
        All modes times their transpose.
    n_modes : int
        How many of those hold noise.
    """

    segment: Segment
    scatter: Array
    n_modes: int

    @classmethod
    def of(cls, segment: Segment, earlier: "WindowSummary | None") -> "WindowSummary":
        """Add one more part of the window."""
        scatter = segment.modes @ segment.modes.T
        n_modes = int(np.count_nonzero(segment.gains))
        if earlier is None:
            return cls(segment, scatter, n_modes)
        return cls(
            earlier.segment, earlier.scatter + scatter, earlier.n_modes + n_modes
        )


def detect_waveforms(
    problem: Problem, noise: NoiseModel, leadfield: Leadfield, threshold: float
) -> tuple[Detection, WindowSummary]:
    """Find brief responses, and what is spread over the window."""
    assert problem.gain is not None
    parts = list[Detection]()
    summary = None
    of_dipoles = -np.inf
    duration = 0.0
    for segment in segments(problem, noise, geometry_of(leadfield)):
        test = _whole_window_test(problem, noise, is_first=summary is None)
        # Each detector, and each part of a long window, gets its share of the false alarms.
        correction = np.log10(problem.n_times / segment.data.shape[1])
        correction += SHARED_ALPHA if test else 0
        evidence_threshold = threshold + correction
        components = test(problem, noise, segment, evidence_threshold) if test else []
        responses = find_responses(segment, noise, leadfield)
        found = fields_along(
            segment,
            responses,
            components,
            noise.whitener,
            geometry_of(leadfield),
            evidence_threshold,
        )
        found = replace(found, evidence=found.evidence - correction)
        parts = [pool([*parts, found], problem.gain, threshold)]
        summary = WindowSummary.of(segment, summary)
        of_dipoles = max(
            [of_dipoles, *(one.evidence - correction for one in responses)]
        )
        significant = [one for one in components if one.evidence > evidence_threshold]
        duration = max([duration, *(_duration(one, segment) for one in significant)])
    assert summary is not None
    share = _widespread_share(of_dipoles - threshold, duration / problem.sfreq)
    return _mildly_whitened(parts[0], problem.gain, share), summary


def _whole_window_test(
    problem: Problem, noise: NoiseModel, is_first: bool
) -> Callable[[Problem, NoiseModel, Segment, float], list[Component]] | None:
    """Return the second detector, if there is one. Trials are kept for the first part alone."""
    assert problem.gain is not None
    trials = usable_replicates(problem)
    if is_first and trials is not None and len(trials) >= const.MIN_TRIALS:
        return shared_by_trials
    if problem.gain.is_eeg.any() and noise.modes.columns.size:
        return louder_than_baseline
    return None


def _duration(component: Component, segment: Segment) -> float:
    """Return for how many samples a component is active, by its participation ratio."""
    modes = component.course * segment.levels
    powers = idct(modes / np.abs(modes).max(), n=segment.data.shape[1]) ** 2
    return float(powers.sum() ** 2 / (powers @ powers))


def _widespread_share(surplus: float, duration: float) -> float:
    """Return 1 for lasting activity that no dipole shows when whitened, and else 0.

    ``surplus`` is the best dipole's evidence beyond the threshold, and ``duration`` is in
    seconds. Both steps are gradual, so that no count jumps.
    """
    unseen = np.clip(1 - surplus / const.FADING_EVIDENCE, 0, 1)
    return float(unseen * np.clip(duration / const.BRIEF_DURATION - 1, 0, 1))


def _mildly_whitened(detection: Detection, gain: Gain, share: float) -> Detection:
    """Give the electrodes a share of the noise that the test of the field power gives them.

    In widespread activity, the fine detail that full whitening brings out is noise. A dipole
    that is fitted to it would leave the field that was found.
    """
    if not (share and gain.is_eeg.any()):
        return detection
    noise = np.mean(np.sum(detection.whitener.colorer[gain.is_eeg] ** 2, axis=1))
    return detection.with_noise_at(gain.is_eeg, share * const.MILD_LOADING * noise)
