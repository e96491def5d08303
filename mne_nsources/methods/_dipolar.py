"""What all methods that fit dipoles require."""

from ..prepare._problem import Problem
from ._base import search_limit

DEFAULT_DIPOLES = 8
# Joint fits cost the cube of this number, and no recording resolves so many.
MAX_DIPOLES = 32
# A dipole spends one dimension on its amplitude and up to five on its place and
# direction, though those five are shared by all samples.
_RANK_PER_DIPOLE = 3
MIN_RANK = 8
# A head model's error leaves less of the signal than this. It decides only on a warning.
POOR_FIT = 0.2


def dipole_limit(problem: Problem, asked: int | None) -> int:
    """Check that dipoles can be fitted, and return how many to look for."""
    assert problem.gain is not None
    rank, n_locations = problem.whitener.rank, len(problem.gain.positions)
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


def poor_fit_warnings(unexplained: float) -> list[str]:
    """Say so if the dipoles leave more of the signal than a head model's error would."""
    if unexplained <= POOR_FIT:
        return []
    return [
        f"Poor fit: no dipole explains {unexplained:.0%} of the signal, and that part "
        "was not counted. Look at result.plot_topomap() for interference, a bad "
        "channel or a wrong head model."
    ]
