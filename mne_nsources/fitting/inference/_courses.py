"""The time courses of fitted sources, by least squares."""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from .._dipole import Source, positions_of, split_turns, turning


@dataclass(frozen=True)
class TimeCourses:
    """Some sources in whitened space, in the order that they are reported in.

    Attributes
    ----------
    dipoles : list of Source
        Empty for principal components.
    fields : array, shape (rank, n_sources)
        Their fields.
    filters : array, shape (n_sources, rank)
        The pseudo-inverse of those.
    values : array, shape (n_sources, n_times)
        The filtered data.
    signs : array, shape (n_sources,)
        What makes each one's peak positive.
    order : array of int, shape (n_sources,)
        Where each was among the method's own.
    turns : TimeCourses | None
        The same for the sources' second directions, with zeros for those that have none.
    """

    dipoles: list[Source]
    fields: Array
    filters: Array
    values: Array
    signs: Array
    order: Array
    turns: "TimeCourses | None" = None

    @classmethod
    def fit(
        cls, whitened: Array, fields: Array, dipoles: list[Source], fixed: bool
    ) -> "TimeCourses":
        """Fit data (rank, n_times), and put the dipoles with the largest moments first.

        The ``fields`` end with those of the dipoles' turns. Directions that the forward has
        ``fixed`` keep their signs.
        """
        filters = np.linalg.pinv(fields)
        turns = None
        if turning(dipoles):
            (fields, columns), (filters, rows) = (
                split_turns(fields, dipoles, 1),
                split_turns(filters, dipoles, 0),
            )
            ones = np.ones(len(dipoles))
            turns = cls([], columns, rows, rows @ whitened, ones, np.arange(len(ones)))
        values = filters @ whitened
        turned = (values.max(axis=1) < -values.min(axis=1)) & (not fixed)
        signs, order = 1.0 - 2 * turned, np.arange(len(values))
        found = cls(dipoles, fields, filters, values, signs, order, turns)
        return found[np.argsort(-np.sum(values**2, axis=1))] if dipoles else found

    def __getitem__(self, order: Array) -> "TimeCourses":
        """Return the sources in another order."""
        dipoles = [self.dipoles[k] for k in order] if self.dipoles else []
        rows = self.filters, self.values, self.signs, self.order
        filters, values, signs, places = (each[order] for each in rows)
        turns = self.turns[order] if self.turns else None
        return TimeCourses(
            dipoles, self.fields[:, order], filters, values, signs, places, turns
        )

    def goodness_of_fit(self, whitened: Array) -> Array:
        """Return the percentage of each column's power that all sources explain."""
        parts = (self, self.turns) if self.turns else (self,)
        fitted = sum(part.fields @ (part.filters @ whitened) for part in parts)
        return np.asarray(100 * np.sum(fitted**2, axis=0) / np.sum(whitened**2, axis=0))

    @property
    def amplitudes(self) -> Array:
        """The time courses as they are reported."""
        return np.asarray(self.values * self.signs[:, None])

    @property
    def positions(self) -> Array:
        """Of the dipoles, shape (n_dipoles, 3)."""
        return positions_of(self.dipoles)

    @property
    def orientations(self) -> Array:
        """Their directions, which go with ``amplitudes``."""
        signed = [d.orientation * self.signs[k] for k, d in enumerate(self.dipoles)]
        return np.reshape(signed, (-1, 3))

    def deviations(self, nave: float) -> Array:
        """Return the standard deviation of each time course's noise."""
        return np.asarray(np.linalg.norm(self.filters, axis=1) / np.sqrt(nave))


def residual_powers(whitened: Array, models: list[Array]) -> Array:
    """Return the sum of squares at each time that no fields leave, and each of ``models``."""
    total = np.sum(whitened**2, axis=0)
    fitted = (
        np.sum((np.linalg.qr(model)[0].T @ whitened) ** 2, axis=0) for model in models
    )
    return np.array([total, *(np.maximum(total - power, 0) for power in fitted)])
