"""How time and memory grow with the number of trials. Run it with OMP_NUM_THREADS=1."""

from functools import partial

import mne
import numpy as np
import people
from common import report
from speed import megabytes, seconds
from suites import SEED

from mne_nsources import estimate

FEW, MANY = 100, 1000


def cost(sensors, n_trials):
    """Return the seconds and the megabytes of a count of two responses in so many trials."""
    rng = np.random.default_rng(SEED)
    case = people.person(2, rng, sensors)
    # The recording is too short for so many trials, so they overlap, with random signs.
    noise, n_times = people.noise(sensors)[1], len(case.inst.times)
    starts = rng.integers(noise.shape[1] - n_times, size=n_trials)
    trials = [rng.choice([-1, 1]) * noise[:, k : k + n_times] for k in starts]
    epochs = mne.EpochsArray(
        case.inst.data + trials, case.inst.info, tmin=case.inst.tmin, baseline=(None, 0)
    )
    job = partial(estimate, epochs, case.forward, max_sources=2, verbose="error")
    return np.array([seconds(job), megabytes(job)])


if __name__ == "__main__":
    rows = [
        [sensors.upper(), *(cost(sensors, MANY) / cost(sensors, FEW)).round(1)]
        for sensors in ("eeg", "meg")
    ]
    header = ["Sensors", "Time of 1,000 trials over that of 100", "The same for memory"]
    report("trials_growth", header, rows)
