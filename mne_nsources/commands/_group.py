"""The command ``group``: the sources that the people of some files share."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout
from itertools import chain

import mne

from .._files import whole_folder
from .._group import estimate_group
from ..prepare.group._people import read_people
from ..results.group._contrast import condition_index
from ..study._discover import TEMPLATE
from ..study._load import read_forward
from ..study._montage import read_montage
from ..study.store._group_files import check_outputs, write_group
from ._console import complain, say, with_flags
from ._group_inputs import GroupInputs, name_files, read_group
from ._printing import group_as_text

_OPTIONS = "tmin", "tmax", "fmin", "fmax", "picks", "reg", "max_sources", "n_jobs"


def run(args: Namespace) -> int:
    """Write the group's model, and name the files that were left out."""
    in_band = args.fmin is not None or args.fmax is not None
    files = name_files(args.files, in_band)
    noises = name_files(args.noise or [], True)
    check_outputs(args.out, args.overwrite)
    montage = read_montage(args.montage)
    forward = None if str(args.fwd) == TEMPLATE else read_forward(args.fwd)
    options = {name: getattr(args, name) for name in _OPTIONS}
    with mne.use_log_level("info"), redirect_stdout(sys.stderr):
        read = read_group(files, noises, in_band, montage, args.trialinfo_column)
        _check_contrasts(args.contrast, read, in_band)
        group = estimate_group(
            read.insts, forward, read.covs, noise=read.noises, **options
        )
    group.failures |= read.failures
    group.warnings += [
        f"{name} was left out. {why}" for name, why in read.failures.items()
    ]
    with whole_folder(args.out) as staged:
        # Another run may have finished meanwhile.
        check_outputs(args.out, args.overwrite)
        contrasts = write_group(group, staged, args.contrast)
    say(group_as_text(group, contrasts))
    say(f"The tables, the figure and the report are in {args.out}")
    for name, why in group.failures.items():
        complain(f"error: {files[name].name} was left out: {with_flags(why)}")
    return 1 if group.failures else 0


def _check_contrasts(pairs: list[list[str]], read: GroupInputs, in_band: bool) -> None:
    """Refuse an unknown condition before the count."""
    if pairs:
        people = read_people(read.insts, in_band)[0]
        conditions = list(dict.fromkeys(chain(*people.values())))
        for name in chain(*pairs):
            condition_index(conditions, name)
