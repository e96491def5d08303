"""What the kinds of result share: saving, the table of sources, and reports."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

import mne

from .._typing import PathArg, Trans
from .._utils import emit
from ._anatomy import Anatomy, atlas_warnings, find_anatomy
from ._format import write_result
from .summaries._tables import data_frame

if TYPE_CHECKING:
    import pandas


class SavedResult:
    """A dataclass that is saved under the name ``_kind``."""

    _kind: ClassVar[str]

    def save(self, fname: PathArg, *, overwrite: bool = False) -> None:
        """Write the result, for :func:`read_source_count`.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``-nsources.h5``.
        overwrite : bool
            Whether to replace an existing file.
        """
        write_result(self, self._kind, fname, overwrite)


class SourceResult(SavedResult, ABC):
    """A result that has a table of sources."""

    source_space: dict[str, Any]
    if TYPE_CHECKING:

        @property
        def method(self) -> str:
            """The name of the method, which each kind of result has."""

    @abstractmethod
    def _source_columns(self, anatomy: Anatomy | None) -> dict[str, Any]:
        """Return the columns of that table."""

    @abstractmethod
    def _html(self, anatomy: Anatomy | None) -> str:
        """Return the summary for a notebook or a report."""

    def _repr_html_(self) -> str:
        return self._html(find_anatomy(self, None, None, None))

    def _source_frame(
        self, trans: Trans, subject: str | None, subjects_dir: PathArg | None
    ) -> pandas.DataFrame:
        anatomy = find_anatomy(self, trans, subject, subjects_dir)
        if anatomy:
            emit(atlas_warnings(anatomy), None)
        return data_frame(self._source_columns(anatomy))


class PersonResult(SourceResult):
    """The sources of one person, which may be placed in that person's MRI."""

    @abstractmethod
    def _add_section(
        self, report: mne.Report, title: str | None, anatomy: Anatomy | None
    ) -> None:
        """Add the summary and the figures to a report."""

    def to_data_frame(
        self,
        trans: Trans = None,
        subject: str | None = None,
        subjects_dir: PathArg | None = None,
    ) -> pandas.DataFrame:
        """Tabulate the sources, with their anatomy if any of the arguments is given.

        Parameters
        ----------
        trans : path-like | mne.transforms.Transform | None
            Between head and MRI coordinates; by default the forward's.
        subject : str | None
            The FreeSurfer subject; by default the forward's.
        subjects_dir : path-like | None
            The folder of subjects; by default MNE's setting.

        Returns
        -------
        frame : pandas.DataFrame
            One row for each source, in seconds, metres and Am. The notes of the class describe
            its columns.
        """
        return self._source_frame(trans, subject, subjects_dir)

    def add_to_report(
        self,
        report: mne.Report,
        *,
        title: str | None = None,
        trans: Trans = None,
        subject: str | None = None,
        subjects_dir: PathArg | None = None,
    ) -> None:
        """Add a section with the summary and all figures.

        With any of the last three arguments, the table has the dipoles' anatomy, and
        they are also drawn on the MRI.

        Parameters
        ----------
        report : mne.Report
            The report, which is changed.
        title : str | None
            The section's title, as plain text. By default it says what was counted.
        trans : path-like | mne.transforms.Transform | None
            Between head and MRI coordinates; by default the forward's.
        subject : str | None
            The FreeSurfer subject; by default the forward's.
        subjects_dir : path-like | None
            The folder of subjects; by default MNE's setting.
        """
        self._add_section(
            report, title, find_anatomy(self, trans, subject, subjects_dir)
        )
