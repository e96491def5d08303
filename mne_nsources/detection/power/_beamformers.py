"""Scan the beamformers of all locations for the largest change of power."""

import numpy as np

from ... import _constants as const
from ..._typing import Array
from ...fitting._pencil import largest_ratio
from ._contrast import Contrast


class Beamformers:
    r"""Each location's change of power, over the power that both conditions pass.

    A location with the whitened fields :math:`F` (n_axes, rank) and the moment :math:`w` has

    .. math:: w^T F P D P F^T w \big/ w^T F P F^T w .

    :math:`D` is the difference of the conditions' covariances, and :math:`P` projects out the
    changes that were found.

    Parameters
    ----------
    contrast : Contrast
        The two conditions.
    fields : array, shape (n_axes, n_locations, rank)
        In single precision, for two kinds of beamformer in turn.
    ridge : array, shape (n_locations,)
        Keeps the denominator positive.
    """

    def __init__(self, contrast: Contrast, fields: Array, ridge: Array) -> None:
        self._fields = fields
        self._signs = (1,) if contrast.rises_only else (1, -1)
        difference = np.subtract(*contrast.covariances)
        self._difference = difference / (np.abs(difference).max() or 1)
        changed = fields @ self._difference.astype(np.float32)
        self._top = np.einsum("ilr,jlr->ijl", changed, fields)
        self._bottom = np.einsum("ilr,jlr->ijl", fields, fields)
        self._bottom += np.eye(len(fields), dtype=np.float32)[..., None] * ridge

    def project_out(self, direction: Array, projector: Array) -> None:
        """Take a unit ``direction`` from the range of ``projector``, which is :math:`P` so far.

        An update of rank two is far cheaper than new products of all fields.
        """
        changed = projector @ self._difference @ direction
        changed -= (changed @ direction) / 2 * direction
        along = self._fields @ direction.astype(np.float32)
        mixed = along[:, None] * (self._fields @ changed.astype(np.float32))
        self._top -= mixed + mixed.transpose(1, 0, 2)
        self._bottom -= along[:, None] * along

    def best(self) -> Array:
        """Return as rows the filters whose output rises most, and those whose output falls most.

        They have yet to be multiplied by :math:`P`.
        """
        half = self._fields.shape[1] // 2
        count = min(const.BEAMFORMER_FINALISTS, half)
        found = []
        for sign in self._signs:
            ratios = largest_ratio(sign * self._top, self._bottom).reshape(2, half)
            of_each_kind = np.argpartition(ratios, -count)[:, -count:]
            locations = (of_each_kind + [[0], [half]]).ravel()
            found.append(self._filters(locations, sign))
        return np.vstack(found)

    def _filters(self, locations: Array, sign: int) -> Array:
        """Return each location's field along its best moment."""
        bottom = self._bottom[..., locations].T.astype(float)
        root = np.linalg.inv(np.linalg.cholesky(bottom))
        top = sign * root @ self._top[..., locations].T @ root.mT
        moments = np.linalg.eigh(top)[1][..., -1]
        fields = self._fields[:, locations]
        return np.asarray(np.einsum("lji,lj,ilr->lr", root, moments, fields))
