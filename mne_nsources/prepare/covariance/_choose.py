"""Choose the covariance to whiten with: the user's, that of the noise, or a blind guess."""

from dataclasses import dataclass

import mne
import numpy as np

from ..._typing import Array
from ._matrix import blind_variances, given_covariance, noise_variances
from ._whitener import Origin

# With so many samples of noise for each channel, a full covariance can be trusted.
_SAMPLES_PER_CHANNEL = 16
# Covariances that were built by hand or by simulation carry a placeholder up to this for nfree.
_PLACEHOLDER_NFREE = 10


@dataclass(frozen=True)
class ChannelCovariance:
    """A square ``matrix``, with the ``origin`` and ``n_samples`` of `Whitener`."""

    matrix: Array
    origin: Origin
    n_samples: float = np.inf


def from_user(noise_cov: mne.Covariance, names: list[str]) -> ChannelCovariance:
    """Return the user's covariance of the named channels."""
    matrix = given_covariance(noise_cov, names)
    if np.count_nonzero(matrix) <= len(matrix):
        return ChannelCovariance(matrix, "diagonal")
    if noise_cov["nfree"] <= _PLACEHOLDER_NFREE:
        return ChannelCovariance(matrix, "covariance")
    return ChannelCovariance(matrix, "covariance", float(noise_cov["nfree"]))


def from_data(
    noise: list[Array], survey: Array, types: Array, projector: Array, full: bool
) -> ChannelCovariance:
    """Return the variances of stretches of ``noise``, or with none those of the ``survey``.

    If ``full`` is true, plenty of noise gives its whole covariance.
    """
    if not noise:
        return ChannelCovariance(
            np.diag(blind_variances(projector @ survey, types)), "blind"
        )
    samples = np.hstack(noise)
    if full and samples.shape[1] >= _SAMPLES_PER_CHANNEL * len(types):
        return ChannelCovariance(np.cov(samples), "covariance", samples.shape[1])
    return ChannelCovariance(
        np.diag(noise_variances(projector @ samples, types)), "noise"
    )
