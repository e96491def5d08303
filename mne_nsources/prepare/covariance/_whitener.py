"""Spatial whitening at the true rank."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ..._typing import Array
from ._matrix import regularize
from ._rank import (
    empty_directions,
    has_full_rank,
    lost_directions,
    modalities,
    spectrum_rank,
)

Origin = Literal["covariance", "diagonal", "noise", "blind"]


@dataclass(frozen=True)
class Whitener:
    """A map from channels to directions in which single-trial noise has unit variance.

    Attributes
    ----------
    matrix : array, shape (rank, n_channels)
        Applies all projections, then whitens.
    colorer : array, shape (n_channels, rank)
        Maps whitened vectors back to the sensors.
    origin : str
        Whether it comes from a full covariance, a diagonal one, the noise time
        courses, or the window alone.
    n_samples : float
        The samples behind a full covariance; infinite when there is no such number.
    variances : array, shape (rank,)
        The eigenvalues of the scaled covariance that the rows belong to.
    scales : array, shape (n_channels,)
        A typical noise amplitude of each channel's type.
    """

    matrix: Array
    colorer: Array
    origin: Origin
    n_samples: float
    variances: Array
    scales: Array

    @property
    def rank(self) -> int:
        """The number of whitened directions."""
        return len(self.matrix)

    @property
    def to_sensors(self) -> Array:
        """The map (n_channels, rank) from whitened data to channels without units."""
        return np.asarray(self.colorer / self.scales[:, None])

    def sensor_power(self, fields: Array) -> Array:
        """Return the power that whitened columns have at the sensors."""
        return np.asarray(np.sum((self.to_sensors @ fields) ** 2, axis=0))

    def rewhitened(self, vectors: Array | None, variances: Array) -> "Whitener":
        """Whiten further, for noise with these variances and eigenvectors (columns).

        Without ``vectors``, the variances are along the whitened directions themselves.
        """
        scale = np.sqrt(variances)
        if vectors is None:
            return replace(
                self, matrix=self.matrix / scale[:, None], colorer=self.colorer * scale
            )
        return replace(
            self,
            matrix=(vectors / scale).T @ self.matrix,
            colorer=self.colorer @ (vectors * scale),
        )


def type_scales(variances: Array, types: Array) -> Array:
    """Return a typical noise amplitude for each channel's type, to cancel the units."""
    scales = np.ones(len(types))
    for kind in np.unique(types):
        live = variances[(types == kind) & (variances > 0)]
        scales[types == kind] = np.sqrt(np.median(live)) if len(live) else 1.0
    return scales


def true_subspace(
    cov: Array, data: Array, types: Array, limits: dict[str, int], cache: dict[str, Any]
) -> Array:
    """Return the projector onto what both the scaled covariance and the data span.

    ``limits`` caps the rank of the modalities that it names.
    """
    projector = np.zeros_like(cov)
    for kind, index in modalities(types).items():
        block = np.ix_(index, index)
        limit = limits.get(kind, len(index))
        values, vectors = _cached_eigh(cov[block], cache, kind)
        projector[block] = _modality_subspace(values, vectors, data[index], limit)
    return projector


def _cached_eigh(cov: Array, cache: dict[str, Any], name: str) -> tuple[Array, Array]:
    """Decompose a covariance, unless an earlier step or the last recording has done so."""
    known = cache.setdefault("eigh", {})
    for other, values, vectors in known.values():
        if np.array_equal(other, cov):
            return values, vectors
    values, vectors = np.linalg.eigh(cov)
    known[name] = cov, values, vectors
    return values, vectors


def _is_own_range(
    subspace: Array, cov: Array, types: Array, cache: dict[str, Any]
) -> bool:
    """Tell whether a projector takes nothing from a covariance of one modality."""
    if len(modalities(types)) > 1:
        return False
    values = _cached_eigh(cov, cache, "whitener")[0]
    return bool(round(np.trace(subspace)) == spectrum_rank(values[::-1]))


def _modality_subspace(values: Array, vectors: Array, data: Array, limit: int) -> Array:
    rank = spectrum_rank(values[::-1])
    values = values[len(data) - rank :]
    vectors = vectors[:, len(data) - rank :]
    # Directions of the covariance that the data have lost. How they were removed is
    # unknown; ICA does it so that what remains is uncorrelated with what went.
    empty = empty_directions(vectors.T @ data) if rank else np.zeros((0, 0))
    if not empty.shape[1] and rank <= limit:
        return vectors @ vectors.T
    kept = np.eye(rank)
    if empty.shape[1]:
        lost = values[:, None] * empty
        kept -= lost @ np.linalg.solve(empty.T @ lost, empty.T)
    if rank - empty.shape[1] > limit:
        top = np.linalg.eigh((kept * values) @ kept.T)[1][:, -limit:]
        kept = top @ top.T @ kept
    return vectors @ kept @ vectors.T


def whiten_scaled(cov: Array, rank: int | None = None) -> tuple[Array, Array]:
    """Return the whitener and the colorer of a covariance without units.

    This is what mne.cov.compute_whitener gives with ``pca=True``. That takes twice as
    long, and would need a second decomposition to find the ``rank`` where it is None.
    """
    return _whitener_and_colorer(*np.linalg.eigh(cov), rank)


def _whitener_and_colorer(
    variances: Array, vectors: Array, rank: int | None = None
) -> tuple[Array, Array]:
    first = len(variances) - (spectrum_rank(variances[::-1]) if rank is None else rank)
    sizes = np.sqrt(variances[first:])
    vectors = vectors[:, first:]
    return (vectors / sizes).T, vectors * sizes


def make_whitener(
    cov: Array,
    survey: Array,
    types: Array,
    projector: Array,
    *,
    limits: dict[str, int],
    reg: Any,
    origin: Origin,
    n_samples: float,
    cache: dict[str, Any],
) -> Whitener:
    """Whiten a channel covariance within the space that it and the data share.

    ``survey`` (n_channels, n_times) is data that may show lost rank, and
    ``projector`` removes what is known to be lost. ``cache`` spares like recordings
    the decomposition.
    """
    # Of the projected covariance, so that they do not depend on the EEG reference.
    projected = projector @ cov @ projector
    scales = type_scales(np.diag(projected), types)
    scaling = projector / scales[:, None]
    scaled = projected / np.outer(scales, scales)
    operator = scaling
    data = scaling @ survey
    lost = (
        lost_directions(data[index], projector[np.ix_(index, index)]).size
        for index in modalities(types).values()
    )
    if limits or not has_full_rank(scaled, projector) or any(lost):
        subspace = true_subspace(scaled, data, types, limits, cache)
        operator = subspace @ scaling
        if not _is_own_range(subspace, scaled, types, cache):
            scaled = operator @ cov @ operator.T
    matrix, colorer = _whitener_and_colorer(*_cached_eigh(scaled, cache, "whitener"))
    if len(matrix) < 2:
        raise ValueError(
            f"Too few channels: the {len(cov)} good ones have rank {len(matrix)} after "
            "projectors and referencing. Counting needs a rank of at least 2."
        )
    if reg:
        loaded = operator @ regularize(cov, types, reg) @ operator.T
        matrix, colorer = whiten_scaled(loaded, len(matrix))
    variances = np.sum(colorer**2, axis=0)
    return Whitener(
        matrix @ operator,
        scales[:, None] * colorer,
        origin,
        n_samples,
        variances,
        scales,
    )
