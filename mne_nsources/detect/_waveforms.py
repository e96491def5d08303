"""Find the fields of responses in an average, in trials, or in a single event."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm
from scipy.fft import idct
from scipy.linalg import helmert
from scipy.special import chdtri, fdtrc

from .. import _constants as const
from .._utils import RIDGE, ROUNDING, Array
from ..dipoles._leadfield import Leadfield
from ..dipoles._refine import DEFAULT_DIPOLES, MAX_DIPOLES
from ..dipoles._scan import best_fields, unit_rows
from ..noise._modes import band_means, cosines, noise_edge, predicted_levels
from ..noise._tiles import Tile, tiling_of
from ..prepare._forward import Gain
from ..prepare._problem import (
    Problem,
    components_of,
    leading_directions,
    mean_power,
    usable_replicates,
)
from ..prepare._whitener import Whitener
from ._base import (
    MAX_EVIDENCE,
    SHARED_ALPHA,
    Detection,
    Geometry,
    NullDistribution,
    field_weights,
    geometry_of,
    pool,
)
from ._levels import NoiseModel, Segment, mix_levels, segments
from ._replicates import Component, shared_components

# The dipoles of so many principal components join the probes.
_N_LEADING = 4
# The median power of a cell of unit noise.
_MEDIAN_POWER = chdtri(1, 0.5)
# The evidence, its tile, and the field that it tests.
_Test = tuple[float, Tile, Array]

# A direction with less prior variance than this would get next to no weight.
_LEAST_PRIOR = 0.05
# The prior rises by this share from a tile's middle to its end. An even one has equal
# eigenvalues, so rounding would choose its eigenvectors, and with them the dipoles' places.
_TILT = 0.01


@dataclass(frozen=True)
class Response:
    """A time course in and around one tile, along which the data have a dipolar field.

    Attributes
    ----------
    tile : Tile
        When, and at which time scale.
    course : array, shape (n_modes,)
        A unit vector, orthogonal to those of earlier responses.
    evidence : float
        Against noise.
    """

    tile: Tile
    course: Array
    evidence: float


def find_responses(
    segment: Segment, noise: NoiseModel, leadfield: Leadfield
) -> list[Response]:
    """Take out responses until one is what noise gives.

    This is matching pursuit (Mallat and Zhang, 1993). The noise is measured again without
    each response, so that a strong one does not hide the next.
    """
    responses: list[Response] = []
    rest = segment.modes.copy()
    at = noise.modes.frequencies * segment.data.shape[1]
    columns = noise.modes.columns * segment.noise_gains
    gains = np.ones(rest.shape[1])
    while len(responses) < MAX_DIPOLES and norm(rest) > ROUNDING * norm(segment.modes):
        beside = _Background(columns * np.interp(at, np.arange(len(gains)), gains), at)
        evidence, tile, field = _dipole_test(rest * gains, leadfield, beside)
        course = _course(rest, tile, field, responses)
        responses.append(Response(tile, course, evidence))
        if evidence < 0:
            break
        rest -= np.outer(rest @ course, course)
        courses = np.array([response.course for response in responses]).T
        gains = segment.noise_beside(courses, geometry_of(leadfield)) ** -0.5
    return responses


@dataclass(frozen=True)
class _Background:
    """Columns (rank, n) of noise at unit level, and their frequencies in modes."""

    columns: Array
    at: Array

    def level(self, field: Array, tile: Tile, other_cells: Array) -> float:
        """Return the variance along a field in a tile's band, or in the next few modes.

        It is shrunk toward that of all fields, which is 1 (Smyth, 2004). A short baseline
        may miss a noisy field that a long window shows. So the field's ``other_cells``, in
        the band but outside the tile, can raise it. Their median ignores brief responses.
        """
        low, high = tile.band
        at = self.at
        reach = np.sort(at[at >= low])[: const.MIN_MODES].max(initial=0)
        noise = field @ self.columns[:, (at >= low) & ((at < high) | (at <= reach))]
        n_samples = const.LEVEL_PRIOR + len(noise)
        expected = float(const.LEVEL_PRIOR + noise @ noise) / n_samples
        n_cells = len(other_cells)
        if n_cells < const.MIN_MODES:
            return expected
        # One standard error below the median, so that chance seldom raises the level.
        rank = int((n_cells - np.sqrt(n_cells)) / 2)
        own = float(np.sort(other_cells**2)[rank] / _MEDIAN_POWER)
        own = min(max(own, expected), const.MAX_NOISE_GROWTH * expected)
        return (n_samples * expected + n_cells * own) / (n_samples + n_cells)


def _dipole_test(rest: Array, leadfield: Leadfield, noise: _Background) -> _Test:
    """Search with the probes, then improve the dipole and the tile in turn.

    A probe catches only part of a weak source, so several tiles get the full scan. The
    dipoles of the leading components join the probes, so that no strong one is missed.
    """
    tiling = tiling_of(rest.shape[1])
    geometry = geometry_of(leadfield)
    leading = leading_directions(rest, _N_LEADING)
    fields = np.vstack([geometry.probes, best_fields(leadfield, leading.T)])
    for _ in ("with the probes", "with the dipoles that those led to"):
        tiles, fields = tiling.ranked(fields, rest, const.N_FINALISTS)
        fields = best_fields(leadfield, _maps(rest, tiles, fields))
    tests = []
    for tile, field, seen in zip(tiles, fields, fields @ rest, strict=True):
        cells, other_cells = tile.split(seen)
        power = cells @ cells / noise.level(field, tile, other_cells)
        tests.append((NullDistribution.of(geometry, tile).evidence(power), tile, field))
    return max(tests, key=lambda test: test[0])


def _course(rest: Array, tile: Tile, field: Array, earlier: list[Response]) -> Array:
    """Return the unit time course of a field that was found in a tile, beside the earlier ones."""
    cells = tile.cells(rest)
    pattern = field
    directions, powers = components_of(cells)
    if powers[0] > const.CLEAR_COMPONENT * noise_edge(*cells.shape):
        pattern = directions[:, 0]  # Which has all of a response that is no dipole.
    # Taking it out must not fill the empty modes, such as a mean that was removed.
    course = tiling_of(rest.shape[1]).denoised(pattern @ rest) * rest.any(axis=0)
    for response in earlier:
        course -= response.course * (response.course @ course)
    return unit_rows(course)


def _maps(modes: Array, tiles: list[Tile], fields: Array) -> Array:
    """Return as rows the data along the time course that each field has in its tile."""
    courses = [
        tile.modes(tile.cells(seen), len(seen))
        for tile, seen in zip(tiles, fields @ modes, strict=True)
    ]
    return np.asarray(np.array(courses) @ modes.T)


def shared_by_trials(
    problem: Problem, noise: NoiseModel, segment: Segment, threshold: float
) -> list[Component]:
    """Test what the single trials share in the window's slow modes."""
    assert problem.replicates is not None
    n_trials = len(problem.replicates) + 1
    n_times = segment.data.shape[1]
    n_slow = round(2 * const.TRIALS_LOWPASS * n_times / problem.sfreq) + 1
    at = np.flatnonzero(segment.gains[: max(n_slow, const.MIN_MODES)])
    at = at[: const.TRIALS_MODES]
    to_all = np.zeros((len(segment.gains), len(at)))
    to_all[at, np.arange(len(at))] = 1
    basis = idct(to_all, n=n_times, axis=0, norm="ortho")
    to_sensors, whitener = noise.whitener.to_sensors, noise.whitener.matrix
    contrasts = to_sensors @ whitener @ (problem.replicates @ basis)
    # The contrasts and the average are a rotation of the trials, which this undoes.
    trials = np.tensordot(helmert(n_trials).T, contrasts, axes=1)
    trials += to_sensors @ segment.data @ basis / np.sqrt(n_trials)
    return [
        Component(to_all @ one.course, one.evidence)
        for one in shared_components(trials, threshold)
    ]


