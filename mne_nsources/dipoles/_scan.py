"""Sets of dipoles, and scans of the grid for the best one or the best mirrored pair.

Two synchronous sources draw a single dipole to the midline between them, and from there no
second dipole leads to the pair. So mirrored pairs are scanned too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .. import _constants as const
from .._utils import RIDGE, Array
from ._leadfield import Leadfield

# So many of the best locations in single precision are compared in double precision.
_N_FINALISTS = 16
_CHUNK_VALUES = 2**21

_MAX_SWEEPS = 30


@dataclass(frozen=True)
class Source:
    """One dipole of fixed position, whose orientation is fixed unless it has a ``turn``.

    Attributes
    ----------
    index : int
        The nearest location of the forward.
    position : array, shape (3,)
        In head coordinates.
    orientation : array, shape (3,)
        A unit vector in head coordinates.
    field : array, shape (rank,)
        The whitened field of 1 Am.
    turn : Source | None
        A second direction at the same place, with a time course of its own.
    """

    index: int
    position: Array
    orientation: Array
    field: Array
    turn: "Source | None" = None


def turning(sources: Sequence[Source]) -> list[int]:
    """Return the indices of the sources that turn."""
    return [k for k, source in enumerate(sources) if source.turn]


def moments_of(sources: Sequence[Source]) -> list[Source]:
    """Return a fixed dipole for each source, and after those one for each turn."""
    turns = [source.turn for source in sources if source.turn]
    return [replace(s, turn=None) if s.turn else s for s in sources] + turns


def with_turns(moments: Sequence[Source], owners: Sequence[int]) -> list[Source]:
    """Undo `moments_of`, for the indices of the sources that turn."""
    sources = list(moments[: len(moments) - len(owners)])
    for k, turn in zip(owners, moments[len(sources) :], strict=True):
        sources[k] = replace(sources[k], turn=turn)
    return sources


def split_turns(
    values: Array, sources: Sequence[Source], axis: int
) -> tuple[Array, Array]:
    """Cut values in the order of `moments_of` into those of the sources and of their turns.

    Both have an entry for each source, and that of a turn is zero if there is none.
    """
    values = np.moveaxis(values, axis, 0)
    turns = np.zeros_like(values[: len(sources)])
    turns[turning(sources)] = values[len(sources) :]
    return np.moveaxis(values[: len(sources)], 0, axis), np.moveaxis(turns, 0, axis)


def turn_orientations(sources: Sequence[Source]) -> Array:
    """Return each source's second direction, or zeros, shape (n_sources, 3)."""
    directions = np.reshape([one.orientation for one in moments_of(sources)], (-1, 3))
    return split_turns(directions, sources, 0)[1]


def along_main_directions(data: Array, sources: list[Source]) -> list[Source]:
    """Give each turning source the principal axes of its moment, the stronger one first."""
    if not (owners := turning(sources)):
        return sources
    moments = moments_of(sources)
    courses = np.linalg.lstsq(fields(sources, len(data)), data)[0]
    for row, k in enumerate(owners, start=len(sources)):
        both = [moments[k], moments[row]]
        directions = np.transpose([one.orientation for one in both])
        path = directions @ courses[[k, row]]
        axes = np.linalg.eigh(path @ path.T)[1].T[:0:-1]
        new = fields(both, len(data)) @ np.linalg.lstsq(directions, axes.T)[0]
        for at, axis, field in zip((k, row), axes, new.T, strict=True):
            moments[at] = replace(moments[at], orientation=axis, field=field)
    return with_turns(moments, owners)


def fields(sources: Sequence[Source], rank: int) -> Array:
    """Return the fields as columns: one for each source, and then one for each turn."""
    return np.array([one.field for one in moments_of(sources)]).reshape(-1, rank).T


def positions_of(sources: Sequence[Source]) -> Array:
    """Return the sources' positions as rows, shape (n_sources, 3)."""
    return np.array([source.position for source in sources]).reshape(-1, 3)


def span(sources: Sequence[Source], rank: int) -> Array:
    """Return orthonormal columns that span the sources' fields."""
    columns = fields(sources, rank)
    if (
        columns.shape[1] < 2
    ):  # The commonest case, where a factorisation is all overhead.
        return np.asarray(columns / (np.linalg.norm(columns) or 1))
    return np.asarray(np.linalg.qr(columns)[0])


def residual(data: Array, sources: Sequence[Source]) -> Array:
    """Return what the best time courses for these sources leave of the data."""
    basis = span(sources, len(data))
    return np.asarray(data - basis @ (basis.T @ data))


