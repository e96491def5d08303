"""Read saved results."""

from .._typing import PathArg
from ._format import read_result
from ._over_time import SourceCountSeries
from ._result import SourceCountResult


def read_source_count(fname: PathArg) -> SourceCountResult | SourceCountSeries:
    """Read a result of :func:`estimate` or :func:`estimate_windows`.

    Parameters
    ----------
    fname : path-like
        A file written by the result's ``save`` method, in this or an earlier release.

    Returns
    -------
    result : SourceCountResult | SourceCountSeries
        Whichever was saved.

    See Also
    --------
    SourceCountResult : The count of one window.
    SourceCountSeries : Counts over time.
    """
    kind, values = read_result(fname)
    for name in ("window", "n_sources_range"):
        if values.get(name) is not None:
            values[name] = tuple(values[name])
    try:
        return (
            SourceCountSeries(**values)
            if kind == "series"
            else SourceCountResult(**values)
        )
    except TypeError as error:
        raise ValueError(f"{fname} is damaged ({error}). Redo the count.") from error
