"""Bring people with different heads, channels and forwards into one space that is nobody's.

Its places are MNI's, or those of the mean source space. Its gain is the mean of everyone's, at the
places that correspond.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median_low
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy.linalg import polar
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from .._describe import source_space_of
from .._utils import ROUNDING, Array, PathArg
from ..dipoles._leadfield import interpolation_weights
from ..prepare._cap import SUBJECT, head_to_mri
from ..prepare._channels import channel_types, common_modes, find_channels, reduce_info
from ..prepare._forward import Gain, head_positions, read_gain
from ..prepare._recording import Recording
from ..prepare._whitener import Whitener, known_projector

# Dipoles' fields have next to no power past so many directions, the usual rank after SSS.
_MOST_DIRECTIONS = 80
_N_LOCATIONS = 1000
# The sensors' own variance, as a share of that of dipoles everywhere.
_SENSOR_NOISE = 0.01
# In metres: the common grid's spacing, and how far it reaches past a sheet of cortex.
_SPACING = 0.008
_REACH = 0.006
# The same past a grid, in its steps, which is to the middle of a cell.
_HALF_DIAGONAL = 0.87
_N_NEIGHBOURS = 32
# In metres. Nobody's brain lies further from the usual place in head coordinates.
_FURTHEST = 0.03
# Gains of real heads differ by less than this factor.
_OTHER_GAIN = 4.0


@dataclass(frozen=True)
class Head:
    """One person's channels, of which the ``good`` ones are named, and their forward."""

    info: mne.Info
    good: list[str]
    forward: mne.Forward


@dataclass(frozen=True)
class CommonSpace:
    """The sensors and the sources that all people are mapped to.

    Attributes
    ----------
    info : mne.Info
        The channels.
    gain : Gain
        Their mean forward.
    basis : Whitener
        Scales each sensor type, and keeps the directions that dipoles' fields have.
    to_heads : dict of array, shape (4, 4)
        From these places to each person's head coordinates.
    source_space : dict
        What a result keeps of it.
    """

    info: mne.Info
    gain: Gain
    basis: Whitener
    to_heads: dict[str, Array]
    source_space: dict[str, Any]

    @classmethod
    def of(cls, heads: dict[str, Head], subjects_dir: PathArg | None) -> "CommonSpace":
        """Match the heads by their anatomy if there are ``subjects_dir``, or by their sources."""
        usual = _usual(list(heads.values()))
        good = {name for head in heads.values() for name in head.good}
        keep = np.isin(usual.info["ch_names"], list(good))
        info = reduce_info(usual.info, np.flatnonzero(keep))
        info["bads"] = []
        gain = read_gain(usual.forward, info, {})
        to_heads = dict.fromkeys(heads, np.eye(4))
        source_space = source_space_of(usual.forward, np.zeros(0, int))
        if not have_one_forward(heads):
            gains = {name: read_gain(h.forward, info, {}) for name, h in heads.items()}
            places = gain.positions
            if not all(np.array_equal(one.positions, places) for one in gains.values()):
                to_heads = _to_heads(heads, subjects_dir)
                places = _common_grid(gains, to_heads)
                source_space = _described(places, subjects_dir is not None)
            gain = _mean_gain(gain, gains, to_heads, places)
        fields = _at_equal_size(fields_at(gain, gain.positions[_some(gain)]), info)[0]
        fields = fields.reshape(-1, info["nchan"])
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
        return cls(info, gain, basis, to_heads, source_space)

    def mapping(self, name: str, recording: Recording) -> Array:
        r"""Return the matrix (rank, n_channels) that takes a person's recording to ``basis``.

        It is the expected field here given the field there, if dipoles everywhere gave both:

        .. math:: M = (G_0 G^T + \epsilon I_0) \, (G G^T + \epsilon I)^{-1} ,

        where :math:`I_0` joins the channels of one name. So with the same forward it keeps
        what was measured, and fills in what bad channels or projectors took.
        """
        assert recording.gain is not None
        info, whitener = recording.info, recording.whitener
        places = self.gain.positions[_some(self.gain)]
        ours, sizes = _at_equal_size(fields_at(self.gain, places), self.info)
        theirs = fields_at(recording.gain, places, self.to_heads[name]) / sizes
        theirs = theirs.reshape(-1, info["nchan"])
        ours = ours.reshape(len(theirs), -1) @ self.basis.matrix.T
        seen = theirs @ whitener.matrix.T
        own = whitener.matrix * _type_scales(theirs, info)
        index = find_channels(info["ch_names"], self.info["ch_names"])
        shared = (self.basis.matrix * self.basis.scales)[:, index] * (index >= 0)
        noise = _SENSOR_NOISE * len(seen)
        cross = ours.T @ seen + noise * shared @ own.T
        auto = seen.T @ seen + noise * own @ own.T
        return np.asarray(np.linalg.solve(auto, cross.T).T @ whitener.matrix)


