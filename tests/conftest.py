"""Fixtures that all tests share."""

import os
from functools import partial
from pathlib import Path

# Before NumPy loads: parallel tests of small matrices only fight over threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# The user's own cache is left alone, and later runs need not solve the head again.
os.environ.setdefault(
    "MNE_NSOURCES_CACHE_DIR",
    str(Path(__file__).parents[1] / ".pytest_cache" / "template"),
)

import matplotlib
import mne
import pytest

pytest.register_assert_rewrite("helpers")
from helpers import Head  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

# MNE 1.13 renamed this montage.
MONTAGE = (
    "colin27_1005"
    if "colin27_1005" in mne.channels.get_builtin_montages()
    else "standard_1005"
)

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


def local_or_fetched(name, fetch=None):
    """Return a path in the folder of real recordings, or else what MNE downloads."""
    if folder := os.environ.get("MNE_NSOURCES_TEST_DATA"):
        return Path(folder, name)
    if fetch and os.environ.get("MNE_NSOURCES_TEST_DOWNLOAD"):
        return fetch()
    other = ", or MNE_NSOURCES_TEST_DOWNLOAD=1 to download this one" if fetch else ""
    pytest.skip(f"Set MNE_NSOURCES_TEST_DATA to the folder of real recordings{other}.")


@pytest.fixture(scope="session")
def data_folder():
    return local_or_fetched("")


@pytest.fixture(scope="session")
def sample_folder():
    """MNE's sample dataset; the folder of real recordings has only a few of its trials."""
    fetch = partial(mne.datasets.sample.data_path, update_path=False)
    return local_or_fetched("MNE-sample-data", fetch)


@pytest.fixture(scope="session")
def ongoing_eeg():
    """Twelve minutes of one person's EEG, from PhysioNet."""
    fetch = partial(mne.datasets.eegbci.load_data, 1, [*range(3, 9)], update_path=False)
    found = local_or_fetched("people/ongoing_raw.fif.gz", fetch)
    if isinstance(found, Path):
        return mne.io.read_raw_fif(found, preload=True)
    runs = [mne.io.read_raw_edf(name, preload=True) for name in found]
    raw = mne.concatenate_raws(runs)
    mne.datasets.eegbci.standardize(raw)
    return raw.set_montage(MONTAGE, verbose="error")
