"""The command ``estimate``: count in one file."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout
from types import SimpleNamespace
from typing import Any

import mne
import numpy as np

from .._epochs import estimate_epochs
from .._estimate import estimate
from .._files import check_writable
from ..counting._context import source_space_of
from ..methods._table import find_method
from ..prepare._setup import Setup, window_span
from ..results._anatomy import Anatomy, find_anatomy
from ..results._format import check_result_name
from ..study._discover import TEMPLATE
from ..study._load import (
    only_match,
    read_cov,
    read_forward,
    read_recordings,
    template_for,
)
from ..study._montage import read_montage
from ..study.store._outputs import write_report
from ._arguments import counting_options
from ._console import say
from ._printing import printed


def run(args: Namespace) -> int:
    """Count, and write the result and the report that are asked for."""
    if args.out:
        check_writable(check_result_name(args.out), args.overwrite)
    if args.report and check_writable(args.report, args.overwrite).suffix != ".html":
        raise ValueError(f"The report {args.report} must end in .html.")
    montage = read_montage(args.montage)
    recordings = read_recordings(
        only_match(args.file), args.condition, montage, args.trialinfo_column
    )
    _check_request(args, recordings)
    cov = read_cov(args.cov)
    noise = (
        read_recordings(only_match(args.noise), None, montage)[0]
        if args.noise
        else "auto"
    )
    options: dict[str, Any] = counting_options(args) | {"noise": noise}
    for inst in recordings:  # Before the template, which can take long.
        window_span(inst, Setup(fmin=args.fmin, fmax=args.fmax), args.tmin, args.tmax)
    forward = _forward(args, recordings[0])
    anatomy = _anatomy(args, forward)  # Now, so that a mistyped name costs no count.
    if args.each:
        results: list[Any] = [
            _count_each(recordings[0], forward, cov, options, args.n_jobs)
        ]
    else:
        results = list(estimate(recordings, forward, cov, **options))
    if args.out:
        results[0].save(args.out, overwrite=args.overwrite)
    # Before the report, so that the count is not lost if that cannot be written.
    say(printed(results, anatomy, args.json))
    if args.report:
        sections = [
            (getattr(r, "comment", "") or args.file.name, r, anatomy) for r in results
        ]
        title = f"Number of sources: {args.file.name}"
        write_report(args.report, title, sections, args.overwrite)
    return 0


def _check_request(args: Namespace, recordings: list[Any]) -> None:
    """Refuse flags that do not go with each other or with the file."""
    if args.out and len(recordings) > 1:
        names = ", ".join(repr(evoked.comment) for evoked in recordings)
        raise ValueError(
            f"--out holds one result. Choose one of {names} with --condition."
        )
    if args.each and not isinstance(recordings[0], mne.BaseEpochs):
        raise ValueError(
            f"--each needs epochs, and {args.file.name} holds none. Leave it out, or cut "
            "the events out first."
        )
    if args.each and (args.fmin, args.fmax) != (None, None):
        raise ValueError(
            "--each counts waveforms, and takes no band. Leave one of them out."
        )
    find_method(args.method, args.fwd is not None)


def _anatomy(args: Namespace, forward: mne.Forward | None) -> Anatomy | None:
    method = find_method(args.method, forward is not None)
    space = (
        source_space_of(forward, np.zeros(0, int))
        if forward is not None and method._fits_dipoles
        else {}
    )
    planned = SimpleNamespace(method=method.name, source_space=space)
    return find_anatomy(planned, args.trans, args.subject, args.subjects_dir)


def _forward(args: Namespace, inst: Any) -> mne.Forward | None:
    return template_for(inst) if str(args.fwd) == TEMPLATE else read_forward(args.fwd)


def _count_each(
    epochs: mne.BaseEpochs,
    forward: mne.Forward | None,
    cov: mne.Covariance | None,
    options: dict[str, Any],
    n_jobs: int | None,
) -> Any:
    options = {
        name: value for name, value in options.items() if name not in ("fmin", "fmax")
    }
    level = "info" if sys.stderr.isatty() else "error"
    with mne.use_log_level(level), redirect_stdout(sys.stderr):
        return estimate_epochs(epochs, forward, cov, n_jobs=n_jobs, **options)
