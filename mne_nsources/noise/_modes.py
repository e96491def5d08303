"""The noise's spectrum and covariance, as its cosines show them."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct
from scipy.special import gammainccinv

from .. import _constants as const
from .._utils import ROUNDING, WEIGHTS, Array
from ..prepare._problem import Piece, Problem, mean_power, usable_replicates
from ..prepare._whitener import Whitener, type_scales

# A signal component has so many times the power of the noise's largest, which allows for
# noise that is not quite white. The spiked model.
SIGNAL_MARGIN = 2.0
# Chiani (2014): the Tracy-Widom law for real data is a shifted gamma distribution.
_GAMMA_SHAPE = 46.446
_GAMMA_SCALE = 0.186054
_GAMMA_SHIFT = 9.84801

HALF_OCTAVE = np.sqrt(2)

# A blend that changes no variance by this share is skipped, which keeps the cached gain.
_NO_CHANGE = 0.05

# Beyond these, no regularisation or chance explains the whitened baseline.
_FAR_POWER = 3
_FAR_SPREAD = 3
_STANDARD_ERRORS = 3
SHORT_BASELINE = (
    "No source stands out, but there is no covariance, and the baseline has fewer samples than "
    "there are channels. An ordinary response can then pass for noise. Pass the Epochs, or "
    "a covariance of the single trials."
)


def tracy_widom_quantile(alpha: float) -> float:
    """Return the value that the Tracy-Widom law exceeds with probability alpha."""
    return float(_GAMMA_SCALE * gammainccinv(_GAMMA_SHAPE, alpha) - _GAMMA_SHIFT)


def largest_noise_power(
    rank: int, n_modes: int, alpha: float, spread: float = 0
) -> float:
    """Return the bound on the top eigenvalue of unit noise's scatter matrix.

    ``spread`` is the variance of the noise's true eigenvalues, whose mean is 1. At 0
    this is Johnstone's (2001) Wishart limit. Otherwise it is his (2008) limit for
    two Wishart matrices, as if whitened by a covariance from just so many samples
    as leave that spread.
    """
    quantile = tracy_widom_quantile(alpha)
    if spread < 1e-6:
        rows, columns = np.sqrt(rank - 0.5), np.sqrt(n_modes - 0.5)
        scale = (rows + columns) * (1 / rows + 1 / columns) ** (1 / 3)
        return float((rows + columns) ** 2 + quantile * scale)
    spare = rank / spread  # The covariance's samples beyond its dimension.
    total = rank + spare + 1 + n_modes - 1
    gamma = 2 * np.arcsin(np.sqrt((min(rank, n_modes) - 0.5) / total))
    phi = 2 * np.arcsin(np.sqrt((max(rank, n_modes) - 0.5) / total))
    centre = 2 * np.log(np.tan((phi + gamma) / 2))
    cubed = 16 / (total**2 * np.sin(phi + gamma) ** 2 * np.sin(phi) * np.sin(gamma))
    return float(spare * np.exp(centre + quantile * cubed ** (1 / 3)))


def bulk_spread(powers: Array, rank: int, n_modes: int) -> tuple[float, float]:
    """Estimate the spread of the true eigenvalues from those of a sample of noise.

    Returns the estimate, and its standard error when the noise is white.
    """
    return _spread(powers.sum(), np.sum(powers**2), rank, n_modes)


def _spread(
    first: float, second: float, rank: int, n_modes: int
) -> tuple[float, float]:
    """Return `bulk_spread` from the sums of the eigenvalues and of their squares."""
    if n_modes < 2 or first <= 0:
        return 0.0, np.inf
    # Unbiased for the trace of the squared covariance, and for the squared trace.
    squares = n_modes * second - first**2
    square = (n_modes + 1) * first**2 - 2 * second
    return float(rank * squares / square - 1), 2 / np.sqrt(n_modes * (n_modes - 1))


def sample_spread(columns: Array) -> tuple[float, float]:
    """Return `bulk_spread` of independent columns of noise."""
    gram = (
        columns.T @ columns if columns.shape[1] < len(columns) else columns @ columns.T
    )
    return _spread(np.trace(gram), np.sum(gram**2), *columns.shape)


def noise_edge(rank: int, n_modes: int) -> float:
    r"""Return :math:`(\sqrt{r} + \sqrt{n})^2`, where unit noise's eigenvalues end.

    This is the upper edge of the law of Marchenko and Pastur (1967).
    """
    return float((np.sqrt(rank) + np.sqrt(n_modes)) ** 2)


def most_signal(n_directions: int) -> int:
    """Return how many of so many directions may be signal, for a median to be noise."""
    return n_directions // 2


def count_signal_components(powers: Array, rank: int, n_modes: int) -> int:
    """Count the principal components that stand a margin above the noise's edge.

    This is the spiked model (Johnstone, 2001), with the noise variance that the later
    eigenvalues show. The last to stand clear decides, so that equal ones cannot hide
    one another.
    """
    counts = np.arange(1, most_signal(min(rank, n_modes, len(powers))) + 1)
    levels = np.cumsum(powers[::-1])[::-1][counts] / (
        (rank - counts) * (n_modes - counts)
    )
    levels = np.maximum(levels, ROUNDING * powers[0] / (rank * n_modes))
    edges = (np.sqrt(rank - counts + 1) + np.sqrt(n_modes - counts + 1)) ** 2
    return int(
        counts[powers[counts - 1] > SIGNAL_MARGIN * levels * edges].max(initial=0)
    )


def signal_bound(powers: Array, shape: tuple[int, int]) -> float:
    """Return the power that makes a signal component, if the median one is noise."""
    return float(SIGNAL_MARGIN * np.median(powers) / max(shape) * noise_edge(*shape))


@dataclass(frozen=True)
class NoiseModes:
    """Cosine coefficients of noise, which are nearly independent of one another.

    Attributes
    ----------
    columns : array, shape (n_channels, n_columns)
        There may be none.
    frequencies : array, shape (n_columns,)
        As fractions of the highest that can be sampled.
    """

    columns: Array
    frequencies: Array

    def __getitem__(self, keep: Array) -> "NoiseModes":
        """Return some of the columns."""
        return NoiseModes(self.columns[:, keep], self.frequencies[keep])


def cosines(data: Array) -> Array:
    """Return the modes (..., n_times) of data, by rising frequency."""
    return np.asarray(dct(data, norm="ortho"))


def noise_modes(problem: Problem) -> NoiseModes:
    """Return how the trials differ within the window, or else the baselines.

    Trials show the variance of every mode, drift and offsets included. A baseline has no
    usable mean, since that is what baseline correction removes.
    """
    trials = usable_replicates(problem)
    if trials is not None:
        frequencies = np.arange(trials.shape[2]) / trials.shape[2]
        columns = np.hstack(list(cosines(trials)))
        return NoiseModes(columns, np.tile(frequencies, len(trials)))
    parts = [problem.whitener.colorer[:, :0]]
    spectra = [np.zeros(0)]
    for stretch in problem.noise:
        parts.append(cosines(stretch)[:, 1:])
        spectra.append(np.arange(1, stretch.shape[1]) / stretch.shape[1])
    return NoiseModes(np.hstack(parts), np.concatenate(spectra))


def band_means(powers: Array, at: Array, n_modes: int) -> Array:
    """Return for each mode the mean of the powers within half an octave of it.

    ``at`` has their frequencies, counted in modes. A band without any is interpolated.
    """
    order = np.argsort(at, kind="stable")
    modes = np.arange(n_modes)
    edges = np.outer([1 / HALF_OCTAVE, HALF_OCTAVE], modes + 1) - 1
    # A cosine takes in what lies between its neighbours, however slow it is.
    low = np.searchsorted(at[order], np.minimum(edges[0], modes - 1 + ROUNDING))
    high = np.searchsorted(at[order], np.maximum(edges[1], modes + 1 - ROUNDING))
    # Summed from the fast end, where a filter leaves little, so that rounding spares it.
    sums = np.r_[np.cumsum(powers[order][::-1])[::-1], 0]
    held = high > low
    if not held.any():
        return np.full(n_modes, powers[order[0]])
    means = (sums[low] - sums[high])[held] / (high - low)[held]
    return np.asarray(np.interp(modes, modes[held], means))


def predicted_levels(powers: Array, frequencies: Array, piece: Piece) -> Array:
    r"""Return the variance of each mode of a piece, from the ``powers`` of `NoiseModes`.

    A baseline cannot show what is slower than its first cosine, at :math:`f_1`. There

    .. math:: S(f) = S(f_1) \, (f_1 / f)^\beta ,

    where :math:`\beta` is ``DRIFT_SLOPE``. The piece's mean drifts for all the time
    that has passed since the baseline.
    """
    n_times = piece.data.shape[1]
    at = frequencies * n_times
    levels = band_means(powers, at, n_times)
    first = at.min()
    if first > 0:
        slowest = powers[np.round(at / first) <= 2].mean()
        unseen = np.arange(1, min(np.ceil(first), n_times)).astype(int)
        levels[unseen] = slowest * (first / unseen) ** const.DRIFT_SLOPE
        start, stop = piece.zeroed or (0, 0)
        lag = max(1, 1 - stop / n_times, start / n_times)
        ratio = 2 * first * lag
        levels[0] = max(levels[0], slowest * max(ratio**const.DRIFT_SLOPE, ratio) / lag)
    return levels


def passband(powers: Array, most: float = np.inf) -> Array:
    """Return a mask of the modes that no filter has emptied.

    ``most`` bounds the usual power, for modes that may hold signal.
    """
    count = max(np.sum(powers >= const.EMPTY_MODE * powers.mean()), const.MIN_MODES)
    usual = np.median(np.sort(powers)[-count:])
    return np.asarray(powers >= const.EMPTY_MODE * min(usual, most))


def directions(columns: Array) -> Array:
    """Return the columns that are not zero, at unit length."""
    sizes = np.linalg.norm(columns, axis=0)
    return np.asarray(columns[:, sizes > 0] / sizes[sizes > 0])


def blend(whitener: Whitener, target: Array, test: Array) -> tuple[Whitener, float]:
    r"""Mix a covariance into the whitener, as far as that predicts unseen columns.

    In whitened space the blend is :math:`C = (1 - w) I + w T`, for the covariance
    :math:`T` of the columns of ``target`` (rank, n) at a mean variance of 1. The weight
    :math:`w` minimises

    .. math:: \frac1r \log\det C + \overline{\log u^T C^{-1} u}

    over the columns :math:`u` of ``test`` (n_channels, n), whitened and at unit length
    (Tyler, 1987). So a loud column weighs no more than a quiet one. The median column
    must gain too, since a few may hold a response that a filter smeared into the target.

    Returns the whitener and the weight.
    """
    units = directions(whitener.matrix @ test)
    if not (units.size and target.any()):
        return whitener, 0.0
    powers, vectors = _eigenbasis(target)
    excess = np.maximum(powers, 0) / powers.mean() - 1
    variances = 1 + np.outer(WEIGHTS, excess)
    along = units if vectors is None else vectors.T @ units
    costs = np.log((1 / variances) @ along**2)
    costs += np.log(variances).mean(axis=1, keepdims=True)
    best = costs.mean(axis=1).argmin()
    # A small gain may be chance, and the step to a real one is gradual.
    weight = WEIGHTS[best] * np.clip(-np.median(costs[best]) / const.BLEND_GAIN, 0, 1)
    if weight * np.abs(excess).max() < _NO_CHANGE:
        return whitener, 0.0
    return whitener.rewhitened(vectors, 1 + weight * excess), float(weight)


def _eigenbasis(columns: Array) -> tuple[Array, Array | None]:
    """Decompose the columns' scatter; with no vectors if it is diagonal already."""
    n_spare = len(columns) - columns.shape[1]
    if n_spare > columns.shape[1]:  # As for a baseline, where this is twice as fast.
        basis, triangle = np.linalg.qr(columns, "complete")
        powers, turn = np.linalg.eigh(triangle[:-n_spare] @ triangle[:-n_spare].T)
        basis[:, :-n_spare] = basis[:, :-n_spare] @ turn
        return np.pad(powers, (0, n_spare)), basis
    scatter = columns @ columns.T
    sizes = np.sqrt(np.diag(scatter))
    if np.sum(np.abs(scatter) > ROUNDING * np.outer(sizes, sizes)) == len(sizes):
        return sizes**2, None
    return np.linalg.eigh(scatter)


