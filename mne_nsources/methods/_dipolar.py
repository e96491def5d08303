"""What all methods that fit dipoles require."""

from ..fitting._constraints import DEFAULT_DIPOLES, MAX_DIPOLES, MIN_RANK
from ..prepare._problem import Problem
from ._base import search_limit

# A dipole spends one dimension on its amplitude and up to five on its place and
# direction, though those five are shared by all samples.
_RANK_PER_DIPOLE = 3


def dipole_limit(problem: Problem, asked: int | None) -> int:
    """Check that dipoles can be fitted, and return how many to look for."""
    assert problem.gain is not None
    rank = problem.whitener.rank
    n_locations = len(problem.gain.positions)
    if problem.gain.fault:
        raise ValueError(problem.gain.fault)
    if problem.whitener.origin == "blind" and not problem.band:
        raise ValueError(
            "Fitting dipoles needs to know the noise. Pass noise_cov (for data without "
            "noise, mne.make_ad_hoc_cov), or data with a baseline or a noise recording; "
            "or use method='rmt', which needs neither."
        )
    if rank < MIN_RANK:
        raise ValueError(
            f"Too few channels to fit dipoles: their rank is {rank}, and {MIN_RANK} is "
            "the least. Use more channels, or method='rmt'."
        )
    allowed, reason = min(
        (rank // _RANK_PER_DIPOLE, f"the rank of {rank}"),
        (n_locations * problem.gain.directions.shape[1], "the size of the forward"),
        (MAX_DIPOLES, "the limit on dipole fits"),
    )
    return search_limit(asked, DEFAULT_DIPOLES, allowed, reason)


def dipole_limits(problem: Problem, asked: int | None) -> tuple[int, int]:
    """Return the most dipoles that may count, and the most that are fitted."""
    limit = dipole_limit(problem, asked)
    return limit, max(limit, dipole_limit(problem, None))
