"""The template head: its fields, the places that it gives, its time, and MNE's caps on it."""

import os
import subprocess
import sys
import tempfile

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy.spatial.distance import cdist

from mne_nsources import make_template_forward
from mne_nsources._template import N_POINTS, solve_bem, template_grid
from mne_nsources.prepare._cap import RAY_ORIGIN, surface

from . import heads, scenarios
from .common import RESULTS, SEED, report

N_FINE, N_PLACES = 3200, 30
LANDMARKS = "Nz", "Fpz", "Cz", "Oz", "T7"
# In a new process, after the imports that any forward needs.
TIMED = """
import sys, time, mne, mne_nsources
montage = mne.channels.make_standard_montage(sys.argv[1])
info = mne.create_info(montage.ch_names, 100.0, "eeg").set_montage(montage)
template, _ = mne_nsources.make_template_forward, mne.make_forward_solution
start = time.perf_counter()
if sys.argv[2] == "template":
    template(info)
else:
    sphere = mne.make_sphere_model("auto", "auto", info)
    src = mne.setup_volume_source_space(pos=7.5, sphere=sphere)
    mne.make_forward_solution(info, None, src, sphere)
print(time.perf_counter() - start)
"""


def cap(name):
    """Return the info of one of MNE's montages."""
    montage = mne.channels.make_standard_montage(name)
    return mne.create_info(montage.ch_names, 100.0, "eeg").set_montage(montage)


def electrodes(forward):
    """Return where the template has put each electrode."""
    return {ch["ch_name"]: ch["loc"][:3] for ch in forward["info"]["chs"]}


def fields():
    """Compare each location's three fields with those of a finer mesh."""
    ours, info = make_template_forward(cap("biosemi64")), cap("biosemi64")
    info.set_montage(
        mne.channels.make_dig_montage(electrodes(ours), coord_frame="head")
    )
    fine = mne.make_forward_solution(
        info, "fsaverage", template_grid(7.5), solve_bem(N_FINE)
    )
    ours, fine = (f["sol"]["data"].reshape(64, -1, 3) for f in (ours, fine))
    ours, fine = ours - ours.mean(axis=0), fine - fine.mean(axis=0)
    errors = np.linalg.norm(ours - fine, axis=(0, 2)) / np.linalg.norm(
        fine, axis=(0, 2)
    )
    header = [
        "Points of each surface",
        "Of the finer mesh",
        "Median difference (%)",
        "Largest (%)",
    ]
    report(
        "template_fields",
        header,
        [[N_POINTS, N_FINE, *(100 * np.percentile(errors, [50, 100])).round(1)]],
    )


def places():
    """Measure how far planted sources of another head come out from their MNI places."""
    (points, _, mni), errors = heads.true_cortex(), []
    options = {"caps": (64,), "forward": "template", "sizes": "weak", "given": "cov"}
    for repeat in range(N_PLACES):
        case = scenarios.planted(1, np.random.default_rng([SEED, repeat]), **options)
        result = case.run()
        found = result.to_data_frame().filter(like="mni_").to_numpy()[:1]
        errors += list(
            np.linalg.norm(
                found - 1e3 * mni[cdist(case.positions, points).argmin()], axis=1
            )
        )
    header = ["Sources", "Median error (mm)", "Nine in ten are within (mm)"]
    report(
        "template",
        header,
        [[len(errors), *np.percentile(errors, [50, 90]).round().astype(int)]],
    )


def time():
    """Time calls in new processes, against MNE's forward in a sphere."""
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | {"MNE_NSOURCES_CACHE_DIR": folder}

        def seconds(*arguments):
            return float(
                subprocess.check_output(
                    [sys.executable, "-c", TIMED, *arguments], env=env
                )
            )

        peer = seconds("biosemi64", "sphere")
        calls = {
            "The first on a machine": "biosemi32",
            "A new cap": "biosemi64",
            "That cap again": "biosemi64",
        }
        rows = [
            [name, f"{seconds(one, 'template') / peer:.2f}"]
            for name, one in calls.items()
        ]
    report("template_time", ["Call", "Time over that of a forward in a sphere"], rows)


def caps():
    """Draw each of MNE's EEG montages on the scalp, from the left and from above."""
    names = [
        n for n in mne.channels.get_builtin_montages() if not n.startswith("artinis")
    ]
    figure, axes = plt.subplots(
        -(-len(names) // 4), 8, figsize=(16, 15), layout="constrained"
    )
    scalp = surface("scalp")[0]
    for name, pair in zip(names, axes.reshape(-1, 2), strict=False):
        placed = electrodes(make_template_forward(cap(name), spacing=25))
        points = np.array(list(placed.values()))
        for one, (across, up, depth, sign) in zip(
            pair, [(1, 2, 0, -1), (0, 1, 2, 1)], strict=True
        ):
            seen = sign * (points - RAY_ORIGIN)[:, depth] > -0.005
            one.plot(*scalp[:, [across, up]].T, ".", color="0.85", markersize=2)
            one.plot(*points[seen][:, [across, up]].T, ".", markersize=4)
            for landmark in set(LANDMARKS) & set(placed):
                one.annotate(
                    landmark, placed[landmark][[across, up]], color="C3", size=7
                )
            one.set_aspect("equal")
        pair[0].set_title(name, size=9)
    for one in axes.flat:
        one.axis("off")
    figure.savefig(RESULTS / "template_caps.png", dpi=70)


def main():
    """Measure the template head."""
    fields()
    places()
    time()
    caps()
