"""The numbers of the default method that can change a count, one for each rule.

Each has its reason, and its source: theory, or the scenario of ``benchmarks/`` that set it.
``python -m benchmarks try NAME=VALUE`` scores another value.
"""

# --- The noise of a window

# With so many trials, how they differ shows the noise, and their signs can be flipped. Among
# fewer, a response that varies would pass for noise. Planted responses.
MIN_TRIALS = 16
# A variance from fewer modes is off by over 70%. Theory.
MIN_MODES = 4
# A mode with less than this share of the usual power was emptied by a filter. Filtered noise.
EMPTY_MODE = 0.05
# In Hz, how far from 50 and 60 Hz the modes are left out as mains hum. Real EEG noise.
MAINS_WIDTH = 2.0
# A blend of covariances gets its full weight once the median mode gains this much
# log-likelihood. A smaller gain may be chance, and would cost a new whitening of the gain for
# each recording of a list. Phantom.
BLEND_GAIN = 0.05
# The power of blinks and eye movements, over that of the other noise, in an average whose
# covariance is unknown. With less, real blinks leave a source; with more, real ones are lost.
EYE_NOISE = 1.0
# Below the baseline's slowest cosine, the noise's power rises as the frequency to minus
# this power. It lies between 1/f noise and a random walk. Real EEG noise.
DRIFT_SLOPE = 1.5
# A baseline that went into the covariance looks at most so many times too quiet. Real EEG
# noise with short baselines.
MAX_IN_SAMPLE_BIAS = 4.0
# The window's own power weighs as so many samples of noise for each mode. Planted responses.
WINDOW_SAMPLES = 16
# The window's noise has at most so many times the power that the baseline predicts, and
# what is louder is a response. Real people, against real EEG noise.
MAX_NOISE_GROWTH = 2.0
# With no baseline, a spectrum is flat if its quartiles lie within this factor. White noise.
FLAT_SPECTRUM = 2.0
# A principal component is signal if it has so many times the power of the noise's largest,
# which allows for noise that is not quite white. The spiked model.
CLEAR_COMPONENT = 2.0
# No noise that is measured counts as less than this share of what was expected, so that data
# without noise give finite statistics. Simulations.
NOISE_FLOOR = 0.05

# --- Every detector

# A field fades out of the fit over this much evidence below the threshold. Real people.
FADING_EVIDENCE = 1.0
# The noise's variance along one field is known as if from so many samples, that is, to 22%.
# Real EEG noise.
NOISE_DOF = 40.0
# A gain is thinned to so many values for the scans, about 12 mm at 306 channels, where that
# at least halves it. This is for speed alone. Real people.
SCANNED_VALUES = 1_000_000
# A further component with less of the power that all explain is within the error of any head
# model. Real groups.
MIN_COMPONENT_SHARE = 0.03

# --- Brief responses

# How many dipoles' fields rank the tiles. With fewer, a response is found only by luck.
# Real people.
N_PROBES = 400
# The best tiles of that ranking, which get a scan of all dipoles. Weak peaks in MEG.
N_FINALISTS = 16
# Tiles are ranked against so many times the noise, or a long tile along a noisy field would
# outrank any brief one. Planted responses.
RANKING_NOISE = 2.0
# The mean noise of all fields weighs as so many samples in that of one field. Real EEG noise.
LEVEL_PRIOR = 40.0
# A time course is the mean over so many of its best tiles. Real people.
AVERAGED_TILES = 16
# The prior power, in noise variances, of a merged source in the rest of a tile. Phantom.
TILE_PRIOR_VARIANCE = 8.0
# The fields' error is measured on at least so many of the slowest modes. Real people.
MIN_NOISE_MODES = 16

# --- The global field power

# The noise that each electrode is given, as a share of the mean variance, so that a smooth
# field is not whitened away. Halves of real trials, against real EEG noise.
MILD_LOADING = 1.0
# As MAX_NOISE_GROWTH, but the noise of all electrodes together grows less. The same.
FIELD_POWER_GROWTH = 1.5
# The level of that noise is known as if from so many values for each trial in the average,
# and from no more than the second number. Single epochs, and averages, of real EEG noise.
DOF_PER_TRIAL = 20.0
FIELD_POWER_DOF = 300.0
# A covariance gives the baseline's power if the two lie within this factor. Real trials.
COVARIANCE_MISMATCH = 3.0
# Otherwise a value of the baseline is worth this share, since it has set the whitening too.
# Real EEG noise.
BASELINE_CERTAINTY = 0.5
# In seconds. Activity that lasts twice as long is fitted with the mild whitening, if no dipole
# shows it. A spike or an early peak is briefer. Real spikes, against real trials.
BRIEF_DURATION = 0.05

# --- Trials and people

# In Hz. What trials share over the whole window lies below this. Real trials.
TRIALS_LOWPASS = 20.0
# The most modes of trials, and the most directions, that are tested. Speed.
TRIALS_MODES = 128
FLIP_DIRECTIONS = 32
# So many random signs give the null distribution's spread to about 10%. Theory.
N_FLIPS = 100
# People are fewer, and that distribution is then far from any law. So many signs count a
# chance of 1% to within a third. Theory.
GROUP_FLIPS = 1024
# Too few people get a sign for each mode, although one person's modes are not independent. The
# null distribution is then wider by about this factor. Groups of 3 to 7 with real noise.
FEW_PEOPLE_SPREAD = 1.4
# The noise that each direction is given in the test, as a share of the mean variance. Real
# trials.
FLIP_LOADING = 0.3
# The same for the fit to a group. A mean over many heads has little fine detail that one head
# model could get right. Real groups.
GROUP_LOADING = 1.0
# The same for a group's tests, of waveforms and by beamformers. Simulated groups.
GROUP_TEST_LOADING = 0.1
# The contrast that a shared change must pass, which is 10% of the power. Simulated groups in
# which everyone has another rhythm that changes.
GROUP_MARGIN = 0.05
# In metres along each axis, and in radians, how far a shared source lies and faces from its usual
# place and direction in one person. Anatomy.
PERSON_PLACE = 0.005
PERSON_DIRECTION = 0.4
# The sensors' own noise in one person's fit, as a share of the covariance's. Simulated groups.
OWN_LOADING = 0.25
# So many resamplings of the people give a position's error to about 10%. Theory.
N_RESAMPLINGS = 48

