"""The default's count of an average or of Epochs, written from ``doc/default_method.rst``.

It is slow, and shares nothing with the package but the constants. It leaves out what planted
responses in clean data do not need: emptied modes, artefacts and widespread backgrounds.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import mne
import numpy as np
from numpy.linalg import eigh, norm, svd
from scipy.fft import dct, idct
from scipy.linalg import helmert, orth
from scipy.optimize import brentq, least_squares
from scipy.spatial.distance import cdist, pdist
from scipy.special import chdtrc, chdtri, fdtrc

from mne_nsources import _constants as const

THRESHOLD = 2.0
MIRROR = np.array([-1, 1, 1])


def ramp(x):
    return np.clip(x, 0, 1)


def unit(x, axis=0):
    return x / np.maximum(norm(x, axis=axis, keepdims=True), 1e-300)


def whitener_of(cov):
    values, vectors = eigh(cov)
    kept = values > 1e-10 * values.max()
    return (vectors[:, kept] / np.sqrt(values[kept])).T


# --- Step 1: the noise


def blend(target, modes):
    """Return the blended covariance, and its weight."""
    values, vectors = eigh(target * len(target) / np.trace(target))
    weights = 1 / (1 + 2.0 ** np.linspace(10, -10, 81))
    variances = 1 + np.outer(weights, values - 1)
    costs = np.log(variances).mean(axis=1)[:, None]
    costs = costs + np.log(1 / variances @ (vectors.T @ unit(modes)) ** 2)
    best = costs.mean(axis=1).argmin()
    w = weights[best] * ramp(-np.median(costs[best]) / const.BLEND_GAIN)
    return vectors * (1 - w + w * values) @ vectors.T, w


class Dipoles:
    """What dipoles can see, for a whitened gain (n_locations, r, 3)."""

    def __init__(self, gain, positions):
        bases, sizes, _ = svd(gain, full_matrices=False)
        visible = sizes > 0.01 * sizes[:, :1]
        self.gain, self.positions = gain, positions
        self.bases = bases * visible[:, None]
        fields = bases.mT[visible]
        self.G = fields.T @ fields / len(fields)
        self.R = 1 / np.sum(self.G**2)
        self.D = 2 + visible.sum(axis=1).max()
        self.weak = eigh(self.G)[1][:, : len(self.G) // 2]

    def along(self, x):
        return np.sum(x * (self.G @ x), axis=0)

    def across(self, x):
        return np.mean((self.weak.T @ x) ** 2, axis=0)

    def evidence(self, chance, d):
        """Correct one dipole's chance for the search of all."""
        chance = max(chance, 1e-300)
        u = max(chdtri(d, chance), 1e-9)
        n_dipoles = 1 + self.R * (max(u - d + 1, 0) ** 2 / u) ** (self.D / 2)
        return -np.log10(n_dipoles * chance)


def level(powers, frequencies, n):
    m = np.arange(n)[:, None]
    ratios = (frequencies + 1) / (m + 1)
    near = ((ratios >= 0.5**0.5) & (ratios < 2**0.5)) | (abs(frequencies - m) < 1)
    held = near.any(axis=1)
    means = near[held] @ powers / near[held].sum(axis=1)
    return np.interp(m[:, 0], m[held, 0], means)


def expected_level(powers, frequencies, n):
    e = level(powers, frequencies, n)
    if (first := frequencies[0]) > 0:
        slowest = powers[:2].mean()
        unseen = np.arange(1, int(np.ceil(first)))
        e[unseen] = slowest * (first / unseen) ** const.DRIFT_SLOPE
        e[0] = max(e[0], slowest * (2 * first) ** const.DRIFT_SLOPE)
    return e


