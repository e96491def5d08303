"""Read the files of EEGLAB and FieldTrip.

FieldTrip's are read as ft_datatype_timelock and ft_datatype_raw define them. MNE's readers lose
the times of an average, take reference sensors for MEG, and need fields that FieldTrip has dropped.
"""

import re
import warnings
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils import Array

Struct = dict[str, Any]
# MNE's channel type and coil, for each of FieldTrip's types of MEG sensor.
_MEG = {
    "megmag": ("mag", FIFF.FIFFV_COIL_POINT_MAGNETOMETER),
    "meggrad": ("mag", FIFF.FIFFV_COIL_AXIAL_GRAD_5CM),
    "megplanar": ("grad", FIFF.FIFFV_COIL_VV_PLANAR_T1),
    "refmag": ("ref_meg", FIFF.FIFFV_COIL_MAGNES_REF_MAG),
    "refgrad": ("ref_meg", FIFF.FIFFV_COIL_MAGNES_REF_GRAD),
    "refplanar": ("ref_meg", FIFF.FIFFV_COIL_MAGNES_REF_GRAD),
}
_OTHER_TYPES = {"eog": "eog", "ecg": "ecg", "emg": "emg", "trigger": "stim"}
_PREFIXES = {
    "": 1,
    "d": 0.1,
    "c": 0.01,
    "m": 1e-3,
    "u": 1e-6,
    "n": 1e-9,
    "p": 1e-12,
    "f": 1e-15,
}
# The coordinate systems whose x points to the nose, and y to the left.
_NOSE_ALONG_X = "ctf", "4d", "bti", "yokogawa", "eeglab", "als"
# EEG that varies by more than these numbers is not in volts, and not in millivolts.
_MOST_VOLTS = 5e-4
_MOST_MILLIVOLTS = 0.1
# In seconds. A single trial that is longer, and starts after time 0, is a continuous recording.
_LONGEST_AVERAGE = 10.0


def read_eeglab(path: Path) -> Any:
    """Return a dataset's trials, its average, or its continuous recording."""
    with warnings.catch_warnings():
        # Plug-ins keep MATLAB objects in a dataset, and none of them is needed.
        warnings.filterwarnings("ignore", "Complex objects")
        try:
            raw = mne.io.read_raw_eeglab(path, eog="auto")
        except TypeError:  # MNE's way of saying that it has trials.
            return _named_at_time_zero(mne.read_epochs_eeglab(path, eog="auto"), path)
    # Continuous data start at 0. One trial that does not is an average.
    if not (tmin := _first_time(path)):
        return raw
    evoked = mne.EvokedArray(raw.get_data(), raw.info, tmin, path.stem)
    return evoked.shift_time(tmin, relative=False)


def _first_time(path: Path) -> float:
    """Return ``xmin``, which lies in the structure ``EEG`` or beside its other fields."""
    import h5py
    from scipy.io import loadmat

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return float(np.ravel(file.get("EEG", file)["xmin"])[0])
    content = loadmat(
        path, variable_names=["EEG", "xmin"], simplify_cells=True, appendmat=False
    )
    return float(content.get("EEG", content).get("xmin", 0))


def _named_at_time_zero(epochs: Any, path: Path) -> Any:
    """Name each trial after the event that it is locked to, where MNE joins all of its events.

    An event's latency counts the samples of all trials, one after another.
    """
    notes, sfreq = mne.read_annotations(path), epochs.info["sfreq"]
    if len(notes) <= len(epochs):
        return epochs
    trials, samples = np.divmod(np.round(notes.onset * sfreq), len(epochs.times))
    distances = np.round(np.abs(samples + epochs.tmin * sfreq))
    joined = {code: name for name, code in epochs.event_id.items()}
    names = []
    for k, code in enumerate(epochs.events[:, 2]):
        nearest = (trials == k) & (
            distances == distances[trials == k].min(initial=np.inf)
        )
        names.append(
            "/".join(dict.fromkeys(notes.description[nearest])) or joined[code]
        )
    epochs.event_id = {name: k for k, name in enumerate(dict.fromkeys(names), start=1)}
    epochs.events[:, 2] = [epochs.event_id[name] for name in names]
    return epochs


class ContentError(ValueError):
    """A file is whole, but does not hold what can be counted, or leaves that open."""


