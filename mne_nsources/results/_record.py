"""The numbers that a count consists of."""

from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np

from .._typing import Array


@dataclass(eq=False, repr=False)
class CountRecord:
    """The stored fields of `SourceCountResult`, which documents them."""

    n_sources: int
    method: str
    statistic: Array
    threshold: Array | None
    statistic_label: str
    max_sources: int
    warnings: list[str]
    options: dict[str, Any]
    settings: dict[str, Any]
    comment: str
    info: mne.Info
    nave: float
    window: tuple[float, float]
    times: Array
    data: Array
    rank: int
    snr: float
    gof: float
    eigenvalues: Array
    topographies: Array
    time_courses: Array
    residual_power: Array
    positions: Array
    orientations: Array
    source_indices: Array
    source_space: dict[str, Any]
    evidence: Array | None = None
    n_sources_range: tuple[int, int] | None = None
    detection_limit: float | None = None
    unexplained: float | None = None
    n_unexplained: int | None = None
    spikes: Array | None = None
    multiplicities: Array | None = None
    latencies: Array | None = None
    active: Array | None = None
    peak_detection_limit: float | None = None
    count_probabilities: Array | None = None
    position_covariances: Array | None = None
    moment_errors: Array | None = None
    nfree: int | None = None
    noise_edge: float | None = None
    band: tuple[float, float] | None = None
    noise_origin: str | None = None
    frequencies: Array = field(default_factory=lambda: np.zeros(0))
    power_ratios: Array = field(default_factory=lambda: np.zeros(0))
    spectra: Array | None = None
    spectrum_frequencies: Array | None = None
    envelopes: Array | None = None
    skipped: float = 0.0
    baseline_times: Array | None = None
    baseline_data: Array | None = None
    late_peaks: Array | None = None
    reliability: Array = field(default_factory=lambda: np.zeros(0))
    whitener: Array | None = None
    offset_interval: tuple[float, float] | None = None
    stretches: Array | None = None
    first_time: float | None = None
    turn_orientations: Array | None = None
    turn_topographies: Array | None = None
    turn_courses: Array | None = None

    def __post_init__(self) -> None:
        """Give NaN to each source for what the method, the data or an old file lack."""
        if len(self.reliability) != self.n_sources:
            self.reliability = np.full(self.n_sources, np.nan)
        if len(self.frequencies) != self.n_sources:
            self.frequencies, self.power_ratios = np.full((2, self.n_sources), np.nan)
