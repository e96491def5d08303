"""The real recordings: where each comes from, and how it is read.

None comes with the package. ``MNE_NSOURCES_TEST_DATA`` names the folder that holds them.
"""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import mne
import numpy as np

from .common import show

PHYSIONET = "PhysioNet's eegmmidb (Schalk et al., 2004)"
GIRI = "GitHub, Amita-Giri/FRatio-based-Method-for-Source-Enumeration"
# Each path, what it holds, where it comes from, and what is known of its sources.
RECORDINGS = {
    "phantom": (
        "Sixteen single dipoles of the Neuromag phantom, by Taylor, Tadel and Mosher",
        f"Brainstorm's tutorial, as averaged in {GIRI}",
        "The dipoles are built into the phantom",
    ),
    "auditory": (
        "Binaural beeps in MEG, 166 trials",
        GIRI,
        "Two sources in 100-130 ms (Giri et al., 2023)",
    ),
    "published_thresholds.tsv": ("The F-ratio's thresholds", GIRI, "None"),
    "MNE-sample-data": (
        "MNE's sample dataset, with only the few trials of MNE's test data",
        "MNE-Python",
        "Both temporal lobes for tones, and the opposite occipital lobe for light",
    ),
    "people/left_auditory-ave.fif": (
        "The sample's whole left auditory average, in MEG and EEG",
        "GitHub, jasmainak/mne-workshop-brown",
        "Both temporal lobes, the right one first",
    ),
    "people/tones-ave.fif": (
        "59 tones in 31-channel EEG",
        "GitHub, BESA-GmbH/BESA-MATLAB-Scripts",
        "Both auditory cortices",
    ),
    "people/median_nerve-ave.fif": (
        "Up to 6,000 shocks in 256-channel EEG (Graichen et al., 2015)",
        "GitHub, ElsevierSoftwareX/SOFTX_2019_164",
        "A deep source near 14 ms, then the left sensory cortex",
    ),
    "people/spikes-epo.fif": (
        "Five interictal spikes in 75-channel EEG (Sohrabpour et al., 2020)",
        "GitHub, bfinl/FAST-IRES",
        "The left anterior temporal lobe, whose removal ended the seizures",
    ),
    "people/ongoing_raw.fif.gz": (
        "Twelve minutes of 64-channel EEG",
        f"{PHYSIONET}, subject 1, runs 3 to 8",
        "No source in an average at random times",
    ),
    "people/fields.npz": (
        "Thirteen maps of independent components in 64-channel EEG",
        f"FastICA of {PHYSIONET}, subjects 1, 26 and 2",
        "One source each",
    ),
    "groups/adults": (
        "Standard and novel sounds in 16 adults (Bonmassar et al., 2020)",
        "GitHub, FlorianScharf/PCA_Tutorial",
        "Both auditory cortices",
    ),
    "groups/children": (
        "The same in 16 children (Scharf et al., 2022)",
        "GitHub, FlorianScharf/PCA_Tutorial",
        "Both auditory cortices",
    ),
    "groups/tones": (
        "Tones in 19 people, by David Groppe and the Kutas lab",
        "GitHub, dmgroppe/Mass_Univariate_ERP_Toolbox",
        "Both auditory cortices",
    ),
    "groups/words": (
        "Words and nonwords in 10 people, by Giorgio Arcara",
        "GitHub, cran/erpR",
        "A plain response has at least one source",
    ),
    "groups/eyes_open": (
        "A minute of rest of three people",
        f"{PHYSIONET}, subjects 2, 3 and 26, run 1",
        "No source in an average at random times",
    ),
    "groups/eyes_closed": (
        "The same with closed eyes",
        f"{PHYSIONET}, subjects 2, 3 and 26, run 2",
        "Alpha rises at the back",
    ),
    "groups/fist": (
        "Six minutes of clenching a fist",
        f"{PHYSIONET}, subject 26, runs 3, 7 and 11",
        "Beta falls on the opposite side",
    ),
    "trials/priming-epo.fif": (
        "200 words in 32-channel EEG, by Marijn van Vliet",
        "GitHub, wmvanvliet/posthoc",
        "What is real repeats in other trials",
    ),
    "trials/cueing-epo.fif": (
        "80 cued targets in 19-channel EEG, by Matt Craddock",
        "GitHub, craddm/eegUtils",
        "What is real repeats in other trials",
    ),
    "trials/targets-epo.fif": (
        "120 targets in 64-channel EEG",
        f"{PHYSIONET}, subject 26, runs 3 to 14",
        "What is real repeats in other trials",
    ),
    "eeg/visual_raw.fif": (
        "Four minutes of 30-channel EEG, with 80 visual targets",
        "EEGLAB's tutorial",
        "A P300, and no source in an average at random times",
    ),
    "ctf": ("Half a second of CTF data", "MNE-Python's test data", "None"),
    "empty_room": ("A second of an empty room", "MNE-Python's test data", "None"),
}
STUDIES = "adults", "children", "tones", "words"
# A plain response reaches so many times the baseline's RMS, within so many seconds.
PLAIN, EARLY = 7, 0.35
WELL_ESTIMATED = 5000  # The degrees of freedom of a covariance that stands in.


