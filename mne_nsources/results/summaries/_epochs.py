"""The counts of single events in words and tables."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from .._anatomy import Anatomy, anatomy_columns, atlas_warnings
from ._count import dipole_rows
from ._tables import plural

if TYPE_CHECKING:
    from .._by_epoch import EpochSourceCounts


def headline(counts: EpochSourceCounts) -> str:
    """Return, for example, "2 foci in 40 epochs, which have 0 to 2 sources each"."""
    low, high = int(counts.counts.min()), int(counts.counts.max())
    sources = plural(low, "source") if low == high else f"{low} to {high} sources"
    text = f"{plural(len(counts.counts), 'epoch')}, which have {sources} each"
    if counts.in_focus is None:
        return text
    return f"{counts.n_foci} {'focus' if counts.n_foci == 1 else 'foci'} in {text}"


def facts(counts: EpochSourceCounts) -> list[tuple[str, str, str]]:
    """Return the headline facts: a name, a value, and what it means."""
    tally = sorted(Counter(counts.counts.tolist()).items())
    rows = [
        ("Result", headline(counts), ""),
        ("Counts", ", ".join(f"{plural(n, 'epoch')} with {k}" for k, n in tally), ""),
        ("Method", counts.method, "how they were counted"),
        ("Window", "{:.4g} to {:.4g} s".format(*counts.window), "the times searched"),
    ]
    if "focus" in counts.sources:
        foci = counts.sources["focus"]
        strays = f"{np.sum(foci < 0)} of {len(foci)}"
        rows.append(("Stray dipoles", strays, "they belong to no focus"))
    return rows + [("Warning", message, "") for message in counts.warnings]


def focus_rows(
    counts: EpochSourceCounts, anatomy: Anatomy | None = None
) -> tuple[list[list[str]], list[str]]:
    """Return each focus as its average shows it, and the column names."""
    rows = []
    header = ["Focus"]
    for focus, (result, k) in enumerate(counts._refits()):
        sources, header = dipole_rows(result, anatomy)
        share = counts.shares[focus]
        epochs = f"{share * len(counts.counts):.0f} ({share:.0%})"
        if not share:
            epochs = "Only in the average of all"
        rows.append([str(focus + 1), epochs, *sources[k][1:], str(result.n_sources)])
    return rows, ["Focus", "Epochs", *header[1:], "Sources in the average"]


def notes(counts: EpochSourceCounts, anatomy: Anatomy | None) -> list[str]:
    """Return the sentences that go below the tables."""
    refitted = (
        "Each focus is fitted to the average of its epochs. Its 95% volume leaves out the "
        "head model's error, which can add a centimetre or more in EEG."
    )
    return [
        *([refitted] if counts.n_foci else []),
        *(atlas_warnings(anatomy) if anatomy else []),
        "This is a research tool, not a medical device.",
    ]


def source_columns(
    counts: EpochSourceCounts, anatomy: Anatomy | None
) -> dict[str, Any]:
    """Return one row for each source of each epoch."""
    sources = counts.sources
    epochs = counts.sources["epoch"]
    columns: dict[str, Any] = {
        "epoch": counts.indices[epochs],
        "selection": counts.selection[epochs],
        "event": [counts.event_names[k] for k in epochs],
        "n_sources": counts.counts[epochs],
    }
    if counts.probabilities is not None:
        columns["probability"] = counts.probabilities[epochs]
    columns["doubtful"] = counts.doubtful[epochs]
    columns["source"] = 1 + np.arange(len(epochs)) - np.searchsorted(epochs, epochs)
    columns |= {"peak_time": sources["latency"], "peak_amplitude": sources["amplitude"]}
    if counts.source_space:
        names = "x", "y", "z", "ori_x", "ori_y", "ori_z"
        vectors = np.c_[sources["position"], sources["orientation"]]
        columns |= dict(zip(names, vectors.T, strict=True))
        columns["coord_frame"] = np.full(len(epochs), "head")
    columns |= {n: sources[n] for n in ("evidence", "gof", "focus") if n in sources}
    if anatomy:
        columns |= anatomy_columns(sources["position"], anatomy)
    for name, values in counts.metadata.items():
        while name in columns:
            name = f"metadata_{name}"
        columns[name] = [values[k] for k in epochs]
    return columns
