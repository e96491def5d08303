"""The command ``group``: the sources that the people of some files share."""

import re
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import mne

from .._files import printable, whole_folder
from .._utils import progress
from ..group._estimate import check_someone, estimate_group
from ..prepare._conditions import read_people, split_conditions, subject_label
from ..results._group import condition_index
from ..study._discover import TEMPLATE
from ..study._groups import check_outputs, write_group
from ..study._load import (
    expand,
    one_line,
    read_cov,
    read_forward,
    read_montage,
    read_recordings,
)
from ._estimate import group_as_text
from ._main import complain, say, with_flags

_CUT = tuple(
    f"{s}{kind}.fif{z}" for s in "-_" for kind in ("ave", "epo") for z in ("", ".gz")
)
_OTHER_PROGRAMS = ".set", ".mat"
_CONTINUOUS = (
    *(
        f"{s}{kind}.fif{z}"
        for s in "-_"
        for kind in ("raw", "eeg", "meg")
        for z in ("", ".gz")
    ),
    *(".edf", ".bdf", ".vhdr"),
)
# mne-bids-pipeline adds this to the name of its epochs, and not to that of their average.
_PROCESSED = re.compile(r"_proc-clean$")

_OPTIONS = (
    "tmin",
    "tmax",
    "fmin",
    "fmax",
    "picks",
    "reg",
    "max_sources",
    "subjects_dir",
    "n_jobs",
)


@dataclass
class GroupInputs:
    """Each person's ``insts``, ``covs`` and ``noises``, and the ``failures`` to read some."""

    insts: dict[str, Any] = field(default_factory=dict)
    covs: dict[str, Any] = field(default_factory=dict)
    noises: dict[str, Any] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)


def name_files(given: Iterable[Path], in_band: bool) -> dict[str, Path]:
    """Return each file under its person's name.

    A folder stands for its averages and epochs, or if it has none for other programs' files, and
    ``in_band`` for continuous data too. One person's average and epochs are one file.
    """
    paths: list[Path] = []
    for path in chain(*map(expand, given)):
        others = _OTHER_PROGRAMS + (_CONTINUOUS if in_band else ())
        inside = _ending_in(path, _CUT) or _ending_in(path, others)
        if path.is_dir() and not inside:
            raise FileNotFoundError(
                f"There is no -ave.fif or -epo.fif file in {path}, and no .set or .mat. "
                "Continuous data need a band."
            )
        paths += inside or [path]
    paths = _one_for_each(
        list({path.resolve(): path for path in paths}.values()), in_band
    )
    stems = [_stem(path.name) for path in paths]
    tally = Counter(stems)
    return {
        printable(stem if tally[stem] == 1 else str(path)): path
        for stem, path in zip(stems, paths, strict=True)
    }


def _one_for_each(paths: list[Path], in_band: bool) -> list[Path]:
    """Keep a person's average, or in a band the trials, of files that differ only in their kind."""
    people: dict[tuple[Path, str], list[Path]] = {}
    for path in paths:
        people.setdefault(
            (path.parent.resolve(), _PROCESSED.sub("", _stem(path.name))), []
        ).append(path)
    wanted = "epo.fif" if in_band else "ave.fif"
    return [max(own, key=lambda path: wanted in path.name) for own in people.values()]


def _ending_in(folder: Path, endings: tuple[str, ...]) -> list[Path]:
    return sorted(path for path in folder.glob("[!.]*") if path.name.endswith(endings))


def _stem(name: str) -> str:
    return next(
        (
            name.removesuffix(e)
            for e in _CUT + _CONTINUOUS + _OTHER_PROGRAMS
            if name.endswith(e)
        ),
        name,
    )