def residual_power(data: Array, sources: Sequence[Source]) -> float:
    """Return the residual's sum of squares."""
    return float(np.sum(residual(data, sources) ** 2))


def unit_fit(data: Array, sources: Sequence[Source]) -> tuple[Array, Array]:
    """Return the sources' unit fields as columns, and their best time courses."""
    columns = fields(sources, len(data))
    units = columns / np.linalg.norm(columns, axis=0)
    return units, np.linalg.lstsq(units, data)[0]


def largest_ratio(top: Array, bottom: Array) -> Array:
    """Return the maximum over w of ``(w' top w) / (w' bottom w)`` for each pair.

    Both have shape (n, n, n_pairs) with n up to 3, and are symmetric; ``bottom`` is
    positive definite.
    """
    size = len(top)
    top = top.copy()
    bottom = bottom.copy()
    # Symmetric elimination turns bottom into the identity and leaves the maximum.
    for pivot in range(size):
        for row in range(pivot + 1, size):
            factor = bottom[row, pivot] / bottom[pivot, pivot]
            bottom[row] -= factor * bottom[pivot]
            top[row] -= factor * top[pivot]
            top[:, row] -= factor * top[:, pivot]
    scales = np.array([bottom[axis, axis] for axis in range(size)]) ** -0.5
    return largest_eigenvalue(top * scales * scales[:, None])


def largest_eigenvalue(m: Array) -> Array:
    """Return the top eigenvalue of symmetric matrices of shape (n, n, ...), n up to 3."""
    if len(m) == 1:
        return np.asarray(m[0, 0])
    if len(m) == 2:
        half = (m[0, 0] - m[1, 1]) / 2
        return np.asarray(m[0, 0] - half + np.sqrt(half**2 + m[0, 1] ** 2))
    # The trigonometric solution of the characteristic cubic.
    mean = (m[0, 0] + m[1, 1] + m[2, 2]) / 3
    entries = np.array(
        [m[0, 0] - mean, m[1, 1] - mean, m[2, 2] - mean, m[0, 1], m[0, 2], m[1, 2]]
    )
    radius = np.sqrt(
        (np.sum(entries[:3] ** 2, 0) + 2 * np.sum(entries[3:] ** 2, 0)) / 6
    )
    a, b, c, d, e, f = entries / np.maximum(radius, 1e-30)
    half_det = (a * (b * c - f * f) - d * (d * c - f * e) + e * (d * f - b * e)) / 2
    return np.asarray(
        mean + 2 * radius * np.cos(np.arccos(np.clip(half_det, -1, 1)) / 3)
    )


