"""A source's spectrum against the noise's."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from ..prepare.spectra._band import within
from ..results._record import CountRecord
from ..results.summaries._count import NOISES
from ._style import GREY, source_colour


def draw_noise_level(axes: Axes, record: CountRecord, k: int, scale: float) -> None:
    """Draw the RMS that source k has in the noise, for its envelope to be compared with."""
    assert (
        record.band
        and record.spectra is not None
        and record.spectrum_frequencies is not None
    )
    frequencies = record.spectrum_frequencies
    step = np.diff(frequencies).min(initial=record.band[1] - record.band[0])
    level = scale * np.sqrt(
        step * record.spectra[k, 1, within(frequencies, record.band)].sum()
    )
    axes.axhline(level, color=GREY, linestyle=":", linewidth=1, label="Noise")
    if not k:
        axes.annotate(
            "Noise",
            (0, level),
            xycoords=axes.get_yaxis_transform(),
            xytext=(2, -2),
            textcoords="offset points",
            va="top",
            color=GREY,
            fontsize="x-small",
        )


def draw_spectrum(axes: Axes, record: CountRecord, k: int) -> None:
    """Draw source k's power in the window and in the noise, with the band shaded."""
    assert record.spectra is not None and record.spectrum_frequencies is not None
    unit, scale = ("nAm²/Hz", 1e18) if record.source_space else ("Power/Hz", 1)
    frequencies = record.spectrum_frequencies
    window, noise = scale * record.spectra[k]
    if record.band:
        axes.axvspan(*record.band, color="0.93", zorder=0)
    name = NOISES[str(record.noise_origin)].removeprefix("the ").capitalize()
    axes.plot(frequencies, noise, color=GREY, label=name)
    axes.plot(frequencies, window, color=source_colour(k), label="Window")
    axes.set(xlabel="Frequency (Hz)", ylabel=unit)
    if np.all(window > 0) and window.max() > 10 * np.min([window, noise]) > 0:
        axes.set_yscale("log")
        axes.yaxis.set_minor_formatter(NullFormatter())
    if not k:
        axes.legend(
            fontsize="x-small",
            frameon=False,
            loc="lower left",
            bbox_to_anchor=(0.2, 1),  # The source's title can reach past its own axes.
            ncols=2,
        )
