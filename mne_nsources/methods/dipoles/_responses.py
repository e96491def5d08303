"""Find when something dipolar happens: matching pursuit over fields and tiles."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from scipy.special import chdtri

from ... import _constants as const
from ..._numerics import ROUNDING
from ..._typing import Array
from ...fitting._leadfield import Leadfield
from ...prepare._problem import Problem, components_of
from ...whitening._eigenvalues import noise_edge
from ...whitening._tiles import Tile, tiling_of
from ...whitening._whitened import Segment, WhitenedData
from ...whitening._window import learnt_whitening
from .._dipolar import MAX_DIPOLES
from ._geometry import Geometry, geometry_of
from ._noise import NoiseLevels, beside


@dataclass(frozen=True)
class Response:
    """A time course in one tile, along which the data have a dipolar field.

    Attributes
    ----------
    tile : Tile
        When, and at which time scale.
    field : array, shape (rank,)
        The unit field of the best dipole there.
    power : float
        The data's sum of squares along it, in the tile.
    pattern : array, shape (rank,)
        The data's own unit pattern where that stands clear of the noise, else ``field``.
    course : array, shape (n_modes,)
        A unit vector, orthogonal to those of earlier responses.
    """

    tile: Tile
    field: Array
    power: float
    pattern: Array
    course: Array


@dataclass(frozen=True)
class Findings:
    """The ``responses`` in ``modes``, the ``evidence`` for each, and the ``noise`` left."""

    modes: Array
    responses: list[Response]
    evidence: Array
    noise: NoiseLevels


def flatten_along_dipoles(
    problem: Problem, window: WhitenedData, leadfield: Leadfield
) -> WhitenedData:
    """Rescale the modes so that the noise along dipole fields has a flat spectrum.

    The temporal whitener suits the average of all directions, most of which hold sensor
    noise. Dipoles see the brain's own noise, which is slower. It is measured octave by
    octave, beside the responses that a first, quick search finds.
    """
    if not window.coloured:
        return window

    learnt = learnt_whitening(problem) if problem.is_event else window
    gains = problem.learnt("gains", lambda _: _octave_gains(learnt, leadfield))
    return window.rescaled(*gains)


def _octave_gains(window: WhitenedData, leadfield: Leadfield) -> tuple[Array, Array]:
    """Return each octave's middle frequency, and the gain that levels its noise."""
    geometry, segment = geometry_of(leadfield), next(window.segments())
    responses = _pursue(
        segment.modes, leadfield, NoiseLevels(window, geometry, segment), n_finalists=1
    )
    noise = NoiseLevels(
        window, geometry, segment, _signal_of(responses) if responses else None
    )
    octaves = noise.octaves()
    levels = np.array([noise.level(octave) for octave in octaves])
    frequencies = np.mean(octaves, axis=1) / segment.data.shape[1]
    return frequencies, np.sqrt(levels[-1] / levels)


def _signal_of(responses: list[Response]) -> tuple[Array, Array]:
    """Return the responses' patterns and time courses, as orthonormal columns."""
    patterns = np.linalg.qr(np.array([r.pattern for r in responses]).T)[0]
    return patterns, np.array([r.course for r in responses]).T


def find_responses(
    window: WhitenedData, segment: Segment, leadfield: Leadfield
) -> Findings:
    """Take out responses until one is what noise gives, then judge them all.

    This is matching pursuit (Mallat and Zhang, 1993). The responses are judged only at
    the end, so that the later ones cannot pass for noise and hide the earlier ones.
    """
    geometry = geometry_of(leadfield)
    noise = NoiseLevels(window, geometry, segment)
    responses = _pursue(segment.modes, leadfield, noise, const.N_FINALISTS)
    found = Findings(segment.modes, [], np.zeros(0), noise)
    # What proves to be noise goes back to it, or the noise would look too low.
    while len(responses) != len(found.responses):
        found = _judge(window, geometry, segment, responses)
        keep = (found.evidence > 0) | (found.evidence == found.evidence.max())
        responses = [responses[k] for k in np.flatnonzero(keep)]
    return found


