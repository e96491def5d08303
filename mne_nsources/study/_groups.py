"""The model that a study's subjects share, for each task and session."""

from itertools import chain
from pathlib import Path
from typing import Any

from .._group import estimate_group
from ..results.group._contrast import condition_index
from ._discover import entities, find_inputs
from ._job import Job
from ._load import one_line, read_cov
from ._recording import read_inputs
from .store._archive import move_aside
from .store._group_files import OUTPUTS, check_outputs, write_group
from .store._outputs import read_json, write_json
from .store._state import VERSION, digest, read_state

_STAMP = "group.json"


def update_groups(job: Job, evokeds: list[Path], n_jobs: int | None) -> list[str]:
    """Bring each model up to date with the recordings that were counted; return the failures."""
    groups: dict[str, list[Path]] = {}
    for path in evokeds:
        if read_state(job.state_path(path)).get("sizes"):
            name = "_".join(f"{k}-{v}" for k, v in entities(path).items() if k != "sub")
            groups.setdefault(name or "all", []).append(path)
    failures = []
    for name, paths in groups.items():
        try:
            failures += _update(job, job.out / "group" / name, paths, n_jobs)
        except Exception as error:  # The subjects' own counts stand all the same.
            failures.append(f"The group model of {name} failed: {one_line(error)}")
    return failures


def _update(job: Job, folder: Path, paths: list[Path], n_jobs: int | None) -> list[str]:
    states = [read_state(job.state_path(path)).get("fingerprint") for path in paths]
    stamp = {
        "version": VERSION,
        "made_from": digest([states, job.settings, job.contrasts]),
    }
    last, outputs = read_json(folder / _STAMP), [folder / name for name in OUTPUTS]
    if (
        job.overwrite
        or stamp.items() - {k: last.get(k) for k in stamp}.items()
        or not all(map(Path.exists, outputs))
    ):
        group = estimate_group(**_arguments(job, paths), n_jobs=n_jobs, verbose="error")
        for condition in chain(*job.contrasts):  # Before the last model is moved.
            condition_index(group.conditions, condition)
        move_aside(job, folder / _STAMP, *outputs)
        check_outputs(folder, False)
        write_group(group, folder, False, job.contrasts)
        write_json(folder / _STAMP, last := stamp | {"failures": group.failures})
    return [
        f"The group model leaves out {who}: {why}"
        for who, why in last.get("failures", {}).items()
    ]


def _arguments(job: Job, paths: list[Path]) -> dict[str, Any]:
    insts, forwards, covs, picks = {}, {}, {}, None
    for path in paths:
        name, inputs = (
            f"sub-{entities(path)['sub']}",
            find_inputs(path, job.cov, not job.template),
        )
        insts[name], forwards[name], picks = read_inputs(job, inputs)
        covs[name] = read_cov(inputs.cov)
    options = {
        "method": job.method,
        "tmin": job.tmin,
        "tmax": job.tmax,
        "fmin": job.fmin,
        "fmax": job.fmax,
        "reg": job.reg,
        "max_sources": job.max_sources,
    }
    return {
        "insts": insts,
        "forward": forwards,
        "noise_cov": covs,
        "picks": picks,
    } | options
