"""Propose dipoles generously, then remove those that lack the evidence."""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from ...fitting._dipole import Source, residual, residual_power
from ...fitting._refine import refine
from ...fitting._scan import Scanner
from ...fitting._search import add_source
from ._evidence import Reading, Trial
from ._null import Null
from ._window import TOLERANCE, Window

# Components that are not loud are mostly noise. Halving their weight keeps chance
# dipoles from being proposed before a weak source that is active with the others.
_QUIET_VARIANCE = 2.0


@dataclass(frozen=True)
class Proposals:
    """The best fits of 0, 1, 2, ... dipoles to the weighted ``data``."""

    fits: list[list[Source]]
    data: Array


def propose(window: Window, most: int, alpha: float) -> Proposals:
    """Add dipoles until one is no better than ideal noise gives, and keep that too."""
    proposals = _grow(window, most, alpha, np.zeros_like(window.powers))
    scattered = window.misfit(proposals.fits[-1]).scattered
    # Strong interference can draw every dipole to itself. It is known by now, and a
    # second search weighs it down.
    if len(proposals.fits) > most and scattered.max() > 3:
        return _grow(window, most, alpha, scattered)
    return proposals


def _grow(window: Window, most: int, alpha: float, scattered: Array) -> Proposals:
    null, n_loud = Null(window.noise.geometry), window.noise.n_loud
    quiet = np.where(np.arange(len(scattered)) < n_loud, 1.0, _QUIET_VARIANCE)
    variances = (
        1 + scattered + window.floor * window.powers / null.margin(window.n_modes)
    )
    data = window.data / np.sqrt(variances * quiet)
    fits: list[list[Source]] = [[]]
    if not data.any():
        return Proposals(fits, data)
    scanner, tolerance = Scanner(window.leadfield, data), TOLERANCE / np.sum(data**2)
    while len(fits) <= most:
        fits.append(add_source(scanner, fits[-1], tolerance))
        drops = quiet * np.sum(
            residual(data, fits[-2]) ** 2 - residual(data, fits[-1]) ** 2, axis=0
        )
        sums = window.sums(len(fits) - 1)
        if max(null.evidence(drops[:n].sum(), n) for n in sums) < -np.log10(alpha):
            break
    return Proposals(fits, data)


@dataclass(frozen=True)
class Outcome:
    """What one reading keeps (None for no dipole), and the last set that it refused."""

    kept: Trial | None
    refused: Trial | None
    refused_evidence: float

    @property
    def sources(self) -> list[Source]:
        """The dipoles that were kept."""
        return self.kept.sources if self.kept else []

    @property
    def evidence(self) -> Array:
        """The evidence for each of them."""
        kept = self.kept
        return np.array(
            [kept.own_evidence(k) for k in range(len(kept.sources))] if kept else []
        )

    def nested_fits(self, proposals: Proposals) -> list[list[Source]]:
        """Return the fits of 1, 2, ... dipoles, up to the one that was refused."""
        refused = self.refused.sources if self.refused else []
        return [
            fit
            for fit in (*proposals.fits[1 : len(self.sources)], self.sources, refused)
            if fit
        ]


def prune(
    window: Window, proposals: Proposals, readings: list[Reading], most: int
) -> list[Outcome]:
    """Remove dipoles one by one, through ever stricter readings, to at most ``most``."""

    def trial_of(sources: list[Source]) -> Trial | None:
        return (
            Trial(window, sources, proposals.fits[len(sources) - 1])
            if sources
            else None
        )

    trial, outcomes = trial_of(proposals.fits[-1]), []
    refused, refused_evidence = None, 0.0
    for reading in readings:
        while trial and (weakest := trial.weakest_failure(reading)) is not None:
            refused, refused_evidence = (
                trial,
                trial.evidence(weakest, needed=reading.evidence),
            )
            others = refine(
                window.leadfield, proposals.data, trial.others(weakest), TOLERANCE
            )
            rivals = others, proposals.fits[len(others)]
            trial = trial_of(
                min(rivals, key=lambda fit: residual_power(proposals.data, fit))
            )
        cut_short = trial is not None and len(trial.sources) > most
        kept = trial_of(proposals.fits[most]) if cut_short else trial
        outcomes.append(Outcome(kept, None if cut_short else refused, refused_evidence))
    return outcomes
