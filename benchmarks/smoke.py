"""A quick check that the benchmark still runs, and measures what a user's call does."""

import numpy as np

from mne_nsources.selection._decision import fitted_network

from . import recordings
from .__main__ import COMMANDS, function_of
from .decision import fit_case, fit_network, outcome
from .scenarios import draw

SIMULATED = [
    ("Exact heads, white noise", count, k) for count in (1, 2, 3) for k in (0, 1)
]
REAL = [
    ("Phantom, 0-160 ms", 2, 0),
    ("EEG, weak peaks", 2, 0),
    ("Rhythms, EEG", 1, 0),
    ("Noise, EEG at random times", 0, 0),
]


def main():
    """Load every command, and fit and score a few cases."""
    assert all(callable(function_of(command)) for command in COMMANDS)
    keys = [
        ("Exact heads, white noise", 0, 0),
        *SIMULATED,
        *REAL * recordings.has_data(),
    ]
    cases = [fit_case(*key) for key in keys]
    for key, case in zip(keys, cases, strict=True):
        surplus = min(draw(*key).run().n_sources - case.truth, 1)
        assert outcome(case, fitted_network())[0] == surplus, key
    network = fit_network(cases)
    assert np.mean([outcome(case, network)[0] == 0 for case in cases]) > 0.8
    print(
        f"{len(COMMANDS)} commands load, and {len(cases)} cases count as a user's call does."
    )
