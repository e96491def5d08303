"""Fixtures that all tests share."""

import os
from pathlib import Path

# Before NumPy loads: parallel tests of small matrices only fight over threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import matplotlib
import mne
import pytest

pytest.register_assert_rewrite("helpers")
from helpers import Head  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

matplotlib.use("agg")
mne.set_log_level("WARNING")
settings.register_profile(
    "quick",
    max_examples=4,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def meg():
    return Head.of("neuromag")


@pytest.fixture(scope="session")
def eeg():
    return Head.of("eeg")


@pytest.fixture(scope="session")
def opm():
    return Head.of("opm")


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("MNE_NSOURCES_TEST_DATA"):
        pytest.skip("Set MNE_NSOURCES_TEST_DATA to the folder of real recordings.")
    return Path(os.environ["MNE_NSOURCES_TEST_DATA"])
