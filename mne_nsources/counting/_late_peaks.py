"""Read the peaks that lie past the part of a long window which a result keeps."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from ..fitting.inference._courses import TimeCourses
from ..methods._base import Decision
from ..prepare._recording import Recording
from ..prepare.samples._reader import Reader
from ..prepare.samples._times import Span, sample_at


def with_late_peaks(
    recording: Recording, span: Span, decision: Decision, found: TimeCourses
) -> tuple[TimeCourses, Array | None]:
    """Return the sources, and if any peaks late, each one's amplitude and goodness of fit there.

    The sources are turned so that those peaks are positive, unless the forward fixes them.
    """
    timing = decision.timing
    reader = recording.reader
    if timing is None or np.all(timing.peaks < found.values.shape[1]):
        return found, None
    assert decision.fit is not None
    pieces = reader.pieces(span)
    peaks = sample_at(pieces, timing.peaks[found.order])
    samples = np.transpose([_sample(reader, pieces, peak) for peak in peaks])
    whitened = decision.whitener.matrix @ samples
    moments = found.filters @ whitened
    if not decision.fit.leadfield.fixed:
        found = replace(found, signs=np.where(np.diag(moments) < 0, -1.0, 1.0))
    return found, np.c_[np.diag(moments) * found.signs, found.goodness_of_fit(whitened)]


def _sample(reader: Reader, pieces: list[Span], index: int) -> Array:
    """Read one sample with its whole piece, whose mean may have to be removed."""
    start, stop = next(piece for piece in pieces if index < piece[1])
    return np.asarray(
        reader.read((start, stop))[:, index - start] / np.sqrt(reader.nave)
    )