def blend_sample(
    whitener: Whitener, noise: Array, test: Array
) -> tuple[Whitener, Array]:
    """Blend in the covariance of independent columns of noise (n_channels, n).

    Noise looks too quiet to a whitener that it went into. So this also returns the
    factor that gives each column the size it would have had if it had been left out
    (Hoffbeck and Landgrebe, 1996).
    """
    whitened = whitener.matrix @ noise
    sizes = np.linalg.norm(whitened, axis=0)
    sizes[sizes == 0] = 1
    blended, weight = blend(whitener, whitened / sizes, test)
    if not weight:
        return whitener, np.ones(len(sizes))
    distances = np.sum((blended.matrix @ noise / sizes) ** 2, axis=0)
    own = weight * whitener.rank / len(sizes) * distances
    return blended, 1 / np.maximum(1 - own, ROUNDING)


def with_error(whitener: Whitener, fields: Array) -> Whitener:
    """Whiten for the noise and for errors along whitened ``fields`` (rank, n) together."""
    powers, vectors = np.linalg.eigh(fields @ fields.T)
    return whitener.rewhitened(vectors, 1 + np.maximum(powers, 0))


def balance_channel_types(whitener: Whitener, noise: list[Array]) -> Whitener:
    """Scale each channel type of a diagonal covariance to the noise that it really has.

    An ad hoc covariance can misjudge magnetometers against gradiometers fifty-fold, and
    then the noisier type drowns the other.
    """
    types = np.unique(whitener.scales, return_inverse=True)[1]
    if not (whitener.origin == "diagonal" and noise and types.any()):
        return whitener
    colorer = whitener.colorer
    found = np.mean((colorer @ (whitener.matrix @ np.hstack(noise))) ** 2, axis=1)
    sizes = type_scales(found, types) / type_scales(np.sum(colorer**2, axis=1), types)
    root = whitener.matrix * (sizes / np.sqrt(np.mean(sizes**2))) @ colorer
    variances, vectors = np.linalg.eigh(root @ root.T)
    return whitener.rewhitened(vectors, variances)


