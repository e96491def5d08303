"""What is the same for every recording of a study."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._typing import Picks
from .._version import __version__
from ..methods._base import Method
from ._discover import TEMPLATE, entities

Row = dict[str, Any]
STATE_ENDING = "nsources.json"


@dataclass(frozen=True)
class Job:
    """One run of the study step. What it supersedes goes to the folder ``archive``."""

    root: Path
    out: Path
    archive: Path
    method: Method
    tmin: float | None
    tmax: float | None
    fmin: float | None
    fmax: float | None
    max_sources: int | None
    cov: str
    picks: Picks
    overwrite: bool
    subjects_dir: Path | None
    template: bool
    group: bool
    trans: str | None
    reg: float | dict[str, float] | None
    contrasts: list[tuple[str, str]]
    montage: str | None

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that a subject's count and the group's have in common."""
        names = "method", "tmin", "tmax", "fmin", "fmax", "reg", "max_sources"
        return {name: getattr(self, name) for name in names}

    @property
    def settings(self) -> dict[str, Any]:
        """All that a count depends on but its input files, as JSON reads it back."""
        chosen: dict[str, Any] = {
            "method": self.method.name,
            "options": self.method._options(),
            "tmin": None if self.tmin is None else float(self.tmin),
            "tmax": None if self.tmax is None else float(self.tmax),
            "max_sources": self.max_sources,
            "cov": self.cov,
            "picks": [self.picks] if isinstance(self.picks, str) else self.picks,
            "version": __version__,
        }
        band = {"fmin": self.fmin, "fmax": self.fmax}
        chosen |= {name: float(end) for name, end in band.items() if end is not None}
        chosen |= {} if self.reg is None else {"reg": self.reg}
        chosen |= {"montage": self.montage} if self.montage else {}
        chosen |= {"forward": TEMPLATE} if self.template else {}
        return dict(json.loads(json.dumps(chosen, default=_plain)))

    def state_path(self, evoked: Path) -> Path:
        """Return the file that says what was made from these evokeds, and how."""
        name = evoked.name.removesuffix("ave.fif") + STATE_ENDING
        return self.out / evoked.relative_to(self.root).with_name(name)

    def report_path(self, subject: str) -> Path:
        """Return a subject's report."""
        return self.out / f"sub-{subject}" / f"sub-{subject}_report.html"

    def trans_path(self, subject: str) -> Path | None:
        """Return the file that takes the place of a subject's forward's trans, if any."""
        return Path(self.trans.replace("{subject}", subject)) if self.trans else None

    def identify(self, evoked: Path) -> Row:
        """Return the columns that say which recording a row is of."""
        names = entities(evoked)
        return {
            "subject": names["sub"],
            "session": names.get("ses"),
            "task": names.get("task"),
            "input": evoked.relative_to(self.root).as_posix(),
        }


def _plain(value: Any) -> Any:
    return (
        np.asarray(value).tolist()
        if np.ndim(value) or np.isscalar(value)
        else str(value)
    )
