"""A count in words and tables."""

from typing import Any

import numpy as np

from ._record import CountRecord
from ._tables import html_table, plural


def count_text(record: CountRecord) -> str:
    """Return the count with its doubts, such as "2 sources (2 to 3)"."""
    text = plural(record.n_sources, "source")
    if record.n_sources >= record.max_sources:
        return f"{text} or more"
    low, high = record.n_sources_range or (0, 0)
    return f"{text} ({low} to {high})" if low < high else text


def source_columns(record: CountRecord) -> dict[str, Any]:
    """Return one row for each source, in SI units."""
    peaks = np.abs(record.time_courses).argmax(axis=1)
    columns: dict[str, Any] = {
        "source": np.arange(1, record.n_sources + 1),
        "peak_time": record.times[peaks],
    }
    if record.source_space:
        columns |= dict(zip("xyz", record.positions.T, strict=True))
        columns |= dict(
            zip(("ori_x", "ori_y", "ori_z"), record.orientations.T, strict=True)
        )
        columns["peak_amplitude"] = record.time_courses[np.arange(len(peaks)), peaks]
        columns["source_index"] = record.source_indices
    elif record.spikes is None:
        columns["eigenvalue"] = record.eigenvalues[: record.n_sources]
    else:
        columns |= {"spike": record.spikes, "multiplicity": record.multiplicities}
    if record.evidence is not None:
        columns["evidence"] = record.evidence
    return columns


def facts(record: CountRecord) -> list[tuple[str, str]]:
    """Return the headline facts, named for people."""
    rows = [("Condition", record.comment)] if record.comment else []
    rows += [
        ("Count", count_text(record)),
        ("Method", record.method),
        ("Window", "{:.4g} to {:.4g} s".format(*record.window)),
        ("Channels", f"{record.info['nchan']}, of rank {record.rank}"),
    ]
    if np.isfinite(record.snr):
        rows.append(("SNR", f"{record.snr:.1f} dB"))
    rows.append(("Goodness of fit", f"{record.gof:.1f}%"))
    if record.detection_limit is not None:
        rows.append(("Detection limit", f"{1e9 * record.detection_limit:.3g} nAm"))
        rows.append(("Unexplained signal", f"{record.unexplained:.0%}"))
    if record.multiplicities is not None:
        rows.append(("Total multiplicity", str(record.multiplicities.sum())))
    return rows + [("Warning", message) for message in record.warnings]


def dipole_rows(record: CountRecord) -> tuple[list[list[str]], list[str]]:
    """Return the dipoles in the units that people read, and the column names."""
    columns = source_columns(record)
    header = ["Source", "x, y, z (mm)", "Peak (nAm)", "At (ms)"]
    rows = [
        [
            str(k + 1),
            ", ".join(f"{round(1e3 * value)}" for value in position),
            f"{1e9 * columns['peak_amplitude'][k]:.1f}",
            f"{1e3 * columns['peak_time'][k]:.0f}",
        ]
        for k, position in enumerate(record.positions)
    ]
    if record.evidence is None:
        return rows, header
    return [[*row, f"{e:.1f}"] for row, e in zip(rows, record.evidence, strict=True)], [
        *header,
        "Evidence",
    ]


def to_html(record: CountRecord) -> str:
    """Return the facts and the dipoles."""
    return html_table(facts(record)) + (
        html_table(*dipole_rows(record)) if len(record.positions) else ""
    )
