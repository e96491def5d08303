"""The numbers of the default method and its whitening that can change a count.

Each has its reason and its source: theory, the literature, or the scenario of
``benchmarks/suites.py`` that set it. ``benchmarks/sensitivity.py`` moves each down and up.
"""

# --- Telling noise from signal

# A variance from fewer samples is off by over 70%. Theory.
FEW_SAMPLES = 4
# With so many trials, or samples for each direction, more no longer change the count.
# People.
ENOUGH_SAMPLES = 16
# At least this share of a baseline, of the components and of the sensors' directions is
# taken for noise. It is the breakdown point of a median. Theory.
NOISE_SHARE = 0.5
# So many times the usual amplitude is a response, not noise. The three-sigma rule.
RESPONSE_AMPLITUDE = 3.0
# A signal component has so many times the power of the noise's largest, which allows for
# noise that is not quite white. The spiked model, and people.
SIGNAL_MARGIN = 2.0
# Whitening that would change the variance by a smaller share is left out, so that white
# noise stays as it is and chance is not fitted. White noise, and the phantom.
NEGLIGIBLE = 0.03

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
# Without a baseline, noise with this share of independent samples is white, since slow
# sources leave some colour behind. Arrays.
NEARLY_WHITE = 0.6
# Spectra are followed down to -40 dB, past which a filter leaks more than it passes.
# Filtered noise.
SPECTRUM_FLOOR = 1e-4
# A time course with less of the usual variance is left out. It lies in a filter's edge,
# where the model is poor, or in a tile too long to hold much of a source. Filtered noise.
WEAKEST_MODE = 0.05
# How often the signal is taken out of a window and its spectrum fitted again; once leaves
# slow drift unmodelled. People.
SPECTRUM_ROUNDS = 2

# --- The search over time

# The bands of the tiling that end in each octave, and the tiles that cover each cell. It
# is the usual twofold redundancy of a time-frequency dictionary. Literature.
OVERLAP = 2
# Random dipoles that measure the noise, and scans of simulated noise; their errors are
# then under 10%. Theory.
N_PROBES = 200
# The tiles that get a full scan. With few, a weak response is found only by luck.
# Weak peaks in MEG, in ``benchmarks/rules.py``.
N_FINALISTS = 16
# The columns of the gain that are scanned, about a 12 mm grid. Speed.
N_FIELDS = 3000
# The factor on the number of tests for leaving the grid, and again for each angle by
# which a fixed dipole may then tilt. White noise.
OFF_GRID = 2.0
# The dipolar directions hold this share of the power of dipole fields. Phantom.
DIPOLAR_SHARE = 0.99
# Tiles are ranked against this quantile of their noise level, as significance is decided
# that far out in its tail. People.
CAUTION = 0.999
# After a learnt whitener, one field's noise variance is known as if from so many samples,
# to 14%; from half as many if the covariance is short. Brain noise.
WHITENER_DOF = 100.0
# The same in real EEG, where blinks and twitches give heavy tails: to 26%. Real EEG noise.
ARTEFACT_DOF = 30.0
# The prior power, in noise variances, of a merged source in the rest of a tile. Phantom.
TILE_REST = 8.0

# --- The test of each dipole

# The share of a response's power that a head model typically misses. It is the prior for
# weak responses, and the least that is tolerated in EEG. People.
TYPICAL_ERROR = 0.01
# The least that is tolerated in MEG, whose head models are better. Wrong heads.
MEG_FLOOR = 0.001
# A false dipole removes up to so many times the head model's error that it leaves.
# Wrong heads.
ERROR_GAIN = 11.0
# Scattered error along a dipole's field, over that along other directions. Phantom.
SCATTER_GAIN = 2.5
# No head model misses more of the signal than this; the rest is a poor fit. Wrong heads.
POOR_FIT = 0.2
# In metres, the widest patch that is one source, and how far homologous areas may lie
# from mirror images. Anatomy.
PATCH_WIDTH = 0.02