def read_fieldtrip(path: Path, column: int | str | None = None) -> list[Any]:
    """Return a file's averages, each named after its variable, or else its one recording.

    The ``column`` of ``trialinfo``, from 1, names the trials' conditions. With ``"auto"`` it is
    the only one that can, and with ``None`` all trials are of one condition.
    """
    try:
        from pymatreader import read_mat
    except ImportError as error:
        raise ImportError(
            "FieldTrip's files need a package: pip install pymatreader"
        ) from error
    content = read_mat(path, ignore_fields=["previous"])
    found = {n: v for n, v in content.items() if isinstance(v, dict) and "label" in v}
    read = [
        _recording(v, n, column) for n, v in found.items() if {"avg", "trial"} & set(v)
    ]
    averages = [inst for inst in read if isinstance(inst, mne.Evoked)]
    if not averages and len(read) != 1:
        raise ContentError(
            f"It has no average and {len(read)} structures with trials. Save the output of "
            "ft_timelockanalysis, or one of ft_preprocessing."
        )
    return averages or read


def _recording(struct: Struct, name: str, column: int | str | None) -> Any:
    times = struct["time"]
    if isinstance(times, list):  # Each trial has its own.
        alike = all(len(t) == len(times[0]) and np.allclose(t, times[0]) for t in times)
        if not alike:
            raise ContentError(
                "Its trials have different times. Cut them alike with ft_redefinetrial."
            )
        times = times[0]
    data = np.asarray(struct["avg" if "avg" in struct else "trial"], float)
    data = data.reshape(-1, len(_cells(struct["label"])), len(times))
    info = _info(struct, (len(times) - 1) / (times[-1] - times[0]))
    data = data * _to_si_units(struct, info, data)[:, None]
    if len(data) > 1:
        names, codes = np.unique(
            _conditions(struct, len(data), column), return_inverse=True
        )
        events = np.c_[np.arange(len(data)) * len(times), 0 * codes, codes + 1]
        event_id = {f"{value:.12g}": k for k, value in enumerate(names, start=1)}
        inst = mne.EpochsArray(data, info, events, times[0], event_id)
    elif "avg" in struct or times[0] < 0 or 0 < times[0] < times[-1] < _LONGEST_AVERAGE:
        nave = max(round(np.median(struct.get("dof", 1))), 1)
        inst = mne.EvokedArray(data[0], info, times[0], name, nave)
    else:
        return mne.io.RawArray(data[0], info, round(times[0] * info["sfreq"]))
    # The constructors round the times to multiples of the sampling interval.
    return inst.shift_time(times[0], relative=False)


def _cells(value: Any) -> list[Any]:
    """Return a cell array as a list, although one of a single cell is read as its content."""
    return value if isinstance(value, list) else [value]


def _stated(struct: Struct, part: str, field: str) -> dict[str, Any]:
    """Return what ``grad``, ``elec`` or ``hdr`` says of each of its channels."""
    described = struct.get(part)
    if not (isinstance(described, dict) and {field, "label"} <= set(described)):
        return {}
    return dict(zip(_cells(described["label"]), described[field], strict=False))


def _info(struct: Struct, sfreq: float) -> mne.Info:
    """Return the channels, with their sensors in head coordinates, as FieldTrip keeps them."""
    names = _cells(struct["label"])
    coils = dict.fromkeys(_stated(struct, "grad", "label"), "megmag")
    coils |= _stated(struct, "grad", "chantype")
    electrodes, in_header = (
        _stated(struct, "elec", "label"),
        _stated(struct, "hdr", "chantype"),
    )

    def channel_type(name: str) -> str:
        if name in coils:
            return str(_MEG.get(coils[name], ["misc"])[0])
        for word, kind in _OTHER_TYPES.items():
            if word in name.lower() or in_header.get(name) == word:
                return kind
        is_eeg = name in electrodes or in_header.get(name) == "eeg"
        return "eeg" if is_eeg or not (coils or electrodes) else "misc"

    types = list(map(channel_type, names))
    info = mne.create_info(names, float(struct.get("fsample", round(sfreq, 6))), types)
    places = _vectors(struct, "elec", "chanpos") or _vectors(struct, "elec", "elecpos")
    placed = {
        n: places[n]
        for n, kind in zip(names, types, strict=True)
        if kind == "eeg" and n in places
    }
    if placed:
        montage = mne.channels.make_dig_montage(placed, coord_frame="head")
        info.set_montage(montage, on_missing="ignore")
    locations = _meg_locations(struct)
    for channel in info["chs"]:
        if coils.get(name := channel["ch_name"]) in _MEG:
            channel["loc"] = locations.get(name, channel["loc"])
            channel["coil_type"] = _MEG[coils[name]][1]
            channel["coord_frame"] = FIFF.FIFFV_COORD_HEAD
    return info


