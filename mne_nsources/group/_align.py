"""Bring people with different channels, ranks and forwards onto one set of sensors."""

from dataclasses import dataclass, replace

import mne
import numpy as np
from scipy.spatial import KDTree

from .._utils import ROUNDING, Array
from ..prepare._channels import channel_types, common_modes, find_channels
from ..prepare._forward import Gain
from ..prepare._whitener import Whitener, known_projector

# Dipoles' fields have next to no power past so many directions, the usual rank after SSS.
_MOST_DIRECTIONS = 80
_N_LOCATIONS = 1000
# The sensors' own variance, as a share of that of dipoles everywhere.
_SENSOR_NOISE = 0.01
# In metres, the furthest that two forwards' locations may be and still be the same place.
_SAME_PLACE = 0.01
_LEAST_SHARED = 0.1


@dataclass(frozen=True)
class CommonSpace:
    """The sensors that all people are mapped to.

    Attributes
    ----------
    info : mne.Info
        The channels.
    gain : Gain
        Their forward.
    basis : Whitener
        Scales each sensor type, and keeps the directions that dipoles' fields have.
    """

    info: mne.Info
    gain: Gain
    basis: Whitener

    @classmethod
    def of(cls, info: mne.Info, gain: Gain) -> "CommonSpace":
        """Take one person's good channels, without that person's projectors."""
        fields = _fields(gain, _some(gain), info)[0].reshape(-1, info["nchan"])
        scales = _type_scales(fields, info)
        scaling = (
            known_projector(info["ch_names"], common_modes(info), []) / scales[:, None]
        )
        powers, axes = np.linalg.eigh(scaling @ fields.T @ fields @ scaling.T)
        axes = axes[:, powers > ROUNDING * powers[-1]][:, -_MOST_DIRECTIONS:]
        ones = np.ones(axes.shape[1])
        basis = Whitener(
            axes.T @ scaling, scales[:, None] * axes, "noise", np.inf, ones, scales
        )
        return cls(info, replace(gain, cache={}), basis)

    def mapping(self, info: mne.Info, gain: Gain, whitener: Whitener) -> Array:
        r"""Return the matrix (rank, n_channels) that takes a person's data to ``basis``.

        It is the expected field here given the field there, if dipoles everywhere gave both:

        .. math:: M = (G_0 G^T + \epsilon I_0) \, (G G^T + \epsilon I)^{-1} ,

        where :math:`I_0` joins the channels of one name. So with the same forward it keeps
        what was measured, and fills in what bad channels or projectors took.
        """
        here, there = _same_places(self.gain, gain)
        ours, sizes = _fields(self.gain, here, self.info)
        theirs = _fields(gain, there, info)
        theirs_, ours = (
            f.reshape(-1, f.shape[-1]) for f in (theirs[0] * theirs[1] / sizes, ours)
        )
        scales = _type_scales(theirs_, info)
        ours = ours @ self.basis.matrix.T
        seen = theirs_ @ whitener.matrix.T
        own = whitener.matrix * scales
        shared = self.basis.matrix * self.basis.scales
        index = find_channels(info["ch_names"], self.info["ch_names"])
        shared = shared[:, index] * (index >= 0)
        noise = _SENSOR_NOISE * len(seen)
        cross = ours.T @ seen + noise * shared @ own.T
        auto = seen.T @ seen + noise * own @ own.T
        return np.asarray(np.linalg.solve(auto, cross.T).T @ whitener.matrix)


def _some(gain: Gain) -> Array:
    count = len(gain.positions)
    return np.unique(np.linspace(0, count - 1, _N_LOCATIONS).astype(int))


def _same_places(ours: Gain, theirs: Gain) -> tuple[Array, Array]:
    """Return locations of two forwards that lie together in head coordinates."""
    here = _some(ours)
    if (
        np.array_equal(ours.positions, theirs.positions)
        and ours.directions.shape == theirs.directions.shape
    ):
        return here, here
    if 1 in (ours.directions.shape[1], theirs.directions.shape[1]):
        raise ValueError(
            "The forwards differ between people, and have fixed orientations, which cannot be "
            "matched. Pass them with free orientations."
        )
    distances, there = KDTree(theirs.positions).query(ours.positions[here])
    near = distances < _SAME_PLACE
    if near.mean() < _LEAST_SHARED:
        raise ValueError(
            "Its forward's sources lie elsewhere than the others'. Check its trans."
        )
    return here[near], there[near]


def _fields(gain: Gain, locations: Array, info: mne.Info) -> tuple[Array, Array]:
    """Return fields (n_locations, n_axes, n_channels) at equal size, and the sizes taken out."""
    n_axes = gain.directions.shape[1]
    rows, filters = gain.on_rows(np.eye(info["nchan"]))
    columns = (n_axes * locations[:, None] + np.arange(n_axes)).ravel()
    fields = (
        np.nan_to_num(gain.matrix[np.ix_(rows, columns)].T.astype(float)) @ filters.T
    )
    fields = fields.reshape(len(locations), n_axes, -1)
    if n_axes > 1:
        fields = gain.directions[locations].mT @ fields
    scaled = fields / _type_scales(fields.reshape(-1, info["nchan"]), info)
    sizes = np.sqrt(np.mean(scaled**2, axis=(1, 2), keepdims=True))
    # Near a sphere's centre MEG sees nothing, and that must not be blown up.
    sizes = np.maximum(sizes, np.sqrt(_SENSOR_NOISE))
    return fields / sizes, sizes


def _type_scales(fields: Array, info: mne.Info) -> Array:
    types = channel_types(info)
    powers = np.mean(fields**2, axis=0)
    return np.sqrt([powers[types == kind].mean() for kind in types])
