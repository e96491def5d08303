"""What every kind of result records beside its count: the doubts, arguments and forward."""

from typing import Any

import mne
import numpy as np

from .._typing import Array
from .._version import __version__
from ..fitting.inference._edge import edge_warnings
from ..methods._base import Decision
from ..prepare._inputs import DATA_TYPES
from ..prepare._problem import Problem
from ..prepare._recording import Setup
from ..prepare.channels._match import channel_types
from ..prepare.forward._gain import head_positions


def all_warnings(problem: Problem, decision: Decision) -> list[str]:
    """Return the doubts of the preparation, of the method and of the limit."""
    messages = problem.warnings + decision.warnings
    messages += edge_warnings(decision.fit, decision.sources)
    if decision.n_sources >= decision.limit:
        messages.append(
            f"The count reached its limit of {decision.limit}: there may be more sources, or "
            "noise that the covariance does not describe. Check the covariance, or raise "
            "max_sources."
        )
    return messages


def describe_setup(setup: Setup, rng: Any) -> dict[str, Any]:
    """Return the arguments that prepared the data, as plain values."""
    noise = setup.noise
    if isinstance(noise, DATA_TYPES):
        noise = type(noise).__name__
    elif isinstance(noise, tuple | list):
        noise = [None if time is None else float(time) for time in noise]
    band = [None if end is None else float(end) for end in (setup.fmin, setup.fmax)]
    return {
        "band": None if band == [None, None] else band,
        "noise": noise,
        "noise_cov": setup.noise_cov is not None,
        "rank": dict(setup.rank) if isinstance(setup.rank, dict) else setup.rank,
        "reg": dict(setup.reg) if isinstance(setup.reg, dict) else setup.reg,
        "rng": int(rng) if isinstance(rng, int | np.integer) else rng and "generator",
        "versions": {"mne_nsources": __version__, "mne": mne.__version__},
    }


def source_space_of(forward: mne.Forward, indices: Array) -> dict[str, Any]:
    """Return what a result keeps of the forward, for dipoles at some of its locations."""
    src, positions = forward["src"], head_positions(forward)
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
