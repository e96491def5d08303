"""Turn the components that people share into fields with errors."""

from dataclasses import dataclass, replace

import numpy as np

from ... import _constants as const
from ..._typing import Array
from ...prepare.covariance._whitener import Whitener
from ...prepare.spectra._band import Band
from .._detection import Detection
from .._replicates import Component, scatter_of


@dataclass(frozen=True)
class SharedFields:
    """A group's ``detection``, whose fields are the mean of the people's ``own``.

    Those have the shape (n_people, rank, n_fields), and lie in the detection's space. So do the
    columns of ``differences``, a root of what the conditions' means add to the people's scatter.
    """

    detection: Detection
    own: Array
    differences: Array

    @classmethod
    def of(
        cls,
        modes: Array,
        n_conditions: int,
        components: list[Component],
        basis: Whitener,
        threshold: float,
        band: Band | None = None,
    ) -> "SharedFields":
        """Take each component's field from ``modes`` in a ``basis``.

        Those have the shape (n_people, rank, n_modes), with the conditions side by side.
        """
        whitener, differences = _between_people(modes, n_conditions, basis)
        courses = np.reshape([one.course for one in components], (-1, modes.shape[2]))
        own = whitener.matrix @ basis.colorer @ (modes @ courses.T)
        errors = np.sqrt(np.mean(own.var(axis=0, ddof=1), axis=0) / len(own))
        own = own / np.where(errors > 0, errors, 1)
        evidence = np.array([one.evidence for one in components])
        detection = Detection.of(whitener, own.mean(axis=0), evidence, threshold, band)
        significant = evidence > threshold
        if np.any(errors[significant] > 0):
            detection = replace(detection, noise=_error_root(own[..., significant]))
        return cls(detection, own, differences)


def _error_root(own: Array) -> Array:
    """Return a root of the covariance of the mean's error, pooled over the fields.

    People differ along the fields of dipoles, and mild whitening leaves much of that.
    """
    n_people, _, n_fields = own.shape
    scatter = scatter_of(own - own.mean(axis=0))
    variances, vectors = np.linalg.eigh(
        scatter / (n_people * (n_people - 1) * n_fields)
    )
    return np.asarray(vectors * np.sqrt(np.maximum(variances, 0)))


def _between_people(
    modes: Array, n_conditions: int, basis: Whitener
) -> tuple[Whitener, Array]:
    """Whiten mildly for how people differ from their mean; also return the `differences`."""
    within = _scatter_of_mean(modes[:, :, None])
    across = _scatter_of_mean(modes.reshape(*modes.shape[:2], n_conditions, -1))
    variances, vectors = np.linalg.eigh(scatter_of(modes) - within)
    variances = np.maximum(variances, 0)
    level = variances.mean() or 1
    whitener = basis.rewhitened(vectors, variances / level + const.GROUP_LOADING)
    powers, axes = np.linalg.eigh((within - across) / level)
    root = axes * np.sqrt(np.maximum(powers, 0))
    return whitener, whitener.matrix @ basis.colorer @ root


def _scatter_of_mean(modes: Array) -> Array:
    """Return the part of the scatter of (n, rank, m, n_modes) that the mean over n and m has."""
    counts = np.maximum(modes.any(axis=1).sum(axis=(0, 1)), 1)
    return scatter_of(modes.sum(axis=(0, 2))[None] / np.sqrt(counts))