def _in_head(sensors: Struct, field: str) -> Array:
    """Return positions in metres, or directions, with x to the right and y to the nose."""
    vectors = np.reshape(sensors[field], (-1, 3)).astype(float)
    if field.endswith("pos"):
        # A head is nearer to 0.1 m than to any other power of ten.
        size = np.nanmedian(np.linalg.norm(vectors, axis=1)) / 0.1
        vectors *= _factor(sensors.get("unit", "")) or 10.0 ** -round(np.log10(size))
    if sensors.get("coordsys") in _NOSE_ALONG_X:
        return vectors[:, [1, 0, 2]] * [-1, 1, 1]
    return vectors


def _vectors(struct: Struct, part: str, field: str) -> dict[str, Array]:
    names = _stated(struct, part, field)
    return (
        dict(zip(names, _in_head(struct[part], field), strict=False)) if names else {}
    )


def _meg_locations(struct: Struct) -> dict[str, Array]:
    """Return each sensor's place and axes. A planar gradiometer's x runs between its coils."""
    places, normals = (
        _vectors(struct, "grad", field) for field in ("chanpos", "chanori")
    )
    found = {}
    for k, (name, normal) in enumerate(normals.items()):
        if not np.isfinite(normal).all():
            continue
        grad, across = struct["grad"], np.linalg.svd(normal[None])[2][1]
        if (
            _cells(grad.get("chantype", []))[k : k + 1] == ["megplanar"]
            and "coilpos" in grad
        ):
            step = np.ravel(grad["tra"][k] @ _in_head(grad, "coilpos"))
            across = step / np.linalg.norm(step)
        found[name] = np.r_[places[name], across, np.cross(normal, across), normal]
    return found


def _factor(unit: Any) -> float | None:
    """Return what brings a unit such as "uV", "fT/cm" or "mm" to SI, if it is one."""
    text = re.sub(
        "micro|[µμ]", "u", str(unit).replace("milli", "m").replace("volt", "V")
    )
    match = re.fullmatch(r"([dcmunpf]?)[VTm](?:/([dcm]?)m)?", text)
    return _PREFIXES[match[1]] / _PREFIXES[match[2] or ""] if match else None


def _to_si_units(struct: Struct, info: mne.Info, data: Array) -> Array:
    """Return each channel's factor, from the unit that the file states, or else from its size.

    FieldTrip fills in volts and tesla for sensors, over the unit of their positions, whatever the
    data are in. So those say nothing: "T/cm" there goes with data in T/m.
    """
    of_sensors = _stated(struct, "grad", "chanunit") | _stated(
        struct, "elec", "chanunit"
    )
    stated = {
        n: _factor(unit) for n, unit in of_sensors.items() if unit[:1] not in "VT"
    }
    in_header = {
        n: _factor(unit) for n, unit in _stated(struct, "hdr", "chanunit").items()
    }
    factors = np.array(
        [in_header.get(n) or stated.get(n) or 1.0 for n in info.ch_names]
    )
    unsettled = np.isin(info.get_channel_types(), ["eeg", "eog"]) & (factors == 1)
    size = np.nanmedian(data[:, unsettled].std(axis=-1)) if unsettled.any() else 0
    if size > _MOST_MILLIVOLTS:
        factors[unsettled] = 1e-6
    elif size > _MOST_VOLTS:
        factors[unsettled] = 1e-3
        warnings.warn(
            f"The EEG varies by {size:.1g} in no stated unit, and was taken for millivolts. "
            "If it is not, set hdr.chanunit.",
            UserWarning,
            2,
        )
    return factors


def _conditions(struct: Struct, n_trials: int, column: int | str | None) -> Array:
    """Return each trial's code. A column can be a condition if it has a few whole numbers."""
    table = struct.get("trialinfo")
    table = (
        table.reshape(n_trials, -1)
        if isinstance(table, np.ndarray)
        else np.ones((n_trials, 1))
    )
    if isinstance(column, int):
        if not 0 < column <= table.shape[1]:
            raise ContentError(
                f"Its trialinfo has no column {column}. Give --trialinfo-column a number "
                f"from 1 to {table.shape[1]}."
            )
        return np.asarray(table[:, column - 1])
    most = min(2 * np.sqrt(n_trials), max(n_trials / 2, 2))
    codes = {
        k: values
        for k, values in enumerate(table.T, start=1)
        if np.all(values % 1 == 0) and len(set(values)) <= most
    }
    varied = [k for k, values in codes.items() if np.ptp(values)]
    if len(varied) > 1 and column:
        raise ContentError(
            f"The columns {', '.join(map(str, varied))} of its trialinfo could each be the "
            "condition. Choose one with --trialinfo-column."
        )
    chosen = varied or list(codes)
    return codes[chosen[0]] if chosen and len(varied) < 2 else np.ones(n_trials)