# --- Changes of power

# In Hz, the width of the bands that are tried if none is given, which is that of alpha.
BAND_WIDTH = 4.0
# A prior covariance weighs as so many columns for each direction, the fewest from which a
# beamformer loses under half of its gain (Reed, Mallett and Brennan, 1974).
PRIOR_COLUMNS = 2.0
# Two conditions are scaled to lie within this factor of power. Unlike recordings.
MAX_IMBALANCE = 2.0
# The columns of the gain that each band scans, about a 12 mm grid, and the best of each kind
# of beamformer that are tested. Speed.
BEAMFORMER_FIELDS = 3000
BEAMFORMER_FINALISTS = 8
# The sensor noise, as a share of the mean variance, that the regularised beamformers
# assume. Real alpha and beta rhythms, whose fields no dipole has exactly.
BEAMFORMER_LOADING = 0.1
# So many principal components are tried as filters too, with this share of the false alarms.
# Real alpha rhythms.
LEADING_FILTERS = 8
LEADING_ALPHA = 0.05
# The usual dispersion weighs as so many segments in that of one filter. Real EEG noise.
DISPERSION_PRIOR = 40.0
# Real rhythms vary so many times more than Gaussian noise. Real EEG noise.
USUAL_DISPERSION = 2.0
# No two recordings are quite alike, so no ratio of powers is known better. Long recordings.
RATIO_ERROR = 0.05
# This share of the noise's power is taken off a field before it is projected out. Planted
# rhythms.
FIELD_SHRINKAGE = 0.5

# --- Transients

# A dipole fits an event, and two events are alike, if no larger share is left. Planted spikes.
TRANSIENT_MISFIT = 0.17
# In seconds. Events that are closer may be parts of one artefact. Real EEG noise.
TRANSIENTS_APART = 2.0
# The index of the Pareto tail of artefacts' powers. One event then needs 70 times the noise's
# largest power, and two need 8 times. Real EEG noise, against planted spikes.
TAIL_INDEX = 1.25
# Beside rhythms, a transient's field enters the fit with at most so many times the noise's
# power, or with the strongest rhythm's. Planted spikes.
MAX_TRANSIENT_POWER = 18.0

# --- Artefacts

# A field with so many times the noise's power at the sensors can be judged there. Real EEG
# noise, against planted responses.
MIN_SENSOR_SNR = 4.0
# The eyes leave at most this share of an artefact's power. Real blinks and eye movements.
EYE_MISFIT = 0.15
# They leave up to this share more of a real blink than the best dipole does. Up to twice as
# much, brain and eyes cannot be told apart. Real blinks, against planted spikes.
EYE_ERROR = 0.045
# In metres. The dipoles of a real blink press against the brain's floor, this near an eye.
NEAR_EYES = 0.065
# A further field of a blink has up to this share of its power. Four people's real blinks have
# under half as much.
BLINK_REMNANT = 0.1
# Distant sources leave at most this share of interference. A simulated heart.
DISTANT_MISFIT = 0.05
# A dipole leaves so many times as much as those, or as a current in the scalp. The same and
# simulated muscles, against the phantom's deep dipoles and real fields.
OUTSIDE_ADVANTAGE = 2.0
# One channel has to explain so many noise variances, about what a dipole needs. White noise.
CHANNEL_POWER = 30.0
# So many faulty channels may share a time course. Simulated loose electrodes.
MOST_OWN_CHANNELS = 3

# --- The fits

# Each electrode errs on its own, by this share of the strongest field's power. Wrong heads, and
# real fields.
ELECTRODE_ERROR = 0.01
# Where that field dwarfs the next, it errs by this share of the noise's power. A weak source beside
# a strong one.
MAX_ELECTRODE_ERROR = 0.05
# A head model's error leaves less of a signal than this. Wrong heads.
POOR_FIT = 0.2
# In a strong field, a gain of this share weighs as a gain that is just significant. Real fields.
MODEL_ERROR = 0.05
# The share of a dipole's power that a model misses at least, so that two gain nothing by
# cancelling. In MEG it is the precision of the gain. Wrong heads.
EEG_ERROR_FLOOR = 0.01
MEG_ERROR_FLOOR = 1e-4
# Activity with so many independent fields is widespread, and a dipole then needs so many times
# the power of the last of them. Real alpha rhythms.
WIDESPREAD_RANK = 8
WIDESPREAD_MARGIN = 4.0

# --- What one source is

# In metres, the widest patch that is one source. Anatomy.
PATCH_WIDTH = 0.02
# In metres, the least distance between two dipoles. Anatomy, and the phantom.
EEG_SPACING = 0.02
MEG_SPACING = 0.01
# A source turns if that gains so many times what is significant. Real people's steadiness.
TURN_COST = 3.0
# Two dipoles that lie further apart than a patch is wide are one source too, if turning loses
# no larger share of what the second one gains. Patches that turn, against real fields.
TURN_LOSS = 0.1
# In metres, how far homologous areas lie from mirror images along each axis. Anatomy.
MIRROR_WIDTH = 0.015
