"""Time and memory of the default method, as ratios to peers in the same run."""

import subprocess
import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

import mne
import numpy as np
from mne.beamformer import apply_dics_csd, make_dics
from mne.time_frequency import csd_multitaper

from mne_nsources import estimate, estimate_epochs
from mne_nsources.simulation import make_info, make_sphere_forward, simulate_evoked

from . import heads, recordings, scenarios
from .common import SEED, report
from .events import FIRING, N_EVENTS
from .scenarios import phantom

# Grid spacing in mm, and samples in the window.
SIZES = ((5.0, 50), (5.0, 500), (2.93, 50))


def seconds(job, repeats=3):
    """Return the shortest of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def megabytes(job):
    """Return the most memory that a job allocates above its inputs."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return round(peak / 1e6)


def measure(spacing, n_times):
    """Return one row of the table."""
    info = make_info()
    forward, truth = (make_sphere_forward(info, spacing=mm) for mm in (spacing, 9.3))
    made = [
        simulate_evoked(truth, info, 3, n_times=n_times, min_distance=0.04, rng=k)
        for k in range(6)
    ]
    evokeds, cov, gain = (
        [m.evoked for m in made],
        made[0].noise_cov,
        forward["sol"]["data"],
    )
    assert estimate(evokeds[0], forward, cov).n_sources == 3
    first = seconds(lambda: estimate(evokeds[0], forward, cov))
    further = (seconds(lambda: estimate(evokeds, forward, cov), 1) - first) / (
        len(evokeds) - 1
    )
    whitening = seconds(lambda: np.eye(306) @ gain)
    window = evokeds[0].copy().crop(0)
    rap = seconds(
        lambda: mne.beamformer.rap_music(window, forward, cov, n_dipoles=3), 1
    )
    rap_memory = (
        megabytes(lambda: mne.beamformer.rap_music(window, forward, cov, n_dipoles=1))
        if spacing == 5
        else "n/a"
    )
    return [
        f"{forward['nsource']:,}",
        n_times,
        f"{first:.2f}",
        f"{rap / first:.0f}",
        f"{rap / further:.0f}",
        f"{first / whitening:.1f}",
        f"{megabytes(lambda: estimate(evokeds[0], forward, cov))} ({gain.nbytes / 1e6:.0f})",
        rap_memory,
    ]


def real_row(name, evokeds, forward, cov, n_dipoles, tmin=0.0, tmax=None):
    """Time each average alone, all in one list, and RAP-MUSIC on the first."""
    job = partial(estimate, tmin=tmin or None, tmax=tmax, verbose="error")
    alone = [seconds(partial(job, evoked, forward, cov)) for evoked in evokeds]
    together = seconds(partial(job, [evokeds[0], *evokeds], forward, cov))
    first, further = np.mean(alone), (together - alone[0]) / len(evokeds)
    window = evokeds[0].copy().crop(tmin, tmax)
    rap = seconds(partial(mne.beamformer.rap_music, window, forward, cov, n_dipoles), 2)
    ratios = (f"{rap / ours:.0f}" for ours in (first, further))
    return [name, f"{forward['nsource']:,}", n_dipoles, f"{first:.2f}", *ratios]


def sample_meg():
    """Return the sample's MEG evokeds, a forward in a one-layer BEM, and the covariance."""
    evokeds = mne.read_evokeds(recordings.sample_file("-ave"), baseline=(None, 0))
    cov = mne.read_cov(recordings.sample_file("-cov"))
    return [evoked.pick("meg") for evoked in evokeds], heads.sample_forward(1), cov


def real_rows():
    """Time uncropped averages of the phantom in 54-94 ms, and the sample's bare call."""
    for count in 1, 2, 3:
        cases = [phantom(count, np.random.default_rng([count, k])) for k in range(6)]
        given = [case.inst for case in cases], cases[0].forward, cases[0].noise_cov
        yield real_row("Phantom, 54-94 ms", *given, count, 0.054, 0.094)
    yield real_row("Sample, MEG, 0-500 ms", *sample_meg(), 2)