class Scanner:
    r"""Scans of one data matrix over one lead field.

    With :math:`P` projecting the other dipoles out, a location with basis :math:`Q`
    lowers the residual by the largest eigenvalue of the pair
    :math:`(Q P Y Y^T P Q^T, Q P Q^T)`. Both follow from the products of :math:`Q`
    with each dipole's field :math:`a` and with :math:`Y Y^T a`, so a scan after one
    dipole has moved costs one pass over the gain, whatever the window's length.

    Parameters
    ----------
    leadfield : Leadfield
        The grid.
    data : array, shape (rank, n_columns)
        Whitened data, or any matrix with the same product with its transpose.
    """

    def __init__(self, leadfield: Leadfield, data: Array) -> None:
        self.leadfield = leadfield
        self.data = data / (np.linalg.norm(data) or 1.0)
        self._products: dict[bytes, Array] = {}
        n_axes, n_locations, _ = leadfield.basis.shape
        self._captured = np.zeros((n_axes, n_axes, n_locations), np.float32)
        single = self.data.astype(np.float32)
        step = max(_CHUNK_VALUES // data.shape[1], 1)
        for start in range(0, n_locations, step):
            seen = leadfield.basis[:, start : start + step] @ single
            self._captured[..., start : start + step] = np.einsum(
                "ilt,jlt->ijl", seen, seen
            )

    def best(self, others: Sequence[Source]) -> Source:
        """Return the dipole that lowers the residual most beside the others."""
        units = fields(others, self.leadfield.rank)
        units = units / np.linalg.norm(units, axis=0)
        basis, triangle = np.linalg.qr(units)
        drops = self._drops(units, basis, triangle)
        # Single precision finds the neighbourhood; double precision picks in it.
        count = min(_N_FINALISTS, len(drops))
        finalists = np.sort(np.argpartition(drops, -count)[-count:])
        return self._best_of(
            finalists[self.leadfield.strengths[finalists, 0] > 0], basis
        )

    def _drops(self, units: Array, basis: Array, triangle: Array) -> Array:
        identity = (1 + RIDGE) * np.eye(len(self._captured), dtype=np.float32)[
            ..., None
        ]
        top = self._captured
        bottom = identity + np.zeros_like(self._captured)
        if units.size:
            products = self._field_products(units)
            to_basis = np.linalg.pinv(triangle, rcond=1e-4).T.astype(np.float32)
            overlap, coupling = (np.tensordot(to_basis, p, axes=1) for p in products)
            courses = (basis.T @ self.data).astype(np.float32)
            coupling -= np.tensordot(courses @ courses.T / 2, overlap, axes=1)
            cross = np.einsum("kil,kjl->ijl", overlap, coupling)
            top = top - cross - cross.transpose(1, 0, 2)
            bottom -= np.einsum("kil,kjl->ijl", overlap, overlap)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            drops = largest_ratio(top, bottom)
        usable = np.isfinite(drops) & (self.leadfield.strengths[:, 0] > 0)
        return np.where(usable, drops, -np.inf)

    def _field_products(self, units: Array) -> Array:
        """Return both kinds of products, shape (2, n_others, n_axes, n_locations)."""
        keys = [unit.tobytes() for unit in units.T]
        new = [k for k, key in enumerate(keys) if key not in self._products]
        if new:
            vectors = np.hstack(
                [units[:, new], self.data @ (self.data.T @ units[:, new])]
            )
            products = self.leadfield.project(vectors)
            for row, k in enumerate(new):
                self._products[keys[k]] = products[row :: len(new)]
        used = {key: self._products.pop(key) for key in dict.fromkeys(keys)}
        # The dipole being re-fitted is usually wanted again by the next scan.
        self._products = dict(list(self._products.items())[-2:]) | used
        return np.stack([used[key] for key in keys], axis=1)

    def _best_of(self, locations: Array, others: Array) -> Source:
        grid = self.leadfield
        bases = grid.basis[:, locations].transpose(1, 0, 2).astype(float)
        projected = bases - (bases @ others) @ others.T
        gram = projected @ projected.transpose(0, 2, 1) + 1e-2 * RIDGE * np.eye(
            bases.shape[1]
        )
        root = np.linalg.inv(np.linalg.cholesky(gram))
        seen = root @ projected @ self.data
        drops, vectors = np.linalg.eigh(seen @ seen.transpose(0, 2, 1))
        winner = int(drops[:, -1].argmax())
        return grid_source(
            grid, int(locations[winner]), root[winner].T @ vectors[winner, :, -1]
        )


def grid_source(leadfield: Leadfield, index: int, weights: Array) -> Source:
    """Return the dipole at a location whose field has these weights on the basis."""
    strengths = leadfield.strengths[index]
    weights = weights * (strengths > 0)
    if not weights.any():
        weights = np.eye(len(weights))[0]  # Nothing is left to fit.
    moment = weights / np.where(strengths > 0, strengths, 1) @ leadfield.axes[index]
    size = np.linalg.norm(moment)
    if leadfield.fixed:
        size *= np.sign(weights[0])  # Keeps the forward's own direction.
    field = weights @ leadfield.basis[:, index].astype(float) / size
    return Source(
        int(leadfield.indices[index]), leadfield.positions[index], moment / size, field
    )


def sweep(scanner: Scanner, sources: list[Source]) -> tuple[list[Source], bool]:
    """Re-fit each dipole once with the others projected out; tell whether any moved."""
    sources = list(sources)
    moved = False
    power = residual_power(scanner.data, sources)
    for k, old in enumerate(sources):
        new = scanner.best(sources[:k] + sources[k + 1 :])
        trial = residual_power(scanner.data, [*sources[:k], new, *sources[k + 1 :]])
        if trial < power:
            # Orientations settle gradually, so turning counts while it still pays.
            moved |= new.index != old.index or trial < power * (1 - 1e-4)
            sources[k], power = new, trial
    return sources, moved


def alternate(
    scanner: Scanner, sources: list[Source], most: int = _MAX_SWEEPS
) -> list[Source]:
    """Sweep until no dipole moves, or the ``most`` times."""
    for _ in range(most if len(sources) > 1 else 0):
        sources, moved = sweep(scanner, sources)
        if not moved:
            break
    return sources


def nested_fits(scanner: Scanner) -> Iterator[list[Source]]:
    """Yield the least-squares fits of 1, 2, 3, ... dipoles on the grid.

    Each starts, as in the paper, from dipoles that were added one by one.
    """
    start: list[Source] = []
    while True:
        start = [*start, scanner.best(start)]
        yield alternate(scanner, start)


@dataclass(frozen=True)
class _Pairs:
    """Pairs of ``locations``, their joint ``basis`` (n_pairs, n, rank) and its ``gram``."""

    locations: Array
    basis: Array
    gram: Array


def midline(leadfield: Leadfield) -> float:
    """Return the x of the mirror, which moves with the source space."""
    if "midline" not in leadfield.cache:
        leadfield.cache["midline"] = float(leadfield.gain.positions[:, 0].mean())
    found: float = leadfield.cache["midline"]
    return found


def symmetry(leadfield: Leadfield, sources: list[Source]) -> float:
    """Count the pairs that lie at mirrored places, each by a Gaussian of ``MIRROR_WIDTH``."""
    places = positions_of(sources) - [midline(leadfield), 0, 0]
    # Neighbours are no pair, and the step between the two is gradual.
    apart = np.clip(cdist(places[:, :1], places[:, :1]) / const.PATCH_WIDTH - 1, 0, 1)
    misses = cdist(places, places * [-1, 1, 1]) / const.MIRROR_WIDTH
    shares = np.exp(-0.5 * misses**2) * apart**2
    total = 0.0
    while shares.any():  # Each dipole is in one pair at most.
        pair = list(np.unravel_index(shares.argmax(), shares.shape))
        total += shares.max()
        shares[pair], shares[:, pair] = 0, 0
    return float(total)


def split_into_pair(
    leadfield: Leadfield, data: Array, sources: list[Source]
) -> list[list[Source]]:
    """Return the sets in which a pair replaces one dipole; none without pairs.

    A dipole far from the midline is one half already, and a scan finds the other.
    """
    return [
        [*sources[:k], *sources[k + 1 :], *pair]
        for k, source in enumerate(sources)
        if abs(source.position[0] - midline(leadfield)) < 2 * const.PATCH_WIDTH
        and (pair := mirrored_pair(leadfield, data, sources, k))
    ]


def mirrored_pair(
    leadfield: Leadfield, data: Array, sources: list[Source], k: int
) -> list[Source]:
    """Return the pair that best takes over the time course of dipole k, if any can."""
    pairs = mirrored_locations(leadfield)
    others = sources[:k] + sources[k + 1 :]
    target = residual(data, others) @ unit_fit(data, sources)[1][k]
    if not (len(pairs.locations) and target.any()):
        return []
    vectors = np.c_[target / np.linalg.norm(target), span(others, leadfield.rank)]
    products = pairs.basis.reshape(-1, leadfield.rank) @ vectors.astype(np.float32)
    products = products.reshape(*pairs.basis.shape[:2], -1).astype(float)
    seen = products[..., :1]
    overlap = products[..., 1:]
    weights = np.linalg.solve(pairs.gram - overlap @ overlap.transpose(0, 2, 1), seen)
    best = np.sum(weights * seen, axis=(1, 2)).argmax()
    halves = weights[best].reshape(2, -1)
    return [
        grid_source(leadfield, int(index), half)
        for index, half in zip(pairs.locations[best], halves, strict=True)
    ]


def mirrored_locations(leadfield: Leadfield) -> _Pairs:
    if "pairs" not in leadfield.cache:
        some = leadfield.visible
        positions = leadfield.positions - [midline(leadfield), 0, 0]
        right = some[positions[some, 0] >= const.PATCH_WIDTH]
        left = some[KDTree(positions[some]).query(positions[right] * [-1, 1, 1])[1]]
        locations = np.c_[right, left][positions[left, 0] < 0]
        n_axes = 2 * len(leadfield.basis)
        basis = leadfield.basis[:, locations].transpose(1, 2, 0, 3)
        basis = basis.reshape(len(locations), n_axes, leadfield.rank)
        gram = basis @ basis.transpose(0, 2, 1) + RIDGE * np.eye(n_axes)
        leadfield.cache["pairs"] = _Pairs(locations, basis, gram)
    found: _Pairs = leadfield.cache["pairs"]
    return found


def best_fields(leadfield: Leadfield, maps: Array) -> Array:
    """Return the unit field of the best dipole for each row of ``maps``."""
    weights = leadfield.project(unit_rows(maps).T)
    places = np.sum(weights**2, axis=1).argmax(axis=1)
    fields = [
        w[:, p] @ leadfield.basis[:, p] for w, p in zip(weights, places, strict=True)
    ]
    return unit_rows(np.array(fields, float))


def unit_rows(rows: Array) -> Array:
    """Return the rows at unit length; zeros stay."""
    sizes = np.linalg.norm(rows, axis=-1, keepdims=True)
    return np.asarray(rows / np.where(sizes > 0, sizes, 1))
