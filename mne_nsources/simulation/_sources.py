"""Source time courses and places, and their mixing with noise."""

import numpy as np

from .._typing import Array, Seed
from .._utils import check_between, check_integer, make_rng


def cosine_sources(
    n_sources: int, times: Array, *, correlation: float = 0.5, rng: Seed = None
) -> Array:
    r"""Make time courses with a given correlation, as Giri et al. (2023) do.

    Cosines :math:`C` of random phase and 10 to 30 Hz are mixed as :math:`S = L C`,
    where :math:`L L^T` is the wanted correlation matrix. They are orthonormalised
    first, since over a short window they are far from uncorrelated.

    Parameters
    ----------
    n_sources : int
        How many.
    times : array, shape (n_times,)
        In seconds.
    correlation : float
        Pearson's correlation of every pair, from 0 to 1. It is exact when there
        are more samples than sources.
    rng : int | numpy.random.Generator | None
        The seed; ``None`` is seed 0.

    Returns
    -------
    sources : array, shape (n_sources, n_times)
        Each has a mean square of 1.
    """
    check_integer("n_sources", n_sources, 0)
    if correlation not in (0, 1):
        check_between("correlation", correlation, 0, 1)
    generator = make_rng(rng)
    frequencies = generator.uniform(10, 30, (n_sources, 1))
    phases = generator.uniform(0, 2 * np.pi, (n_sources, 1))
    waves = np.cos(2 * np.pi * frequencies * np.asarray(times) + phases)
    if len(times) > n_sources:
        waves = orthonormal_rows(waves - waves.mean(axis=1, keepdims=True))
    if correlation == 1:
        mixed = waves[:1].repeat(n_sources, axis=0)
    else:
        target = correlation + (1 - correlation) * np.eye(n_sources)
        mixed = np.linalg.cholesky(target) @ waves
    return np.asarray(mixed / np.sqrt(np.mean(mixed**2, axis=1, keepdims=True)))


def orthonormal_rows(waves: Array) -> Array:
    """Orthonormalise rows in their order, keeping each one's sign."""
    basis, triangle = np.linalg.qr(waves.T)
    return np.asarray((basis * np.where(np.diag(triangle) < 0, -1, 1)).T)


def draw_apart(
    positions: Array, count: int, distance: float, rng: np.random.Generator
) -> Array:
    """Return the indices of random positions, all more than ``distance`` apart."""
    chosen = []
    free = np.ones(len(positions), bool)
    for _ in range(count):
        if not free.any():
            raise ValueError(
                f"No room for {count} sources {1e3 * distance:g} mm apart. Ask for "
                "fewer, or lower min_distance."
            )
        chosen.append(rng.choice(np.flatnonzero(free)))
        free &= np.linalg.norm(positions - positions[chosen[-1]], axis=1) > distance
    return np.array(chosen, int)


def equal_strengths(fields: Array, courses: Array, snr_db: float) -> Array:
    """Scale time courses so that all sources look equally strong, at a total SNR.

    ``fields`` (rank, n_sources) are whitened, and the noise has unit variance.
    """
    if not len(courses):
        return courses
    courses = courses / np.linalg.norm(fields, axis=0)[:, None]
    return np.asarray(
        courses * np.sqrt(10 ** (snr_db / 10) / np.mean((fields @ courses) ** 2))
    )