def louder_than_baseline(
    problem: Problem, noise: NoiseModel, segment: Segment, threshold: float
) -> list[Component]:
    """Test the global field power of the EEG in each tile, up to the first that is not significant.

    A widespread response has the smooth field of the brain's own noise, which full whitening
    turns down. So this test whitens mildly, and it pays for no search of the head. Each
    component's field and time course are taken out before the next is sought.
    """
    assert problem.gain is not None
    filters = problem.cached("mild filters", lambda _: _mild_filters(problem, noise))
    scale, certainty = problem.cached(
        "baseline scale", lambda _: _baseline_scale(problem, noise, filters)
    )
    # Single trials wax and wane, which averaging evens out.
    most_dof = min(const.DOF_PER_TRIAL * problem.nave, const.FIELD_POWER_DOF)
    live = segment.gains > 0
    rest = cosines(segment.data)[:, : len(live)] * live
    found = list[Component]()
    while len(found) < min(DEFAULT_DIPOLES, len(filters) - 1, live.sum()):
        levels = _levels(filters, rest, noise, segment, scale)
        modes = filters @ rest / np.sqrt(levels)
        tile, evidence = _best_tile(modes, filters, noise, segment, certainty, most_dof)
        field = components_of(tile.cells(modes))[0][:, 0]
        course = tiling_of(len(live)).denoised(np.sqrt(len(filters)) * field @ modes)
        if not course.any():
            break
        found.append(Component(course / np.sqrt(levels), evidence))
        if evidence <= threshold:
            break
        filters = filters - np.outer(field, field @ filters)
        waveform = course * np.sqrt(levels) / (course @ course)
        rest = rest - np.outer(rest @ found[-1].course, waveform)
    return found


