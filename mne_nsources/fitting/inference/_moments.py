"""Leave out the part of a dipole's moment that the sensors hardly see."""

from dataclasses import replace

import numpy as np

from ..._typing import Array
from ...prepare.covariance._whitener import Whitener
from .._dipole import Source
from .._interpolate import interpolator
from .._leadfield import Leadfield

# A moment with less of its location's strongest field is not fitted, as in mne.fit_dipole.
_WEAK_MOMENT = 0.2


def on_grid(leadfield: Leadfield, source: Source) -> bool:
    """Tell whether a dipole lies exactly at a location of the forward."""
    return bool(np.array_equal(source.position, leadfield.gain.positions[source.index]))


def moment_axes(gain: Array, whitener: Whitener) -> tuple[Array, Array]:
    """Return the principal moments (columns) of a gain (3, rank), and which are not weak.

    That is judged at the sensors. A covariance that holds the source itself makes its
    whitened field weak, and that moment must stay.
    """
    seen = gain @ whitener.to_sensors.T
    axes, strengths, _ = np.linalg.svd(seen, full_matrices=False)
    return axes, strengths > _WEAK_MOMENT * strengths[0]


def visible_part(
    leadfield: Leadfield, source: Source, whitener: Whitener
) -> tuple[Source, int]:
    """Return a dipole without its weak moment, and how many moments it then has.

    In a BEM the near-radial MEG moment has a faint field. Fitted to noise, it can be
    several times the real one. The fit itself keeps it, so that the position is not
    biased by a real radial moment. A direction that the forward fixes is left alone.
    """
    gain = gain_at(leadfield, source)
    if gain is None:
        return source, 1
    axes, visible = moment_axes(gain, whitener)
    if visible.all():
        return source, len(axes)
    weak = axes[:, -1] * (axes[:, -1] @ source.orientation)
    moment = source.orientation - weak
    field = source.field - weak @ gain
    size = np.linalg.norm(moment)
    source = replace(source, orientation=moment / size, field=field / size)
    if source.turn:  # Only one direction is left to turn to.
        across = np.cross(axes[:, -1], source.orientation)
        turn = replace(source.turn, orientation=across, field=across @ gain)
        source = replace(source, turn=turn)
    return source, len(axes) - 1


def gain_at(leadfield: Leadfield, source: Source) -> Array | None:
    """Return the fields (3, rank) of 1 Am along x, y and z, unless the moment is fixed."""
    gain = leadfield.gain
    if not on_grid(leadfield, source):
        local = interpolator(leadfield).local_gain(source.index, source.position)
        return None if local is None else local[0]
    if gain.fixed:
        return None
    fields = gain.fields(np.array([source.index]))[0].astype(float) * gain.scale
    return np.asarray(gain.directions[source.index].T @ fields)