class Window:
    """The modes ``Y`` and ``Z``, and the noise samples, in the space of the whitener ``W``."""

    def __init__(self, inst, forward, cov):
        evoked = inst if isinstance(inst, mne.Evoked) else inst.average()
        self.is_eeg = "eeg" in evoked
        self.nave, self.sfreq = evoked.nave, evoked.info["sfreq"]
        size, late = len(evoked.data), evoked.times >= 0
        self.reference = np.eye(size) - self.is_eeg / size
        data = np.sqrt(self.nave) * self.reference @ evoked.data
        self.data, self.baseline = data[:, late], data[:, ~late]
        self.n = n = int(late.sum())
        self.trials = None
        if inst is evoked:
            b = self.baseline.shape[1]
            samples = dct(self.baseline, norm="ortho")[:, 1:]
            self.frequencies = np.arange(1, b) * n / b
        else:
            self.trials = self.reference @ dct(inst.get_data()[..., late], norm="ortho")
            samples = np.hstack(np.tensordot(helmert(self.nave), self.trials, 1))
            self.frequencies = np.tile(np.arange(n), self.nave - 1)
        self.cov = self.reference @ cov.data @ self.reference
        self.gain = forward["sol"]["data"].reshape(size, -1, 3).swapaxes(0, 1)
        self._in_space(dct(self.data, norm="ortho"), samples)
        self.dipoles = Dipoles(self.W @ self.gain, forward["source_rr"])
        self._in_time()

    def _in_space(self, modes, samples):
        W = whitener_of(self.cov)
        W = whitener_of(blend(W @ W.T, W @ modes)[0]) @ W
        units = unit(W @ samples)
        C, w = blend(units @ units.T, W @ modes)
        own = np.sum(units * np.linalg.solve(C, units), axis=0)
        self.W = whitener_of(C) @ W
        self.U = np.linalg.pinv(self.W)
        self.Y, self.plain_samples = self.W @ modes, self.W @ samples
        self.samples = self.plain_samples / (1 - w * len(C) * own / len(own))

    def _in_time(self):
        self.e = expected_level(
            self.dipoles.along(self.samples), self.frequencies, self.n
        )
        bias = np.ones(self.n)
        if self.trials is None:
            across = self.own_level(self.dipoles.across(self.Y))
            bias = np.clip(across / self.e, 1, const.MAX_IN_SAMPLE_BIAS)
        self.e = bias * self.e
        own = self.own_level(self.dipoles.along(self.Y))
        self.sigma = np.sqrt(self.mixed(own, self.e, const.MAX_NOISE_GROWTH))
        self.Z = self.Y / self.sigma
        self.samples = self.samples / np.sqrt(self.at_samples(self.sigma**2 / bias))

    def own_level(self, powers):
        return level(powers, np.arange(self.n), self.n)

    def at_samples(self, values):
        return np.interp(self.frequencies, np.arange(self.n), values)

    def mixed(self, own, expected, growth):
        M = const.WINDOW_SAMPLES
        v = M / (M + len(self.frequencies) / self.n)
        return v * np.minimum(own, growth * expected) + (1 - v) * expected

    def remaining_variance(self, Q):
        rest = (self.Z - self.Z @ Q @ Q.T) * self.sigma
        kept = np.maximum(self.own_level(1 - np.sum(Q**2, axis=1)), 1e-9)
        own = self.own_level(self.dipoles.along(rest)) / kept
        rho = self.mixed(own, self.e, const.MAX_NOISE_GROWTH) / self.sigma**2
        return np.maximum(rho, const.NOISE_FLOOR)


# --- Step 2: the detectors


@dataclass(frozen=True)
class Tile:
    low: int
    high: int
    cells: np.ndarray  # Shape (n, d): the modes of each cell.
    others: np.ndarray  # The same for the band's other cells.
    K: int

    @property
    def d(self):
        return self.cells.shape[1]

    def rank(self, power):
        x = max(power / (const.RANKING_NOISE * self.d), 1)
        return self.d / 2 * (x - 1 - np.log(x)) - np.log(self.K)