def _mild_filters(problem: Problem, noise: NoiseModel) -> Array:
    """Return rows that whiten as if each electrode had more noise."""
    assert problem.gain is not None
    to_scalp = noise.whitener.to_sensors[problem.gain.is_eeg]
    _, sizes, axes = np.linalg.svd(to_scalp, full_matrices=False)
    loaded = sizes**2 + const.MILD_LOADING * np.mean(sizes**2)
    return np.asarray(
        axes * (sizes / np.sqrt(np.where(loaded > 0, loaded, 1)))[:, None]
    )


def _baseline_scale(
    problem: Problem, noise: NoiseModel, filters: Array
) -> tuple[float, float]:
    """Return the factor on the baseline's power, and the degrees of freedom of each value.

    A covariance knows the noise's power better than an average's short baseline, which may
    also hold the response to the last stimulus. So unless the two disagree, the covariance
    gives the power and the baseline only the spectrum.
    """
    if problem.whitener.origin == "covariance" and problem.noise:
        rows = filters @ noise.whitener.matrix
        stated = np.sum((rows @ problem.whitener.colorer) ** 2) / len(rows)
        found = mean_power(rows, problem.noise)
        if (
            found / const.COVARIANCE_MISMATCH
            < stated
            < found * const.COVARIANCE_MISMATCH
        ):
            return float(stated / found), 1.0
    return 1.0, const.BASELINE_CERTAINTY


def _levels(
    filters: Array, modes: Array, noise: NoiseModel, segment: Segment, scale: float
) -> Array:
    """Return the power that noise has through the filters in each mode."""
    at, n_modes = np.flatnonzero(segment.gains), len(segment.gains)
    powers = scale * np.sum((filters @ noise.plain_modes.columns) ** 2, axis=0)
    expected = predicted_levels(powers, noise.modes.frequencies, segment.piece)
    own = band_means(np.sum((filters @ modes[:, at]) ** 2, axis=0), at, n_modes)
    growth = const.FIELD_POWER_GROWTH
    levels = mix_levels(own, expected[:n_modes], segment.window_weight, growth)
    return np.asarray(np.maximum(levels, np.finfo(float).tiny ** 0.5))


def _best_tile(
    modes: Array,
    filters: Array,
    noise: NoiseModel,
    segment: Segment,
    certainty: float,
    most_dof: float,
) -> tuple[Tile, float]:
    r"""Return the tile whose power is least likely to be noise, and the evidence for it.

    The mean power in :math:`d` cells is :math:`F_{k d, \nu}`, where the filters are worth
    :math:`k` independent ones (Satterthwaite, 1946). The level is known from the :math:`n` modes
    of noise up to the tile's highest frequency, and at best with ``most_dof``, :math:`\nu_0`:

    .. math:: 1 / \nu = 1 / \nu_0 + 1 / (c \, k \, n) .
    """
    dof = np.sum(filters**2) ** 2 / np.sum((filters @ filters.T) ** 2)
    tiling = tiling_of(modes.shape[1])
    at = np.sort(noise.modes.frequencies) * segment.data.shape[1]
    n_noise = np.maximum(np.searchsorted(at, tiling.tops), 2)
    level_dof = 1 / (1 / most_dof + 1 / (certainty * dof * n_noise))
    ratios = tiling.total_powers(modes) / tiling.sizes
    chances = fdtrc(dof * tiling.sizes, level_dof, ratios)
    chances[tiling.lows > 0] = 1  # Widespread responses are no oscillations.
    evidence = -np.log10(np.maximum(chances, 10**-MAX_EVIDENCE) * tiling.n_tests)
    return tiling.tile(int(evidence.argmax())), float(evidence.max())


