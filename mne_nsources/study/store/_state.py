"""What the output folder remembers of each recording: its rows, or its failure."""

import hashlib
import json
from pathlib import Path
from typing import Any

from .._job import STATE_ENDING, Job, Row
from ._outputs import read_json, write_json

VERSION = 2
State = dict[str, Any]
# Version 1 kept only a digest of its settings.
_UNKNOWN_SETTINGS = "unknown (an earlier release)"
_LONGEST_VALUE = 40


def read_state(path: Path) -> State:
    """Return a recording's state; an empty one if its file is missing or damaged."""
    state = read_json(path)
    version = state.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer release; this one reads "
            f"up to version {VERSION}. Upgrade mne-nsources, or choose a new --out."
        )
    whole = isinstance(state.get("rows"), list) and isinstance(state.get("sizes"), dict)
    return state if whole else {}


def all_states(out: Path) -> dict[Path, State]:
    """Return the state of every recording in an output folder."""
    paths = sorted(out.glob(f"sub-*/**/sub-*_{STATE_ENDING}"))
    return {path: state for path in paths if (state := read_state(path))}


def write_state(
    path: Path, settings: dict[str, Any] | None, rows: list[Row], **more: Any
) -> None:
    """Record a recording's rows, and how they were made."""
    state = {"version": VERSION, "settings": settings, "rows": rows, "sizes": {}}
    write_json(path, state | more)


def is_finished(job: Job, state: State, fingerprint: str) -> bool:
    """Tell whether the results are all there, and made from these inputs and settings."""
    if job.overwrite or state.get("fingerprint") != fingerprint:
        return False
    paths = {job.out / name: size for name, size in state["sizes"].items()}
    return all(p.is_file() and p.stat().st_size == size for p, size in paths.items())


def digest(content: Any) -> str:
    """Return a hash of plain values."""
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def settings_text(state: State) -> str:
    """Return the settings on one line, which differs wherever they do."""
    if not state.get("settings"):
        return _UNKNOWN_SETTINGS
    settings = dict(state["settings"])
    options = settings.pop("options")
    texts = {
        name: value if isinstance(value, str) else json.dumps(value)
        for name, value in (settings | options | settings).items()
        if value is not None
    }
    return " ".join(
        f"{name}={text if len(text) <= _LONGEST_VALUE else digest(text)[:8]}"
        for name, text in texts.items()
    )
