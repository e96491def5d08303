"""A count in words and tables."""

from typing import Any

import numpy as np

from .._typing import Array
from ._record import CountRecord
from ._tables import html_table, plural

_MOST_STATED = 0.99


def count_text(record: CountRecord) -> str:
    """Return the count with its doubts, such as "2 sources (probability 0.93)"."""
    text = plural(record.n_sources, "source")
    if record.n_sources >= record.max_sources:
        return f"{text} or more"
    doubts, (low, high) = [], record.n_sources_range or (0, 0)
    if record.count_probabilities is not None:
        # No calibration on some hundred cases can support a rounded 1.
        chance = min(record.count_probabilities[record.n_sources], _MOST_STATED)
        doubts.append(f"probability {chance:.2f}")
    if low < high:
        doubts.append(f"range {low} to {high}")
    return f"{text} ({', '.join(doubts)})" if doubts else text


def source_columns(record: CountRecord) -> dict[str, Any]:
    """Return one row for each source, in SI units."""
    columns: dict[str, Any] = {"source": np.arange(1, record.n_sources + 1)}
    columns |= _time_columns(record)
    if record.source_space:
        columns |= dict(zip("xyz", record.positions.T, strict=True))
        columns |= dict(
            zip(("ori_x", "ori_y", "ori_z"), record.orientations.T, strict=True)
        )
        columns["peak_amplitude"] = _amplitudes_at(record, columns["peak_time"])
        columns["source_index"] = record.source_indices
    elif record.spikes is None:
        columns["eigenvalue"] = record.eigenvalues[: record.n_sources]
    else:
        columns |= {"spike": record.spikes, "multiplicity": record.multiplicities}
    if record.evidence is not None:
        columns["evidence"] = record.evidence
    return columns


def _time_columns(record: CountRecord) -> dict[str, Array]:
    if record.latencies is None or record.active is None:
        return {"peak_time": record.times[np.abs(record.time_courses).argmax(axis=1)]}
    times = np.where(record.active, record.times, np.nan)
    return {
        "peak_time": record.latencies,
        "onset": np.fmin.reduce(times, axis=1),
        "offset": np.fmax.reduce(times, axis=1),
    }


def _amplitudes_at(record: CountRecord, times: Array) -> Array:
    """Return each source's amplitude at its time; NaN past the part that was kept."""
    samples = np.abs(record.times - times[:, None]).argmin(axis=1)
    amplitudes = record.time_courses[np.arange(len(times)), samples]
    return np.where(times <= record.times[-1], amplitudes, np.nan)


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
        rows.append(("Detection limit", _limits_text(record, record.detection_limit)))
        rows.append(("Unexplained signal", f"{record.unexplained:.0%}"))
    if record.multiplicities is not None:
        rows.append(("Total multiplicity", str(record.multiplicities.sum())))
    return rows + [("Warning", message) for message in record.warnings]


def _limits_text(record: CountRecord, sustained: float) -> str:
    text = f"{_nam(sustained)} nAm RMS for a sustained source"
    if record.peak_detection_limit is None:
        return text
    return (
        f"{_nam(record.peak_detection_limit)} nAm at the peak of a brief source, {text}"
    )


def _nam(moment: float) -> str:
    """Return a moment in nAm, to three digits and without an exponent."""
    return np.format_float_positional(1e9 * moment, 3, fractional=False, trim="-")


def dipole_rows(record: CountRecord) -> tuple[list[list[str]], list[str]]:
    """Return the dipoles in the units that people read, and the column names."""
    columns = source_columns(record)
    cells = {
        "Source": [str(k) for k in columns["source"]],
        "x, y, z (mm)": [
            ", ".join(str(round(1e3 * x)) for x in place) for place in record.positions
        ],
        "Peak (nAm)": [
            f"{1e9 * a:.1f}".replace("nan", "-") for a in columns["peak_amplitude"]
        ],
        "At (ms)": [f"{1e3 * time:.0f}" for time in columns["peak_time"]],
    }
    if "onset" in columns:
        spans = zip(1e3 * columns["onset"], 1e3 * columns["offset"], strict=True)
        cells["Active (ms)"] = [
            "-" if np.isnan(a) else f"{a:.0f} to {b:.0f}" for a, b in spans
        ]
    if record.evidence is not None:
        cells["Evidence"] = [f"{evidence:.1f}" for evidence in record.evidence]
    return [list(row) for row in zip(*cells.values(), strict=True)], list(cells)


def to_html(record: CountRecord) -> str:
    """Return the facts and the dipoles."""
    return html_table(facts(record)) + (
        html_table(*dipole_rows(record)) if len(record.positions) else ""
    )
