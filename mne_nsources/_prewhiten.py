"""Show what the F-ratio's filter makes of a recording."""

import mne
import numpy as np

from ._typing import NoiseArg, Picks, Recorded
from ._utils import check_integer
from .prepare._open import MAX_FILTER_ORDER
from .prepare._recording import Recording
from .prepare._setup import Setup, window_span
from .whitening._lpc import lpc_filtered


def prewhiten(
    inst: Recorded, order: int = 6, *, noise: NoiseArg = "auto", picks: Picks = None
) -> mne.Evoked:
    """Return an average after the filter that :class:`FRatio` applies in time.

    Linear predictive coding (LPC) predicts each sample of the noise from the last few, and keeps
    what it cannot predict :footcite:p:`GiriEtAl2023`; see :ref:`fratio`. The count does this
    itself, so pass it the data as they are.

    Parameters
    ----------
    inst : mne.Evoked | mne.Epochs
        The data. Each trial of Epochs gets its own filter, and they are then averaged.
    order : int
        The samples that each one is predicted from.
    noise : str | tuple | mne.Evoked | mne.Epochs | mne.io.Raw
        What the filter is fitted to, as in :func:`estimate`.
    picks : str | array-like | slice | None
        The channels, as in :func:`estimate`.

    Returns
    -------
    evoked : mne.Evoked
        All times. Those whose ``order`` earlier samples are missing are zero.

    See Also
    --------
    FRatio : The F-ratio test.

    References
    ----------
    .. footbibliography::
    """
    check_integer("order", order, 1, MAX_FILTER_ORDER)
    if isinstance(inst, mne.io.BaseRaw):
        raise TypeError("prewhiten shows averages. Cut the Raw into Epochs first.")
    setup = Setup(noise=noise, picks=picks)
    span = window_span(inst, setup, None, None)
    recording = Recording(inst, setup, span)
    if not recording.noise.trials:
        raise ValueError("There is no baseline to fit the filter to. Pass noise.")
    data = np.zeros((recording.info["nchan"], len(inst.times)))
    for start, stop in recording.reader.pieces((0, len(inst.times))):
        piece = next(lpc_filtered(recording.problem((start, stop)), order).pieces())
        data[:, stop - piece.data.shape[1] : stop] = piece.data
    nave = recording.reader.nave
    evoked = mne.EvokedArray(data / np.sqrt(nave), recording.info, verbose="error")
    evoked.nave = nave
    return evoked.shift_time(inst.times[0], relative=False)