@cache
def tiles_of(n):
    ends = {max(round(n / 2 ** (k / 2)), 1) for k in range(2 * n.bit_length())}
    bands = {(low, high) for high in ends for low in (0, high // 2)}
    shapes = []
    for low, high in sorted(bands):
        width = high - low
        cells = np.zeros((n, width))
        cells[low:high] = dct(np.eye(width), axis=0, norm="ortho")
        for d in {min(2**k, width) for k in range(width.bit_length() + 1)}:
            starts = {*range(0, width - d, max(d // 2, 1)), width - d}
            runs = [range(start, start + d) for start in starts]
            shapes.append(
                [(low, high, cells[:, run], np.delete(cells, run, 1)) for run in runs]
            )
    return [Tile(*one, len(shapes) * len(shape)) for shape in shapes for one in shape]


def averaged_over_tiles(course):
    tiles = tiles_of(len(course))
    ranks = np.array([t.rank(np.sum((course @ t.cells) ** 2)) for t in tiles])
    best = np.argsort(-ranks)[: const.AVERAGED_TILES]
    parts = [tiles[k].cells @ (course @ tiles[k].cells) for k in best]
    return np.average(parts, axis=0, weights=np.exp(ranks[best] - ranks.max()))


def best_dipole(dipoles, seen, tile):
    """Return the power and the field of a tile's best dipole, from ``bases.mT @ Z``."""
    cells = (seen.reshape(-1, len(tile.cells)) @ tile.cells).reshape(-1, 3, tile.d)
    # A place's total power bounds that of its best direction, so a few places suffice.
    places = np.argsort(-np.einsum("lid,lid->l", cells, cells))[:5]
    powers, moments = eigh(cells[places] @ cells[places].mT)
    k = powers[:, -1].argmax()
    return powers[k, -1], dipoles.bases[places[k]] @ moments[k, :, -1]


def tile_evidence(window, samples, modes, tile, power, field):
    f = window.frequencies
    reach = np.sort(f[f >= tile.low])[: const.MIN_MODES].max(initial=0)
    noise = field @ samples[:, (f >= tile.low) & ((f < tile.high) | (f <= reach))]
    total, n = const.LEVEL_PRIOR + noise @ noise, const.LEVEL_PRIOR + len(noise)
    others = np.sort((field @ modes @ tile.others) ** 2)
    if len(others) >= const.MIN_MODES:
        own = others[int(len(others) - len(others) ** 0.5) // 2] / chdtri(1, 0.5)
        own = np.clip(own, total / n, const.MAX_NOISE_GROWTH * total / n)
        total, n = total + len(others) * own, n + len(others)
    power /= total / n
    chance = fdtrc(tile.d, const.NOISE_DOF, power / tile.d)
    return window.dipoles.evidence(chance, tile.d) - np.log10(tile.K * tile.d)


def brief_responses(window):
    """Yield the evidence, the time course and the tile of each response."""
    Q, rho = np.zeros((window.n, 0)), np.ones(window.n)
    evidence = 0
    while evidence >= 0:
        rest = window.Z - window.Z @ Q @ Q.T
        samples = window.samples / np.sqrt(window.at_samples(rho))
        modes = rest / np.sqrt(rho)
        seen = window.dipoles.bases.mT @ modes
        found = [(t, *best_dipole(window.dipoles, seen, t)) for t in tiles_of(window.n)]
        found.sort(key=lambda one: -one[0].rank(one[1]))
        finalists = found[: const.N_FINALISTS]
        tests = [tile_evidence(window, samples, modes, *one) for one in finalists]
        evidence, (tile, _, pattern) = max(tests), found[np.argmax(tests)]
        patterns, sizes, _ = svd(rest @ tile.cells)
        if (
            sizes[0] ** 2
            > const.CLEAR_COMPONENT * (len(rest) ** 0.5 + tile.d**0.5) ** 2
        ):
            pattern = patterns[:, 0]
        course = averaged_over_tiles(pattern @ rest)
        Q = np.c_[Q, unit(course - Q @ (Q.T @ course))]
        yield evidence, Q[:, -1], tile
        rho = window.remaining_variance(Q)


def field_power(window, threshold):
    """Yield the evidence and the time course of each component."""
    values, vectors = eigh(window.U.T @ window.U)
    loading = const.MILD_LOADING * values.mean()
    H = (vectors * np.sqrt(values / (values + loading))).T
    stated = np.trace(H @ window.W @ window.cov @ window.W.T @ H.T)
    scale = stated / np.sum((H @ window.W @ window.baseline) ** 2, axis=0).mean()
    c = 1
    if not 1 / const.COVARIANCE_MISMATCH < scale < const.COVARIANCE_MISMATCH:
        scale, c = 1, const.BASELINE_CERTAINTY
    most_dof = min(const.DOF_PER_TRIAL * window.nave, const.FIELD_POWER_DOF)
    tiles = [tile for tile in tiles_of(window.n) if tile.low == 0]
    d, K = np.array([(tile.d, tile.K) for tile in tiles]).T
    b = np.maximum([np.sum(window.frequencies < tile.high) for tile in tiles], 2)
    Y, evidence = window.Y, np.inf
    while evidence > threshold:
        powers = scale * np.sum((H @ window.plain_samples) ** 2, axis=0)
        e = expected_level(powers, window.frequencies, window.n)
        own = window.own_level(np.sum((H @ Y) ** 2, axis=0))
        amplitudes = np.sqrt(window.mixed(own, e, const.FIELD_POWER_GROWTH))
        modes = H @ Y / amplitudes
        k = np.sum(H**2) ** 2 / np.sum((H @ H.T) ** 2)
        t = np.array([np.sum((modes @ tile.cells) ** 2) for tile in tiles])
        p = K * fdtrc(k * d, 1 / (1 / most_dof + 1 / (c * k * b)), t / d)
        evidence = -np.log10(max(p.min(), 1e-300))
        pattern = svd(modes @ tiles[p.argmin()].cells)[0][:, 0]
        course = unit(averaged_over_tiles(np.sqrt(len(H)) * pattern @ modes))
        yield evidence, course / amplitudes * window.sigma
        H = H - np.outer(pattern, pattern @ H)
        Y = Y - np.outer(Y @ (course / amplitudes), course * amplitudes)


def quietened(replicates):
    powers = np.sum(replicates**2, axis=(1, 2), keepdims=True)
    return replicates * np.sqrt(np.minimum(np.median(powers) / powers, 1))


def shared_by_trials(window, threshold):
    """Yield the evidence and the time course of each component."""
    n_slow = round(2 * const.TRIALS_LOWPASS * window.n / window.sfreq) + 1
    Y = quietened(window.trials[..., :n_slow])
    Y = svd(np.hstack(Y), full_matrices=False)[0][:, : const.FLIP_DIRECTIONS].T @ Y
    mean, units = Y.mean(axis=0), unit(np.hstack(Y))
    C = units @ units.T * len(units) / units.shape[1]
    Y = whitener_of(C + const.FLIP_LOADING * np.eye(len(C))) @ Y
    amplitudes = np.sqrt(np.mean(Y**2, axis=(0, 1)))
    Y = quietened(Y / amplitudes)
    signs = np.random.default_rng(1).choice([-1, 1], (const.N_FLIPS, len(Y)))
    fields, evidence = [], np.inf
    while evidence > threshold:
        sums = np.tensordot(np.vstack([np.ones(len(Y)), signs]), Y, 1)
        values, vectors = eigh(sums @ sums.mT - np.sum(Y @ Y.mT, axis=0))
        observed, flipped, pattern = values[0, -1], values[1:, -1], vectors[0, :, -1]
        course = unit(pattern @ sums[0])
        fields.append(mean @ (course / amplitudes))
        explained = np.sum((np.linalg.qr(np.transpose(fields))[0].T @ mean) ** 2, 1)
        if explained[-1] < const.MIN_COMPONENT_SHARE * explained.sum():
            return
        z = (observed - flipped.mean()) / flipped.std() * np.pi / np.sqrt(6)
        p = -np.expm1(-np.exp(-z - np.euler_gamma))
        evidence = -np.log10(max(p, 2.0 ** (1 - len(Y))))
        yield (
            evidence,
            np.pad(course / amplitudes, (0, window.n - n_slow)) * window.sigma,
        )
        Y = Y - (Y @ course)[..., None] * course
        Y = Y - pattern[:, None] * (pattern @ Y)[:, None]


# --- Step 3: the fields


@dataclass
class Fields:
    tested: np.ndarray
    weights: np.ndarray
    untested: np.ndarray
    untested_weights: np.ndarray
    error: np.ndarray  # A root of Sigma.


def field_weight(evidence, threshold):
    return ramp(1 + (evidence - threshold) / const.FADING_EVIDENCE)


def merged(found, n, threshold):
    """Return orthonormal time courses, and their weights."""
    Q, weights = np.zeros((n, 0)), []
    for evidence, course, *_ in sorted(found, key=lambda one: -one[0]):
        new = unit(course) - Q @ (Q.T @ unit(course))
        if (weight := new @ new * field_weight(evidence, threshold)) > 1e-4:
            Q = np.c_[Q, unit(new)]
            weights.append(weight)
    return Q, np.array(weights)


def fields_of(window, responses, components, threshold):
    Q, weights = merged(responses + components, window.n, threshold)
    prior, top = np.zeros((window.n, window.n)), const.MIN_NOISE_MODES
    for evidence, _, tile in responses:
        if weight := field_weight(evidence, threshold):
            variances = const.TILE_PRIOR_VARIANCE * np.linspace(0.99, 1.01, tile.d)
            prior += weight * variances / tile.d * tile.cells @ tile.cells.T
            top = max(top, 2 * tile.high)
    weights = 1 - (1 - weights) / (1 + np.diag(Q.T @ prior @ Q))
    beside = np.eye(window.n) - Q @ Q.T
    gamma, others = eigh(beside @ prior @ beside)
    others, gamma = others[:, gamma > 0.05], gamma[gamma > 0.05]
    rho = window.remaining_variance(Q)
    tested, untested = (window.Z @ q / np.sqrt(rho @ q**2) for q in (Q, others))
    modes = (window.Z / np.sqrt(rho))[:, :top]
    basis = orth((Q / np.sqrt(rho)[:, None])[:top])
    error = (modes - modes @ basis @ basis.T) / np.sqrt(len(basis) - Q.shape[1])
    return Fields(tested, weights, untested, gamma / (1 + gamma), error)


def mild_variance(window, responses, components, threshold):
    """Return the noise that widespread activity gives each electrode."""
    longest = 0
    for evidence, course in components:
        g = idct(course * window.sigma, norm="ortho")
        if evidence > threshold:
            longest = max(longest, np.sum(g**2) ** 2 / np.sum(g**4) / window.sfreq)
    surplus = max(one[0] for one in responses) - threshold
    share = ramp(1 - surplus / const.FADING_EVIDENCE)
    share *= ramp(longest / const.BRIEF_DURATION - 1)
    return share * const.MILD_LOADING * np.mean(np.sum(window.U**2, axis=1))


# --- Step 5: the error of a dipole model


def electrode_variance(window, electrodes):
    eyes = np.array(
        [[x, electrodes[:, 1].max() - 0.03, -0.02] for x in (-0.032, 0.032)]
    )
    offsets = electrodes[:, None] - eyes
    potentials = np.sum(offsets / norm(offsets, axis=2, keepdims=True) ** 2.5, axis=1)
    basis = orth(window.reference @ potentials)
    peak, usual = (
        np.mean((x - basis @ basis.T @ x) ** 2, axis=0)
        for x in (window.data, window.baseline)
    )
    excess = peak.max() - const.ELECTRODE_ONSET * usual.mean()
    return const.ELECTRODE_ERROR * max(excess, 0)


class ErrorModel:
    """The columns ``X`` and their weights, once the fields are whitened by ``further``."""

    def __init__(self, window, fields, further):
        self.dipoles = Dipoles(further @ window.dipoles.gain, window.dipoles.positions)
        kind = "EEG" if window.is_eeg else "MEG"
        self.factor = getattr(const, f"{kind}_ERROR_FACTOR")
        self.floor = getattr(const, f"{kind}_ERROR_FLOOR")
        self.spacing = getattr(const, f"{kind}_SPACING")
        self.eta = const.EEG_NOISE_FACTOR if window.is_eeg else 1
        patterns, sizes, _ = svd(further @ fields.tested * fields.weights**0.5, False)
        self.X = np.c_[patterns * sizes, further @ fields.untested]
        self.powers = np.r_[sizes**2, 0 * fields.untested_weights]
        self.priors = np.r_[np.ones(len(sizes)), fields.untested_weights]
        self.error = further @ fields.error
        weights = np.r_[fields.weights, fields.untested_weights]
        self.mu, self.d = weights.sum(), weights.sum() ** 2 / (weights @ weights)
        self.g = brentq(lambda t: self.evidence(t) - THRESHOLD, 0, 1000) - self.mu
        s = max(self.dipoles.along(self.error).sum(), const.NOISE_FLOOR)
        self.first_weights = self.weights(s, 0, self.tau(s, 0, 0 * self.powers))

    def evidence(self, gain):
        chance = chdtrc(self.d, self.d * max(gain, 0) / self.mu)
        return self.dipoles.evidence(chance, self.d)

    def tau(self, s, a, delta):
        ell, R = self.powers / (self.powers @ self.powers), self.dipoles.R
        variance = 2 * R * np.sum(((s + a) * ell) ** 2)
        total = np.sqrt(max(R * delta @ ell, 0) ** 2 + variance + self.floor**2)
        return min(self.factor * total, const.MAX_ERROR_SHARE)

    def weights(self, s, a, tau):
        noise = self.eta * s + const.OFF_DIPOLE_WEIGHT * a
        return self.priors / np.hypot(noise, tau * self.powers / self.g)

    def measure(self, A):
        """Return s, a and tau for the dipoles' unit fields."""
        P, dipoles = np.eye(len(A)) - A @ np.linalg.pinv(A), self.dipoles
        omega = np.trace(P @ dipoles.G)
        s = max(dipoles.along(P @ self.error).sum() / omega, const.NOISE_FLOOR)
        a = dipoles.across(P @ self.X) - dipoles.across(P @ self.error).sum()
        a = np.maximum(a, 0)
        delta = dipoles.along(P @ self.X) / omega - s
        return s, a, self.tau(s, a, delta - np.clip(delta, 0, a))

    def residuals(self, A):
        """Return columns whose sums of squares are the misfits."""
        b = np.linalg.solve(A.mT @ A + self.floor * np.eye(A.shape[-1]), A.mT @ self.X)
        return np.concatenate([self.X - A @ b, np.sqrt(self.floor) * b], axis=-2)

    def tested_misfits(self, A):
        left = np.sum((self.X - A @ np.linalg.pinv(A) @ self.X) ** 2, axis=0)
        own = self.floor / (1 + self.floor) * (np.sum(self.X**2, axis=0) - left)
        return np.maximum(np.sum(self.residuals(A) ** 2, axis=0) - own, left)


# --- Step 6: the count


def quadratic(x):
    padded = np.concatenate([np.ones((*x.shape[:-1], 1)), x], axis=-1)
    return (
        padded[..., [0, 0, 0, 0, 1, 1, 1, 2, 2, 3]]
        * padded[..., [0, 1, 2, 3, 1, 2, 3, 2, 3, 3]]
    )


@dataclass
class Fit:
    rows: np.ndarray  # A position and a moment for each dipole.
    A: np.ndarray
    cost: float

    @property
    def places(self):
        return self.rows[:, :3]


class Search:
    """Fits of dipoles to the columns, in a spherical source space."""

    def __init__(self, model):
        self.model, self.roots = model, np.sqrt(model.first_weights)
        self.gain, self.places = model.dipoles.gain, model.dipoles.positions
        self.data = model.X * self.roots
        self.centre = self.places.mean(axis=0)
        self.radius = norm(self.places - self.centre, axis=1).max()
        right = np.flatnonzero(self.places[:, 0] - self.centre[0] >= const.PATCH_WIDTH)
        left = cdist(self.mirrored(self.places[right]), self.places).argmin(axis=1)
        self.pairs = np.c_[right, left]

    def mirrored(self, places):
        return (places - self.centre) * MIRROR + self.centre

    def scan(self, A, sets):
        """Return the rows of the set of locations that explains most beside the fields."""
        P = np.eye(len(A)) - A @ np.linalg.pinv(A)
        gains = np.concatenate(list(self.gain[sets.T]), axis=2)
        gains = P @ gains / norm(gains, axis=(1, 2), keepdims=True)
        gram = gains.mT @ gains + 1e-6 * np.eye(gains.shape[2])
        root = np.linalg.inv(np.linalg.cholesky(gram))
        seen = root @ (gains.mT @ self.data)
        best = np.argsort(-np.sum(seen**2, axis=(1, 2)))[:50]
        powers, vectors = eigh(seen[best] @ seen[best].mT)
        k = powers[:, -1].argmax()
        moments = (vectors[k, :, -1] @ root[best[k]]).reshape(-1, 3)
        return np.c_[self.places[sets[best[k]]], unit(moments, 1)]

    def local_gain(self, place):
        near = np.argsort(norm(self.places - place, axis=1))[:32]
        terms = quadratic((self.places[near] - place) / 0.02)
        return np.linalg.lstsq(terms, self.gain[near].reshape(32, -1))[0]

    def refined(self, rows):
        """Move the dipoles in rounds of up to 10 mm, each on the gain around its start."""
        for _ in range(5):
            fit = self._one_round(rows)
            if np.abs(fit.places - rows[:, :3]).max() < 0.008:
                break
            rows = fit.rows
        return fit

    def _one_round(self, start):
        local = np.array([self.local_gain(place) for place in start[:, :3]])
        scale = np.array([0.01, 0.01, 0.01, 1, 1, 1])
        stiffness = norm(self.data) / 0.015

        j, k = np.triu_indices(len(start), 1)

        def fields(steps):
            steps = steps.reshape(len(steps), -1, 6) * scale
            gains = quadratic(steps[..., None, :3] / 0.02) @ local
            moments = (start + steps)[..., 3:, None]
            columns = gains.reshape(*steps.shape[:2], -1, 3) @ moments
            return unit(columns[..., 0].mT, 1)

        def residuals(steps):
            """Return a row of residuals for each row of steps."""
            places = (start + steps.reshape(len(steps), -1, 6) * scale)[..., :3]
            outside = norm(places - self.centre, axis=2) - self.radius
            close = self.model.spacing - norm(places[:, j] - places[:, k], axis=2)
            walls = stiffness * np.maximum(np.c_[outside, close], 0)
            misfits = self.model.residuals(fields(steps)) * self.roots
            return np.c_[misfits.reshape(len(steps), -1), walls]

        def jacobian(steps):
            rows = residuals(np.vstack([steps, steps + 1e-7 * np.eye(len(steps))]))
            return (rows[1:] - rows[0]).T / 1e-7

        found = least_squares(
            lambda steps: residuals(steps[None])[0],
            np.zeros(start.size),
            jacobian,
            bounds=(-1, 1),
            max_nfev=7,
        )
        rows = start + found.x.reshape(-1, 6) * scale
        rows[:, 3:] = unit(rows[:, 3:], 1)
        return Fit(rows, fields(found.x[None])[0], found.cost)

    def replacing(self, fit, k, sets):
        """Return the start in which the best set of locations replaces dipole k."""
        others = np.arange(len(fit.rows)) != k
        return np.vstack([fit.rows[others], self.scan(fit.A[:, others], sets)])

    def one_more(self, last):
        singles = np.arange(len(self.places))[:, None]
        starts = [self.replacing(last, None, singles)]
        starts += [self.replacing(last, k, self.pairs) for k in range(len(last.rows))]
        fit = cheapest(map(self.refined, starts))
        for k in range(len(fit.rows)):
            start = self.replacing(fit, k, singles)
            if norm(start[-1, :3] - fit.places[k]) > const.PATCH_WIDTH:
                fit = cheapest([fit, self.refined(start)])
        return fit

    def one_fewer(self, fit):
        def left(k):
            return norm(self.model.residuals(np.delete(fit.A, k, 1)) * self.roots)

        return self.refined(np.delete(fit.rows, min(range(len(fit.rows)), key=left), 0))

    def pair_prior(self, places):
        pairs = []
        for j, k in combinations(range(len(places)), 2):
            h = ramp(abs(places[j, 0] - places[k, 0]) / const.PATCH_WIDTH - 1)
            pairs.append(
                (pair_gain(norm(self.mirrored(places[j]) - places[k]), h), j, k)
            )
        total, used = 0, set()
        for gain, *pair in sorted(pairs, reverse=True):
            if used.isdisjoint(pair):
                total += gain
                used.update(pair)
        return total


def cheapest(fits):
    return min(fits, key=lambda fit: fit.cost)


def pair_gain(z, h):
    width = const.MIRROR_WIDTH
    density = np.exp(-0.5 * (z / width) ** 2) / (2 * np.pi * width**2) ** 1.5
    return np.log10(1 + const.MIRROR_ODDS * 1.5e-3 * density * h**2)


def close_pairs(fit):
    return ramp(5 - 4 * pdist(fit.places) / const.PATCH_WIDTH).sum()


def gain_evidence(model, weights, fewer, more, phi):
    t = weights @ (model.tested_misfits(fewer.A) - model.tested_misfits(more.A))
    r, k = more.A.shape
    return model.evidence(t * (1 - k / r) ** (phi * model.dipoles.D) if k > 1 else t)


def step_evidence(search, fewer, more):
    model = search.model
    s, a, tau = model.measure(more.A)
    if not len(fewer.rows):
        weights = model.weights(s, a, model.factor * model.floor)
        return gain_evidence(model, weights, fewer, more, 1)
    prior = search.pair_prior(more.places) - search.pair_prior(fewer.places)
    newest = cdist(more.places, fewer.places).min(axis=1).max()
    prior = min(prior, prior * ramp(2 * newest / const.PATCH_WIDTH - 1))
    penalty = const.CLOSE_PAIR_PENALTY * tau / const.MAX_ERROR_SHARE
    penalty *= close_pairs(more) - close_pairs(fewer)
    phi = 1 - ramp(prior / pair_gain(0, 1))
    weights = model.weights(s, a, tau)
    return gain_evidence(model, weights, fewer, more, phi) + prior - penalty


def select(model, at_least, at_most=8):
    search = Search(model)
    fits = [Fit(np.zeros((0, 6)), model.X[:, :0], np.inf)]
    for k in range(1, at_most + 1):
        fits.append(search.one_more(fits[-1]))
        if k > 1:
            fits[-2] = cheapest([fits[-2], search.one_fewer(fits[-1])])
        steps = np.array([step_evidence(search, *fits[j : j + 2]) for j in range(k)])
        scores = np.cumsum([0, *np.minimum(steps - THRESHOLD, THRESHOLD)])
        scores[:at_least] = -np.inf
        can_win = scores[-1] + (at_most - k) * THRESHOLD >= scores.max()
        gains = gain_evidence(model, model.first_weights, *fits[-2:], 1) > 0
        if k >= at_least and not (can_win and gains):
            break
    return int(scores.argmax())


def count_sources(inst, forward, cov):
    """Count in an average or in many trials, of one type of channel, with a full covariance."""
    window = Window(inst, forward, cov)
    second = field_power if window.trials is None else shared_by_trials
    has_second = window.is_eeg or window.trials is not None
    threshold = THRESHOLD + has_second * np.log10(2)
    responses = list(brief_responses(window))
    components = list(second(window, threshold)) if has_second else []
    if max(one[0] for one in responses + components) <= threshold:
        return 0
    fields = fields_of(window, responses, components, threshold)
    variance, at_least = 0, 0
    if window.is_eeg:
        electrodes = np.array([channel["loc"][:3] for channel in inst.info["chs"]])
        variance = mild_variance(window, responses, components, threshold)
        variance += electrode_variance(window, electrodes)
        at_least = max(sum(one[0] > threshold for one in components), 1)
    further = whitener_of(np.eye(len(window.W)) + variance * window.W @ window.W.T)
    return select(ErrorModel(window, fields, further), at_least)
