"""Find the fields along which a band's power differs from the noise's."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.linalg import norm
from scipy.linalg import orth
from scipy.optimize import brentq
from scipy.special import fdtrc

from .. import _constants as const
from .._utils import RIDGE, Array, clip_to_median
from ..dipoles._leadfield import Leadfield, make_leadfield
from ..dipoles._scan import largest_ratio
from ..prepare._forward import Gain
from ..prepare._spectra import Band, Spectra, sidebands
from ..prepare._whitener import Whitener, background_power
from ._base import MAX_EVIDENCE, Detection, Geometry, NullDistribution, geometry_of

# The usual dispersion weighs as so many segments, which keeps it defined for a single one.
_USUAL_DOF = 4

# So many coefficients for each direction measure the covariance as well as all would.
_COLUMNS_PER_DIRECTION = 32

# No band is searched for more, since so many show only that the change is widespread.
_MOST_CHANGES = 16
# A filter of which the earlier changes leave less than this share is not tried again.
_LEAST_LEFT = 0.05

# A rhythm at the band's edge leaks less than this share of its power into the sidebands.
_LEAKAGE = 0.1

_LARGEST_RATIO = 1e30


@dataclass(frozen=True)
class Contrast:
    """The band's coefficients, whitened by the covariance of both conditions together.

    Attributes
    ----------
    window, noise : array, shape (n_segments, n_columns, rank)
        The real and imaginary parts, with loud segments turned down.
    widths : tuple of float
        How many independent columns a segment of each is worth.
    n_pairs : int
        Into how many runs of segments both divide that belong together, or 0.
    rises_only : bool
        Whether the noise is the sidebands, against which a fall means nothing.
    whitener : Whitener
        The space that they lie in.
    prior : array, shape (rank,)
        The variances there of the covariance that both are shrunk toward.
    imbalance : float
        How many times louder than the noise the window was in most directions.
    """

    window: Array
    noise: Array
    widths: tuple[float, float]
    n_pairs: int
    rises_only: bool
    whitener: Whitener
    prior: Array
    imbalance: float

    @cached_property
    def noise_whitener(self) -> Whitener:
        """A whitener for what both have, which is the harmonic mean of their covariances.

        One that held the sources would turn down their fields, and not their errors.
        """
        weights = sample_weight(self.sizes, len(self.prior))
        precision = sum(
            np.linalg.inv(weight * cov + np.diag((1 - weight) * self.prior)) / 2
            for weight, cov in zip(weights, self.covariances, strict=True)
        )
        inverses, vectors = np.linalg.eigh(precision)
        return self._without_leakage(self.whitener.rewhitened(vectors, 1 / inverses))

    def _without_leakage(self, whitener: Whitener) -> Whitener:
        """Lower the noise's principal components that a far louder rhythm may have made.

        It leaks into the sidebands and into the prior, so the noise along its field is
        unknown. That is taken to be no more than the largest of the other components.
        """
        variances, axes = np.linalg.eigh(whitener.to_sensors.T @ whitener.to_sensors)
        filters = axes.T @ whitener.matrix @ self.whitener.colorer
        powers = [np.sum(filters @ c * filters, axis=1) for c in self.covariances]
        known = _LEAKAGE * np.maximum(*powers) < 1
        largest = variances[known].max(initial=variances[0])
        return whitener.rewhitened(axes, largest / np.maximum(variances, largest))

    @cached_property
    def covariances(self) -> tuple[Array, Array]:
        """Those of the window and of the noise."""
        return covariance_of(self.window), covariance_of(self.noise)

    @property
    def sizes(self) -> Array:
        """The number of independent columns in the window and in the noise."""
        return np.asarray(np.multiply(self.widths, [len(self.window), len(self.noise)]))

    def deviance(self, ours: Array, theirs: Array) -> Array:
        """Return the likelihood-ratio statistic for two variances, were the noise Gaussian."""
        n, m = self.sizes
        pooled = (n * ours + m * theirs) / (n + m)
        return np.asarray(n * np.log(pooled / ours) + m * np.log(pooled / theirs))

    def compare(
        self, filters: Array, projector: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return the window's power through filters (n, rank), and what no source would give.

        What changes alike in all the other directions that the projector ``projector`` leaves is no
        source. Also returns the factor on the noise that allows for it, and the dispersion.
        """
        ours, theirs, dispersion = self.measure(filters)
        levels = [
            np.maximum(
                np.sum(projector * c) - np.sum(filters @ c * filters, axis=1), RIDGE
            )
            / (np.trace(projector) - 1)
            for c in self.covariances
        ]
        # Data without noise have nothing in the other directions to compare.
        common = (levels[0] + const.NOISE_FLOOR) / (levels[1] + const.NOISE_FLOOR)
        factors = np.clip(
            ours / theirs,
            0 if self.rises_only else np.minimum(common, 1),
            np.maximum(common, 1),
        )
        return ours, factors * theirs, factors, dispersion

    def measure(self, filters: Array) -> tuple[Array, Array, Array]:
        r"""Return the power that filters (n, rank) pass in each condition, and its dispersion.

        A segment's power is a scaled :math:`\chi^2_m`, whose cube root is nearly normal
        with the relative variance :math:`2 / 9 m` (Wilson and Hilferty, 1931). Means of
        cube roots are little moved by an artefact. The dispersion is how many times
        more these vary than that, as real rhythms wax and wane.
        """
        powers = []
        deviations = []
        expected = []
        for part, width in zip((self.window, self.noise), self.widths, strict=True):
            variance = 2 / (9 * width)
            roots = np.cbrt(np.mean((part @ filters.T.astype(np.float32)) ** 2, axis=1))
            means = np.maximum(
                roots.mean(axis=0, dtype=float), np.finfo(np.float32).eps
            )
            powers.append((means / (1 - variance)) ** 3)
            runs = (roots / means - 1).reshape(
                self.n_pairs or len(part), -1, len(filters)
            )
            deviations.append(runs.mean(axis=1))
            expected.append(variance / runs.shape[1])
        if self.n_pairs:
            deviations = [deviations[0] - deviations[1]]
            expected = [sum(expected)]
        series = [d / np.sqrt(e) for d, e in zip(deviations, expected, strict=True)]
        return powers[0], powers[1], self._dispersion(series)

    @property
    def dof(self) -> float:
        """The degrees of freedom of the dispersion, with those of its prior."""
        own = (
            self.n_pairs - 1 if self.n_pairs else len(self.window) + len(self.noise) - 2
        )
        return own + const.DISPERSION_PRIOR

    def _dispersion(self, series: list[Array]) -> Array:
        """Allow for the likeness of neighbours, for few segments, and for very many.

        Each filter's dispersion is shrunk toward that of all (Smyth, 2004). No two recordings
        are quite alike, so a ratio of powers is never known better than to ``RATIO_ERROR``.
        """
        squares = sum(np.sum(s**2, axis=0) for s in series)
        products = sum(np.sum(s[1:] * s[:-1], axis=0) for s in series)
        own = self.dof - const.DISPERSION_PRIOR
        chance = 1 / np.sqrt(max(own, 1))
        memory = np.maximum(products / np.maximum(squares, RIDGE) - chance, 0)
        squares = squares * (1 + memory) / (1 - memory)
        usual = (np.median(squares) + _USUAL_DOF * const.USUAL_DISPERSION) / (
            own + _USUAL_DOF
        )
        shrunk = (squares + const.DISPERSION_PRIOR * max(usual, 1)) / self.dof
        floor = const.RATIO_ERROR**2 / np.sum(2 / self.sizes)
        return np.asarray(shrunk + floor)


