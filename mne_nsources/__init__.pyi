from . import simulation
from ._compare import compare
from ._epochs import estimate_epochs
from ._estimate import estimate
from ._fit_dipoles import fit_dipoles
from ._group import estimate_group
from ._prewhiten import prewhiten
from ._sys_info import sys_info
from ._template import make_template_bem, make_template_forward
from ._utils import SourceCountWarning
from ._version import __version__
from ._windows import estimate_windows
from .methods.dipoles._method import DipoleTest
from .methods.eigenvalues._baselines import ClassicCriterion, ExplainedVariance
from .methods.eigenvalues._information import InformationCriterion
from .methods.eigenvalues._random_matrix import RandomMatrix
from .methods.eigenvalues._spiked import SpikedEigenvalues
from .methods.fratio._method import FRatio
from .methods.fratio._thresholds import ThresholdTable, read_thresholds
from .results._by_epoch import EpochSourceCounts
from .results._comparison import MethodComparison
from .results._over_time import SourceCountSeries
from .results._read import read_source_count
from .results._result import SourceCountResult
from .results.group._result import GroupSourceCounts
from .simulation._calibrate import calibrate_thresholds
from .simulation._penalty import choose_penalty
from .study._run import estimate_bids

__all__ = [
    "ClassicCriterion",
    "DipoleTest",
    "EpochSourceCounts",
    "ExplainedVariance",
    "FRatio",
    "GroupSourceCounts",
    "InformationCriterion",
    "MethodComparison",
    "RandomMatrix",
    "SourceCountResult",
    "SourceCountSeries",
    "SourceCountWarning",
    "SpikedEigenvalues",
    "ThresholdTable",
    "__version__",
    "calibrate_thresholds",
    "choose_penalty",
    "compare",
    "estimate",
    "estimate_bids",
    "estimate_epochs",
    "estimate_group",
    "estimate_windows",
    "fit_dipoles",
    "make_template_bem",
    "make_template_forward",
    "prewhiten",
    "read_source_count",
    "read_thresholds",
    "simulation",
    "sys_info",
]
