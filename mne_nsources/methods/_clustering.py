"""Group the dipoles of many events by their fields and the uncertainty of those."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform
from scipy.special import bdtrc, chdtri

from .. import _constants as const
from .._typing import Array

STRAY = -1
# The chance of splitting a pair of one focus, and of taking false dipoles for a focus.
_ALPHA = 0.01
# In three people's ongoing EEG, up to a tenth of the epochs have a false dipole, and up to
# this share have it at one and the same place.
_FALSE_FOCUS_RATE = 0.02
# Of a dipole's field: three for its place, and two for its direction.
_N_PARAMETERS = 5
_FURTHEST = chdtri(_N_PARAMETERS, _ALPHA)
# Linkage costs the square of this. Of more dipoles, a random sample is linked.
_MOST_LINKED = 500


@dataclass(frozen=True)
class Fields:
    """Unit whitened fields (n, rank), and the variance (n,) of each of their parameters."""

    units: Array
    variances: Array

    @classmethod
    def of(cls, fields: Array, powers: Array | float) -> "Fields":
        """Take whitened fields as rows, and the power in noise variances behind each.

        However strong an event is, its patch of cortex differs a little from the next.
        """
        variances = 1 / np.asarray(powers) + const.EEG_ERROR_FLOOR / _N_PARAMETERS
        units = fields / np.linalg.norm(fields, axis=1, keepdims=True)
        return cls(units, np.broadcast_to(variances, len(units)))

    def __getitem__(self, rows: Array | slice) -> "Fields":
        """Return some of the fields."""
        return Fields(self.units[rows], self.variances[rows])

    def distances(self, other: "Fields") -> Array:
        r"""Return the distance to each of other fields; over 1 is another source.

        For two estimates of one field at an angle :math:`\theta`,

        .. math:: \sin^2\theta / (v_i + v_j) \sim \chi^2_5 ,

        and the distance is that over its 99% quantile.
        """
        sines = np.maximum(1 - (self.units @ other.units.T) ** 2, 0)
        return np.asarray(
            sines / np.add.outer(self.variances, other.variances) / _FURTHEST
        )

    def centres(self, labels: Array) -> "Fields":
        """Return each group's mean field, with the variance of a typical member."""
        groups = [self[labels == k] for k in range(labels.max(initial=STRAY) + 1)]
        weighted = [group.units.T / np.sqrt(group.variances) for group in groups]
        units = [np.linalg.svd(w, full_matrices=False)[0][:, 0] for w in weighted]
        variances = np.array([np.median(group.variances) for group in groups])
        return Fields(np.reshape(units, (-1, self.units.shape[1])), variances)


def link(fields: Fields) -> Array:
    """Return a label for each field, by average linkage up to a distance of 1."""
    if len(fields.units) < 2:
        return np.zeros(len(fields.units), int)
    tree = linkage(squareform(fields.distances(fields), checks=False), "average")
    return np.asarray(fcluster(tree, 1, "distance") - 1)


def group_dipoles(fields: Fields, placed: Array, events: Array, n_events: int) -> Array:
    """Return each dipole's group, or ``STRAY``. ``events`` has each dipole's event.

    Only dipoles that are well ``placed`` can found a group, since twitches and blinks
    recur too, but fit badly. Every dipole then joins the group that it is nearest to.
    """
    some = np.random.default_rng(0).permutation(np.flatnonzero(placed))[:_MOST_LINKED]
    linked = round(n_events * len(some) / max(placed.sum(), 1))
    labels = ranked(link(fields[some]), events[some], fewest_events(linked))
    labels = nearest(fields, fields[some].centres(labels))
    return ranked(labels, events, fewest_events(n_events))


def nearest(fields: Fields, centres: Fields) -> Array:
    """Return the nearest centre to each field, or ``STRAY`` if it is none of them."""
    if not len(centres.units):
        return np.full(len(fields.units), STRAY)
    distances = fields.distances(centres)
    return np.where(distances.min(axis=1) <= 1, distances.argmin(axis=1), STRAY)


def fewest_events(n_events: int) -> int:
    """Return the least size of a focus: more than false dipoles at one place would give."""
    sizes = np.arange(n_events + 1)
    return max(int(np.sum(bdtrc(sizes, n_events, _FALSE_FOCUS_RATE) > _ALPHA)) + 1, 2)


def ranked(labels: Array, events: Array, fewest: int) -> Array:
    """Renumber the groups from the commonest down; those of too few events become strays."""
    groups = np.unique(labels[labels != STRAY])
    sizes = np.array([len(np.unique(events[labels == group])) for group in groups], int)
    renamed = np.full(len(labels), STRAY)
    order = np.argsort(-sizes, kind="stable")
    for rank, k in enumerate(order[: np.sum(sizes >= fewest)]):
        renamed[labels == groups[k]] = rank
    return renamed


def membership(labels: Array, events: Array, n_events: int) -> Array:
    """Return in which events each group has a dipole, shape (n_groups, n_events)."""
    members = np.zeros((labels.max(initial=STRAY) + 1, n_events), bool)
    members[labels[labels != STRAY], events[labels != STRAY]] = True
    return members
