"""Find the files that mne-bids-pipeline wrote, under its old and new names."""

from dataclasses import dataclass
from pathlib import Path

TEMPLATE = "template"
COVARIANCES = ("auto", "baseline", "emptyroom", "rest", "custom", "none")


@dataclass(frozen=True)
class Inputs:
    """The files that go with one file of evokeds."""

    evoked: Path
    forward: Path | None
    cov: Path | None
    rank: Path | None

    @property
    def paths(self) -> list[Path]:
        """Those that there are."""
        return [p for p in (self.evoked, self.forward, self.cov, self.rank) if p]


def entities(path: Path) -> dict[str, str]:
    """Return the key-value pairs of a BIDS file name."""
    parts = (part.partition("-") for part in path.name.split("_")[:-1])
    return {key: value for key, _, value in parts}


def find_evokeds(root: Path) -> dict[str, list[Path]]:
    """Return each subject's files of evokeds, without grand averages and artefacts."""
    if not root.is_dir():
        raise FileNotFoundError(f"There is no folder {root}.")
    found: dict[str, list[Path]] = {}
    for pattern in ("sub-*/*/sub-*_ave.fif", "sub-*/ses-*/*/sub-*_ave.fif"):
        for path in sorted(root.glob(pattern)):
            names = entities(path)
            # Averages with a processing label are of heartbeats and blinks.
            if (
                path.parent.name in ("meg", "eeg")
                and names["sub"] != "average"
                and "proc" not in names
            ):
                found.setdefault(names["sub"], []).append(path)
    if not found:
        raise FileNotFoundError(
            f"No evokeds (sub-*/[ses-*/]meg/*_ave.fif, or eeg) in {root}. Give the "
            "pipeline's output, usually derivatives/mne-bids-pipeline."
        )
    return dict(sorted(found.items()))


def forward_candidates(evoked: Path) -> list[Path]:
    """Return the forwards whose names do not contradict the evokeds'."""
    return [
        path
        for path in sorted(evoked.parent.glob("sub-*_fwd.fif"))
        if _agrees(path, evoked)
    ]


def find_inputs(evoked: Path, cov: str, with_forward: bool) -> Inputs:
    """Return the one forward, covariance and rank that go with the evokeds.

    Without ``with_forward``, any forward will do, since only its channel types matter.
    """
    forward = next(iter(forward_candidates(evoked)), None)
    if with_forward:
        forward = _only(
            forward_candidates(evoked), "forward", "Remove the outdated one."
        )
        if forward is None:
            raise FileNotFoundError(
                "No forward (*_fwd.fif) goes with it. Run the pipeline's source steps, pass "
                "--forward template for EEG, or choose a method that needs none, such as rmt."
            )
    kinds = {
        path: _covariance_kind(path, evoked)
        for path in sorted(evoked.parent.glob("sub-*_cov.fif"))
    }
    candidates = [
        path for path, kind in kinds.items() if kind and cov in ("auto", kind)
    ]
    found = _only(
        candidates,
        "covariance",
        "Choose a kind with --cov, or remove the outdated one.",
    )
    if found is None and cov not in ("auto", "none"):
        raise FileNotFoundError(
            f"No {cov} covariance (*_cov.fif) goes with it. Choose another --cov."
        )
    return Inputs(evoked, forward, found, _rank_file(evoked, found))


def _rank_file(evoked: Path, cov: Path | None) -> Path | None:
    """Return the ranks beside a covariance; an ad hoc one has these, but no file."""
    if cov is not None:
        path = cov.with_name(cov.name.removesuffix("cov.fif") + "rank.json")
        return path if path.exists() else None
    paths = sorted(evoked.parent.glob("sub-*_proc-adhoc*_rank.json"))
    return next((path for path in paths if _agrees(path, evoked, ("proc",))), None)


def _agrees(path: Path, evoked: Path, ignored: tuple[str, ...] = ()) -> bool:
    """Tell whether the file's entities are the evokeds' own; it may have fewer."""
    theirs = entities(evoked)
    return all(
        key in ignored or theirs.get(key) == value
        for key, value in entities(path).items()
    )


def _covariance_kind(path: Path, evoked: Path) -> str | None:
    names = entities(path)
    if _agrees(path, evoked, ("proc",)):
        return "custom" if names.get("proc") == "custom" else "baseline"
    if _agrees(path, evoked, ("proc", "task")):
        return {"noise": "emptyroom", "rest": "rest"}.get(names["task"])
    return None


def _only(candidates: list[Path], what: str, remedy: str) -> Path | None:
    if len(candidates) > 1:
        names = ", ".join(path.name for path in candidates)
        raise ValueError(f"More than one {what} could go with it: {names}. {remedy}")
    return candidates[0] if candidates else None
