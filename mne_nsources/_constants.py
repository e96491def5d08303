"""The numbers of the default method that can change a count.

Each has its reason and its source: theory, or the scenario of ``benchmarks/suites.py``
that set it. ``benchmarks/sensitivity.py`` moves each down and up.
"""

# --- Reading the recording

# A variance from fewer samples is off by over 70%. Theory.
FEW_SAMPLES = 4
# With so many trials, or samples for each direction, more no longer change the count.
# Planted responses.
ENOUGH_SAMPLES = 16
# So many times the usual amplitude is a response, not noise. The three-sigma rule.
RESPONSE_AMPLITUDE = 3.0
# Sensor noise keeps the eigenvalues from falling by this factor in one step, so such a
# cliff marks lost rank. The steps of real people's recordings stay under 3.
CLIFF = 30.0

# --- The noise

# The window's noise has at most so many times the power that the baseline predicts, and
# what is louder is a response. Real people, against real EEG noise.
LOUDER = 2.0
# Below the baseline's slowest cosine, the noise's power rises as the frequency to minus
# this power. It lies between 1/f noise and a random walk. Real EEG noise.
DRIFT_SLOPE = 1.5
# The power of blinks and eye movements, over that of the other noise, in an average
# whose covariance is unknown. Real EEG noise.
EYES = 3.0
# A smaller share of a variance counts for nothing: a mode that a filter has emptied, or a
# correction that may be chance. Filtered noise, and the phantom.
NEGLIGIBLE = 0.05
# The noise variance along one field is known as if from so many samples, that is, to 22%.
# Real EEG noise.
NOISE_DOF = 40.0

# --- The search

# A gain is thinned to so many values for the scans, about 12 mm at 306 channels, where that
# at least halves it. This is for speed alone, since the choice of locations can decide a
# count. Real people.
SCANNED_VALUES = 1_000_000
# How many of its fields rank the tiles. With fewer, a response is found only by luck.
# Real people.
N_PROBES = 400
# The best candidates of a rough search that get an exact one. Weak peaks in MEG.
N_FINALISTS = 16
# The prior power, in noise variances, of a merged source in the rest of a tile. Phantom.
TILE_REST = 8.0

# --- The error of a dipole model

# The share of a dipole's power that an EEG model misses at least, and that each electrode
# misses on its own. Wrong heads, and real people.
EEG_ERROR = 0.01
# The share of a response's error across dipoles that counts as noise along them. With
# none, planted and phantom counts get more false dipoles. With more, real pairs are lost.
ACROSS = 0.6
# A false dipole gains up to so many times the error that the dipoles leave. In EEG the
# electrodes' error has taken up part of it already. Wrong heads.
EEG_GAIN = 3.0
MEG_GAIN = 20.0
# No false dipole gains a larger share than this. Planted responses in MEG.
MOST_ERROR = 0.17
# In metres, the widest patch that is one source, and how far homologous areas may lie
# from mirror images. Anatomy.
PATCH_WIDTH = 0.02
# The further evidence that two dipoles need if they lie closer together than a
# patch's width, in the worst head model. Its size is from the phantom, against the auditory
# recording. It also keeps simulated patches in a wrong head from splitting.
NEIGHBOUR_PRICE = 10.0
