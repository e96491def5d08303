"""The averaged EEG responses of 61 real people, from four studies."""

from dataclasses import dataclass
from functools import cache

import mne
import numpy as np
from scenarios import Case, data_folder

STUDIES = "adults", "children", "tones", "words"
# A plain response reaches so many times the baseline's RMS, within so many seconds.
PLAIN, EARLY = 7, 0.35
FINE, COARSE = 7.5, 9.0  # Grids, in millimetres.
N_FREE = 5000  # The stand-in covariance is taken for well estimated.


@dataclass(frozen=True)
class Response:
    """One condition of one person."""

    study: str
    evoked: mne.Evoked
    cov: mne.Covariance

    def case(self, with_cov=False, spacing=FINE, tmax=None):
        """Return the arguments of the bare call."""
        cov = self.cov if with_cov else None
        return Case(self.evoked, _forward(self.study, spacing), cov, None, tmax)


def sphere_forward(info, spacing=FINE):
    """Return the forward that someone without an MRI would make for EEG."""
    sphere = mne.make_sphere_model("auto", "auto", info)
    src = mne.setup_volume_source_space(
        pos=spacing, sphere=sphere, mindist=3, exclude=5
    )
    return mne.make_forward_solution(info, None, src, sphere)


@cache
def read_study(study):
    """Return each person's conditions."""
    names = sorted((data_folder() / "groups" / study).glob("*-ave.fif"))
    return [mne.read_evokeds(name) for name in names]


@cache
def _forward(study, spacing):
    return sphere_forward(read_study(study)[0][0].info, spacing)


def _covariances(people):
    """Stand in for the missing trials: half a person's baselines, and half the group's."""
    scatters = []
    for conditions in people:
        quiet = np.hstack(
            [np.sqrt(e.nave) * e.data[:, e.times <= 0] for e in conditions]
        )
        scatters.append(quiet @ quiet.T / quiet.shape[1])
    traces = np.trace(scatters, axis1=1, axis2=2)[:, None, None]
    blends = (scatters + traces * np.mean(scatters / traces, axis=0)) / 2
    info = people[0][0].info
    return [mne.Covariance(c, info.ch_names, [], info["projs"], N_FREE) for c in blends]


def early_peak(evoked):
    """Return the map at the early peak, and its RMS over the baseline's."""
    potentials = evoked.data - evoked.data.mean(axis=0)
    early = potentials[:, (evoked.times > 0) & (evoked.times < EARLY)]
    field = early[:, early.std(axis=0).argmax()]
    return field, field.std() / potentials[:, evoked.times <= 0].std()


@cache
def plain_responses():
    """Return the responses that nobody could miss."""
    return [
        Response(study, evoked, cov)
        for study in STUDIES
        for k, cov in enumerate(_covariances(read_study(study)))
        for evoked in read_study(study)[k]
        if early_peak(evoked)[1] >= PLAIN
    ]


def real_course(times, rng):
    """Return the first principal component of one of them, which fills the window."""
    evoked = plain_responses()[rng.integers(len(plain_responses()))].evoked
    course = np.linalg.svd(evoked.data - evoked.data.mean(axis=0), False)[2][0]
    return lambda delay: np.interp(times - delay, evoked.times, course)
