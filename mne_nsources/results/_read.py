"""Read saved results."""

from typing import Any, get_args

from .._utils import PathArg
from ._collections import EpochSourceCounts, SourceCountSeries
from ._count import SourceCountResult
from ._group import GroupSourceCounts
from ._io import read_result

_Saved = SourceCountResult | SourceCountSeries | EpochSourceCounts | GroupSourceCounts
_KINDS: dict[str, type[_Saved]] = {cls._kind: cls for cls in get_args(_Saved)}


def read_source_count(
    fname: PathArg,
) -> SourceCountResult | SourceCountSeries | EpochSourceCounts | GroupSourceCounts:
    """Read a result of :func:`estimate`, or of one of its relatives.

    Parameters
    ----------
    fname : path-like
        A file written by the result's ``save`` method, in this or an earlier release.

    Returns
    -------
    result : SourceCountResult | SourceCountSeries | EpochSourceCounts | GroupSourceCounts
        Whichever was saved.

    See Also
    --------
    SourceCountResult : The count of one window.
    SourceCountSeries : Counts over time.
    EpochSourceCounts : The counts of single events, and their foci.
    GroupSourceCounts : The sources that people share.
    """
    kind, values = read_result(fname)
    try:
        return _build(_KINDS[kind], values)
    except (KeyError, TypeError) as error:
        raise ValueError(f"{fname} is damaged ({error}). Redo the count.") from error


def _build(kind: type[_Saved], values: dict[str, Any]) -> _Saved:
    for name in ("window", "n_sources_range", "band", "offset_interval"):
        if values.get(name) is not None:
            values[name] = tuple(values[name])
    if "focus_results" in values:
        parts = values["focus_results"]
        values["focus_results"] = [_build(SourceCountResult, part) for part in parts]
    for own in values.get("results", {}).values():
        own |= {name: _build(SourceCountResult, part) for name, part in own.items()}
    return kind(**values)