def covariance_of(part: Array) -> Array:
    """Return the covariance of columns (n_segments, n_columns, rank)."""
    rows = part.reshape(-1, part.shape[-1]).astype(float)
    return np.asarray(rows.T @ rows / len(rows))


def sample_weight(n_columns: Array | int, rank: int) -> Array:
    """Return the weight of a sample's covariance beside its prior."""
    return np.asarray(n_columns / (n_columns + const.PRIOR_COLUMNS * rank))


@dataclass(frozen=True)
class WideBand:
    """The spectra, whitened by the covariance of all their frequencies.

    Attributes
    ----------
    spectra : Spectra
        As they were read.
    whitener : Whitener
        For that covariance.
    change : array, shape (rank, rank)
        Maps the spectra's space to the whitener's.
    """

    spectra: Spectra
    whitener: Whitener
    change: Array

    @classmethod
    def of(cls, spectra: Spectra) -> "WideBand":
        """Learn the covariance from the directions of the coefficients (Tyler, 1987)."""
        both = [part for part in (spectra.window, spectra.noise) if part is not None]
        wanted = _COLUMNS_PER_DIRECTION * spectra.whitener.rank
        some = [p[:: max(p[..., 0].size // wanted, 1)] for p in both]
        columns = np.hstack(
            [_real(part).reshape(-1, part.shape[-1]).T for part in some]
        ).astype(float)
        whitener = spectra.whitener
        change = np.eye(len(columns))
        for _ in range(2):
            sizes = np.linalg.norm(change @ columns, axis=0)
            units = columns[:, sizes > 0] / sizes[sizes > 0]
            cov = units @ units.T
            variances, vectors = _shrunk(
                cov / (np.mean(np.diag(cov)) or 1), units.shape[1], 1
            )
            change = (vectors / np.sqrt(variances)).T
        return cls(spectra, whitener.rewhitened(vectors, variances), change)

    def contrast(self, band: Band) -> Contrast:
        """Return one band's coefficients."""
        spectra = self.spectra
        parts = spectra.in_band(spectra.window, spectra.noise, band)
        window, noise = (
            _clip_segments(_mapped(_real(part), self.change)) for part in parts
        )
        sizes = np.array([part[..., 0].size for part in (window, noise)])
        ours, theirs = covariance_of(window), covariance_of(noise)
        imbalance = _imbalance(ours, theirs, int(sizes.min()))
        # Else the louder would be all of the pooled covariance, and only the other would vary.
        factor = imbalance / np.clip(
            imbalance, 1 / const.MAX_IMBALANCE, const.MAX_IMBALANCE
        )
        pooled = (sizes[0] * ours + sizes[1] * factor * theirs) / sizes.sum()
        # The prior has the quieter one's level, which no source has raised.
        quieter = min(np.trace(ours), factor * np.trace(theirs))
        level = max(quieter, RIDGE**2 * np.trace(pooled)) / len(pooled) or 1
        variances, vectors = _shrunk(pooled, sizes.sum(), level)
        change = (vectors / np.sqrt(variances)).T
        weights = np.ones(noise.shape[1] // 2)
        if spectra.noise is None:
            weights = sidebands(spectra.frequencies, band)[1]
        return Contrast(
            _mapped(window, change),
            _mapped(noise, change * np.sqrt(factor)),
            (window.shape[1], float(2 * weights.sum() ** 2 / (weights @ weights))),
            spectra.n_pairs,
            spectra.noise is None,
            self.whitener.rewhitened(vectors, variances),
            level / variances,
            imbalance,
        )


def _imbalance(ours: Array, theirs: Array, n_columns: int) -> float:
    """Return the ratio of two covariances' powers, each without its leading components."""
    rests = [background_power(np.linalg.eigvalsh(c), n_columns) for c in (ours, theirs)]
    # Each is judged by its own size, since the two may be in different units.
    sizes = np.array([np.trace(ours), np.trace(theirs)])
    both_have_noise = np.all(rests > RIDGE**2 * sizes)
    return float(rests[0] / rests[1]) if both_have_noise else 1.0


def _real(coefficients: Array) -> Array:
    return np.concatenate([coefficients.real, coefficients.imag], axis=1)


def _mapped(part: Array, change: Array) -> Array:
    rows = part.reshape(-1, len(change)) @ change.T.astype(np.float32)
    return np.asarray(rows.reshape(part.shape))


def _shrunk(cov: Array, n_columns: int, level: float) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of a blend with white noise of some level."""
    powers, vectors = np.linalg.eigh(cov)
    weight = sample_weight(n_columns, len(cov))
    return (1 - weight) * level + weight * np.maximum(powers, 0), vectors


def _clip_segments(part: Array) -> Array:
    """Bring each segment that is louder than the median to that, which silences artefacts."""
    powers = np.mean(part**2, axis=(1, 2), keepdims=True)
    return np.asarray(part * clip_to_median(powers))


class Beamformers:
    r"""Each location's change of power, over the power that both conditions pass.

    A location with the whitened fields :math:`F` (n_axes, rank) and the moment :math:`w` has

    .. math:: w^T F P D P F^T w \big/ w^T F P F^T w .

    :math:`D` is the difference of the conditions' covariances, and :math:`P` projects out the
    changes that were found.

    Parameters
    ----------
    contrast : Contrast
        The two conditions.
    fields : array, shape (n_axes, n_locations, rank)
        In single precision, for two kinds of beamformer in turn.
    ridge : array, shape (n_locations,)
        Keeps the denominator positive.
    """

    def __init__(self, contrast: Contrast, fields: Array, ridge: Array) -> None:
        self._fields = fields
        self._signs = (1,) if contrast.rises_only else (1, -1)
        difference = np.subtract(*contrast.covariances)
        self._difference = difference / (np.abs(difference).max() or 1)
        changed = fields @ self._difference.astype(np.float32)
        self._top = np.einsum("ilr,jlr->ijl", changed, fields)
        self._bottom = np.einsum("ilr,jlr->ijl", fields, fields)
        self._bottom += np.eye(len(fields), dtype=np.float32)[..., None] * ridge

    def project_out(self, direction: Array, projector: Array) -> None:
        """Take a unit ``direction`` from the range of ``projector``, which is :math:`P` so far.

        An update of rank two is far cheaper than new products of all fields.
        """
        changed = projector @ self._difference @ direction
        changed -= (changed @ direction) / 2 * direction
        along = self._fields @ direction.astype(np.float32)
        mixed = along[:, None] * (self._fields @ changed.astype(np.float32))
        self._top -= mixed + mixed.transpose(1, 0, 2)
        self._bottom -= along[:, None] * along

    def best(self) -> Array:
        """Return as rows the filters whose output rises most, and those whose output falls most.

        They have yet to be multiplied by :math:`P`.
        """
        half = self._fields.shape[1] // 2
        count = min(const.BEAMFORMER_FINALISTS, half)
        found = []
        for sign in self._signs:
            ratios = largest_ratio(sign * self._top, self._bottom).reshape(2, half)
            of_each_kind = np.argpartition(ratios, -count)[:, -count:]
            locations = (of_each_kind + [[0], [half]]).ravel()
            found.append(self._filters(locations, sign))
        return np.vstack(found)

    def _filters(self, locations: Array, sign: int) -> Array:
        """Return each location's field along its best moment."""
        bottom = self._bottom[..., locations].T.astype(float)
        root = np.linalg.inv(np.linalg.cholesky(bottom))
        top = sign * root @ self._top[..., locations].T @ root.mT
        moments = np.linalg.eigh(top)[1][..., -1]
        fields = self._fields[:, locations]
        return np.asarray(np.einsum("lji,lj,ilr->lr", root, moments, fields))


@dataclass(frozen=True)
class Change:
    """A rise or fall of power, in the contrast's whitened space.

    Attributes
    ----------
    column : array, shape (rank,)
        How the covariance of the sensors with its time course changed, which is its
        field (Haufe et al., 2014). Its error is like one sample of noise.
    direction : array, shape (rank,)
        A unit vector, orthogonal to those of earlier changes.
    evidence : float
        Against chance.
    """

    column: Array
    direction: Array
    evidence: float


def find_changes(
    contrast: Contrast,
    leadfield: Leadfield,
    to_contrast: Array,
    correction: float,
    known: list[Array],
) -> Iterator[Change]:
    """Yield changes, each with the earlier ones projected out, until one is chance.

    The filters that are tried are DICS beamformers for the covariance of both conditions
    (Gross et al., 2001). A beamformer cancels a strong source whose field it has slightly
    wrong, so regularised ones and the sensors' principal components are tried too.

    ``to_contrast`` maps the lead field's space to the contrast's, and ``correction`` is the
    evidence that the search of other bands costs. The ``known`` fields (n_channels,) are
    projected out from the start.
    """
    to_sensors = contrast.whitener.to_sensors
    powers, axes = np.linalg.eigh(to_sensors.T @ to_sensors)
    shares = powers / (
        powers + const.BEAMFORMER_LOADING * powers.sum() / len(to_sensors)
    )
    maps = to_contrast, (axes * shares) @ axes.T @ to_contrast
    basis = leadfield.basis[:, leadfield.visible]
    rank = leadfield.rank
    fields = np.hstack(
        [basis @ (m.T / np.abs(m).max()).astype(np.float32) for m in maps]
    )
    ridge = RIDGE * np.einsum("ilr,ilr->l", fields, fields)
    null = search_null(contrast, geometry_of(leadfield))
    projector = np.eye(rank)
    if known:
        taken = orth(contrast.whitener.matrix @ np.transpose(known))[:, : rank // 2]
        projector -= taken @ taken.T
        fields = fields @ projector.astype(np.float32)
    beamformers = Beamformers(contrast, fields, ridge)
    for _ in range(min(_MOST_CHANGES, round(np.trace(projector)) // 2)):
        dipoles = beamformers.best() @ projector
        leading = axes.T[-const.LEADING_FILTERS :] @ projector
        leading = leading[norm(leading, axis=1) ** 2 > _LEAST_LEFT]
        change = _best(contrast, dipoles, leading, projector, null, correction)
        yield change
        if change.evidence < 0:
            return
        beamformers.project_out(change.direction, projector)
        projector -= np.outer(change.direction, change.direction)


def search_null(contrast: Contrast, geometry: Geometry) -> NullDistribution:
    """Return the distribution of the best beamformer's statistic."""
    return NullDistribution(geometry, 1.0, 1.0, contrast.dof)


def _best(
    contrast: Contrast,
    dipoles: Array,
    leading: Array,
    projector: Array,
    null: NullDistribution,
    correction: float,
) -> Change:
    """Test each filter, and return the change that the best one shows."""
    filters = np.vstack([dipoles, leading])
    filters /= np.maximum(norm(filters, axis=1, keepdims=True), np.finfo(float).tiny)
    ours, expected, common, dispersion = contrast.compare(filters, projector)
    statistics = np.maximum(contrast.deviance(ours, expected) / dispersion, 0)
    k = int(statistics[: len(dipoles)].argmax())
    evidence = null.evidence(statistics[k])
    if len(leading):
        other = len(dipoles) + int(statistics[len(dipoles) :].argmax())
        chance = max(fdtrc(1, contrast.dof, statistics[other]), 10**-MAX_EVIDENCE)
        # They are a second chance, and take only a small share of the false alarms.
        evidence, k = max(
            (evidence, k),
            (-np.log10(chance * const.LEADING_FILTERS / const.LEADING_ALPHA), other),
        )
    variance = np.sum([ours[k], expected[k]] / contrast.sizes) * dispersion[k]
    window, noise = contrast.covariances
    column = (window - common[k] * noise) @ filters[k] / np.sqrt(variance)
    # Where the earlier changes leave little of a filter, its scaling has blown up the rounding.
    # Unless it is projected again, that error grows with each change.
    direction = _direction(projector @ column, projector @ filters[k])
    return Change(column, direction, float(evidence - correction))


def _direction(column: Array, weights: Array) -> Array:
    """Return the filter's own field, corrected by as much of the column as is not noise."""
    along = weights * (weights @ column)
    rest = column - along
    direction = along + rest * max(
        1 - len(rest) * const.FIELD_SHRINKAGE / (rest @ rest or 1), 0
    )
    return np.asarray(direction / norm(direction)) if direction.any() else weights


@dataclass(frozen=True)
class Rhythms:
    """What the search over bands found.

    Attributes
    ----------
    detections : list of Detection
        One for each band that was followed up.
    contrast : Contrast
        Of the band with the best one.
    leadfield : Leadfield
        The grid that was searched.
    """

    detections: list[Detection]
    contrast: Contrast
    leadfield: Leadfield

    def least_ratio(self, threshold: float) -> float:
        """Return the ratio of powers that a typical dipole needs to be significant."""
        contrast = self.contrast
        geometry = geometry_of(self.leadfield)
        dispersion = np.median(contrast.measure(np.eye(self.leadfield.rank))[2])
        bound = dispersion * (1 + search_null(contrast, geometry).margin(threshold))

        def excess(log_ratio: float) -> float:
            return float(contrast.deviance(np.exp(log_ratio), np.ones(())) - bound)

        most = np.log(_LARGEST_RATIO)
        return float(np.exp(brentq(excess, 0, most) if excess(most) > 0 else most))


def detect_rhythms(
    spectra: Spectra, gain: Gain, threshold: float, correction: float = 0.0
) -> Rhythms | None:
    """Follow up the best band, and each other one that is significant.

    ``correction`` is the evidence that other detectors cost. Returns None if no band has a noise
    to be compared with.
    """
    bands = [spectra.band] if spectra.band else _trial_bands(spectra)
    if not bands:
        return None
    wide = WideBand.of(spectra)
    correction = correction + float(np.log10(len(bands)))
    leadfield = make_leadfield(gain, wide.whitener.matrix, const.BEAMFORMER_FIELDS)
    least = threshold - const.FADING_EVIDENCE

    def changes(contrast: Contrast, known: list[Array]) -> Iterator[Change]:
        to_contrast = contrast.whitener.matrix @ wide.whitener.colorer
        return find_changes(contrast, leadfield, to_contrast, correction, known)

    searches = []
    for band in bands:
        further = changes(contrast := wide.contrast(band), [])
        searches.append((next(further), further, contrast, band))
        searches.sort(key=lambda search: -search[0].evidence)
        searches[1:] = [s for s in searches[1:] if s[0].evidence > least]
    detections: list[Detection] = []
    for first, further, contrast, band in searches:
        if known := _fields_near(band, detections, threshold):
            # Neighbouring bands share bins, so one rhythm would be counted in both.
            further = changes(contrast, known)
            first = next(further)
        found = [first, *further] if first.evidence > least else [first]
        detections.append(_detection(found, contrast, band, threshold))
    return Rhythms(detections, searches[0][2], leadfield)


def _detection(
    changes: list[Change], contrast: Contrast, band: Band, threshold: float
) -> Detection:
    to_noise_space = contrast.noise_whitener.matrix @ contrast.whitener.colorer
    fields = to_noise_space @ np.transpose([change.column for change in changes])
    evidence = np.array([change.evidence for change in changes])
    return Detection.of(contrast.noise_whitener, fields, evidence, threshold, band)


def _fields_near(
    band: Band, detections: list[Detection], threshold: float
) -> list[Array]:
    """Return the significant fields (n_channels,) of the bands that overlap this one."""
    return [
        field
        for one in detections
        if one.bands[0, 0] <= band[1] and band[0] <= one.bands[0, 1]
        for field in (one.whitener.colorer @ one.fields[:, one.evidence > threshold]).T
    ]


def _trial_bands(spectra: Spectra) -> list[Band]:
    """Return bands that overlap by half; without noise, those that have sidebands."""
    frequencies: Array = spectra.frequencies
    low, high = frequencies[[0, -1]].round(1)
    count = (
        int(np.ceil(2 * max(high - low - const.BAND_WIDTH, 0) / const.BAND_WIDTH)) + 1
    )
    starts = np.linspace(low, max(high - const.BAND_WIDTH, low), count).round().tolist()
    bands = [(start, start + const.BAND_WIDTH) for start in starts]
    if spectra.noise_segments is None:
        return [band for band in bands if len(sidebands(frequencies, band)[0])]
    return bands
