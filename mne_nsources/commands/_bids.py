"""The command ``bids``: count in a study."""

from argparse import Namespace

import mne

from ..results._tables import plural
from ..study._run import plan_study, run_study
from ..study._store import TABLE
from ._arguments import counting_options
from ._main import complain, say, with_flags


def run(args: Namespace) -> int:
    """Bring the study's results up to date, and name what failed."""
    options = {
        "cov": args.cov,
        "overwrite": args.overwrite,
        "subjects_dir": args.subjects_dir,
        "forward": args.forward,
        "group": args.group,
        "trans": args.trans,
        "montage": args.montage,
        "contrasts": args.contrast,
    }
    job = plan_study(args.root, args.out, **options, **counting_options(args))
    with mne.use_log_level("info"):
        outcome = run_study(job, args.subject, args.n_jobs, args.dask_scheduler)
    counted = [row for row in outcome.rows if "error" not in row]
    doubtful = sum(bool(row["warnings"]) for row in counted)
    say(
        f"{plural(len(counted), 'count')}, {doubtful} with warnings, in {args.out / TABLE}"
    )
    for message in outcome.notes:
        complain(message)
    for message in outcome.failures:
        complain(f"error: {with_flags(message)}")
    return 1 if outcome.failures else 0
