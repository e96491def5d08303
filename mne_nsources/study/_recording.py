"""Count one file of evokeds, unless its results are up to date."""

from pathlib import Path

import mne

from .._estimate import estimate
from .._files import remove_partial_files
from .._typing import Picks
from ..results._result import SourceCountResult
from ._conditions import file_labels
from ._discover import Inputs, find_inputs
from ._job import STATE_ENDING, Job
from ._load import (
    one_line,
    read_cov,
    read_forward,
    read_rank,
    read_recordings,
    template_for,
)
from ._montage import read_montage
from .store._archive import move_aside, retire
from .store._outputs import PIPELINE, summarise
from .store._state import digest, is_finished, read_state, write_state

_NO_COVARIANCE = (
    "No covariance was found, as when the pipeline uses an ad hoc one, so the noise was "
    "estimated from these data. Pass --cov none if that is meant."
)


def run_recording(job: Job, evoked: Path) -> None:
    """Bring a recording's results and state up to date; a failure goes in the state."""
    try:
        inputs = inputs_of(job, evoked)
        fingerprint = fingerprint_of(job, inputs)
        path = job.state_path(evoked)
        remove_partial_files(path.parent)
        if not is_finished(job, read_state(path), fingerprint):
            _save(job, inputs, _count(job, inputs), fingerprint)
    except Exception as error:  # Whatever is wrong here, the other files go on.
        record_failure(job, evoked, one_line(error))


def inputs_of(job: Job, evoked: Path) -> Inputs:
    """Return the files that this job needs beside some evokeds."""
    return find_inputs(evoked, job.cov, job.method._fits_dipoles and not job.template)


def fingerprint_of(job: Job, inputs: Inputs) -> str:
    """Return a digest of the settings, and of the files' sizes and times."""
    montage = [Path(job.montage)] if job.montage and Path(job.montage).is_file() else []
    stats = [
        (p.name, p.stat().st_size, p.stat().st_mtime_ns) for p in inputs.paths + montage
    ]
    return digest([stats, job.settings])


def record_failure(job: Job, evoked: Path, reason: str) -> None:
    """Remember why a recording has no count, after moving aside any that it had."""
    path = job.state_path(evoked)
    if read_state(path).get("sizes"):
        retire(job, path)
    write_state(path, job.settings, [job.identify(evoked) | {"error": reason}])


def read_inputs(
    job: Job, inputs: Inputs
) -> tuple[list[mne.Evoked], mne.Forward | None, Picks]:
    """Return a recording's evokeds, the forward that the method needs, and the channels."""
    evokeds = read_recordings(inputs.evoked, montage=read_montage(job.montage))
    picks = job.picks
    fits = job.method._fits_dipoles
    if job.template:
        forward = template_for(evokeds[0])
    else:
        forward = read_forward(inputs.forward if fits or picks is None else None)
    if picks is None and forward is not None:
        # The pipeline leaves in the file the types that it did not analyse.
        types = set(forward["info"].get_channel_types())
        picks = sorted(types & set(evokeds[0].get_channel_types())) or None
    return evokeds, forward if fits else None, picks


def _count(job: Job, inputs: Inputs) -> list[SourceCountResult]:
    evokeds, forward, picks = read_inputs(job, inputs)
    results = estimate(
        evokeds,
        forward,
        read_cov(inputs.cov),
        picks=picks,
        rank=read_rank(inputs.rank),
        **job.options,
        verbose="error",
    )
    if inputs.cov is None and job.cov == "auto":
        for result in results:
            result.warnings.append(_NO_COVARIANCE)
    return results


def _save(
    job: Job, inputs: Inputs, results: list[SourceCountResult], fingerprint: str
) -> None:
    path = job.state_path(inputs.evoked)
    stem = path.relative_to(job.out).as_posix().removesuffix(STATE_ENDING)
    labels = file_labels([result.comment for result in results])
    names = [f"{stem}desc-{label}_nsources.h5" for label in labels]
    rows = [
        job.identify(inputs.evoked) | summarise(result) | {"result": name}
        for result, name in zip(results, names, strict=True)
    ]
    if read_state(path).get("rows") != rows:
        retire(job, path)
        # A killed run, or a damaged state, leaves results that no record lists.
        move_aside(job, *(job.out / name for name in names))
    # The state goes first and returns last, so that a killed run never looks finished.
    path.unlink(missing_ok=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    for result, name in zip(results, names, strict=True):
        result.save(job.out / name, overwrite=True)
    sizes = {name: (job.out / name).stat().st_size for name in names}
    sources = [
        f"bids:{PIPELINE}:{p.relative_to(job.root).as_posix()}" for p in inputs.paths
    ]
    write_state(
        path, job.settings, rows, fingerprint=fingerprint, sizes=sizes, Sources=sources
    )
