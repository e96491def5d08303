"""Tables 1 to 3 of Bai and He (2006) beside ours, with 500 runs a cell."""

import numpy as np
from scipy.linalg import helmert

import mne_nsources
from mne_nsources.methods._criteria import DEFAULT_PENALTY, FORMULAS, PENALTIES
from mne_nsources.methods._eigenvalues import Spectrum
from mne_nsources.simulation import simulate_bai_he
from mne_nsources.simulation._papers import draw_case

from .common import percent, report

RUNS, LEVELS = 500, (0.05, 0.1, 0.2)
COLUMNS = (("wax_kailath", 0.0), ("knosche", 0.01), ("knosche", 0.07))
LINKS = {
    "A": [(r,) * 4 for r in (0.42, 0.52, 0.62, 0.72)],
    "B": [(r, 0.5) for r in (0.5, 0.6, 0.7)],
    "C": [(r, 0.02, r) for r in (0.4, 0.5, 0.6, 0.7)],
}
# The printed percentages, by case and count: for each of COLUMNS, one triple of noise
# levels for each of LINKS. A question mark is a figure that is not compared.
PRINTED = {
    ("A", 1): ("99 99 99", "100 100 100", "100 100 100"),
    ("A", 2): ("99 " * 12, "? " * 12, "100 " * 12),
    ("A", 3): ("99 " * 11 + "97", "? " * 12, "100 99 96 100 99 94 100 98 90 100 97 81"),
    ("A", 4): (
        "99 99 98 99 99 93 99 99 79 99 88 51",
        "? " * 12,
        "100 98 67 100 85 35 98 68 18 79 29 4",
    ),
    ("A", 5): (
        "99 97 ? 99 85 30 88 49 ? 56 8 2",
        "? " * 12,
        "94 59 8 68 10 1 22 1 0 3 0 0",
    ),
    ("B", 1): ("99 99 99", "100 100 100", "100 100 100"),
    ("B", 2): ("99 " * 9, "100 " * 9, "100 " * 9),
    ("B", 3): (
        "99 96 80 99 95 75 99 94 67",
        "95 62 18 95 57 12 90 52 9",
        "95 68 31 94 66 26 89 57 18",
    ),
    ("C", 1): ("99 99 99", "100 100 100", "100 100 100"),
    ("C", 2): ("99 100 100 " + "99 " * 9, "100 " * 12, "100 " * 12),
    ("C", 3): (
        "100 99 99 99 99 99 100 " + "99 " * 5,
        "100 100 99 " * 3 + "100 100 97",
        "100 100 99 " * 3 + "100 100 97",
    ),
    ("C", 4): (
        "99 " * 12,
        "100 100 98 100 100 95 100 100 90 100 100 87",
        "100 100 97 100 100 93 100 100 90 100 100 81",
    ),
}
REFERENCE = helmert(64)


def quick_count(case, truth, level, links, criterion, inaccuracy, seed):
    """Count as estimate does, on arrays, which is many times quicker."""
    data, root = draw_case(
        case, truth, level, links, True, inaccuracy, np.random.default_rng(seed)
    )[:2]
    root = REFERENCE @ root
    white = np.linalg.solve(np.linalg.cholesky(root @ root.T), REFERENCE @ data)
    spectrum = Spectrum(np.linalg.eigvalsh(white @ white.T)[::-1], data.shape[1])
    return FORMULAS[criterion](spectrum, PENALTIES[DEFAULT_PENALTY[criterion]])[
        :43
    ].argmin()


def check_against_estimate():
    """Stop if the quick count is not that of the public function."""
    for seed in range(100):
        criterion, inaccuracy = COLUMNS[seed % 3]
        made = simulate_bai_he(
            "A",
            5,
            noise_level=0.2,
            correlations=LINKS["A"][3],
            inaccuracy=inaccuracy,
            rng=seed,
        )
        public = mne_nsources.estimate(
            made.evoked, None, made.noise_cov, method=criterion
        ).n_sources
        assert public == quick_count(
            "A", 5, 0.2, LINKS["A"][3], criterion, inaccuracy, seed
        ), seed


def cell_triple(case, truth, group, column, gaps):
    """Return "ours (theirs)" for the three noise levels, noting gaps in easy cells."""
    printed, cells = PRINTED[case, truth][column].split()[3 * group :], []
    for level, theirs in zip(LEVELS, printed, strict=False):
        setting = case, truth, level, LINKS[case][group], *COLUMNS[column]
        ours = percent(
            quick_count(*setting, [truth, group, run]) == truth for run in range(RUNS)
        )
        cells.append(f"{ours} ({theirs})")
        if theirs != "?" and int(theirs) >= 95:
            gaps.append(abs(ours - int(theirs)))
    return ", ".join(cells)


def main():
    """Repeat the tables of Bai and He."""
    check_against_estimate()
    summary = []
    for case, groups in LINKS.items():
        rows, gaps = [], []
        for truth in (truth for name, truth in PRINTED if name == case):
            for group in range(len(groups) if truth > 1 else 1):
                triples = [
                    cell_triple(case, truth, group, column, gaps) for column in range(3)
                ]
                rows.append([truth, groups[group][0] if truth > 1 else "", *triples])
        header = ["Dipoles", "Their correlation", "Wax and Kailath (% right)"]
        header += [f"Knösche, covariance {k}% off (% right)" for k in (1, 7)]
        report(f"bai_he_{case}", header, rows)
        summary.append([case, len(gaps), sum(gap <= 5 for gap in gaps), max(gaps)])
    report(
        "bai_he_summary",
        [
            "Case",
            "Figures that the paper gives as 95% or more",
            "Of those, ours within 5 points",
            "Largest gap (points)",
        ],
        summary,
    )
