"""Fit 1, 2, ... sources, and say of each step what the decision reads."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import pdist

from .. import _constants as const
from .._numerics import RIDGE
from .._typing import Array
from ..fitting._dipole import (
    Source,
    fields,
    positions_of,
    residual,
    span,
    turning,
    unit_fit,
)
from ..fitting._mirror import symmetry
from ._columns import Columns
from ._search import DipoleSearch

# The decision's inputs for the step to k sources. Each ratio enters as the logarithm of itself
# plus this floor, under which it says nothing more. The others enter as they are.
FLOORS = {
    "gain": 0.3,
    "gain_over_noise": 0.3,
    "gain_in_noise_space": 0.3,
    "last_gain": 0.3,
    "next_gain": 0.3,
    "eigenvalue": 0.3,
    "model_error": 0.001,
    "off_dipoles": 0.1,
    "independence": 0.03,
    "weakest": 0.01,
    "blink": 1.0,
    "resolution": 0.0,
    "n_fields": 0.0,
    "symmetry": None,
    "neighbours": None,
    "turns": None,
    "eeg": None,
    "first": None,
}


class NestedFits:
    """The best 0, 1, 2, ... sources for some columns, fitted as far as they are asked for.

    Parameters
    ----------
    columns : Columns
        The data, and their error.
    most : int
        The most sources that are fitted.
    blink_power : float
        The power at the sensors of what the eyes were found to give, and was taken out.

    Attributes
    ----------
    search : DipoleSearch
        What fits them.
    fits : list of list of Source
        Those so far.
    """

    def __init__(self, columns: Columns, most: int, blink_power: float = 0.0) -> None:
        self.columns = columns
        self._most = most
        self._blink_power = blink_power
        self._significant = columns.null.mean + columns.margin
        self.search = DipoleSearch(
            columns.leadfield,
            columns.data * np.sqrt(columns.weights),
            columns.constraints,
            const.TURN_COST * self._significant,
        )
        self.fits: list[list[Source]] = [[]]

    def steps(self) -> Iterator[dict[str, float]]:
        """Yield what is measured of the steps to 1, 2, ... sources, by the names of `FLOORS`.

        Each step is measured once the next is fitted. They end with one that gains no more than
        noise would.
        """
        self.fits[:] = self.search.step([])
        for k in range(1, self._most + 1):
            gain = self._gains(k).sum() / self.columns.noise
            is_last = k == self._most or (
                k > 1 and self.columns.null.evidence(gain) < 0
            )
            if not is_last:
                self.fits[k:] = self.search.step(self.fits[k])
            yield self._of_gains(k) | self._of_residuals(k) | self._of_sources(k)
            if is_last:
                return

    def _gains(self, k: int) -> Array:
        """Return by how much the step to k sources lowers each column's residual."""
        before, after = (
            residual(self.columns.data, fit) for fit in self.fits[k - 1 : k + 1]
        )
        return np.asarray(np.sum(before**2 - after**2, axis=0))

    def _of_gains(self, k: int) -> dict[str, float]:
        """Measure the step and its neighbours, in units of what would be just significant."""
        columns, gains = self.columns, self._gains(k)
        gain = gains @ columns.weights
        has_next = len(self.fits) > k + 1
        white = columns.to_noise_space @ columns.data
        weights = columns.weights_for(np.sum(white**2, axis=0), 1.0)
        before, after = (
            np.sum((self._span_in_noise_space(fit).T @ white) ** 2, axis=0) @ weights
            for fit in self.fits[k - 1 : k + 1]
        )
        found = {
            "gain": gain,
            "gain_over_noise": gains.sum() / columns.noise,
            "gain_in_noise_space": after - before,
            "last_gain": self._gains(max(k - 1, 1)).sum() / columns.noise,
            "next_gain": self._gains(k + 1) @ columns.weights
            if has_next
            else min(gain, 0.7 * self._significant),
        }
        return {name: float(value / self._significant) for name, value in found.items()}

    def _span_in_noise_space(self, fit: list[Source]) -> Array:
        to_noise_space = self.columns.to_noise_space
        return np.asarray(
            np.linalg.qr(to_noise_space @ fields(fit, len(to_noise_space)))[0]
        )

    def _of_residuals(self, k: int) -> dict[str, float]:
        """Measure what there was to explain, and what is left.

        What lies along the fields of other dipoles is the error of the head model, and of a dipole
        as a model of the cortex. What lies across them is activity that no dipole explains.
        """
        columns, (fewer, fit) = self.columns, self.fits[k - 1 : k + 1]
        geometry, powers, noise = (
            columns.geometry,
            columns.powers,
            columns.detection.noise,
        )
        unfitted = max(1 - geometry.along(span(fit, len(noise))).sum(), RIDGE)
        usual = geometry.along(residual(noise, fit)).sum() / unfitted
        usual = (
            max(usual, const.NOISE_FLOOR * columns.expected_noise)
            * columns.noise_shares
        )
        along = geometry.along(residual(columns.data, fit)) / unfitted - usual
        across = geometry.across(residual(columns.data, fewer)) @ columns.weights
        usual = (
            max(geometry.across(residual(noise, fewer)).sum(), RIDGE)
            * columns.noise_shares
        )
        # The sources so far account for one eigenvalue each, or two if they turn.
        sizes = np.linalg.svd(columns.to_noise_space @ columns.data, compute_uv=False)
        eigenvalue = np.sum(sizes[len(fewer) + len(turning(fewer)) :][:1] ** 2)
        edge = (np.sqrt(columns.noise_power) + np.sqrt(columns.null.mean)) ** 2
        return {
            "eigenvalue": float(eigenvalue / edge),
            "model_error": float(
                geometry.n_independent * along @ powers / (powers @ powers)
            ),
            "off_dipoles": float(across / (usual @ columns.weights)),
            "blink": self._blink_power and self._blink_power / self._sensor_gain(k),
            "resolution": geometry.n_independent,
            "n_fields": float(columns.null.mean),
            "eeg": columns.eeg_share,
        }

    def _sensor_gain(self, k: int) -> float:
        """Return the power at the sensors of what the step explains, and at least the noise's."""
        whitener = self.columns.detection.whitener
        before, after = (
            residual(self.columns.data, fit) for fit in self.fits[k - 1 : k + 1]
        )
        noise = whitener.sensor_power(self.columns.detection.noise).sum()
        return float(max(whitener.sensor_power(before - after).sum(), noise, RIDGE))

    def _of_sources(self, k: int) -> dict[str, float]:
        """Measure the sources themselves."""
        fewer, fit = self.fits[k - 1 : k + 1]
        courses = unit_fit(self.search.data, fit)[1]
        powers = np.sum(courses[:k] ** 2, axis=1)
        widths = pdist(positions_of(fit)).min(initial=np.inf) / const.PATCH_WIDTH
        leadfield = self.columns.leadfield
        return {
            "independence": float(
                np.linalg.eigvalsh(courses @ courses.T)[0] / self._significant
            ),
            "weakest": float(powers.min() / (powers.max() or 1)),
            "symmetry": symmetry(leadfield, fit) - symmetry(leadfield, fewer),
            "neighbours": float(np.clip(1.75 - widths, 0, 1)),
            "turns": len(turning(fewer)),
            "first": k == 1,
        }


def inputs_of(step: dict[str, float]) -> Array:
    """Return what is measured of a step as the decision reads it."""
    return np.array(
        [
            step[name] if floor is None else np.log(max(step[name], 0) + floor)
            for name, floor in FLOORS.items()
        ]
    )
