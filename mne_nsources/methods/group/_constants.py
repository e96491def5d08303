"""The further numbers that can change a group's count, each with its reason."""

# So many random signs show a chance of 1% to within a third of it. Theory.
N_FLIPS = 999
# The sensor noise, as a share of the mean variance, that the test assumes. It only keeps
# the whitening finite. Simulated groups.
TEST_LOADING = 0.003
# The same for the fit. A mean over many heads has little fine detail that one head model
# could get right. Real groups.
FIT_LOADING = 1.0
# A shared component with less of the first one's power is within the model's error. Real
# groups.
LEAST_SHARE = 0.03
# A mirrored pair must leave at most this share of what one dipole leaves. Real groups,
# against simulated single sources.
PAIR_SHARE = 0.4