def _judge(
    window: WhitenedData,
    geometry: Geometry,
    segment: Segment,
    responses: list[Response],
) -> Findings:
    """Return the evidence for each response, against the noise that they all leave."""
    patterns, courses = _signal_of(responses)
    noise = NoiseLevels(window, geometry, segment, (patterns, courses))
    evidence = []
    for k, response in enumerate(responses):
        level, null = noise.along(
            beside(response.field, patterns[:, :k]), response.tile
        )
        evidence.append(null.evidence(response.power / level))
    return Findings(segment.modes, responses, np.array(evidence), noise)


def cautious_levels(noise: NoiseLevels, n_modes: int, scale: float = 1.0) -> Array:
    """Return the most that the noise may be in each band of the tiling.

    Against its mean level, a long tile along a noisy field would outrank any brief one.
    """
    bands = [
        (int(scale * low), int(scale * high)) for low, high in tiling_of(n_modes).bands
    ]
    dofs = np.array([noise.dof(band) for band in bands])
    return np.asarray(
        [noise.level(band) for band in bands] * dofs / chdtri(dofs, const.CAUTION)
    )


def _pursue(
    modes: Array, leadfield: Leadfield, noise: NoiseLevels, n_finalists: int
) -> list[Response]:
    responses: list[Response] = []
    rest, levels = modes.copy(), cautious_levels(noise, modes.shape[1])
    while len(responses) < MAX_DIPOLES and norm(rest) > ROUNDING * norm(modes):
        response = _strongest(rest, leadfield, noise, levels, responses, n_finalists)
        responses.append(response)
        rest -= np.outer(rest @ response.course, response.course)
        power = response.power / noise.level(response.tile.band)
        if noise.null(response.tile).evidence(power) < 0:
            break
    return responses


def _strongest(
    rest: Array,
    leadfield: Leadfield,
    noise: NoiseLevels,
    levels: Array,
    earlier: list[Response],
    n_finalists: int,
) -> Response:
    """Search with the probes, then improve the dipoles and the tile in turn.

    A probe catches only part of a weak source, so several tiles get the full scan.
    """
    tiling, probes = tiling_of(rest.shape[1]), geometry_of(leadfield).probes
    finalists = tiling.ranked(probes, rest, levels, n_finalists)
    fields = _best_fields(leadfield, rest, *finalists)
    (tile,), fields = tiling.ranked(fields, rest, levels, 1)
    pattern = field = _best_fields(leadfield, rest, [tile], fields)[0]
    cells = tile.cells(rest)
    directions, powers = components_of(cells)
    edge = noise.level(tile.band) * noise_edge(*cells.shape)
    if powers[0] > const.SIGNAL_MARGIN * edge:
        pattern = directions[:, 0]
    courses = np.reshape([r.course for r in earlier], (-1, rest.shape[1])).T
    course = beside(tile.modes(pattern @ cells, rest.shape[1]), courses)
    return Response(tile, field, float(np.sum((field @ cells) ** 2)), pattern, course)


def _best_fields(
    leadfield: Leadfield, modes: Array, tiles: list[Tile], starts: Array
) -> Array:
    """Return for each tile the unit field of the best dipole, as rows.

    It is fitted to the time course that the tile's row of ``starts`` has there.
    """
    courses = [
        tile.modes(tile.cells(seen), len(seen))
        for tile, seen in zip(tiles, starts @ modes, strict=True)
    ]
    columns = beside(
        np.array(courses) @ modes.T / np.abs(modes).max() ** 2, modes[:, :0]
    )
    weights = leadfield.project(columns.T)
    places = np.sum(weights**2, axis=1).argmax(axis=1)
    fields = [
        w[:, p] @ leadfield.basis[:, p] for w, p in zip(weights, places, strict=True)
    ]
    return beside(np.array(fields, float), modes[:, :0])
