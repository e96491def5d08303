"""The examples and Table 3 of Yao et al. (2018) beside ours."""

import numpy as np

from mne_nsources import (
    ClassicCriterion,
    ExplainedVariance,
    SpikedEigenvalues,
    estimate,
)
from mne_nsources.simulation import simulate_spiked, simulate_yao

from .common import report

EIGHT = {
    "spikes": range(20, 5, -2),
    "multiplicities": [10] * 7 + [30],
    "n_channels": 1000,
    "n_times": 10000,
}
# PCA at 90%, AIC, MDL and EIF as printed. All three SPE columns read 4 in every row.
PRINTED = {
    np.inf: ("3", "120-127", "120-127", "4-127"),
    1: ("21", "120-127", "120-127", "3-19"),
    0.1: ("69", "122-127", "120-127", "1-11"),
    0.01: ("76", "121-127", "120-127", "1-11"),
    0.001: ("78", "120-127", "120-127", "1-10"),
    0.0001: ("78", "121-127", "121-127", "1-13"),
    0: ("-",) * 4,
}


def span(results):
    """Return the lowest and highest count."""
    counts = sorted(result.n_sources for result in results)
    return f"{counts[0]}-{counts[-1]}" if counts[0] < counts[-1] else str(counts[0])


def examples():
    """Count the spikes of equation 16 and of the supplement."""
    rows = []
    for name, options, seeds, truth in (
        ("Equation 16", {}, 10, 4),
        ("Eight spikes", EIGHT, 2, 8),
    ):
        for rule in ("eigenvalues", "printed"):
            results = [
                estimate(
                    simulate_spiked(**options, rng=k), method=SpikedEigenvalues(rule)
                )
                for k in range(seeds)
            ]
            right = sum(result.n_sources == truth for result in results)
            spikes = ", ".join(f"{spike:.1f}" for spike in results[0].spikes)
            rows.append(
                [name, rule, truth, span(results), f"{right} of {seeds}", spikes]
            )
    report(
        "yao_examples",
        [
            "Example",
            "Rule for the radius",
            "The paper's count",
            "Our counts",
            "Runs that are right",
            "Spikes found in the first run",
        ],
        rows,
    )


def table_3():
    """Count the four dipoles at each SNR, over five seeds."""
    methods = [ExplainedVariance(noise_estimate="none")]
    methods += [
        ClassicCriterion(name, noise_estimate="fourier")
        for name in ("aic", "mdl", "eif")
    ]
    methods += [
        SpikedEigenvalues(noise_estimate=name)
        for name in ("fourier", "residual", "threshold")
    ]
    rows = []
    for snr, printed in PRINTED.items():
        evokeds = [simulate_yao(snr, rng=seed).evoked for seed in range(5)]
        theirs = [*printed, *("4" if snr else "-") * 3]
        cells = [
            f"{span(estimate(evokeds, method=m))} ({t})"
            for m, t in zip(methods, theirs, strict=True)
        ]
        rows.append([{np.inf: "No noise", 0: "Noise alone"}.get(snr, snr), *cells])
    report(
        "yao_table_3",
        [
            "SNR",
            *(f"Count by {name}" for name in ("PCA", "AIC", "MDL", "EIF")),
            *(
                f"Count by SPE, {name} noise"
                for name in ("Fourier", "residual", "threshold")
            ),
        ],
        rows,
    )


def main():
    """Repeat the examples and Table 3 of Yao et al."""
    examples()
    table_3()
