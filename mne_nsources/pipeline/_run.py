"""Carry out a parsed command."""

import os
import sys
import warnings
from argparse import Namespace
from contextlib import redirect_stdout
from types import SimpleNamespace
from typing import Any

import mne
import numpy as np

from .._epochs import estimate_epochs
from .._estimate import estimate
from .._files import check_writable
from .._group import estimate_group
from .._sys_info import sys_info
from .._utils import SourceCountWarning
from ..methods._table import find_method
from ..results._anatomy import Anatomy, find_anatomy
from ..results._assemble import source_space_of
from ..results._format import check_result_name
from ..results._tables import plural
from ._arguments import PROGRAM
from ._demo import run_demo
from ._discover import TEMPLATE
from ._group_files import check_outputs, name_files, read_group, write_group
from ._load import one_line, read_cov, read_forward, read_recordings, template_for
from ._outputs import write_report
from ._printing import group_as_text, printed
from ._study import plan_study, run_study
from ._table import TABLE


def run(args: Namespace) -> int:
    """Run the command that the arguments name, and return the exit status."""
    os.environ.setdefault("MPLBACKEND", "agg")  # Reports need no screen.
    commands = {
        "demo": _demo,
        "estimate": _estimate,
        "group": _group,
        "bids": _bids,
        "sys-info": _sys_info,
    }
    try:
        with warnings.catch_warnings(), mne.use_log_level("error"):
            # They are printed in full.
            warnings.simplefilter("ignore", SourceCountWarning)
            return commands[args.command](args)
    except KeyboardInterrupt:
        print(f"{PROGRAM}: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        print(f"{PROGRAM}: error: {one_line(error)}", file=sys.stderr)
        return 1


def _demo(args: Namespace) -> int:
    print(run_demo())
    return 0


def _sys_info(args: Namespace) -> int:
    sys_info()
    return 0


def _counting_options(args: Namespace) -> dict[str, Any]:
    names = "method", "tmin", "tmax", "fmin", "fmax", "max_sources", "picks"
    return {name: getattr(args, name) for name in names}


def _estimate(args: Namespace) -> int:
    if args.out:
        check_writable(check_result_name(args.out), args.overwrite)
    if args.report and check_writable(args.report, args.overwrite).suffix != ".html":
        raise ValueError(f"The report {args.report} must end in .html.")
    recordings = read_recordings(args.file, args.condition)
    forward, cov = _forward(args, recordings[0]), read_cov(args.cov)
    anatomy = _anatomy(args, forward)  # Now, so that a mistyped name costs no count.
    results = (_count_each if args.each else _count_averages)(
        args, recordings, forward, cov
    )
    if args.out:
        results[0].save(args.out, overwrite=args.overwrite)
    # Before the report, so that the count is not lost if that cannot be written.
    print(printed(results, anatomy, args.json), flush=True)
    if args.report:
        sections = [
            (getattr(r, "comment", "") or args.file.name, r, anatomy) for r in results
        ]
        title = f"Number of sources: {args.file.name}"
        write_report(args.report, title, sections, args.overwrite)
    return 0


def _count_averages(
    args: Namespace,
    recordings: list[Any],
    forward: mne.Forward | None,
    cov: mne.Covariance | None,
) -> list[Any]:
    if args.out and len(recordings) > 1:
        names = ", ".join(repr(evoked.comment) for evoked in recordings)
        raise ValueError(
            f"--out holds one result. Choose one of {names} with --condition."
        )
    return list(
        estimate(
            recordings, forward, cov, noise=_noise(args), **_counting_options(args)
        )
    )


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


def _noise(args: Namespace) -> Any:
    return read_recordings(args.noise)[0] if args.noise else "auto"


def _count_each(
    args: Namespace,
    recordings: list[Any],
    forward: mne.Forward | None,
    cov: mne.Covariance | None,
) -> list[Any]:
    if not isinstance(recordings[0], mne.BaseEpochs):
        raise ValueError(
            f"--each needs epochs, and {args.file.name} holds none. Leave it out, or cut "
            "the events out with mne.Epochs."
        )
    options = _counting_options(args) | {"n_jobs": args.n_jobs, "noise": _noise(args)}
    if (options.pop("fmin"), options.pop("fmax")) != (None, None):
        raise ValueError(
            "--each counts waveforms, and takes no band. Leave one of them out."
        )
    level = "info" if sys.stderr.isatty() else "error"
    with mne.use_log_level(level), redirect_stdout(sys.stderr):
        return [estimate_epochs(recordings[0], forward, cov, **options)]


def _group(args: Namespace) -> int:
    files = name_files(args.files)
    forward = None if str(args.fwd) == TEMPLATE else read_forward(args.fwd)
    check_outputs(args.out, args.overwrite)
    options = {
        name: getattr(args, name)
        for name in ("tmin", "tmax", "picks", "max_sources", "n_jobs")
    }
    with mne.use_log_level("info"), redirect_stdout(sys.stderr):
        people, covs, unread = read_group(files)
        group = estimate_group(people, forward, covs, **options)
    group.failures |= unread
    group.warnings += [f"{name} was left out. {why}" for name, why in unread.items()]
    print(group_as_text(group), flush=True)
    write_group(group, args.out, args.overwrite)
    print(f"The tables, the figure and the report are in {args.out}")
    for name, why in group.failures.items():
        print(
            f"{PROGRAM}: error: {files[name].name} was left out: {why}", file=sys.stderr
        )
    return 1 if group.failures else 0


def _bids(args: Namespace) -> int:
    options = {
        "cov": args.cov,
        "overwrite": args.overwrite,
        "subjects_dir": args.subjects_dir,
        "forward": args.forward,
        "group": args.group,
        "trans": args.trans,
    }
    job = plan_study(args.root, args.out, **options, **_counting_options(args))
    with mne.use_log_level("info"):
        outcome = run_study(job, args.subject, args.n_jobs, args.dask_scheduler)
    counted = [row for row in outcome.rows if "error" not in row]
    doubtful = sum(bool(row["warnings"]) for row in counted)
    print(
        f"{plural(len(counted), 'count')}, {doubtful} with warnings, in {args.out / TABLE}"
    )
    for message in outcome.notes:
        print(f"{PROGRAM}: {message}", file=sys.stderr)
    for message in outcome.failures:
        print(f"{PROGRAM}: error: {message}", file=sys.stderr)
    return 1 if outcome.failures else 0