def _event_row(array):
    """Time each further event against three ways to call estimate."""
    rng = np.random.default_rng(SEED)
    firing = rng.permutation(np.tile(FIRING["Two, at three to one"], (3, 1)))
    case = scenarios.events(firing, rng, array)
    some, noise = case.inst[:N_EVENTS], case.inst[:N_EVENTS].crop(tmax=0)
    options = {"forward": case.forward, "verbose": "error"}
    few, many = (
        seconds(partial(estimate_epochs, epochs, **options), 1)
        for epochs in (some, case.inst)
    )
    further = (many - few) / (len(case.inst) - N_EVENTS)

    def one_by_one(**more):
        return np.mean(
            [
                seconds(partial(estimate, some[k], **options, **more), 1)
                for k in range(10)
            ]
        )

    calls = (
        seconds(partial(estimate, some, **options)),
        one_by_one(noise=noise),
        one_by_one(noise_cov=case.as_given("cov").noise_cov),
    )
    return [array, *(f"{further / call:.2f}" for call in calls)]


def _dics(raw, forward, fmin, fmax):
    """Localise a band's power in one recording, as an MNE user would."""
    epochs = mne.make_fixed_length_epochs(raw, 2.0, preload=True)
    csd = csd_multitaper(epochs, fmin=fmin, fmax=fmax).mean()
    return apply_dics_csd(csd, make_dics(raw.info, forward, csd))


def _dics_row(count):
    """Time a minute of EEG against rest, with a band and without."""
    case = scenarios.rhythms(count, np.random.default_rng([SEED, count]), design="raw")
    band = case.options["fmin"], case.options["fmax"]
    peer = seconds(partial(_dics, case.inst, case.forward, *band))
    jobs = case.run, partial(case.run, fmin=None, fmax=None)
    return [count, *(f"{seconds(job) / peer:.1f}" for job in jobs)]


def start_up():
    """Time the start of the package and of its command, against MNE's."""
    python, command = (
        [sys.executable, "-c"],
        Path(sys.executable).with_name("mne-nsources"),
    )
    pairs = {
        "``mne-nsources --help`` over ``import mne``": (
            [command, "--help"],
            "import mne",
        ),
        "``import mne_nsources`` over ``import mne``": (
            [*python, "import mne_nsources"],
            "import mne",
        ),
        "Loading ``estimate`` over loading ``mne.Evoked``": (
            [*python, "from mne_nsources import estimate"],
            "from mne import Evoked",
        ),
    }
    rows = []
    for name, (ours, theirs) in pairs.items():
        ours, theirs = (
            seconds(partial(subprocess.run, one, check=True, capture_output=True))
            for one in (ours, [*python, theirs])
        )
        rows.append([name, f"{ours / theirs:.2f}"])
    report("start_up", ["In a new process", "Ratio of times"], rows)


def main():
    """Time the default against RAP-MUSIC and DICS, and single events against calls."""
    header = [
        "Recording",
        "Locations",
        "Dipoles that RAP-MUSIC seeks",
        "Our first call (s)",
        "Times faster than RAP-MUSIC",
        "The same for each further Evoked",
    ]
    report("speed_real", header, list(real_rows()))
    header = ["Sensors", f"Share of a call on {N_EVENTS} epochs"]
    header += ["Share of a call on one epoch, with all baselines as noise"]
    header += ["Share of a call on one epoch, with a ready covariance"]
    report("events_cost", header, map(_event_row, ("eeg", "neuromag")))
    header = ["Sources", "Time with a band, over that of DICS", "The same with no band"]
    report("rhythms_cost", header, map(_dics_row, (0, 2, 4)))
    header = [
        "Locations in the forward",
        "Samples in the window",
        "First call (s)",
        "Times faster than RAP-MUSIC",
        "The same for each further Evoked",
        "First call, as a multiple of whitening the gain",
        "Our memory, and the gain's size (MB)",
        "RAP-MUSIC's memory (MB)",
    ]
    report("speed", header, [measure(*size) for size in SIZES])