def has_data():
    """Tell whether the folder of recordings is named."""
    return "MNE_NSOURCES_TEST_DATA" in os.environ


def path_of(recording, *parts):
    """Return the path of one of the `RECORDINGS`, or of a file in it."""
    if not has_data():
        raise SystemExit("Set MNE_NSOURCES_TEST_DATA to the folder of real recordings.")
    assert recording in RECORDINGS, f"Say in RECORDINGS where {recording} comes from."
    return Path(os.environ["MNE_NSOURCES_TEST_DATA"], recording, *parts)


def sample_file(ending):
    """Return the path of one of the sample recording's files."""
    return path_of("MNE-sample-data", "MEG", "sample", f"sample_audvis{ending}.fif")


@cache
def averages(name):
    """Return the averages and the covariance of "phantom" or "auditory".

    Giri et al. passed them through their LPC filter. They carry MNE's canonical Neuromag
    array, with a fitted head position for the phantom and a guessed one for the person.
    """
    evokeds = mne.read_evokeds(path_of(name, f"{name}-ave.fif"))
    return evokeds, mne.read_cov(path_of(name, f"{name}-cov.fif"))


def rest(person, eyes):
    """Return a minute of rest, with the eyes "open" or "closed"."""
    path = path_of(f"groups/eyes_{eyes}", f"sub-{person}_raw.fif.gz")
    return mne.io.read_raw_fif(path, preload=True)


def fist():
    """Return subject 26 clenching the left or the right fist."""
    return mne.io.read_raw_fif(
        path_of("groups/fist", "sub-26_raw.fif.gz"), preload=True
    )


@cache
def ongoing(person):
    """Return minutes of one person's 64-channel EEG, at 0.5 to 40 Hz."""
    if person == "01":
        parts = [
            mne.io.read_raw_fif(path_of("people/ongoing_raw.fif.gz"), preload=True)
        ]
    elif person == "26":
        parts = [fist()]
    else:
        parts = [rest(person, "open"), rest(person, "closed")]
    data = np.hstack([part.filter(0.5, 40).get_data() for part in parts])
    return mne.io.RawArray(data, parts[0].del_proj().info)


@cache
def visual_raw():
    """Return the EEG of EEGLAB's tutorial."""
    return mne.io.read_raw_fif(path_of("eeg/visual_raw.fif"), preload=True).pick("eeg")


@cache
def trials(name):
    """Return the epochs of "priming", "cueing", "targets" or "visual"."""
    if name == "visual":
        events = mne.events_from_annotations(visual_raw(), {"square": 1})[0]
        return mne.Epochs(visual_raw(), events, preload=True)
    return mne.read_epochs(path_of(f"trials/{name}-epo.fif"))


@cache
def study(name):
    """Return each person's conditions."""
    files = sorted(path_of(f"groups/{name}").glob("*-ave.fif"))
    return [mne.read_evokeds(file) for file in files]


@dataclass(frozen=True)
class Response:
    """One condition of one person, and a covariance that stands in for its trials."""

    study: str
    evoked: mne.Evoked
    cov: mne.Covariance


def _covariances(people):
    """Blend each person's baselines half and half with those of the group."""
    scatters = []
    for conditions in people:
        quiet = np.hstack(
            [np.sqrt(e.nave) * e.data[:, e.times <= 0] for e in conditions]
        )
        scatters.append(quiet @ quiet.T / quiet.shape[1])
    traces = np.trace(scatters, axis1=1, axis2=2)[:, None, None]
    blends = (scatters + traces * np.mean(scatters / traces, axis=0)) / 2
    info = people[0][0].info
    return [
        mne.Covariance(blend, info.ch_names, [], info["projs"], WELL_ESTIMATED)
        for blend in blends
    ]


def early_peak(evoked):
    """Return the map at the early peak, and its RMS over the baseline's."""
    potentials = evoked.data - evoked.data.mean(axis=0)
    early = potentials[:, (evoked.times > 0) & (evoked.times < EARLY)]
    field = early[:, early.std(axis=0).argmax()]
    return field, field.std() / potentials[:, evoked.times <= 0].std()


@cache
def plain_responses():
    """Return the responses of the four studies that nobody could miss."""
    return [
        Response(name, evoked, cov)
        for name in STUDIES
        for person, cov in zip(study(name), _covariances(study(name)), strict=True)
        for evoked in person
        if early_peak(evoked)[1] >= PLAIN
    ]


def main():
    """List the recordings, and where each comes from."""
    rows = [[path, *facts] for path, facts in RECORDINGS.items()]
    show("Recordings", ["Path", "What it holds", "From", "What is known"], rows)
