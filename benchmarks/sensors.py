"""Count the same responses in MEG alone, and with ever more electrodes beside it."""

import numpy as np
import people
from artefacts import TEN_TWENTY
from common import count_columns, percent, report
from joblib import Parallel, delayed
from suites import SEED

from mne_nsources import estimate

TRUTHS, REPEATS = range(1, 5), 10
ELECTRODES = {
    "None": [],
    "7": ["Fp1", "Fp2", "T7", "Cz", "T8", "O1", "O2"],
    "19": TEN_TWENTY,
}


def outcomes(truth, repeat):
    """Tell for each set of electrodes, and for all 64, whether the count is right."""
    case = people.person(truth, np.random.default_rng([SEED, truth, repeat]), "both")
    meg = case.inst.copy().pick("meg").ch_names
    given = case.inst, case.forward, case.noise_cov
    return [
        estimate(*given, picks=picks, verbose="error").n_sources == truth
        for picks in (*(meg + names for names in ELECTRODES.values()), None)
    ]


if __name__ == "__main__":
    jobs = (delayed(outcomes)(truth, k) for truth in TRUTHS for k in range(REPEATS))
    rows = [
        [name, *map(percent, right.reshape(len(TRUTHS), -1)), percent(right)]
        for name, right in zip(
            [*ELECTRODES, "64"],
            np.transpose(Parallel(n_jobs=-1, backend="multiprocessing")(jobs)),
            strict=True,
        )
    ]
    header = ["Electrodes beside MEG", *count_columns(TRUTHS), "Mean (% right)"]
    report("sensors", header, rows)
