"""How each rule of the default is switched off: by a constant, or by replacing a function."""

import numpy as np

TINY, HUGE = 1e-9, 1e9
SEARCH, COUNT = "detection.waveforms._search", "selection._count"


def _nothing(*_):
    return []


def _unchanged(*given):
    return given


def _white_error(own):
    return np.eye(own.shape[1])


def _one(*_):
    return 1.0


def _one_in_eeg(error):
    return int(error.sensors.mostly_eeg)


RULES = {
    "Modes that a filter emptied are dropped": {"EMPTY_MODE": TINY},
    "Mains hum is left out": {"MAINS_WIDTH": 0},
    "A blend must gain in the median mode": {"BLEND_GAIN": TINY},
    "The eyes' noise, with no covariance": {"EYE_NOISE": 0},
    "Drift below the baseline's frequencies": {"DRIFT_SLOPE": 0},
    "A baseline in the covariance is too quiet": {"MAX_IN_SAMPLE_BIAS": 1},
    "The window's own power counts as noise": {"WINDOW_SAMPLES": TINY},
    "Tiles are ranked against more noise": {"RANKING_NOISE": 1},
    "Each field has its own noise": {"LEVEL_PRIOR": HUGE},
    "Clear principal components": {"CLEAR_COMPONENT": HUGE},
    "Time courses are averaged over tiles": {"AVERAGED_TILES": 1},
    "The rest of a tile": {"TILE_PRIOR_VARIANCE": 0},
    "Fields fade out below the threshold": {"FADING_EVIDENCE": TINY},
    "The test of the global field power": {f"{SEARCH}.louder_than_baseline": _nothing},
    "The covariance gives the baseline's power": {"COVARIANCE_MISMATCH": 1},
    "Lasting activity is fitted mildly whitened": {"BRIEF_DURATION": HUGE},
    "The test of what trials share": {f"{SEARCH}.shared_by_trials": _nothing},
    "Small components are not tested": {"MIN_COMPONENT_SHARE": 0},
    "Few people get a wider null distribution": {"FEW_PEOPLE_SPREAD": 1},
    "A group's error is how its people differ": {
        "detection.people._shared._error_root": _white_error
    },
    "A group's change of power must pass a margin": {"GROUP_MARGIN": 0},
    "Unlike conditions are balanced": {"MAX_IMBALANCE": HUGE},
    "Regularised beamformers": {"BEAMFORMER_LOADING": TINY},
    "Principal components as filters": {"LEADING_ALPHA": 1e-300},
    "No ratio is known exactly": {"RATIO_ERROR": 0},
    "Fields are shrunk before projection": {"FIELD_SHRINKAGE": 0},
    "Transients are scaled to the rhythms": {"MAX_TRANSIENT_POWER": HUGE},
    "The eyes compete": {"EYE_MISFIT": 0},
    "Dipoles behind the eyes are remnants": {"NEAR_EYES": 0},
    "Single channels compete": {"CHANNEL_POWER": HUGE},
    "Each electrode has an error": {"ELECTRODE_ERROR": 0},
    "Widespread activity is a background": {"WIDESPREAD_MARGIN": 0},
    "Independent fields need a dipole each": {f"{COUNT}._min_count": _one_in_eeg},
    "The model's error": {"EEG_ERROR_FACTOR": TINY, "MEG_ERROR_FACTOR": TINY},
    "A cap on that error": {"MAX_ERROR_SHARE": 1.0, "CLOSE_PAIR_PENALTY": 10 / 0.17},
    "The error across dipoles": {"OFF_DIPOLE_WEIGHT": 0},
    "More noise along EEG fields": {"EEG_NOISE_FACTOR": 1},
    "The degrees of freedom that dipoles use": {f"{COUNT}._residual_dof_share": _one},
    "The prior for mirrored pairs": {"MIRROR_ODDS": 0},
    "A mirrored dipole is not free": {f"{COUNT}._free_parameter_share": _one},
    "The penalty for close pairs": {"CLOSE_PAIR_PENALTY": 0},
    "A group's pairs are symmetric": {
        "methods.dipoles._group.with_symmetric_pairs": _unchanged
    },
}
