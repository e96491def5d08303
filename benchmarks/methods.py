"""Every method on the same people, phantom mixtures, auditory recording and real noise."""

import mne_nsources

from . import people, recordings, scenarios
from .common import each, percent, report

# Each column, its scenario, and how many cases it has of each count.
COLUMNS = {
    "Real fields (% right)": ("Real fields, strong", 15),
    "Planted, EEG (% right)": ("EEG, weak peaks", 10),
    "Planted, MEG (% right)": ("MEG, weak peaks", 5),
    "Phantom (% right)": ("Phantom, 0-160 ms", 8),
    "Auditory peak (% counted as two)": ("Beeps, the peak", 10),
    "Real EEG noise (% counted as none)": ("Noise, EEG at random times", 40),
}
SILENT = "The same noise (% with a source and no warning)"
# The decision was fitted to earlier repeats.
FIRST_REPEAT = 1000
# Nobody knows the count of a real response, but it is neither none nor many.
REAL, FEW = "Real responses (% counted as 1 to 5)", range(1, 6)


def _counts(draw, *key):
    """Return each method's count, or None if it refused the case, and whether it warned."""
    case = draw(*key)
    given = case.inst, case.forward, case.noise_cov
    table = mne_nsources.compare(*given, **case.options, verbose="error")
    return {
        name: (table.counts.get(name), table.doubtful.get(name))
        for name in table.methods
    }


def main():
    """Score all methods on the same cases."""
    rows = {}
    for name, repeats in COLUMNS.values():
        counts = scenarios.SCENARIOS[name].counts
        keys = [
            (name, count, FIRST_REPEAT + k) for count in counts for k in range(repeats)
        ]
        found = each(_counts, [(scenarios.draw, *key) for key in keys])
        for method in found[0]:
            right = (
                case[method][0] == key[1] for case, key in zip(found, keys, strict=True)
            )
            rows.setdefault(method, [f"``{method}``"]).append(percent(right))
    for method, row in rows.items():  # The last cases are those of noise.
        row.append(
            percent(bool(case[method][0]) and not case[method][1] for case in found)
        )
    every_third = range(0, len(recordings.plain_responses()), 3)
    found = each(_counts, [(people.response_case, k, False) for k in every_third])
    for method, row in rows.items():
        row.append(percent(case[method][0] in FEW for case in found))
    report("all_methods", ["Method", *COLUMNS, SILENT, REAL], rows.values())
