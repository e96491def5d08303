"""Several methods' counts, side by side."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ._result import SourceCountResult
from .summaries._tables import data_frame, html_table, text_table

if TYPE_CHECKING:
    import pandas

_HEADER = ("method", "count", "note")


@dataclass(eq=False, repr=False)
class MethodComparison:
    """The outcome of :func:`compare`. Index it by name for one method's result.

    Attributes
    ----------
    methods : list of str
        The names, in the order asked for. A repeated one is numbered.
    results : dict
        The :class:`SourceCountResult` of each method that ran.
    errors : dict
        The reason for each that could not.

    See Also
    --------
    compare : Count with several methods.
    """

    methods: list[str]
    results: dict[str, SourceCountResult]
    errors: dict[str, str]

    @property
    def counts(self) -> dict[str, int]:
        """The count of each method that ran."""
        return {name: result.n_sources for name, result in self.results.items()}

    @property
    def doubtful(self) -> dict[str, bool]:
        """Whether each count came with a warning, as where its method's assumptions fail."""
        return {name: bool(result.warnings) for name, result in self.results.items()}

    def __getitem__(self, name: str) -> SourceCountResult:
        """Return one method's result.

        Parameters
        ----------
        name : str
            The method.

        Returns
        -------
        result : SourceCountResult
            Its result.
        """
        if name in self.errors:
            raise KeyError(f"{name!r} could not run: {self.errors[name]}")
        return self.results[name]

    def _note(self, name: str) -> str:
        return (
            self.errors[name]
            if name in self.errors
            else " ".join(self.results[name].warnings)
        )

    def _rows(self) -> list[tuple[str, object, str]]:
        texts = {
            name: f"{count} (doubtful)" if self.doubtful[name] else count
            for name, count in self.counts.items()
        }
        return [(name, texts.get(name, "-"), self._note(name)) for name in self.methods]

    def __repr__(self) -> str:
        """Show the table, with the first sentence of each note."""
        return text_table(
            [(n, count, note.split(". ")[0]) for n, count, note in self._rows()],
            _HEADER,
        )

    def _repr_html_(self) -> str:
        return html_table(self._rows(), _HEADER)

    def to_data_frame(self) -> pandas.DataFrame:
        """Tabulate the counts.

        Returns
        -------
        frame : pandas.DataFrame
            One row for each method, with its warnings or its reason in ``note``. Those with
            either are ``doubtful``.
        """
        columns = {
            "method": self.methods,
            "n_sources": [self.counts.get(name) for name in self.methods],
            "doubtful": [self.doubtful.get(name, True) for name in self.methods],
            "note": [self._note(name) for name in self.methods],
            "peak_detection_limit": [
                getattr(self.results.get(name), "peak_detection_limit", None)
                for name in self.methods
            ],
        }
        return data_frame(columns).astype(
            {"n_sources": "Int64", "peak_detection_limit": float}
        )
