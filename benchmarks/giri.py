"""Figures 2 to 5 of Giri et al. (2023), on a real cortex."""

from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mne_nsources
from mne_nsources import FRatio
from mne_nsources.methods._thresholds import neuromag_table
from mne_nsources.simulation import make_info, make_sphere_forward, simulate_evoked

from . import cortex, recordings
from .common import RESULTS, Case, count_columns, percent, report

SNRS, CORRELATIONS = (-8, -4, 0, 4, 8), (0.1, 0.5, 0.9)
THRESHOLDS = 1 + np.geomspace(1e-3, 1, 60)
STEPS = 0, 1, 2, 4  # The counts whose thresholds are shown.
USUAL = {
    "count": 3,
    "snr_db": 0,
    "correlation": 0.5,
    "shift": (1, 0, 0),
    "head": "fsaverage",
}
SWEEPS = {
    "count": ("Sources", (1, 3, 5)),
    "snr_db": ("SNR (dB)", (-8, 0, 8)),
    "correlation": ("Correlation", CORRELATIONS),
    "shift": ("Shift (mm)", ((1, 0, 0), (0, 1, 0), (0, 0, 1))),
    "head": ("Head", tuple(cortex.HEADS)),
}


def paper(count, rng, snr_db, correlation, head="fsaverage", shift=(1, 0, 0)):
    """Simulate as Giri et al. do: a cortex, fixed dipoles, another grid 1 mm off."""
    made = simulate_evoked(
        cortex.forward(head=head),
        make_info(),
        count,
        snr_db=snr_db,
        correlation=correlation,
        rng=rng,
    )
    fitting = cortex.forward(head=head, shift=shift, centroids=True)
    return Case(made.evoked, fitting, made.noise_cov)


def cases(repeats, count, **setting):
    """Return seeded cases of one setting."""
    key = [
        count,
        setting.get("snr_db", 0) + 100,
        int(10 * setting.get("correlation", 0)),
    ]
    return [
        paper(count, np.random.default_rng([2028, *key, k]), **setting)
        for k in range(repeats)
    ]


def estimates(some, method, **options):
    """Count cases that share a forward."""
    first = some[0]
    return mne_nsources.estimate(
        [c.inst for c in some], first.forward, first.noise_cov, method=method, **options
    )


def accuracy_by_threshold(setting):
    """Return the percentage right at each single threshold."""
    truth = setting["count"]
    results = estimates(cases(20, **setting), FRatio(0, 1e-3), max_sources=truth + 1)
    ratios = np.array([result.statistic for result in results])[..., None]
    return 100 * np.mean(
        (ratios[:, :truth] > THRESHOLDS).all(axis=1) & (ratios[:, truth] <= THRESHOLDS),
        axis=0,
    )


def figure_2():
    """Draw accuracy against threshold, varying one thing at a time."""
    figure, panels = plt.subplots(
        2, 3, figsize=(10, 5.5), sharey=True, layout="constrained"
    )
    usual = accuracy_by_threshold(USUAL)
    for axes, (name, (title, values)) in zip(panels.flat, SWEEPS.items(), strict=False):
        for value in values:
            curve = (
                usual
                if value == USUAL[name]
                else accuracy_by_threshold(USUAL | {name: value})
            )
            axes.semilogx(THRESHOLDS - 1, curve, label=str(value))
        axes.set(title=title, xlabel="Threshold minus 1", ylabel="Right (%)")
        axes.legend(fontsize="small", frameon=False)
    panels[1, 2].remove()
    figure.savefig(RESULTS / "giri_figure_2.png", dpi=90)


def figure_3(table):
    """Set our thresholds beside the published ones."""
    published = np.loadtxt(recordings.path_of("published_thresholds.tsv"), skiprows=1)
    rows = []
    for snr in (-8, 0, 8):
        theirs = published[published[:, 0] == snr][0, 1:]
        cells = [
            f"{table.at(snr, k):.3f} / {neuromag_table().at(snr, k):.3f} / {theirs[k]:.2f}"
            for k in STEPS
        ]
        rows.append([snr, *cells])
    steps = [f"Threshold from {k} to {k + 1} sources" for k in STEPS]
    report("giri_thresholds", ["SNR (dB)", *steps], rows)


def figure_4(table):
    """Use one head's thresholds on the others, at 0 dB."""
    rows = []
    for head in cortex.HEADS:
        cells = []
        for truth in range(6):
            some = [
                case
                for c in CORRELATIONS
                for case in cases(4, truth, snr_db=0, correlation=c, head=head)
            ]
            cells.append(
                percent(r.n_sources == truth for r in estimates(some, FRatio(0, table)))
            )
        rows.append([head, *cells])
    report("giri_heads", ["Head", *count_columns(range(6))], rows)


def figure_5(table):
    """Compare the calibrated F-ratio with AIC, MDL and the default."""
    methods = {
        "dipoles": "dipoles",
        "fratio, calibrated": FRatio(0, table),
        "aic": "aic",
        "mdl": "mdl",
    }
    grid = list(product(SNRS, CORRELATIONS, range(6)))
    some = [
        case
        for snr, c, truth in grid
        for case in cases(4, truth, snr_db=snr, correlation=c)
    ]
    snrs, correlations, truths = np.repeat(grid, 4, axis=0).T
    rows = []
    for name, method in methods.items():
        right = (
            np.array([result.n_sources for result in estimates(some, method)]) == truths
        )
        cells = [percent(right[snrs == v]) for v in SNRS] + [
            percent(right[correlations == v]) for v in CORRELATIONS
        ]
        rows.append([name, *cells, f"{100 * right.mean():.1f}"])
    report(
        "giri_methods",
        [
            "Method",
            *(f"SNR {v} dB (% right)" for v in SNRS),
            *(f"Correlation {v} (% right)" for v in CORRELATIONS),
            "Mean (% right)",
        ],
        rows,
    )


def main():
    """Repeat the figures of Giri et al."""
    calibrated = mne_nsources.calibrate_thresholds(
        cortex.forward(centroids=True),
        make_info(),
        None,
        snr_db=SNRS,
        max_sources=6,
        n_repeats=18,
        simulation_forward=cortex.forward(),
    )
    figure_5(calibrated)
    figure_3(calibrated)
    figure_4(calibrated)
    figure_2()


def thresholds():
    """Make the Neuromag table of thresholds that comes with the package."""
    info = make_info("neuromag")
    # The paper's cortex had more model error than a fine grid in an exact sphere, and
    # so do real heads. The coarsest grid in common use supplies about as much.
    forward = make_sphere_forward(info, spacing=10.0)
    table = mne_nsources.calibrate_thresholds(
        forward,
        info,
        None,
        snr_db=range(-10, 23, 4),
        max_sources=5,
        n_repeats=45,
        rng=0,
    )
    folder = Path(__file__).parents[1] / "mne_nsources" / "data"
    table.save(folder / "neuromag-thresholds.json", overwrite=True)
