"""Carry out a parsed command."""

import json
import os
import sys
import warnings
from argparse import Namespace
from contextlib import redirect_stdout
from typing import Any

import mne

from .._epochs import estimate_epochs
from .._estimate import estimate
from .._files import check_writable
from .._sys_info import sys_info
from .._utils import SourceCountWarning
from ..results._anatomy import find_anatomy
from ..results._format import check_result_name
from ..results._tables import plural
from ._arguments import PROGRAM
from ._demo import run_demo
from ._load import one_line, read_cov, read_forward, read_recordings
from ._outputs import TABLE, write_report
from ._printing import as_json, as_text, epochs_as_json, epochs_as_text
from ._study import estimate_bids, failures


def run(args: Namespace) -> int:
    """Run the command that the arguments name, and return the exit status."""
    os.environ.setdefault("MPLBACKEND", "agg")  # Reports need no screen.
    commands = {
        "demo": _demo,
        "estimate": _estimate,
        "bids": _bids,
        "sys-info": _sys_info,
    }
    try:
        with warnings.catch_warnings(), mne.use_log_level("error"):
            warnings.simplefilter(
                "ignore", SourceCountWarning
            )  # They are printed in full.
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
    return {
        name: getattr(args, name) for name in ("method", "tmin", "tmax", "max_sources")
    }


def _estimate(args: Namespace) -> int:
    if args.out:
        check_writable(check_result_name(args.out), args.overwrite)
    if args.report and check_writable(args.report, args.overwrite).suffix != ".html":
        raise ValueError(f"The report {args.report} must end in .html.")
    recordings = read_recordings(args.file, args.condition)
    if args.each:
        return _estimate_each(args, recordings[0])
    if args.out and len(recordings) > 1:
        names = ", ".join(repr(evoked.comment) for evoked in recordings)
        raise ValueError(
            f"--out holds one result. Choose one of {names} with --condition."
        )
    results = estimate(
        recordings,
        read_forward(args.fwd),
        read_cov(args.cov),
        **_counting_options(args),
    )
    if args.out:
        results[0].save(args.out, overwrite=args.overwrite)
    anatomy = find_anatomy(results[0], None, args.subject, args.subjects_dir)
    if args.report:
        sections = [
            (result.comment or args.file.name, result, anatomy) for result in results
        ]
        write_report(
            args.report,
            f"Number of sources: {args.file.name}",
            sections,
            args.overwrite,
        )
    if args.json:
        summaries = [as_json(result, anatomy) for result in results]
        print(json.dumps(summaries[0] if len(summaries) == 1 else summaries, indent=2))
    else:
        print("\n\n".join(as_text(result, anatomy) for result in results))
    return 0


def _estimate_each(args: Namespace, epochs: Any) -> int:
    if not isinstance(epochs, mne.BaseEpochs):
        raise ValueError(
            f"--each needs epochs, and {args.file.name} holds none. Leave it out, or cut "
            "the events out with mne.Epochs."
        )
    with (
        mne.use_log_level("info" if sys.stderr.isatty() else "error"),
        redirect_stdout(sys.stderr),
    ):
        counts = estimate_epochs(
            epochs,
            read_forward(args.fwd),
            read_cov(args.cov),
            n_jobs=args.n_jobs,
            **_counting_options(args),
        )
    if args.out:
        counts.save(args.out, overwrite=args.overwrite)
    anatomy = find_anatomy(counts, None, args.subject, args.subjects_dir)
    if args.report:
        title, section = (
            f"Single events: {args.file.name}",
            (args.file.name, counts, anatomy),
        )
        write_report(args.report, title, [section], args.overwrite)
    if args.json:
        print(json.dumps(epochs_as_json(counts, anatomy), indent=2))
    else:
        print(epochs_as_text(counts, anatomy))
    return 0


def _bids(args: Namespace) -> int:
    rows = estimate_bids(
        args.root,
        args.out,
        cov=args.cov,
        subjects=args.subject,
        subjects_dir=args.subjects_dir,
        overwrite=args.overwrite,
        n_jobs=args.n_jobs,
        dask_scheduler=args.dask_scheduler,
        verbose="info",
        **_counting_options(args),
    )
    failed, doubtful = failures(rows), sum(bool(row.get("warnings")) for row in rows)
    print(
        f"{plural(len(rows) - len(failed), 'count')}, {doubtful} with warnings, "
        f"in {args.out / TABLE}"
    )
    for message in failed:
        print(f"{PROGRAM}: error: {message}", file=sys.stderr)
    return 1 if failed else 0
