"""Refit the shared sources in one person's own sensors, forward and noise."""

from dataclasses import dataclass

import numpy as np
from mne.transforms import apply_trans
from scipy.linalg import orth, polar

from .. import _constants as const
from .._utils import RIDGE, Array
from ..detect._base import geometry_of
from ..dipoles._confidence import visible_part
from ..dipoles._leadfield import Leadfield, interpolator, uncached_leadfield
from ..dipoles._refine import Constraints, refine
from ..dipoles._scan import (
    Source,
    fields,
    moments_of,
    positions_of,
    residual,
    span,
    turning,
    with_turns,
)
from ..noise._modes import with_error
from ..prepare._channels import find_channels
from ..prepare._recording import Recording
from ..prepare._whitener import Whitener

_TOLERANCE = 0.01  # In noise variances.
_COLUMNS = 300  # So many fields show what noise looks like to dipoles.


@dataclass(frozen=True)
class OwnModel:
    """The shared sources in one person.

    Attributes
    ----------
    ch_names : list of str
        The channels.
    positions : array, shape (n_sources, 3)
        In that person's head coordinates.
    fields : array, shape (n_channels, n_moments)
        Of 1 Am, for each source and then for each turn.
    whitener : array, shape (rank, n_channels)
        What weighs the channels.
    """

    ch_names: list[str]
    positions: Array
    fields: Array
    whitener: Array

    def filters(self, ch_names: list[str]) -> Array:
        """Return the rows that give the time courses, for the same channels in any order."""
        filters = np.linalg.pinv(self.whitener @ self.fields) @ self.whitener
        return np.asarray(filters[:, find_channels(ch_names, self.ch_names)])


def own_model(
    shared: list[Source],
    to_head: Array,
    recordings: list[Recording],
    windows: list[Array],
) -> OwnModel:
    """Move and turn each source as far as the person's data outweigh how alike people are.

    This is the most probable model under a Gaussian prior about the shared one, so a noisy person
    stays near that. ``windows`` are each recording's data at the noise of a single trial, or in a
    band its change of covariance. All conditions thus weigh so that the fit favours none.
    """
    first = recordings[0]
    names = first.info["ch_names"]
    orders = [find_channels(names, one.info["ch_names"]) for one in recordings]
    noise = [
        stretch[order]
        for one, order in zip(recordings, orders, strict=True)
        for stretch in one.noise.trials
    ]
    whitener, leadfield, sources = _placed(shared, to_head, first, noise)
    pairs = list(zip(orders, windows, strict=True))
    filters = np.linalg.pinv(fields(sources, whitener.rank)) @ whitener.matrix
    if shared and first.band:
        changes = [x[np.ix_(order, order)] @ filters.T for order, x in pairs]
        sources = _refitted(leadfield, whitener.matrix @ np.hstack(changes), sources)
    elif shared:
        data = np.hstack([window[order] for order, window in pairs])
        courses = orth((filters @ data).T)
        if noise and first.whitener.origin != "covariance":
            # Short baselines show little of the noise, and the rest of the window shows more.
            noise.append(data - data @ courses @ courses.T)
            whitener, leadfield, sources = _placed(shared, to_head, first, noise)
        sources = _refitted(leadfield, whitener.matrix @ data @ courses, sources)
    sources = [visible_part(leadfield, source, whitener)[0] for source in sources]
    columns = whitener.colorer @ fields(sources, whitener.rank)
    return OwnModel(names, positions_of(sources), columns, whitener.matrix)


def _placed(
    shared: list[Source], to_head: Array, recording: Recording, noise: list[Array]
) -> tuple[Whitener, Leadfield, list[Source]]:
    """Return a person's whitener, their lead field in its space, and the shared sources there."""
    assert recording.gain is not None
    whitener = _own_whitener(recording.whitener, noise)
    leadfield = uncached_leadfield(recording.gain, whitener.matrix, _COLUMNS)
    return whitener, leadfield, [_in_head(leadfield, to_head, one) for one in shared]


def _own_whitener(whitener: Whitener, noise: list[Array]) -> Whitener:
    """Whiten mildly, since full whitening would bring out the fine detail that a dipole lacks."""
    if whitener.origin == "covariance":
        sensors = whitener.matrix * whitener.scales
        return with_error(whitener, np.sqrt(const.OWN_LOADING) * sensors)
    if not (noise and (seen := whitener.matrix @ np.hstack(noise)).any()):
        return whitener
    power = whitener.rank / const.OWN_LOADING
    return with_error(whitener, seen * np.sqrt(power / np.sum(seen**2)))


def _in_head(leadfield: Leadfield, to_head: Array, source: Source) -> Source:
    """Return a shared source at the place and in the direction that correspond in one head."""
    model, turn = interpolator(leadfield), polar(to_head[:3, :3])[0]
    place = apply_trans(to_head, source.position)
    index = int(model.nearest(place[None])[0])
    if (local := model.local_gain(index, place)) is not None:
        gain = local[0]
    else:  # The source space is too sparse to leave.
        place, axes = leadfield.gain.positions[index], leadfield.gain.directions[index]
        gain = (
            axes.T @ leadfield.gain.fields(np.array([index]))[0] * leadfield.gain.scale
        )
    moments = [turn @ one.orientation for one in moments_of([source])]
    found = [Source(index, place, moment, moment @ gain) for moment in moments]
    return with_turns(found, turning([source]))[0]


def _refitted(leadfield: Leadfield, data: Array, start: list[Source]) -> list[Source]:
    """Fit under the prior. What a fit leaves along dipoles is the noise of the next."""
    geometry, sources = geometry_of(leadfield), start
    constraints = Constraints(
        ridge=const.MEG_ERROR_FLOOR, anchors=tuple(moments_of(start))
    )
    for _ in "with the shared model's residual", "with the person's own":
        unfitted = max(1 - geometry.along(span(sources, len(data))).sum(), RIDGE)
        variances = geometry.along(residual(data, sources)) / unfitted
        variances = np.maximum(variances, RIDGE * geometry.along(data).mean())
        if variances.all():
            sources = refine(
                leadfield, data / np.sqrt(variances), start, _TOLERANCE, constraints
            )
    return sources
