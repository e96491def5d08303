"""Whiten the coefficients of a window and its noise alike, for any band."""

from dataclasses import dataclass

import numpy as np

from ... import _constants as const
from ..._numerics import RIDGE, clip_to_median
from ..._typing import Array
from ...prepare.covariance._whitener import Whitener
from ...prepare.spectra._band import Band, sidebands
from ...prepare.spectra._spectra import Spectra
from ._contrast import Contrast, covariance_of, sample_weight

# So many coefficients for each direction measure the covariance as well as all would.
_COLUMNS_PER_DIRECTION = 32
# Sources are taken to fill at most one direction in so many.
_DIRECTIONS_PER_SOURCE = 4


@dataclass(frozen=True)
class WideBand:
    """The spectra, whitened by the covariance of all their frequencies.

    Attributes
    ----------
    spectra : Spectra
        As they were read.
    whitener : Whitener
        For that covariance.
    change : array, shape (rank, rank)
        Maps the spectra's space to the whitener's.
    """

    spectra: Spectra
    whitener: Whitener
    change: Array

    @classmethod
    def of(cls, spectra: Spectra) -> "WideBand":
        """Learn the covariance from the directions of the coefficients (Tyler, 1987)."""
        both = [part for part in (spectra.window, spectra.noise) if part is not None]
        wanted = _COLUMNS_PER_DIRECTION * spectra.whitener.rank
        some = [p[:: max(p[..., 0].size // wanted, 1)] for p in both]
        columns = np.hstack(
            [_real(part).reshape(-1, part.shape[-1]).T for part in some]
        ).astype(float)
        whitener = spectra.whitener
        change = np.eye(len(columns))
        for _ in range(2):
            sizes = np.linalg.norm(change @ columns, axis=0)
            units = columns[:, sizes > 0] / sizes[sizes > 0]
            cov = units @ units.T
            variances, vectors = _shrunk(
                cov / (np.mean(np.diag(cov)) or 1), units.shape[1], 1
            )
            change = (vectors / np.sqrt(variances)).T
        return cls(spectra, whitener.rewhitened(vectors, variances), change)

    def contrast(self, band: Band) -> Contrast:
        """Return one band's coefficients."""
        spectra = self.spectra
        parts = spectra.in_band(spectra.window, spectra.noise, band)
        window, noise = (
            _clip_segments(_mapped(_real(part), self.change)) for part in parts
        )
        sizes = np.array([part[..., 0].size for part in (window, noise)])
        ours, theirs = covariance_of(window), covariance_of(noise)
        imbalance = _imbalance(ours, theirs, int(sizes.min()))
        # Else the louder would be all of the pooled covariance, and only the other would vary.
        factor = imbalance / np.clip(
            imbalance, 1 / const.MAX_IMBALANCE, const.MAX_IMBALANCE
        )
        pooled = (sizes[0] * ours + sizes[1] * factor * theirs) / sizes.sum()
        # The prior has the quieter one's level, which no source has raised.
        quieter = min(np.trace(ours), factor * np.trace(theirs))
        level = max(quieter, RIDGE**2 * np.trace(pooled)) / len(pooled) or 1
        variances, vectors = _shrunk(pooled, sizes.sum(), level)
        change = (vectors / np.sqrt(variances)).T
        weights = np.ones(noise.shape[1] // 2)
        if spectra.noise is None:
            weights = sidebands(spectra.frequencies, band)[1]
        return Contrast(
            _mapped(window, change),
            _mapped(noise, change * np.sqrt(factor)),
            (window.shape[1], float(2 * weights.sum() ** 2 / (weights @ weights))),
            spectra.n_pairs,
            spectra.noise is None,
            self.whitener.rewhitened(vectors, variances),
            level / variances,
            imbalance,
        )


def _imbalance(ours: Array, theirs: Array, n_columns: int) -> float:
    """Return the ratio of two covariances' powers, each without its leading components."""
    n_strong = min(
        const.WIDESPREAD_RANK, min(n_columns, len(ours)) // _DIRECTIONS_PER_SOURCE
    )
    rests = [np.linalg.eigvalsh(c)[: len(c) - n_strong].sum() for c in (ours, theirs)]
    # Each is judged by its own size, since the two may be in different units.
    sizes = np.array([np.trace(ours), np.trace(theirs)])
    both_have_noise = np.all(rests > RIDGE**2 * sizes)
    return float(rests[0] / rests[1]) if both_have_noise else 1.0


def _real(coefficients: Array) -> Array:
    return np.concatenate([coefficients.real, coefficients.imag], axis=1)


def _mapped(part: Array, change: Array) -> Array:
    rows = part.reshape(-1, len(change)) @ change.T.astype(np.float32)
    return np.asarray(rows.reshape(part.shape))


def _shrunk(cov: Array, n_columns: int, level: float) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of a blend with white noise of some level."""
    powers, vectors = np.linalg.eigh(cov)
    weight = sample_weight(n_columns, len(cov))
    return (1 - weight) * level + weight * np.maximum(powers, 0), vectors


def _clip_segments(part: Array) -> Array:
    """Bring each segment that is louder than the median to that, which silences artefacts."""
    powers = np.mean(part**2, axis=(1, 2), keepdims=True)
    return np.asarray(part * clip_to_median(powers))
