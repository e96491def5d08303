"""The further numbers that can change a count of rhythms, each with its reason."""

# A prior covariance weighs as so many columns for each direction, the fewest from which a
# beamformer loses under half of its gain (Reed, Mallett and Brennan, 1974).
PRIOR_COLUMNS = 2.0
# The sensor noise, as a share of the mean variance, that the regularised beamformers
# assume. Real alpha and beta rhythms, whose fields no dipole has exactly.
LOADING = 0.1
# The electrodes' error is that of a response with the same power in so many samples.
# Planted and real rhythms.
PEAK_SAMPLES = 4.0
# A change with power in so many directions is widespread. Real alpha rhythms.
WIDESPREAD = 8
# A dipole needs so many times the power of a widespread change. A transient that does
# not recur needs so many times that of one that does. Real rhythms, and real EEG noise.
STANDS_OUT = 4.0
# A transient that recurs needs so many times the noise recording's largest power along
# its own field, or along any. Real EEG noise, against planted spikes.
RARE = 10.0
# In Hz, the width of the bands that are tried if none is given, which is that of alpha.
BAND_WIDTH = 4.0
# The columns of the gain that each band scans, about a 12 mm grid. Speed.
N_FIELDS = 3000
