"""The numbers of the whitening that the eigenvalue methods need.

The default method uses none of them.
"""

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
# How often the signal is taken out of a window and its spectrum fitted again; once leaves
# slow drift unmodelled. Real EEG noise.
SPECTRUM_ROUNDS = 2
# A mode with less than this share of the usual variance was emptied by a filter.
WEAKEST_MODE = 0.05
# With so many samples of noise for each direction, more no longer change a count.
SAMPLES_PER_DIRECTION = 16
# The trials that measure each mode's variance, however long the window is.
LEAST_REPLICATES = 16
# The samples for each direction that single events keep of their shared noise. Memory.
KEPT_PER_DIRECTION = 4
# So many baselines or trials fit the spectrum as well as all would. Speed.
FITTED_STRETCHES = 16
# Trials with more samples than this show the spectrum, even if the baseline is longer.
SHORTEST_TRIAL = 16
# A stretch with fewer samples shows no spectrum.
SHORTEST_STRETCH = 4
# The most coefficients of the spectrum's model.
MAX_ORDER = 64
# Noise with this share of independent samples is taken for white.
WHITE_SHARE = 0.95
# The slowest cosines, which show whether a stretch has had its mean removed.
MEAN_CHECK_COSINES = 4
# A correction of the covariance that gains less log-likelihood for each value may be chance.
LEAST_GAIN = 0.05
# A variance from fewer columns of noise is off by over 70%.
FEWEST_COLUMNS = 4
# A source with so many times the baseline's amplitude may have leaked into it.
LEAKAGE_AMPLITUDE = 3.0