def have_one_forward(heads: dict[str, Head]) -> bool:
    """Tell whether everyone's forward has the same gain."""
    first, *others = (head.forward["sol"]["data"] for head in heads.values())
    return all(
        one is first or np.array_equal(one, first, equal_nan=True) for one in others
    )


def unlike_heads(heads: dict[str, Head]) -> dict[str, str]:
    """Return the reason for leaving out each person whose forward is unlike the others'."""
    if have_one_forward(heads):
        return {}
    gains = {name: read_gain(h.forward, h.info, {}) for name, h in heads.items()}
    centre = np.median([gain.positions.mean(axis=0) for gain in gains.values()], axis=0)
    sizes = {}
    for name, gain in gains.items():
        fields, types = (
            fields_at(gain, gain.positions[_some(gain)]),
            channel_types(heads[name].info),
        )
        sizes[name] = {
            k: np.median(np.abs(fields[..., types == k])) for k in set(types)
        }
    reasons = {}
    for name, gain in gains.items():
        for kind, size in sizes[name].items():
            ratio = size / median_low(
                own[kind] for own in sizes.values() if kind in own
            )
            if not 1 / _OTHER_GAIN < ratio < _OTHER_GAIN:
                reasons[name] = (
                    f"Its forward's gain is {ratio:.2g} times as large as the others'. Check the "
                    "units and the conductivities of its head model."
                )
        if np.linalg.norm(gain.positions.mean(axis=0) - centre) > _FURTHEST:
            reasons[name] = (
                "Its forward's sources lie elsewhere than the others'. Check its trans."
            )
        if gain.directions.shape[1] == 1:
            reasons[name] = (
                "Its forward was computed with fixed orientations only, which cannot be matched "
                "with other people's. Make it again with mne.make_forward_solution."
            )
    return reasons


def _usual(heads: list[Head]) -> Head:
    """Return the head whose channels the result shows: the most, in the most usual pose."""
    poses = [
        (head.info["dev_head_t"] or {"trans": np.eye(4)})["trans"][:3, 3]
        for head in heads
    ]
    oddities = np.linalg.norm(poses - np.mean(poses, axis=0), axis=1).round(6)

    def order(k: int) -> tuple[Any, ...]:
        info = heads[k].info
        places = np.nan_to_num([channel["loc"] for channel in info["chs"]])
        return -info["nchan"], sorted(info["ch_names"]), oddities[k], places.tobytes()

    return heads[min(range(len(heads)), key=order)]


def _to_heads(heads: dict[str, Head], subjects_dir: PathArg | None) -> dict[str, Array]:
    """Return each person's transform from fsaverage's head, or from the mean source space.

    Without anatomy, it gives the mean the centre and the spread of that person's sources.
    """
    if subjects_dir is not None:
        return {
            name: _from_fsaverage(name, h.forward, subjects_dir)
            for name, h in heads.items()
        }
    centres, spreads = {}, {}
    for name, head in heads.items():
        places = head_positions(head.forward)
        variances, axes = np.linalg.eigh(np.cov(places.T) + ROUNDING * np.eye(3))
        centres[name], spreads[name] = (
            places.mean(axis=0),
            axes * np.sqrt(variances) @ axes.T,
        )
    centre, spread = (np.mean(list(own.values()), axis=0) for own in (centres, spreads))
    found = {}
    for name in heads:
        stretch = spreads[name] @ np.linalg.inv(spread)
        found[name] = np.r_[
            np.c_[stretch, centres[name] - stretch @ centre], [[0, 0, 0, 1]]
        ]
    return found


def _from_fsaverage(name: str, forward: mne.Forward, subjects_dir: PathArg) -> Array:
    subject = forward["src"][0].get("subject_his_id") or name
    folder = Path(subjects_dir).expanduser()
    to_mni = np.eye(4)
    if subject != SUBJECT:
        if not (folder / subject).is_dir():
            raise FileNotFoundError(
                f"There is no folder {folder / subject} for {name}. Check subjects_dir, and the "
                "subject of that forward's source space."
            )
        to_mni = mne.read_talxfm(subject, folder, verbose="error")["trans"]
    return np.asarray(
        forward["mri_head_t"]["trans"] @ np.linalg.solve(to_mni, head_to_mri()["trans"])
    )


