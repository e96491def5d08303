"""What every kind of result records beside its count: the doubts, arguments and forward."""

from copy import deepcopy
from typing import Any

import mne
import numpy as np

from .._typing import Array, Seed
from ..fitting.inference._source_space import source_space_warnings
from ..methods._base import Decision
from ..prepare._problem import Problem
from ..prepare.channels._match import channel_types
from ..prepare.forward._gain import head_positions


def all_warnings(problem: Problem, decision: Decision) -> list[str]:
    """Return the doubts of the preparation, of the method and of the limit."""
    messages = problem.warnings + decision.warnings
    messages += source_space_warnings(decision.fit, decision.sources)
    if decision.n_sources >= decision.limit:
        messages.append(
            f"The count reached its limit of {decision.limit}: there may be more sources, or "
            "noise that the covariance does not describe. Check the covariance, or raise "
            "max_sources."
        )
    return messages


def with_seed(settings: dict[str, Any], rng: Seed) -> dict[str, Any]:
    """Return a copy of a recording's settings, with the seed as a plain value."""
    if isinstance(rng, int | np.integer):
        return deepcopy(settings) | {"rng": int(rng)}
    return deepcopy(settings) | {"rng": None if rng is None else "generator"}


def source_space_of(forward: mne.Forward, indices: Array) -> dict[str, Any]:
    """Return what a result keeps of the forward, for dipoles at some of its locations."""
    src = forward["src"]
    positions = head_positions(forward)
    spaces = np.repeat(np.arange(len(src)), [len(space["vertno"]) for space in src])
    vertices = np.concatenate([space["vertno"] for space in src])
    return {
        "kind": src.kind,
        "n_spaces": len(src),
        "subject": src[0].get("subject_his_id"),
        "mri_head": forward["mri_head_t"]["trans"].tolist(),
        "vertices": np.c_[spaces[indices], vertices[indices]].tolist(),
        "extent": [positions.min(axis=0).tolist(), positions.max(axis=0).tolist()],
    }


def electrodes_of(info: mne.Info) -> Array:
    """Return the places (n, 3) of the EEG channels."""
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    return np.asarray(places[channel_types(info) == "eeg"])
