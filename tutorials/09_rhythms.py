"""
The sources of alpha and mu rhythms
===================================

A rhythm has no fixed phase, so averaging removes it. With ``fmin`` and ``fmax`` we count
the sources whose power in a band differs from the noise's; see :ref:`rhythms`. The
recordings are one person's from PhysioNet :footcite:p:`SchalkEtAl2004`, and are not
cleaned in any way.
"""

# %%
import mne
from mne.datasets import eegbci

import mne_nsources

mne.set_log_level("ERROR")


def read(runs):
    """Return some runs as one recording, with standard electrode positions."""
    files = eegbci.load_data(26, runs, update_path=False)
    raw = mne.concatenate_raws([mne.io.read_raw_edf(file) for file in files])
    eegbci.standardize(raw)
    # MNE 1.13 renamed this montage.
    is_new = "colin27_1005" in mne.channels.get_builtin_montages()
    return raw.set_montage("colin27_1005" if is_new else "standard_1005")


eyes_open, eyes_closed, fists = read([1]), read([2]), read([3, 7, 11])
sphere = mne.make_sphere_model("auto", "auto", eyes_open.info)
src = mne.setup_volume_source_space(pos=7.5, sphere=sphere, exclude=5)
forward = mne.make_forward_solution(eyes_open.info, None, src, sphere)

# %%
# Alpha: one recording against another
# ------------------------------------
# Closing the eyes raises alpha at the back of the head. A source whose power ratio is
# under 1 was stronger with open eyes, as a muscle at the edge of the head can be.
alpha = mne_nsources.estimate(eyes_closed, forward, noise=eyes_open, fmin=8, fmax=13)
alpha.plot_overview()
alpha

# %%
# With no other recording, the band is compared with the frequencies on either side.
mne_nsources.estimate(eyes_closed, forward, fmin=8, fmax=13)

# %%
# Mu: single trials against their baseline
# ----------------------------------------
# The mu rhythm of the sensorimotor cortex has a part near 10 Hz and one near 20 Hz. In
# this person, it is the second that falls when the right fist is clenched. The strongest
# source lies in the left hemisphere.
events, codes = mne.events_from_annotations(fists)
epochs = mne.Epochs(fists, events, codes["T2"], tmin=-3, tmax=3.5, preload=True)
mu = mne_nsources.estimate(epochs, forward, tmin=0.5, fmin=15, fmax=28)
mu.plot_overview()
mu.to_data_frame()[["source", "x", "y", "z", "frequency", "power_ratio"]]

# %%
# .. footbibliography::
