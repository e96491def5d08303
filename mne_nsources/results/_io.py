"""The HDF5 format of results: arrays, JSON for all else, and a version."""

import io
import json
import tempfile
from dataclasses import fields
from itertools import count
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._files import settled, whole_file
from .._utils import Array, PathArg

VERSION = 5
_TITLE = "mne_nsources"
_FLOAT = "float"
# h5io can also rebuild objects of any class, which a result never needs.
_PLAIN_NODES = ("dict", "ndarray", "unicode", "ascii", "int")


def check_result_name(fname: PathArg) -> PathArg:
    """Return the name, after refusing one with the wrong ending."""
    if Path(fname).suffix not in (".h5", ".hdf5"):
        raise ValueError(f"{fname} must end in .h5; by convention, in -nsources.h5.")
    return fname


def write_result(result: Any, kind: str, fname: PathArg, overwrite: bool) -> None:
    """Write every field of a result dataclass."""
    import h5io
    import h5py

    with whole_file(check_result_name(fname), overwrite) as scratch:
        content = {"version": VERSION, "kind": kind} | _packed(result)
        image = io.BytesIO()
        # In memory, since HDF5 can crash if one of its own writes fails.
        with h5py.File(image, "w") as file:
            h5io.write_hdf5(file, content, title=_TITLE)
        scratch.write_bytes(image.getbuffer())


def _packed(result: Any) -> dict[str, Any]:
    """Sort the fields into arrays, the results that this one holds, and JSON."""
    arrays: dict[str, Any] = {}
    plain: dict[str, Any] = {}
    foci = {}
    for item in fields(result):
        value = getattr(result, item.name)
        if isinstance(value, mne.Info):
            arrays[item.name] = _info_to_bytes(value)
        elif isinstance(value, np.ndarray) or item.name in (
            "sources",
            "subject_models",
        ):
            arrays[item.name] = value
        elif item.name == "focus_results":
            foci["foci"] = {str(k): _packed(part) for k, part in enumerate(value)}
        elif item.name == "results":
            # Names are the user's text, so they are no keys of HDF5.
            plain["results"] = {subject: list(own) for subject, own in value.items()}
            parts = (part for own in value.values() for part in own.values())
            foci["people"] = {str(k): _packed(part) for k, part in enumerate(parts)}
        else:
            plain[item.name] = value
    return {"plain": _to_json(plain), "arrays": arrays} | foci


def _unpacked(content: dict[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = json.loads(content["plain"], object_hook=_as_float)
    values |= content["arrays"]
    if "info" in values:
        values["info"] = _info_from_bytes(values["info"])
    if "foci" in content:
        foci = content["foci"]
        values["focus_results"] = [_unpacked(foci[str(k)]) for k in range(len(foci))]
    if "people" in content:
        parts = (_unpacked(content["people"][str(k)]) for k in count())
        values["results"] = {
            s: {c: next(parts) for c in own} for s, own in values["results"].items()
        }
    return values


def _to_json(plain: dict[str, Any]) -> str:
    """Return strict JSON, which has no NaN or infinity: those become small objects."""
    text = json.dumps(plain, default=lambda value: np.asarray(value).tolist())
    return json.dumps(json.loads(text, parse_constant=lambda name: {_FLOAT: name}))


def _as_float(value: dict[str, Any]) -> Any:
    is_float = list(value) == [_FLOAT] and isinstance(value[_FLOAT], str)
    return float(value[_FLOAT]) if is_float else value


def read_result(fname: PathArg) -> tuple[str, dict[str, Any]]:
    """Return the kind of result in a file, and its fields."""
    import h5io

    path = settled(Path(fname).expanduser())
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        _check_header(path)
        content = h5io.read_hdf5(str(path), title=_TITLE)
        return content["kind"], _unpacked(content)
    except PermissionError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not an HDF5 file ({error}). Copy it again, "
            "or redo the count."
        ) from error


def _check_header(path: Path) -> None:
    import h5py

    with h5py.File(path, "r") as file:
        kinds = set()
        file.visititems(lambda _, node: kinds.add(node.attrs.get("TITLE")))
        if _TITLE in file and "key_version" in file[_TITLE]:
            version = int(np.ravel(file[_TITLE]["key_version"][()])[0])
            if version > VERSION:
                raise ValueError(
                    f"{path} has format version {version}, from a newer release; this one "
                    f"reads up to version {VERSION}. Upgrade mne-nsources."
                )
            if kinds <= set(_PLAIN_NODES):
                return
    raise ValueError(
        f"{path} is an HDF5 file, but not a result saved by mne-nsources. Open it with "
        "the program that wrote it."
    )


def _info_to_bytes(info: mne.Info) -> Array:
    """Return an info as a FIF file, which every later MNE can read."""
    with tempfile.TemporaryDirectory() as folder, mne.use_log_level("error"):
        path = Path(folder) / "result-info.fif"
        mne.io.write_info(path, info)
        return np.frombuffer(path.read_bytes(), np.uint8)


def _info_from_bytes(content: Array) -> mne.Info:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "result-info.fif"
        path.write_bytes(content.tobytes())
        return mne.io.read_info(path, verbose="error")
