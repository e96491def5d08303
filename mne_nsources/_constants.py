"""The numbers that the default method and its whitening rest on, each with its reason.

A scenario that is named here is one of ``benchmarks/suites.py``, and
``python score.py NAME=VALUE`` shows what another value does. Left with their own code
are the tolerances of optimisers and of the detection of lost rank.
"""

import numpy as np

# Arithmetic: relative sizes under the first are rounding, and the second is the grid on
# which a shrinkage is sought.
ROUNDING = 1e-9
POWERS_OF_TWO = 2.0 ** np.arange(-20, 21)

# --- Samples of noise

# A variance from fewer samples is off by over 70%. Theory.
FEW_SAMPLES = 4
# A shorter stretch cannot give both a variance and a spectrum: twice the above.
MIN_NOISE_SAMPLES = 8
# With so many trials, or samples for each direction, more no longer change the count.
# People.
ENOUGH_SAMPLES = 16
# So many times the usual amplitude is a response, not noise. The three-sigma rule.
RESPONSE_AMPLITUDE = 3.0

# --- Whitening in time

# The longest stretch whose covariance over time is factorised, at a cubic cost. In longer
# ones the cosines are independent already. Theory and speed.
EXACT_LENGTH = 1024
# The samples in a row that the spectrum is fitted to, at a quadratic cost. Speed.
AR_LENGTH = 256
# The samples in a row for each coefficient of the spectrum's model. With more, a short
# baseline cannot resolve a filter's edge. Phantom.
SAMPLES_PER_TAP = 3
# With less power at zero frequency than this share of the next one's, a stretch has had
# its mean removed. Phantom.
CENTRED_SHARE = 0.1
# Noise with this share of independent samples is white, so that the published methods
# meet white noise unchanged. White noise.
WHITE_SHARE = 0.97
# The same without a baseline, where slow sources leave some colour behind. Arrays.
NEARLY_WHITE = 0.6
# Spectra are followed down to -40 dB, past which a filter leaks more than it passes.
# Filtered noise.
SPECTRUM_FLOOR = 1e-4
# A mode with less of the median one's variance lies in a filter's edge, where the model
# is poor. Filtered noise.
WEAKEST_MODE = 0.05
# How often the signal is taken out of a window and its spectrum fitted again; once leaves
# slow drift unmodelled. People, MEG.
SPECTRUM_ROUNDS = 2
# The most that power may grow from the slowest frequency seen to zero. A random walk's
# grows fourfold from one cosine to the next, and one estimate of that is rough. Real EEG.
DRIFT_GROWTH = 10

# --- Whitening in space

# A signal component has so many times the power of the noise's largest, which allows for
# noise that is not quite white. The spiked model, and people.
SIGNAL_MARGIN = 2.0
# The least gain in twice the log-likelihood of a value for which a covariance is changed,
# about 1% of variance. People, MEG.
WORTHWHILE = 0.01

# --- The search over time

# Random dipoles that measure the noise, and scans of simulated noise; their errors are
# then under 10%. Theory.
N_PROBES = 200
# The tiles that get a full scan. With few, a weak response is found only by luck.
# The sample recording.
N_FINALISTS = 16
# The columns of the gain that are scanned, about a 10 mm grid. Speed.
N_FIELDS = 4500
# The tests that leaving the grid adds, for each kind of freedom gained. White noise.
OFF_GRID = 2.0
# A moment with less of its location's strongest field is not used, as in mne.fit_dipole.
WEAK_MOMENT = 0.2
# The dipolar directions hold this share of the power of dipole fields. Phantom.
DIPOLAR_SHARE = 0.99
# Tiles are ranked against this quantile of their noise level, as significance is decided
# that far out in its tail. People.
CAUTION = 0.999
# After a learnt whitener, one field's noise variance is known as if from so many samples,
# to 14%; from half as many if the covariance is short. Brain noise.
WHITENER_DOF = 100.0
# The same in real EEG, where blinks and twitches give heavy tails: to 26%. Real EEG.
ARTEFACT_DOF = 30.0
# The further evidence that the first response in real EEG needs. Real EEG.
ARTEFACT_MARGIN = 1.0
# The prior power, in noise variances, of a merged source in the rest of a tile. Phantom.
TILE_REST = 8.0
# In a tile with more cells, that is spread too thinly to matter. Phantom.
LONGEST_REST = 32

# --- The test of each dipole

# The share of a response's power that a head model typically misses. It is the prior for
# weak responses, and the least that is tolerated in EEG. People.
TYPICAL_ERROR = 0.01
# The least that is tolerated in MEG, whose head models are better. Phantom, 3 mm off.
MEG_FLOOR = 0.001
# A false dipole removes up to so many times the head model's error that it leaves.
# Wrong heads.
ERROR_GAIN = 11.0
# Scattered error along a dipole's field, over that along other directions. Phantom.
SCATTER_GAIN = 2.5
# No head model misses more of the signal than this; the rest is a poor fit. Wrong heads.
POOR_FIT = 0.2
# An adult's, in metres.
HEAD_RADIUS = 0.09
# In metres, how far homologous areas may lie from mirror images, and the widest patch
# that is one source. Anatomy.
MIDLINE = 0.02
# Dipoles are moved until a step gains under one noise variance. Theory.
TOLERANCE = 1.0

# --- Probabilities, which do not change the count

# The coefficients that ``python calibrate.py`` prints.
FALSE_SOURCE = (-1.72, -1.45, -0.88)
MISSED_SOURCE = (-1.81, 0.67, 1.95, -0.07)
MISSED_ALL = (-3.64, 4.19)
# The probability that n_sources_range holds at least.
RANGE_PROBABILITY = 0.85