def fields_along(
    segment: Segment,
    responses: list[Response],
    components: list[Component],
    whitener: Whitener,
    geometry: Geometry,
    threshold: float,
) -> Detection:
    """Return the data along the time courses of both detectors, and the rest of the tiles."""
    courses, evidence, weights = _merged(segment, responses, components, threshold)
    used = weights > 0
    others, other_weights, least = _rest_of_tiles(
        responses, courses[:, used], threshold
    )
    weights[used] = 1 - (1 - weights[used]) * (1 - least)
    levels = segment.noise_beside(courses[:, used], geometry)
    every = np.hstack([courses, others])
    powers = np.sum(segment.modes**2 / levels, axis=0)[segment.gains > 0]
    return Detection(
        whitener,
        fields=segment.modes @ every / np.sqrt(levels @ every**2),
        evidence=np.r_[evidence, np.full(others.shape[1], np.nan)],
        weights=np.r_[weights, other_weights],
        bands=np.full((every.shape[1], 2), np.nan),
        noise=noise_beside(
            segment, courses[:, used], levels, _top(responses, threshold)
        ),
        noise_power=float(np.median(powers))
        if len(powers) >= const.MIN_MODES
        else whitener.rank,
    )


def _merged(
    segment: Segment,
    responses: list[Response],
    components: list[Component],
    threshold: float,
) -> tuple[Array, Array, Array]:
    """Return unit time courses (n_modes, n), their evidence and their weights.

    Both detectors may find the same activity. So each time course loses the part that
    better ones have, and that share of its evidence and its weight.
    """
    found = [(one.evidence, one.course) for one in responses]
    found += [
        (one.evidence, one.course * np.sqrt(segment.levels)) for one in components
    ]
    courses = np.zeros((len(segment.gains), 0))
    rows = []
    for evidence, course in sorted(found, key=lambda one: -one[0]):
        course = course / (np.linalg.norm(course) or 1)
        course = course - courses @ (courses.T @ course)
        if (share := course @ course) > RIDGE:
            courses = np.c_[courses, course / np.sqrt(share)]
            weight = share * field_weights(np.array(evidence), threshold)
            rows.append((min(share * evidence, evidence), weight))
    table = np.array(rows, float).reshape(-1, 2)
    return courses, table[:, 0], table[:, 1]


def _top(responses: list[Response], threshold: float) -> int:
    """Return the mode an octave above the fastest response, however long the window is."""
    least = threshold - const.FADING_EVIDENCE
    tops = [2 * one.tile.band[1] for one in responses if one.evidence > least]
    return max([const.MIN_NOISE_MODES, *tops])


def noise_beside(segment: Segment, courses: Array, levels: Array, top: int) -> Array:
    """Return a root of the covariance of the modes below ``top``, without some time courses.

    The noise's patterns change with frequency, so faster modes are left out. With too few
    modes, the whitener is taken at its word.
    """
    at = np.flatnonzero(segment.gains[:top])
    if (dof := len(at) - courses.shape[1]) < const.MIN_MODES:
        return np.eye(len(segment.modes))
    modes = segment.modes[:, at] / np.sqrt(levels[at])
    basis = np.linalg.qr(courses[at] / np.sqrt(levels[at, None]))[0]
    rest = (modes - modes @ basis @ basis.T) / np.sqrt(dof)
    return np.asarray(np.linalg.qr(rest.T, "r")).T


def _rest_of_tiles(
    responses: list[Response], courses: Array, threshold: float
) -> tuple[Array, Array, Array]:
    r"""Return the tiles' other time courses, their weights, and the least that ``courses`` get.

    A source that is merged with another shows mostly along that one's time course, and
    a little in the rest of its tile. Each tile spreads a fixed prior variance over its
    cells, and a direction with variance :math:`\gamma` gets the Wiener weight
    :math:`\gamma / (1 + \gamma)`.
    """
    rows = [np.zeros((0, len(courses)))]
    weights = field_weights(np.array([one.evidence for one in responses]), threshold)
    for tile, weight in zip((one.tile for one in responses), weights, strict=True):
        if (variance := weight * const.TILE_PRIOR_VARIANCE / tile.size) > _LEAST_PRIOR:
            tilt = 1 + _TILT * np.linspace(-1, 1, tile.size)
            rows.append(tile.modes(np.diag(np.sqrt(variance * tilt)), len(courses)))
    prior = np.vstack(rows).T
    others, variances = components_of(prior - courses @ (courses.T @ prior))
    useful = variances > _LEAST_PRIOR
    own = np.sum((courses.T @ prior) ** 2, axis=1)
    variances = variances[useful]
    return others[:, useful], variances / (1 + variances), own / (1 + own)