def whiteness_warnings(problem: Problem, noise: Array) -> list[str]:
    """Say when the noise time courses contradict the user's covariance.

    ``noise`` (rank, n_columns) has them whitened by it, and in time.
    """
    origin = problem.whitener.origin
    if origin not in ("covariance", "diagonal") or not problem.noise:
        return []
    faults = []
    level = mean_power(problem.whitener.matrix, problem.noise)
    # A diagonal covariance may be ad hoc, and then has no meaningful scale.
    if origin == "covariance" and not 1 / _FAR_POWER < level < _FAR_POWER:
        faults.append(f"its power is {level:.2g} instead of 1")
    spread, error = sample_spread(noise)
    if spread - _STANDARD_ERRORS * error > _FAR_SPREAD:
        faults.append("some spatial patterns are much stronger than others")
    if not faults:
        return []
    return [
        f"The whitened baseline is far from white: {', and '.join(faults)}. So the "
        "covariance does not describe the noise. Check nave and the baseline correction, "
        "and that the covariance comes from data processed like these."
    ]


def unchecked_warnings(problem: Problem, coloured: bool) -> list[str]:
    """Say when real noise meets a diagonal covariance that no baseline can correct."""
    if problem.noise or problem.whitener.origin != "diagonal" or not coloured:
        return []
    return [
        "The covariance is diagonal, and there is no baseline to check it with. Noise that "
        "is shared by channels, such as ongoing brain activity, then counts as sources. "
        "Pass uncropped data, a noise recording, or a full covariance."
    ]


def check_window(first: Piece) -> None:
    """Refuse a window that baseline correction has emptied."""
    if first.zeroed == (0, 1) and first.data.shape[1] == 1:
        raise ValueError(
            "The window is all baseline, whose mean was removed. Use a longer one."
        )
