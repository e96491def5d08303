"""The command's arguments and help."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from .._version import PROGRAM, __version__
from ..study._discover import COVARIANCES, TEMPLATE

_EXAMPLES = {
    "demo": "mne-nsources demo",
    "estimate": "mne-nsources estimate x-ave.fif --fwd x-fwd.fif --cov x-cov.fif --tmax 0.2",
    "group": "mne-nsources group sub-*-ave.fif --out shared --n-jobs 2",
    "bids": "mne-nsources bids derivatives/mne-bids-pipeline --out derivatives/nsources --n-jobs 4",
    "sys-info": "mne-nsources sys-info",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{PROGRAM}: error: {message} (see {self.prog} --help)\n")


class _MethodNames:
    """The names of the methods, which are loaded only if a help text shows them."""

    def __str__(self) -> str:
        from .._count import METHODS

        return ", ".join(METHODS)


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    parser = _Parser(
        prog=PROGRAM,
        description="Estimate how many sources are active in MEG or EEG recordings.",
        epilog="examples:\n  " + "\n  ".join(_EXAMPLES.values()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--version", action="version", version=f"{PROGRAM} {__version__}"
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, text: str) -> Any:
        return commands.add_parser(
            name,
            help=text,
            description=f"{text[0].upper()}{text[1:]}.",
            epilog=f"example:\n  {_EXAMPLES[name]}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )

    add("demo", "count simulated phantom dipoles, with no download")
    _add_estimate(add("estimate", "count the sources in one file"))
    _add_group(add("group", "count the sources that people share"))
    _add_bids(add("bids", "count the sources in all evokeds of mne-bids-pipeline"))
    add("sys-info", "print the versions in use")
    return parser


def _add_forward(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--fwd",
        "--forward",
        type=Path,
        metavar="F",
        help=f"a forward solution, or {TEMPLATE} for EEG with no MRI (default: {default})",
    )


def _add_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--tmin",
        type=float,
        help="the window's start in seconds (default: the stimulus)",
    )
    parser.add_argument(
        "--tmax", type=float, help="its end in seconds (default: the last sample)"
    )
    parser.add_argument(
        "--max-sources", type=int, metavar="N", help="where the search stops"
    )
    parser.add_argument(
        "--picks",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="channel types or names, such as meg (default: the forward's types)",
    )
    parser.add_argument(
        "--montage",
        metavar="NAME",
        help="one of MNE's montages, or a file of positions, for EEG that has none",
    )
    parser.add_argument(
        "--reg",
        type=float,
        metavar="R",
        help="regularise the covariance, such as by 0.1",
    )


def _add_band(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--fmin",
        type=float,
        help="count the sources of the power from this frequency in Hz",
    )
    parser.add_argument("--fmax", type=float, help="and up to this frequency")


def _add_trialinfo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--trialinfo-column",
        type=int,
        metavar="N",
        help="the column of FieldTrip's trialinfo that holds the condition, from 1 "
        "(default: the only one that can)",
    )


def _add_contrast(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--contrast",
        nargs=2,
        action="append",
        default=[],
        metavar=("A", "B"),
        help="test the group's condition A less B; may be repeated (default: all pairs of up "
        "to four conditions)",
    )


def _add_counting(parser: argparse.ArgumentParser) -> None:
    _add_data(parser)
    _add_band(parser)
    method = parser.add_argument("--method", default="auto")
    vars(method).update(help="auto (the default), %(names)s", names=_MethodNames())
    parser.add_argument(
        "--subjects-dir",
        type=Path,
        metavar="DIR",
        help="FreeSurfer's subjects, for MNI coordinates, labels and dipoles on the MRI",
    )


def _add_estimate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="evoked, epochs or raw data, also EEGLAB's or FieldTrip's",
    )
    _add_forward(parser, "none")
    _add_trialinfo(parser)
    parser.add_argument(
        "--noise",
        type=Path,
        metavar="FILE",
        help="a recording without the sources, such as rest",
    )
    parser.add_argument("--cov", type=Path, metavar="C", help="the noise covariance")
    parser.add_argument(
        "--condition",
        help="an evoked's comment or index, or an event name (default: all)",
    )
    parser.add_argument(
        "--each",
        action="store_true",
        help="count each epoch, or each spike of raw data, and find their foci",
    )
    parser.add_argument(
        "--n-jobs", type=int, metavar="N", help="with --each, processes to run at once"
    )
    _add_counting(parser)
    parser.add_argument(
        "--subject", help="the FreeSurfer subject (default: the forward's)"
    )
    parser.add_argument(
        "--trans",
        type=Path,
        help="between head and MRI coordinates (default: the forward's)",
    )
    parser.add_argument("--out", type=Path, help="save the result, as NAME-nsources.h5")
    parser.add_argument("--report", type=Path, help="write a report, as NAME.html")
    parser.add_argument(
        "--json",
        action="store_true",
        help="print JSON: an object, or a list for several conditions",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace existing files"
    )


def _add_group(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="each person's -ave.fif, -epo.fif, .set or .mat, with a band also raw data, "
        "or their folder",
    )
    _add_trialinfo(parser)
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("nsources-group"),
        metavar="DIR",
        help="the folder to write (default: %(default)s)",
    )
    _add_forward(parser, TEMPLATE + "; {subject} is each label")
    parser.add_argument(
        "--cov",
        type=Path,
        metavar="C",
        help="the noise covariance; {subject} is each label",
    )
    parser.add_argument(
        "--subjects-dir",
        type=Path,
        metavar="DIR",
        help="FreeSurfer's subjects, to match the people's forwards in MNI space",
    )
    _add_data(parser)
    _add_band(parser)
    parser.add_argument(
        "--noise",
        type=Path,
        nargs="+",
        action="extend",
        metavar="FILE",
        help="each person's rest, or their folder, with the same name or the same sub-LABEL",
    )
    _add_contrast(parser)
    parser.add_argument("--n-jobs", type=int, metavar="N", help="people to run at once")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace existing files"
    )


def _add_bids(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "root", type=Path, metavar="DERIVATIVES_ROOT", help="the pipeline's output"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder to write"
    )
    _add_counting(parser)
    parser.add_argument(
        "--forward",
        default="auto",
        choices=("auto", TEMPLATE),
        help="the pipeline's, or the template for EEG with no MRI",
    )
    parser.add_argument(
        "--trans",
        metavar="FILE",
        help="with --subjects-dir, if the forwards have none; {subject} is each label",
    )
    parser.add_argument(
        "--group",
        action="store_true",
        help="also fit the sources that the subjects share",
    )
    _add_contrast(parser)
    parser.add_argument(
        "--cov",
        default="auto",
        choices=COVARIANCES,
        help="which covariance (default: the only one)",
    )
    parser.add_argument(
        "--subject",
        nargs="+",
        action="extend",
        metavar="LABEL",
        help="only these subjects",
    )
    parser.add_argument(
        "--n-jobs", type=int, metavar="N", help="recordings to run at once"
    )
    parser.add_argument(
        "--dask-scheduler", metavar="ADDRESS", help="run on this Dask cluster"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="also redo what is up to date"
    )


def counting_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments that go on to `mne_nsources.estimate`."""
    names = "method", "tmin", "tmax", "fmin", "fmax", "max_sources", "picks", "reg"
    return {name: getattr(args, name) for name in names}