def _common_grid(gains: dict[str, Gain], to_heads: dict[str, Array]) -> Array:
    """Return a symmetric grid of the places that lie, on average, in the people's source spaces."""
    own = [
        apply_trans(np.linalg.inv(to_heads[n]), g.positions) for n, g in gains.items()
    ]
    centre = np.mean([places.mean(axis=0) for places in own], axis=0).round(6)
    halves = np.ceil(np.abs(np.vstack(own) - centre).max(axis=0) / _SPACING)
    axes = [_SPACING * np.arange(-half, half + 1) for half in halves]
    grid = centre + np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    distances = np.zeros(grid.shape[:3])
    for places in own:
        tree = KDTree(places)
        reach = max(_HALF_DIAGONAL * np.median(tree.query(places, [2])[0]), _REACH)
        distances += np.minimum(
            tree.query(grid, distance_upper_bound=3 * reach)[0] / reach, 3
        )
    return np.asarray(grid[distances + distances[::-1] < 2 * len(own)])


def _described(places: Array, in_mni: bool) -> dict[str, Any]:
    """Return what a result keeps of a grid that is no person's."""
    return {
        "kind": "discrete",
        "n_spaces": 1,
        "subject": SUBJECT if in_mni else None,
        "mri_head": (
            np.linalg.inv(head_to_mri()["trans"]) if in_mni else np.eye(4)
        ).tolist(),
        "extent": [places.min(axis=0).tolist(), places.max(axis=0).tolist()],
    }


def _mean_gain(
    usual: Gain, gains: dict[str, Gain], to_heads: dict[str, Array], places: Array
) -> Gain:
    """Return each channel's mean over the forwards that have it, with the ``usual`` artefacts."""
    total = sum(
        fields_at(g, places, to_heads[n]) * (g.rows >= 0) for n, g in gains.items()
    )
    mean = total / np.sum([gain.rows >= 0 for gain in gains.values()], axis=0)
    return replace(
        usual,
        matrix=mean.reshape(-1, len(usual.rows)).T,
        rows=np.arange(len(usual.rows)),
        cathodes=None,
        eyes=usual.whitened_eyes(np.eye(len(usual.rows))),
        positions=places,
        directions=np.tile(np.eye(3), (len(places), 1, 1)),
        cache={},
        grid={},
    )


def fields_at(gain: Gain, places: Array, to_head: Array | None = None) -> Array:
    """Return the fields (n_places, n_axes, n_channels) at some places of the common space.

    Between a forward's locations they come from a local quadratic fit, as a refined dipole's do.
    """
    to_head = np.eye(4) if to_head is None else to_head
    places = apply_trans(to_head, places)
    if "all places" not in gain.grid:
        gain.grid["all places"] = KDTree(gain.positions)
    distances, near = gain.grid["all places"].query(places, [1])
    weights = np.ones(near.shape)
    if distances.max() > ROUNDING:
        count = min(_N_NEIGHBOURS, len(gain.positions))
        distances, near = gain.grid["all places"].query(places, count)
        weights = interpolation_weights(gain.positions[near] - places[:, None])
    used, columns = np.unique(near, return_inverse=True)
    n_axes = gain.directions.shape[1]
    rows, filters = gain.on_rows(np.eye(len(gain.rows)))
    own = gain.matrix[
        np.ix_(rows, (n_axes * used[:, None] + np.arange(n_axes)).ravel())
    ]
    fields = (np.nan_to_num(own.T.astype(float)) @ filters.T).reshape(
        len(used), n_axes, -1
    )
    if n_axes > 1:
        fields = (gain.directions[used] @ polar(to_head[:3, :3])[0]).mT @ fields
    starts = near.shape[1] * np.arange(len(places) + 1)
    mixing = csr_array(
        (weights.ravel(), columns.ravel(), starts), (len(places), len(used))
    )
    return np.reshape(mixing @ fields.reshape(len(used), -1), (len(places), n_axes, -1))


def _some(gain: Gain) -> Array:
    count = len(gain.positions)
    return np.unique(np.linspace(0, count - 1, _N_LOCATIONS).astype(int))


def _at_equal_size(fields: Array, info: mne.Info) -> tuple[Array, Array]:
    """Return fields (n_places, n_axes, n_channels) at equal size, and the sizes taken out."""
    scaled = fields / _type_scales(fields.reshape(-1, info["nchan"]), info)
    sizes = np.sqrt(np.mean(scaled**2, axis=(1, 2), keepdims=True))
    # Near a sphere's centre MEG sees nothing, and that must not be blown up.
    sizes = np.maximum(sizes, np.sqrt(_SENSOR_NOISE))
    return fields / sizes, sizes


def _type_scales(fields: Array, info: mne.Info) -> Array:
    types = channel_types(info)
    powers = np.mean(fields**2, axis=0)
    return np.sqrt([powers[types == kind].mean() for kind in types])