def read_group(
    files: dict[str, Path],
    noises: dict[str, Path],
    in_band: bool,
    montage: Any,
    column: int | None,
) -> GroupInputs:
    """Read each person, or keep the reason why that failed."""
    found = GroupInputs()
    for name, path in progress(files.items(), len(files), "Reading"):
        try:
            with mne.use_log_level("error"):
                noise = (
                    read_recordings(_noise_for(name, noises), montage=montage)[0]
                    if noises
                    else "auto"
                )
                found.insts[name], found.covs[name] = _read_person(
                    path, in_band, montage, column
                )
                found.noises[name] = noise
        except Exception as error:  # Whatever is wrong here, the other files go on.
            found.failures[name] = one_line(error)
    if not found.insts:
        raise ValueError(
            f"No file could be read. {next(iter(found.failures.values()))}"
        )
    return found


def _noise_for(name: str, noises: dict[str, Path]) -> Path:
    """Return the noise of the same name, or else the only one of the same subject."""
    if name in noises:
        return noises[name]
    label = subject_label(name)
    same = [path for n, path in noises.items() if label and subject_label(n) == label]
    if len(same) != 1:
        raise ValueError(
            f"It needs one noise recording, and {len(same)} match. Give that the same name in "
            "another folder, or the same sub-LABEL."
        )
    return same[0]


def _read_person(
    path: Path, in_band: bool, montage: Any, column: int | None
) -> tuple[Any, mne.Covariance | None]:
    """Return a file's conditions, and the covariance of any trials.

    Waveforms are averaged at once, so that only one person's trials are ever in memory.
    """
    recordings = read_recordings(
        path, None, montage, "auto" if column is None else column
    )
    first = recordings[0]
    if isinstance(first, mne.Evoked):
        return list(split_conditions(path.name, recordings).values()), None
    if in_band:
        return first, None
    if isinstance(first, mne.io.BaseRaw):
        raise ValueError(
            f"{path.name} is a continuous recording. Give --fmin and --fmax to count its "
            "rhythms, or cut it into epochs first."
        )
    first.load_data()
    averages = [
        epochs.average() for epochs in split_conditions(path.name, first).values()
    ]
    start, stop = first.baseline or (first.tmin, 0)
    before = first.tmin <= start < min(stop, 0)
    return averages, mne.compute_covariance(
        first, tmin=start, tmax=min(stop, 0)
    ) if before else None


def run(args: Namespace) -> int:
    """Write the group's model, and name the files that were left out."""
    in_band = args.fmin is not None or args.fmax is not None
    files = name_files(args.files, in_band)
    noises = name_files(args.noise or [], True)
    check_outputs(args.out, args.overwrite)
    montage = read_montage(args.montage)
    options = {name: getattr(args, name) for name in _OPTIONS}
    with mne.use_log_level("info"), redirect_stdout(sys.stderr):
        read = read_group(files, noises, in_band, montage, args.trialinfo_column)
        _check_contrasts(args.contrast, read, in_band)
        forwards = (
            None
            if str(args.fwd) == TEMPLATE
            else _for_each(args.fwd, read_forward, read)
        )
        covs = _for_each(args.cov, read_cov, read) or read.covs
        group = estimate_group(read.insts, forwards, covs, noise=read.noises, **options)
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
        complain(
            f"error: {files.get(name, Path(name)).name} was left out: {with_flags(why)}"
        )
    return 1 if group.failures else 0


def _for_each(
    pattern: Path | None, load: Callable[[Any], Any], read: GroupInputs
) -> Any:
    """Read one file for all, or with ``{subject}`` one for each, without whoever lacks it."""
    if "{subject}" not in str(pattern):
        return load(pattern)
    found = {}
    for name in list(read.insts):
        label = subject_label(name).removeprefix("sub-") or name
        try:
            found[name] = load(Path(str(pattern).replace("{subject}", label)))
        except (OSError, ValueError) as error:
            read.failures[name] = one_line(error)
            del read.insts[name]
    check_someone(found, read.failures)
    return found


def _check_contrasts(pairs: list[list[str]], read: GroupInputs, in_band: bool) -> None:
    """Refuse an unknown condition before the count."""
    if pairs:
        people = read_people(read.insts, in_band)[0]
        conditions = list(dict.fromkeys(chain(*people.values())))
        for name in chain(*pairs):
            condition_index(conditions, name)
