"""The numbers of the whitening that the eigenvalue methods need.

The default method uses none of them.
"""

# A signal component has so many times the power of the noise's largest, which allows for
# noise that is not quite white. The spiked model.
SIGNAL_MARGIN = 2.0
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