@dataclass(frozen=True)
class WindowSummary:
    """What a search saw of a whole window, for the result's eigenvalues and limits.

    Attributes
    ----------
    segment : Segment
        The part that speaks for the window's noise.
    scatter : array, shape (rank, rank)
        All modes times their transpose.
    n_modes : int
        How many of those hold noise.
    """

    segment: Segment
    scatter: Array
    n_modes: int

    @classmethod
    def of(cls, segment: Segment, earlier: "WindowSummary | None") -> "WindowSummary":
        """Add one more part of the window."""
        scatter = segment.modes @ segment.modes.T
        n_modes = int(np.count_nonzero(segment.gains))
        if earlier is None:
            return cls(segment, scatter, n_modes)
        return cls(
            earlier.segment, earlier.scatter + scatter, earlier.n_modes + n_modes
        )


def detect_waveforms(
    problem: Problem, noise: NoiseModel, leadfield: Leadfield, threshold: float
) -> tuple[Detection, WindowSummary]:
    """Find brief responses, and what is spread over the window."""
    assert problem.gain is not None
    parts = list[Detection]()
    summary = None
    of_dipoles = -np.inf
    duration = 0.0
    for segment in segments(problem, noise, geometry_of(leadfield)):
        test = _whole_window_test(problem, noise, is_first=summary is None)
        # Each detector, and each part of a long window, gets its share of the false alarms.
        correction = np.log10(problem.n_times / segment.data.shape[1])
        correction += SHARED_ALPHA if test else 0
        evidence_threshold = threshold + correction
        components = test(problem, noise, segment, evidence_threshold) if test else []
        responses = find_responses(segment, noise, leadfield)
        found = fields_along(
            segment,
            responses,
            components,
            noise.whitener,
            geometry_of(leadfield),
            evidence_threshold,
        )
        found = replace(found, evidence=found.evidence - correction)
        parts = [pool([*parts, found], problem.gain, threshold)]
        summary = WindowSummary.of(segment, summary)
        of_dipoles = max(
            [of_dipoles, *(one.evidence - correction for one in responses)]
        )
        significant = [one for one in components if one.evidence > evidence_threshold]
        duration = max([duration, *(_duration(one, segment) for one in significant)])
    assert summary is not None
    share = _widespread_share(of_dipoles - threshold, duration / problem.sfreq)
    return _mildly_whitened(parts[0], problem.gain, share), summary


def _whole_window_test(
    problem: Problem, noise: NoiseModel, is_first: bool
) -> Callable[[Problem, NoiseModel, Segment, float], list[Component]] | None:
    """Return the second detector, if there is one. Trials are kept for the first part alone."""
    assert problem.gain is not None
    trials = usable_replicates(problem)
    if is_first and trials is not None and len(trials) >= const.MIN_TRIALS:
        return shared_by_trials
    if problem.gain.is_eeg.any() and noise.modes.columns.size:
        return louder_than_baseline
    return None


def _duration(component: Component, segment: Segment) -> float:
    """Return for how many samples a component is active, by its participation ratio."""
    modes = component.course * segment.levels
    powers = idct(modes / np.abs(modes).max(), n=segment.data.shape[1]) ** 2
    return float(powers.sum() ** 2 / (powers @ powers))


def _widespread_share(surplus: float, duration: float) -> float:
    """Return 1 for lasting activity that no dipole shows when whitened, and else 0.

    ``surplus`` is the best dipole's evidence beyond the threshold, and ``duration`` is in
    seconds. Both steps are gradual, so that no count jumps.
    """
    unseen = np.clip(1 - surplus / const.FADING_EVIDENCE, 0, 1)
    return float(unseen * np.clip(duration / const.BRIEF_DURATION - 1, 0, 1))


def _mildly_whitened(detection: Detection, gain: Gain, share: float) -> Detection:
    """Give the electrodes a share of the noise that the test of the field power gives them.

    In widespread activity, the fine detail that full whitening brings out is noise. A dipole
    that is fitted to it would leave the field that was found.
    """
    if not (share and gain.is_eeg.any()):
        return detection
    noise = np.mean(np.sum(detection.whitener.colorer[gain.is_eeg] ** 2, axis=1))
    return detection.with_noise_at(gain.is_eeg, share * const.MILD_LOADING * noise)
